//! Reading arguments: numbers, timeouts and option words.

use std::ops::RangeInclusive;

use slotwise_resp::number::{parse_f64, parse_i64};

use crate::Error;
use crate::long_double::LongDouble;

#[inline]
pub fn integer(arg: &[u8]) -> Result<i64, Error> {
    parse_i64(arg).ok_or(Error::NOT_INTEGER)
}

pub fn integer_in(arg: &[u8], range: RangeInclusive<i64>) -> Result<i64, Error> {
    let number = integer(arg)?;
    if !range.contains(&number) {
        let (min, max) = range.into_inner();
        return Err(Error::other(format_args!("value is out of range, value must between {min} and {max}")));
    }
    Ok(number)
}

/// An integer of at least `min`. Anything else gets `error`.
pub fn at_least(arg: &[u8], min: usize, error: Error) -> Result<usize, Error> {
    parse_i64(arg).and_then(|number| usize::try_from(number).ok()).filter(|&number| number >= min).ok_or(error)
}

#[inline]
pub fn float(arg: &[u8]) -> Result<f64, Error> {
    parse_f64(arg).ok_or(Error::NOT_FLOAT)
}

/// Reads a float that may have spaces before it. An empty string is zero.
pub fn padded_float(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { parse_f64(text.trim_ascii_start()) }
}

/// Like [`padded_float`], but a number too big or small to hold becomes an infinity or zero.
pub fn loose_float(text: &[u8]) -> Option<f64> {
    let rounded = || std::str::from_utf8(text.trim_ascii_start()).ok()?.parse().ok();
    padded_float(text).or_else(rounded).filter(|number| !number.is_nan())
}

/// The LIMIT of a command that counts, where 0 means none.
pub fn count_limit(arg: &[u8]) -> Result<usize, Error> {
    at_least(arg, 0, Error::fixed("ERR LIMIT can't be negative"))
        .map(|limit| if limit == 0 { usize::MAX } else { limit })
}

/// How long a command may block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    Never,
    AfterMs(u64),
}

impl Timeout {
    const OUT_OF_RANGE: Error = Error::fixed("ERR timeout is out of range");

    /// From seconds with a fraction, as BLPOP takes them.
    pub fn from_seconds(arg: &[u8], now_ms: i64) -> Result<Timeout, Error> {
        let beyond_a_double = || LongDouble::parse(arg).and_then(|_| loose_float(arg));
        let seconds = parse_f64(arg)
            .or_else(beyond_a_double)
            .ok_or(Error::fixed("ERR timeout is not a float or out of range"))?;
        Timeout::from_ms((seconds * 1000.0).ceil() as i64, now_ms)
    }

    /// From whole milliseconds, as XREAD and WAIT take them.
    pub fn from_millis(arg: &[u8], now_ms: i64) -> Result<Timeout, Error> {
        let ms = parse_i64(arg).ok_or(Error::fixed("ERR timeout is not an integer or out of range"))?;
        Timeout::from_ms(ms, now_ms)
    }

    fn from_ms(ms: i64, now_ms: i64) -> Result<Timeout, Error> {
        match ms {
            ..0 => Err(Error::fixed("ERR timeout is negative")),
            0 => Ok(Timeout::Never),
            _ => now_ms.checked_add(ms).map(|_| Timeout::AfterMs(ms as u64)).ok_or(Timeout::OUT_OF_RANGE),
        }
    }
}

/// An argument in upper case, to `match` against option words. One too long to be any is empty.
pub struct Keyword {
    bytes: [u8; 32],
    len: usize,
}

impl Keyword {
    #[inline]
    pub fn new(arg: &[u8]) -> Keyword {
        let mut bytes = [0; 32];
        let len = if arg.len() <= bytes.len() { arg.len() } else { 0 };
        bytes[..len].copy_from_slice(&arg[..len]);
        bytes.make_ascii_uppercase();
        Keyword { bytes, len }
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

/// Whether the argument is this word, in any letter case.
#[inline]
pub fn is(arg: &[u8], word: &str) -> bool {
    arg.eq_ignore_ascii_case(word.as_bytes())
}

/// The options that end a command, read from left to right.
///
/// ```text
/// let mut options = call.options(3);
/// while let Some(word) = options.keyword() {
///     match word.as_bytes() {
///         b"COUNT" => count = options.integer()?,
///         _ => return Err(Error::SYNTAX),
///     }
/// }
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Options<'a>(pub &'a [&'a [u8]]);

impl<'a> Options<'a> {
    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.0.split_off_first().map(|arg| Keyword::new(arg))
    }

    /// The next argument, which must be there.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8], Error> {
        self.0.split_off_first().copied().ok_or(Error::SYNTAX)
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        integer(self.value()?)
    }

    /// Takes the next argument only if it is this word.
    pub fn take(&mut self, word: &str) -> bool {
        self.0.first().is_some_and(|arg| is(arg, word)) && self.0.split_off_first().is_some()
    }

    pub fn rest(&self) -> &'a [&'a [u8]] {
        self.0
    }
}

pub fn on_or_off(arg: &[u8]) -> Result<bool, Error> {
    match Keyword::new(arg).as_bytes() {
        b"ON" => Ok(true),
        b"OFF" => Ok(false),
        _ => Err(Error::SYNTAX),
    }
}
