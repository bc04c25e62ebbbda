//! The 80-bit floats that INCRBYFLOAT and HINCRBYFLOAT count in.
//!
//! Redis adds in x86's `long double` and prints 17 decimals, which is why 0.1 + 0.2 is 0.3 there. This does the same in
//! software, so the result does not depend on the processor.

use std::fmt::{self, Write};
use std::ops::Add;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};
use slotwise_resp::number::parse_i64;

const MAX_TEXT_BYTES: usize = 5119;
const DECIMALS: usize = 17;

#[derive(Clone, Copy, Debug)]
pub(crate) struct LongDouble(X87DoubleExtended);

impl LongDouble {
    pub const ZERO: Self = Self(X87DoubleExtended::ZERO);

    /// Reads a decimal or hexadecimal float, or an infinity. Refuses NaN, and a number too big or small to hold.
    pub fn parse(text: &[u8]) -> Option<Self> {
        if let Some(integer) = parse_i64(text) {
            return Some(Self(X87DoubleExtended::from_i128(integer.into()).value));
        }
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_BYTES)?.to_ascii_lowercase();
        let size = match text.strip_prefix(['+', '-']).unwrap_or(&text) {
            "inf" | "infinity" => X87DoubleExtended::INFINITY,
            unsigned => {
                let parsed = X87DoubleExtended::from_str_r(&normalise(unsigned)?, Round::NearestTiesToEven).ok()?;
                let has_vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
                (parsed.value.is_finite() && !has_vanished).then_some(parsed.value)?
            }
        };
        Some(Self(if text.starts_with('-') { -size } else { size }))
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }
}

/// Checks an unsigned number's syntax, and spells it with an exponent of moderate size.
fn normalise(text: &str) -> Option<String> {
    const FAR_OUT_OF_RANGE: i32 = 30_000;

    let (prefix, radix, mark) = if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let (mantissa, exponent) = text[prefix.len()..].split_once(mark).unwrap_or((&text[prefix.len()..], "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let exponent_digits = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let is_number = |digits: &str, radix| !digits.is_empty() && digits.chars().all(|digit| digit.is_digit(radix));
    if !is_number(&[whole, fraction].concat(), radix) || !is_number(exponent_digits, 10) {
        return None;
    }
    let size = exponent_digits.parse().map_or(FAR_OUT_OF_RANGE, |size: i32| size.min(FAR_OUT_OF_RANGE));
    let sign = if exponent.starts_with('-') { "-" } else { "" };
    Some(format!("{prefix}0{whole}.{fraction}0{mark}{sign}{size}"))
}

impl Add for LongDouble {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self((self.0 + other.0).value)
    }
}

/// A finite number, rounded to 17 decimals, with no exponent and no trailing zeros.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let bits = self.0.to_bits();
        let (mantissa, exponent) = (bits as u64, ((bits >> 64) as i32 & 0x7fff) - 16383 - 63);
        let sign = if self.0.is_negative() { "-" } else { "" };
        if exponent >= 0 {
            return write!(f, "{sign}{}", shifted_left(mantissa, exponent.unsigned_abs()));
        }
        let scale = 10u128.pow(DECIMALS as u32);
        let scaled = shifted_right_to_nearest(u128::from(mantissa) * scale, exponent.unsigned_abs());
        if scaled == 0 {
            return f.write_char('0');
        }
        let text = format!("{sign}{}.{:0DECIMALS$}", scaled / scale, scaled % scale);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

/// Ties go to the even number. `number` is below 2^127.
fn shifted_right_to_nearest(number: u128, bits: u32) -> u128 {
    let Some(quotient) = number.checked_shr(bits) else { return 0 };
    let (remainder, half) = (number - (quotient << bits), 1 << (bits - 1));
    quotient + u128::from(remainder > half || (remainder == half && quotient % 2 == 1))
}

/// The decimal digits of `number` times 2 to the power of `bits`.
fn shifted_left(number: u64, mut bits: u32) -> String {
    const LIMB: u128 = 10u128.pow(19);

    let mut limbs = vec![u128::from(number) % LIMB, u128::from(number) / LIMB];
    while bits > 0 {
        let step = bits.min(60);
        let carry = limbs.iter_mut().fold(0, |carry, limb| {
            let product = (*limb << step) + carry;
            *limb = product % LIMB;
            product / LIMB
        });
        limbs.push(carry);
        bits -= step;
    }
    let digits: String = limbs.iter().rev().map(|limb| format!("{limb:019}")).collect();
    digits.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Option<LongDouble> {
        LongDouble::parse(text.as_bytes())
    }

    #[test]
    fn sums_print_as_they_do_in_redis() {
        for (first, second, sum) in [
            ("0.1", "0.2", "0.3"),
            ("10.5", "-0.5", "10"),
            ("0", "1e30", "1000000000000000000024696061952"),
            ("0", "123456789.123456789", "123456789.12345678899873747"),
            ("0", "-1e-20", "0"),
            ("0", "1e-4940", "0"),
            ("-0", "0e99999999999", "0"),
            ("0x1p3", "0x.8", "8.5"),
            (".5", "+5.", "5.5"),
            ("-9223372036854775808", "-1", "-9223372036854775809"),
        ] {
            assert_eq!((parse(first).unwrap() + parse(second).unwrap()).to_string(), sum);
        }
    }

    #[test]
    fn malformed_and_unholdable_numbers_are_refused() {
        for text in ["", ".", "-", "1e", "e1", " 1", "1 ", "nan", "0x", "1..2", "--1", "1e5000", "1e-5000", "1\0"] {
            assert!(parse(text).is_none(), "{text}");
        }
        assert!(!parse("-Infinity").unwrap().is_finite());
    }
}
