//! Reading RDB's lengths, numbers and strings from bytes that may not all have arrived.

use super::error::Problem;
use super::lzf;

/// No value, element or key can be longer.
const MAX_STRING_BYTES: u64 = u32::MAX as u64 - 1024;

/// Why a piece could not be read.
#[derive(Debug)]
pub enum Stop {
    /// Read the piece again, from its start, once this many more bytes have come.
    Short(usize),
    Bad(Problem),
}

impl From<Problem> for Stop {
    fn from(problem: Problem) -> Self {
        Stop::Bad(problem)
    }
}

pub type Parsed<T> = Result<T, Stop>;

pub fn malformed<T>(what: &'static str) -> Parsed<T> {
    Err(Problem::Malformed(what).into())
}

/// How a string is stored.
#[derive(Clone, Copy)]
pub enum StringHeader {
    Plain { len: usize },
    Integer(i32),
    Compressed { stored: usize, len: usize },
}

/// A string whose bytes have all arrived. Decoding is apart, so that it is never done for a piece that turns out short.
#[derive(Clone, Copy)]
pub enum Encoded<'a> {
    Plain(&'a [u8]),
    Integer(i32),
    Compressed { block: &'a [u8], len: usize },
}

impl<'a> Encoded<'a> {
    #[inline]
    pub fn decode(self, scratch: &'a mut Vec<u8>) -> Result<&'a [u8], Problem> {
        scratch.clear();
        match self {
            Encoded::Plain(bytes) => return Ok(bytes),
            Encoded::Integer(number) => scratch.extend_from_slice(itoa::Buffer::new().format(number).as_bytes()),
            Encoded::Compressed { block, len } => {
                if lzf::decompress(block, scratch, len) != Ok(block.len()) || scratch.len() != len {
                    return Err(BAD_COMPRESSION);
                }
            }
        }
        Ok(scratch)
    }

    pub fn to_vec(self) -> Result<Vec<u8>, Problem> {
        Ok(self.decode(&mut Vec::new())?.to_vec())
    }
}

pub const BAD_COMPRESSION: Problem = Problem::Malformed("invalid LZF compressed string");

/// The bytes at hand. A copy serves as a bookmark.
#[derive(Clone, Copy)]
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    #[inline]
    pub fn take(&mut self, len: usize) -> Parsed<&'a [u8]> {
        let (taken, rest) = self.0.split_at_checked(len).ok_or_else(|| Stop::Short(len - self.0.len()))?;
        self.0 = rest;
        Ok(taken)
    }

    #[inline]
    pub fn array<const N: usize>(&mut self) -> Parsed<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk().ok_or_else(|| Stop::Short(N - self.0.len()))?;
        self.0 = rest;
        Ok(*taken)
    }

    #[inline]
    pub fn byte(&mut self) -> Parsed<u8> {
        self.array().map(|[byte]| byte)
    }

    pub fn millis(&mut self) -> Parsed<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// A number in RDB's variable-length form.
    #[inline]
    pub fn length(&mut self) -> Parsed<u64> {
        Ok(match self.byte()? {
            short @ ..0x40 => short.into(),
            high @ ..0x80 => u16::from_be_bytes([high & 0x3F, self.byte()?]).into(),
            0x80 => u32::from_be_bytes(self.array()?).into(),
            0x81 => u64::from_be_bytes(self.array()?),
            _ => return malformed("unknown length encoding"),
        })
    }

    #[inline]
    fn string_length(&mut self) -> Parsed<usize> {
        match self.length()? {
            len @ ..=MAX_STRING_BYTES => Ok(len as usize),
            _ => malformed("impossible string length"),
        }
    }

    #[inline]
    pub fn string_header(&mut self) -> Parsed<StringHeader> {
        if self.0.first().is_none_or(|&first| first < 0xC0) {
            return Ok(StringHeader::Plain { len: self.string_length()? });
        }
        Ok(match self.byte()? {
            0xC0 => StringHeader::Integer(i8::from_le_bytes(self.array()?).into()),
            0xC1 => StringHeader::Integer(i16::from_le_bytes(self.array()?).into()),
            0xC2 => StringHeader::Integer(i32::from_le_bytes(self.array()?)),
            0xC3 => {
                let (stored, len) = (self.string_length()?, self.string_length()?);
                if len > stored.saturating_mul(lzf::MAX_RATIO) {
                    return Err(BAD_COMPRESSION.into());
                }
                StringHeader::Compressed { stored, len }
            }
            _ => return malformed("unknown string encoding"),
        })
    }

    #[inline]
    pub fn string_body(&mut self, header: StringHeader) -> Parsed<Encoded<'a>> {
        Ok(match header {
            StringHeader::Plain { len } => Encoded::Plain(self.take(len)?),
            StringHeader::Integer(number) => Encoded::Integer(number),
            StringHeader::Compressed { stored, len } => Encoded::Compressed { block: self.take(stored)?, len },
        })
    }

    #[inline]
    pub fn string(&mut self) -> Parsed<Encoded<'a>> {
        let header = self.string_header()?;
        self.string_body(header)
    }

    /// A score as versions before 8 wrote it: in decimal, with three lengths set aside for what has no digits.
    pub fn decimal_double(&mut self) -> Parsed<f64> {
        match self.byte()? {
            253 => Ok(f64::NAN),
            254 => Ok(f64::INFINITY),
            255 => Ok(f64::NEG_INFINITY),
            len => Ok(parse_score(self.take(len.into())?)?),
        }
    }
}

pub fn parse_score(text: &[u8]) -> Result<f64, Problem> {
    str::from_utf8(text).ok().and_then(|text| text.parse().ok()).ok_or(Problem::Malformed("a score is not a number"))
}
