//! How values are spelled: the formats that rows of the table choose from.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use slotwise_resp::number::parse_i64;

use crate::{Invalid, Secret};

/// How a value divides into words.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Shape {
    One,
    /// Words that hold no spaces, so they may also come together in one string.
    Many,
    /// Words of any content. In one string, they are quoted as in a file.
    Quoted,
}

pub(crate) trait Format<T> {
    const SHAPE: Shape = Shape::One;

    /// Leaves `field` as it was on failure.
    fn assign(&self, field: &mut T, words: &[&[u8]]) -> Result<(), Invalid>;

    fn print(&self, field: &T) -> Vec<u8>;

    /// The arguments of each line that states the value in a file.
    fn file_words(&self, field: &T) -> Vec<Vec<Vec<u8>>> {
        let value = self.print(field);
        match Self::SHAPE {
            Shape::One => vec![vec![value]],
            _ => vec![value.split(|&byte| byte == b' ').map(<[u8]>::to_vec).collect()],
        }
    }
}

pub(crate) const fn shape_of<T, F: Format<T>>(_: &F) -> Shape {
    F::SHAPE
}

pub(crate) fn only<'a>(words: &[&'a [u8]]) -> Result<&'a [u8], Invalid> {
    match words {
        [word] => Ok(word),
        _ => Err(Invalid::argument_count()),
    }
}

pub(crate) fn utf8(word: &[u8]) -> Result<&str, Invalid> {
    std::str::from_utf8(word).map_err(|_| "argument must be UTF-8 text".into())
}

pub(crate) fn spaced(items: impl IntoIterator<Item = impl Display>) -> Vec<u8> {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ").into_bytes()
}

fn within<T: PartialOrd + Display>(value: T, min: T, max: T) -> Result<T, Invalid> {
    if value < min || value > max {
        return Err(Invalid(format!("argument must be between {min} and {max} inclusive")));
    }
    Ok(value)
}

fn integer(words: &[&[u8]], min: i64, max: i64) -> Result<i64, Invalid> {
    within(parse_i64(only(words)?).ok_or("argument couldn't be parsed into an integer")?, min, max)
}

fn narrowed<T: TryFrom<U>, U>(value: U) -> Result<T, Invalid> {
    T::try_from(value).map_err(|_| "argument is too large for this platform".into())
}

/// The format that a type brings with it.
pub(crate) struct Own;

impl Format<bool> for Own {
    fn assign(&self, field: &mut bool, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = match only(words)?.to_ascii_lowercase().as_slice() {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn print(&self, field: &bool) -> Vec<u8> {
        if *field { "yes" } else { "no" }.into()
    }
}

impl Format<String> for Own {
    fn assign(&self, field: &mut String, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = utf8(only(words)?)?.to_owned();
        Ok(())
    }

    fn print(&self, field: &String) -> Vec<u8> {
        field.clone().into_bytes()
    }
}

impl Format<PathBuf> for Own {
    fn assign(&self, field: &mut PathBuf, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = utf8(only(words)?)?.into();
        Ok(())
    }

    fn print(&self, field: &PathBuf) -> Vec<u8> {
        field.as_os_str().as_encoded_bytes().to_vec()
    }
}

impl Format<Secret> for Own {
    fn assign(&self, field: &mut Secret, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = Secret::new(only(words)?);
        Ok(())
    }

    fn print(&self, field: &Secret) -> Vec<u8> {
        field.to_vec()
    }
}

/// The empty string for `None`.
pub(crate) struct Optional<F>(pub F);

impl<T: Default, F: Format<T>> Format<Option<T>> for Optional<F> {
    fn assign(&self, field: &mut Option<T>, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = if only(words)?.is_empty() {
            None
        } else {
            let mut value = T::default();
            self.0.assign(&mut value, words)?;
            Some(value)
        };
        Ok(())
    }

    fn print(&self, field: &Option<T>) -> Vec<u8> {
        field.as_ref().map(|value| self.0.print(value)).unwrap_or_default()
    }
}

/// Text that passes a check.
pub(crate) struct Text(pub fn(&str) -> Result<(), &'static str>);

impl Format<String> for Text {
    fn assign(&self, field: &mut String, words: &[&[u8]]) -> Result<(), Invalid> {
        self.0(utf8(only(words)?)?)?;
        Own.assign(field, words)
    }

    fn print(&self, field: &String) -> Vec<u8> {
        Own.print(field)
    }
}

/// An integer from a minimum to a maximum.
pub(crate) struct Int(pub i64, pub i64);

impl<T: TryFrom<i64> + Display> Format<T> for Int {
    fn assign(&self, field: &mut T, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = narrowed(integer(words, self.0, self.1)?)?;
        Ok(())
    }

    fn print(&self, field: &T) -> Vec<u8> {
        field.to_string().into_bytes()
    }
}

/// A rate that is brought into its useful range instead of being refused.
pub(crate) struct Hertz;

impl Format<u32> for Hertz {
    fn assign(&self, field: &mut u32, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = narrowed(integer(words, 0, i32::MAX.into())?.clamp(1, 500))?;
        Ok(())
    }

    fn print(&self, field: &u32) -> Vec<u8> {
        field.to_string().into_bytes()
    }
}

/// Permission bits.
pub(crate) struct Octal;

impl Format<u32> for Octal {
    fn assign(&self, field: &mut u32, words: &[&[u8]]) -> Result<(), Invalid> {
        let bits = u32::from_str_radix(utf8(only(words)?)?, 8);
        *field = match bits.map_err(|_| "argument couldn't be parsed as an octal number")? {
            bits @ ..=0o777 => bits,
            _ => return Err("argument must be between 0 and 777 inclusive".into()),
        };
        Ok(())
    }

    fn print(&self, field: &u32) -> Vec<u8> {
        format!("{field:o}").into_bytes()
    }
}

/// Whole seconds from a minimum to a maximum.
pub(crate) struct Seconds(pub i64, pub i64);

impl Format<Duration> for Seconds {
    fn assign(&self, field: &mut Duration, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = Duration::from_secs(narrowed(integer(words, self.0, self.1)?)?);
        Ok(())
    }

    fn print(&self, field: &Duration) -> Vec<u8> {
        field.as_secs().to_string().into_bytes()
    }
}

/// Whole milliseconds.
pub(crate) struct Millis;

impl Format<Duration> for Millis {
    fn assign(&self, field: &mut Duration, words: &[&[u8]]) -> Result<(), Invalid> {
        *field = Duration::from_millis(narrowed(integer(words, 0, i64::MAX)?)?);
        Ok(())
    }

    fn print(&self, field: &Duration) -> Vec<u8> {
        field.as_millis().to_string().into_bytes()
    }
}

/// Bytes from a minimum to a maximum, with an optional unit.
pub(crate) struct Memory(pub u64, pub u64);

impl<T: TryFrom<u64> + Display> Format<T> for Memory {
    fn assign(&self, field: &mut T, words: &[&[u8]]) -> Result<(), Invalid> {
        let bytes = parse_memory(only(words)?).ok_or("argument must be a memory value")?;
        *field = narrowed(within(bytes, self.0, self.1)?)?;
        Ok(())
    }

    fn print(&self, field: &T) -> Vec<u8> {
        field.to_string().into_bytes()
    }

    fn file_words(&self, field: &T) -> Vec<Vec<Vec<u8>>> {
        let digits = self.print(field);
        vec![vec![parse_memory(&digits).map_or(digits, |bytes| with_unit(bytes).into_bytes())]]
    }
}

const UNITS: [(&str, u64); 8] = [
    ("gb", 1 << 30),
    ("mb", 1 << 20),
    ("kb", 1 << 10),
    ("", 1),
    ("b", 1),
    ("k", 1000),
    ("m", 1_000_000),
    ("g", 1_000_000_000),
];

/// Reads a size such as `100`, `5k` (5,000) or `1GB` (2^30).
pub fn parse_memory(text: &[u8]) -> Option<u64> {
    let (digits, unit) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let (_, scale) = UNITS.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(unit))?;
    std::str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(*scale)
}

/// The shortest exact spelling in binary units.
pub(crate) fn with_unit(bytes: u64) -> String {
    match UNITS.iter().find(|(_, scale)| bytes != 0 && bytes.is_multiple_of(*scale)) {
        Some((unit, scale)) => format!("{}{unit}", bytes / scale),
        None => bytes.to_string(),
    }
}
