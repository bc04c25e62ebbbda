//! Reads an RDB file from bytes that come in pieces of any size. The work of a call is in proportion to its bytes.

use std::mem::take;

use crc_fast::Digest;
use slotwise_resp::words::printable;
use slotwise_store::Usage;

use super::error::{Problem, RdbError};
use super::format::{Dialect, ValueType, opcode};
use super::input::{Input, Parsed, Stop};
use super::value_reader::{Loaded, Scratch, ValueLimits, ValueReader};
use super::{Checksum, new_checksum};

pub enum Record<'a> {
    /// A fact about the file, such as `redis-ver` or `repl-id`.
    Aux {
        name: &'a [u8],
        value: &'a [u8],
    },
    /// The code of a function library.
    Function(&'a [u8]),
    Key(Key<'a>),
}

pub struct Key<'a> {
    pub db: u64,
    pub name: &'a [u8],
    pub value: Loaded<'a>,
    pub expires_at: Option<i64>,
    pub usage: Option<Usage>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fed {
    More,
    /// The file is whole and sound. The last `unused` bytes of this call's came after it.
    Finished {
        unused: usize,
    },
}

pub struct RdbReader {
    parser: Parser,
    /// The start of a piece whose end has not come.
    pending: Vec<u8>,
    /// No use trying that piece again before `pending` is this long.
    wanted: usize,
    offset: u64,
    checksum: Option<Digest>,
}

struct Parser {
    next: Next,
    dialect: Dialect,
    limits: ValueLimits,
    scratch: Scratch,
    db: u64,
    key: Vec<u8>,
    expires_at: Option<i64>,
    usage: Option<Usage>,
}

enum Next {
    Header,
    Record,
    Value(ValueReader),
    /// A value that can't be held. Its key has been read, so that the error can name it.
    Refusal(&'static str),
    Checksum,
    Nothing,
}

impl RdbReader {
    pub fn new(limits: ValueLimits, checksum: Checksum) -> Self {
        let (scratch, db, key, expires_at, usage) = Default::default();
        let dialect = Dialect::Redis(super::format::VERSION);
        let parser = Parser { next: Next::Header, dialect, limits, scratch, db, key, expires_at, usage };
        let checksum = (checksum == Checksum::Verify).then(new_checksum);
        Self { parser, pending: Vec::new(), wanted: 0, offset: 0, checksum }
    }

    /// How many bytes have been understood.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Known once the header is read.
    pub fn dialect(&self) -> Option<Dialect> {
        (!matches!(self.parser.next, Next::Header)).then_some(self.parser.dialect)
    }

    /// The error for a file that ends here, before [`Fed::Finished`].
    pub fn truncated(&self) -> RdbError {
        self.parser.error(self.offset + self.pending.len() as u64, Problem::Truncated)
    }

    /// Gives `sink` each record that `bytes` complete. The sink may refuse one, with its reason.
    pub fn feed(&mut self, bytes: &[u8], mut sink: impl FnMut(Record) -> Result<(), String>) -> Result<Fed, RdbError> {
        let mut pending = take(&mut self.pending);
        if pending.is_empty() {
            let used = self.parse(bytes, &mut sink)?;
            pending.extend_from_slice(&bytes[used..]);
        } else {
            pending.extend_from_slice(bytes);
            if pending.len() >= self.wanted {
                let used = self.parse(&pending, &mut sink)?;
                pending.drain(..used);
            }
        }
        if let Next::Nothing = self.parser.next {
            return Ok(Fed::Finished { unused: pending.len() });
        }
        self.pending = pending;
        Ok(Fed::More)
    }

    /// Reads as many whole pieces as there are, and says how many bytes they took.
    fn parse(&mut self, bytes: &[u8], sink: &mut impl FnMut(Record) -> Result<(), String>) -> Result<usize, RdbError> {
        let mut rest = Input(bytes);
        while !matches!(self.parser.next, Next::Checksum | Next::Nothing) {
            let mut attempt = rest;
            match self.parser.step(&mut attempt, sink) {
                Ok(()) => rest = attempt,
                Err(Stop::Short(missing)) => {
                    self.wanted = rest.0.len() + missing;
                    break;
                }
                Err(Stop::Bad(problem)) => {
                    return Err(self.parser.error(self.offset + (bytes.len() - rest.0.len()) as u64, problem));
                }
            }
        }
        let content = &bytes[..bytes.len() - rest.0.len()];
        self.offset += content.len() as u64;
        if let Some(checksum) = &mut self.checksum {
            checksum.update(content);
        }
        if let Next::Checksum = self.parser.next {
            self.wanted = size_of::<u64>();
            if let Ok(stored) = rest.array().map(u64::from_le_bytes) {
                self.verify(stored)?;
            }
        }
        Ok(bytes.len() - rest.0.len())
    }

    fn verify(&mut self, stored: u64) -> Result<(), RdbError> {
        // A file written with `rdbchecksum no` has zero.
        let computed = self.checksum.as_ref().filter(|_| stored != 0).map_or(stored, Digest::finalize);
        if computed != stored {
            return Err(self.parser.error(self.offset, Problem::Checksum { stored, computed }));
        }
        self.offset += size_of::<u64>() as u64;
        self.parser.next = Next::Nothing;
        Ok(())
    }
}

impl Parser {
    /// Reads one piece. Nothing changes if the input is short.
    #[inline]
    fn step(&mut self, input: &mut Input, sink: &mut impl FnMut(Record) -> Result<(), String>) -> Parsed<()> {
        match &mut self.next {
            Next::Header => {
                self.dialect = Dialect::of_header(&input.array()?)?;
                self.next = Next::Record;
            }
            Next::Record => self.record(input, sink)?,
            Next::Value(reader) => {
                if let Some(value) = reader.step(input, &mut self.scratch, &self.limits)? {
                    let (expires_at, usage) = (self.expires_at.take(), self.usage.take());
                    sink(Record::Key(Key { db: self.db, name: &self.key, value, expires_at, usage }))
                        .map_err(Problem::Refused)?;
                    self.next = Next::Record;
                }
            }
            Next::Refusal(what) => return Err(Problem::Unsupported(what).into()),
            Next::Checksum | Next::Nothing => {}
        }
        Ok(())
    }

    #[inline]
    fn record(&mut self, input: &mut Input, sink: &mut impl FnMut(Record) -> Result<(), String>) -> Parsed<()> {
        let [first, second] = &mut self.scratch;
        let unsupported = |what| Err(Problem::Unsupported(what).into());
        match (input.byte()?, self.dialect) {
            (opcode::EXPIRE_MILLIS, _) => self.expires_at = Some(input.millis()?),
            (opcode::EXPIRE_SECONDS, _) => self.expires_at = Some(i64::from(i32::from_le_bytes(input.array()?)) * 1000),
            (opcode::IDLE, _) => self.usage = Some(Usage::Idle { seconds: input.length()? }),
            (opcode::FREQUENCY, _) => self.usage = Some(Usage::Frequency(input.byte()?)),
            (opcode::SELECT_DB, _) => self.db = input.length()?,
            // Our tables grow without pauses, so they need no word on sizes, and a false one can do no harm.
            (opcode::RESIZE_DB, _) => _ = (input.length()?, input.length()?),
            (opcode::SLOT_INFO, Dialect::Redis(12..) | Dialect::Valkey(_)) => {
                _ = (input.length()?, input.length()?, input.length()?);
            }
            (opcode::AUX, _) => {
                let (name, value) = (input.string()?, input.string()?);
                sink(Record::Aux { name: name.decode(first)?, value: value.decode(second)? })
                    .map_err(Problem::Refused)?;
            }
            (opcode::FUNCTION, _) => {
                sink(Record::Function(input.string()?.decode(first)?)).map_err(Problem::Refused)?
            }
            (opcode::FUNCTION_PRERELEASE, _) => return unsupported("functions of a pre-release of Redis 7"),
            (opcode::MODULE_AUX, _) | (opcode::EXTENSION, Dialect::Redis(13..)) => {
                return unsupported("a module's data");
            }
            (opcode::EXTENSION, Dialect::Valkey(_)) => return unsupported("an unfinished slot import"),
            (opcode::END, dialect) => self.next = if dialect.has_checksum() { Next::Checksum } else { Next::Nothing },
            (type_byte, dialect) => {
                let next = match ValueType::decode(type_byte, dialect) {
                    Err(Problem::Unsupported(what)) => Next::Refusal(what),
                    value_type => Next::Value(ValueReader::new(value_type?)),
                };
                let key = input.string()?.decode(first)?;
                key.clone_into(&mut self.key);
                self.next = next;
            }
        }
        Ok(())
    }

    fn error(&self, offset: u64, problem: Problem) -> RdbError {
        let key = matches!(self.next, Next::Value(_) | Next::Refusal(_)).then(|| printable(&self.key));
        RdbError { offset, key, problem }
    }
}
