//! Numbers as the protocol writes them.

use std::fmt;

/// Reads an integer in its one canonical spelling: no `+`, no leading zero, no space, no `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'-', b'0', ..] => None,
        [b'-', digits @ ..] => 0i64.checked_sub_unsigned(parse_u64(digits)?),
        digits => parse_u64(digits)?.try_into().ok(),
    }
}

/// Like [`parse_i64`], for the unsigned range.
#[inline]
pub fn parse_u64(digits: &[u8]) -> Option<u64> {
    if matches!(digits, [] | [b'0', _, ..]) {
        return None;
    }
    digits.iter().try_fold(0u64, |number, &byte| {
        let digit = byte.wrapping_sub(b'0');
        (digit < 10).then_some(())?;
        number.checked_mul(10)?.checked_add(u64::from(digit))
    })
}

/// Reads a decimal or hexadecimal float, or an infinity. NaN is refused, and so is a number too big or small to hold.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    if let Some(integer) = parse_i64(text) {
        return Some(integer as f64);
    }
    let text = std::str::from_utf8(text).ok()?;
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    let hexadecimal = unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X"));
    let (number, exponent_marks) = match hexadecimal {
        Some(digits) => (parse_hexadecimal(digits)? * if text.starts_with('-') { -1.0 } else { 1.0 }, ['p', 'P']),
        None => (text.parse::<f64>().ok()?, ['e', 'E']),
    };
    let mantissa = hexadecimal.unwrap_or(unsigned).split(exponent_marks).next()?;
    let overflowed = number.is_infinite() && !unsigned.starts_with(['i', 'I']);
    let underflowed = number == 0.0 && mantissa.contains(|digit| !matches!(digit, '0' | '.'));
    (!number.is_nan() && !overflowed && !underflowed).then_some(number)
}

fn parse_hexadecimal(text: &str) -> Option<f64> {
    let (mantissa, exponent) = text.split_once(['p', 'P']).unwrap_or((text, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let mut digits = whole.chars().chain(fraction.chars()).peekable();
    digits.peek()?;
    let number = digits.try_fold(0.0, |number, digit| Some(number * 16.0 + f64::from(digit.to_digit(16)?)))?;
    Some(number * (f64::from(exponent.parse::<i32>().ok()?) - 4.0 * fraction.len() as f64).exp2())
}

/// A float's text as Redis 7.2 replies with it: the shortest digits that read back exactly.
#[derive(Clone, Copy)]
pub struct Double {
    text: [u8; 32],
    len: usize,
}

impl Double {
    pub fn new(number: f64) -> Double {
        /// Whole numbers up to here are written in full, however many zeros they end in.
        const WHOLE_LIMIT: f64 = (1u64 << 62) as f64;
        let mut double = Double { text: [0; 32], len: 0 };
        if number.is_sign_negative() && !number.is_nan() {
            double.push(b"-");
        }
        match number.abs() {
            size if size.is_nan() => double.push(b"nan"),
            f64::INFINITY => double.push(b"inf"),
            size if size <= WHOLE_LIMIT && (size as u64) as f64 == size => {
                double.push(itoa::Buffer::new().format(size as u64).as_bytes());
            }
            size => double.push_shortest(size),
        }
        double
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.text[..self.len]
    }

    fn push(&mut self, bytes: &[u8]) {
        self.text[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    fn push_shortest(&mut self, size: f64) {
        const ZEROS: [u8; 8] = [b'0'; 8];
        let (digits, scale) = shortest_digits(size);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(digits).as_bytes();
        let whole_digits = digits.len() as i32 + scale;
        let exponent = whole_digits - 1;
        if (0..8).contains(&scale) {
            self.push(digits);
            self.push(&ZEROS[..scale as usize]);
        } else if scale < 0 && (scale > -7 || exponent.abs() < 4) {
            let (whole, fraction) = digits.split_at(whole_digits.max(0) as usize);
            self.push(if whole.is_empty() { b"0" } else { whole });
            self.push(b".");
            self.push(&ZEROS[..(-whole_digits).max(0) as usize]);
            self.push(fraction);
        } else {
            self.push(&digits[..1]);
            if digits.len() > 1 {
                self.push(b".");
                self.push(&digits[1..]);
            }
            self.push(if exponent < 0 { b"e" } else { b"e+" });
            self.push(itoa::Buffer::new().format(exponent).as_bytes());
        }
    }
}

/// `size` is `digits` × 10^`scale`, where `digits` does not end in a zero.
fn shortest_digits(size: f64) -> (u64, i32) {
    let mut buffer = ryu::Buffer::new();
    let text = buffer.format_finite(size);
    let (mantissa, exponent) = text.split_once('e').unwrap_or((text, "0"));
    let mut digits =
        mantissa.bytes().filter(u8::is_ascii_digit).fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0'));
    let decimals = mantissa.split_once('.').map_or(0, |(_, fraction)| fraction.len() as i32);
    let mut scale = exponent.parse().unwrap_or(0) - decimals;
    while digits != 0 && digits % 10 == 0 {
        digits /= 10;
        scale += 1;
    }
    (digits, scale)
}

impl AsRef<[u8]> for Double {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl fmt::Display for Double {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for number in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_i64(number.to_string().as_bytes()), Some(number));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_i64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn floats_that_cannot_be_held_are_refused() {
        for (text, number) in
            [("1.5", 1.5), ("+.5e1", 5.0), ("-inf", f64::NEG_INFINITY), ("0x1.8p1", 3.0), ("0e9", 0.0)]
        {
            assert_eq!(parse_f64(text.as_bytes()), Some(number), "{text:?}");
        }
        for text in ["", "nan", " 1", "1 ", "1e999", "1e-999", "0x", "--1", "1x"] {
            assert_eq!(parse_f64(text.as_bytes()), None, "{text:?}");
        }
    }

    #[test]
    fn doubles_are_written_as_redis_writes_them() {
        let texts = "0 -0 3 1.5 -0.001 0.000001 1e-7 1.2345e-4 3.141592653589793 1000000000000000000 1e+19 \
                     1.7976931348623157e+308 123451.234567 1.234567e+25 12345678901234567000 -inf";
        for text in texts.split_whitespace() {
            assert_eq!(Double::new(text.parse().unwrap()).to_string(), text);
        }
    }

    #[test]
    fn every_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for number in (0..20_000).map(|_| f64::from_bits(random.u64(..))).filter(|number| !number.is_nan()) {
            assert_eq!(parse_f64(Double::new(number).as_bytes()), Some(number));
        }
    }
}
