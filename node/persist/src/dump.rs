//! The payloads of DUMP and FUNCTION DUMP: RDB records, then the RDB version and a checksum.

use slotwise_store::{Value, ValueRef};
use thiserror::Error;

use crate::rdb::format::{VERSION, ValueType, opcode};
use crate::rdb::input::{Input, Parsed, Stop, malformed};
use crate::rdb::output::Strings;
use crate::rdb::value_reader::ValueReader;
use crate::rdb::value_writer::{ValueWriter, type_byte};
use crate::rdb::{Checksum, Dialect, Problem, RdbError, ValueLimits, new_checksum};

const FOOTER_BYTES: usize = size_of::<u16>() + size_of::<u64>();

#[derive(Debug, Clone, PartialEq, Eq, Error)]
pub enum PayloadError {
    #[error("DUMP payload version or checksum are wrong")]
    Footer,
    #[error(transparent)]
    Content(RdbError),
}

pub fn encode(value: ValueRef, compress: bool) -> Vec<u8> {
    let mut payload = Vec::new();
    PayloadWriter::new(compress).write(value, &mut payload, usize::MAX);
    payload
}

/// Writes the payload of a value in slices. Each call must be given the same value, unchanged.
pub struct PayloadWriter {
    value: ValueWriter,
    strings: Strings,
    checksum: Option<crc_fast::Digest>,
}

impl PayloadWriter {
    pub fn new(compress: bool) -> Self {
        Self { value: ValueWriter::default(), strings: Strings::new(compress), checksum: None }
    }

    /// Appends about `bytes` to `out`. True if the payload is complete.
    pub fn write(&mut self, value: ValueRef, out: &mut Vec<u8>, bytes: usize) -> bool {
        let start = out.len();
        let checksum = self.checksum.get_or_insert_with(|| {
            out.push(type_byte(value));
            new_checksum()
        });
        let complete = self.value.write(value, &mut self.strings, out, out.len().saturating_add(bytes));
        checksum.update(&out[start..]);
        if complete {
            put_footer(out, checksum);
        }
        complete
    }
}

fn put_footer(out: &mut Vec<u8>, checksum: &mut crc_fast::Digest) {
    checksum.update(&VERSION.to_le_bytes());
    out.extend(VERSION.to_le_bytes());
    out.extend(checksum.finalize().to_le_bytes());
}

/// A payload whose version is one that we read.
#[derive(Clone, Copy)]
pub struct Payload<'a> {
    body: &'a [u8],
    dialect: Dialect,
}

impl<'a> Payload<'a> {
    pub fn open(payload: &'a [u8], checksum: Checksum) -> Result<Self, PayloadError> {
        let (body, &[low, high, stored @ ..]) =
            payload.split_last_chunk::<FOOTER_BYTES>().ok_or(PayloadError::Footer)?;
        let dialect = Dialect::of_payload(u16::from_le_bytes([low, high])).ok_or(PayloadError::Footer)?;
        if checksum == Checksum::Verify {
            let mut computed = new_checksum();
            computed.update(&payload[..payload.len() - stored.len()]);
            if computed.finalize() != u64::from_le_bytes(stored) {
                return Err(PayloadError::Footer);
            }
        }
        Ok(Self { body, dialect })
    }

    pub fn value(self, limits: &ValueLimits) -> Result<Value, PayloadError> {
        self.parse(|input| {
            let mut reader = ValueReader::new(ValueType::decode(input.byte()?, self.dialect)?);
            let mut scratch = Default::default();
            loop {
                match reader.step(input, &mut scratch, limits)? {
                    Some(value) if value.is_vacant() => return malformed("a collection has no elements"),
                    Some(value) => return Ok(value.into_value()),
                    None => {}
                }
            }
        })
    }

    /// The code of each library in the payload of a FUNCTION DUMP.
    pub fn functions(self) -> Result<Vec<Vec<u8>>, PayloadError> {
        self.parse(|input| {
            let mut libraries = Vec::new();
            while !input.0.is_empty() {
                match input.byte()? {
                    opcode::FUNCTION => libraries.push(input.string()?.to_vec()?),
                    opcode::FUNCTION_PRERELEASE => return malformed("Pre-GA function format not supported"),
                    _ => return malformed("given type is not a function"),
                }
            }
            Ok(libraries)
        })
    }

    fn parse<T>(self, read: impl FnOnce(&mut Input<'a>) -> Parsed<T>) -> Result<T, PayloadError> {
        let mut input = Input(self.body);
        read(&mut input).map_err(|stop| {
            let problem = if let Stop::Bad(problem) = stop { problem } else { Problem::Truncated };
            PayloadError::Content(RdbError { offset: (self.body.len() - input.0.len()) as u64, key: None, problem })
        })
    }
}

/// The payload of FUNCTION DUMP, from the code of each library.
pub fn encode_functions<'a>(libraries: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let (mut payload, mut strings, mut checksum) = (Vec::new(), Strings::new(true), new_checksum());
    for library in libraries {
        payload.push(opcode::FUNCTION);
        strings.put(&mut payload, library);
    }
    checksum.update(&payload);
    put_footer(&mut payload, &mut checksum);
    payload
}
