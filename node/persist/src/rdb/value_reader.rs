//! Reads one value of any type, a bounded piece at a time.

use slotwise_config::Config;
use slotwise_store::stream::ChunkLimits;
use slotwise_store::{Packing, Value};

use super::collection::CollectionReader;
use super::format::ValueType;
use super::input::{BAD_COMPRESSION, Input, Parsed, Stop, StringHeader};
use super::lzf;
use super::stream::StreamReader;

/// A longer string goes into its final buffer as it arrives, so that it is never held twice or copied in one go.
const MAX_WHOLE_STRING_BYTES: usize = 256 << 10;

/// The settings that decide the form of a new value.
#[derive(Clone, Copy, Debug)]
pub struct ValueLimits {
    pub(crate) packing: Packing,
    pub(crate) stream: ChunkLimits,
}

impl ValueLimits {
    /// `seed` keys the hash tables of big values.
    pub fn new(config: &Config, seed: u64) -> Self {
        let stream =
            ChunkLimits { max_bytes: config.stream_node_max_bytes, max_entries: config.stream_node_max_entries };
        Self { packing: Packing::new(config, seed), stream }
    }
}

pub enum Loaded<'a> {
    /// A string that is still in the reader's buffer.
    Bytes(&'a [u8]),
    Value(Value),
}

impl Loaded<'_> {
    /// Old versions of Redis could save a collection with nothing in it, which no key may hold.
    pub fn is_vacant(&self) -> bool {
        matches!(self, Loaded::Value(value) if value.as_ref().is_vacant())
    }

    pub fn into_value(self) -> Value {
        match self {
            Loaded::Bytes(bytes) => Value::String(bytes.to_vec().into()),
            Loaded::Value(value) => value,
        }
    }
}

/// Room to decode the two strings of a pair.
pub type Scratch = [Vec<u8>; 2];

pub enum ValueReader {
    String,
    LongString(LongString),
    Collection(CollectionReader),
    Stream(Box<StreamReader>),
}

impl ValueReader {
    #[inline]
    pub fn new(value_type: ValueType) -> Self {
        match value_type {
            ValueType::String => Self::String,
            ValueType::Collection(kind, layout) => Self::Collection(CollectionReader::new(kind, layout)),
            ValueType::Stream { revision } => Self::Stream(Box::new(StreamReader::new(revision))),
        }
    }

    /// Reads one piece, and gives the value if that was the last. Nothing changes if the input is short.
    #[inline]
    pub fn step<'a, 'input: 'a>(
        &mut self,
        input: &mut Input<'input>,
        scratch: &'a mut Scratch,
        limits: &ValueLimits,
    ) -> Parsed<Option<Loaded<'a>>> {
        let value = match self {
            Self::String => {
                let header = input.string_header()?;
                let Some(long) = LongString::new(header) else {
                    return Ok(Some(Loaded::Bytes(input.string_body(header)?.decode(&mut scratch[0])?)));
                };
                *self = Self::LongString(long);
                None
            }
            Self::LongString(long) => long.step(input)?,
            Self::Collection(reader) => reader.step(input, scratch, limits)?,
            Self::Stream(reader) => reader.step(input, &mut scratch[0], limits.stream)?.map(Value::Stream),
        };
        Ok(value.map(Loaded::Value))
    }
}

pub struct LongString {
    bytes: Vec<u8>,
    len: usize,
    stored_left: usize,
    compressed: bool,
}

impl LongString {
    #[inline]
    fn new(header: StringHeader) -> Option<Self> {
        let (len, stored_left, compressed) = match header {
            StringHeader::Plain { len } => (len, len, false),
            StringHeader::Compressed { stored, len } => (len, stored, true),
            StringHeader::Integer(_) => return None,
        };
        (len > MAX_WHOLE_STRING_BYTES).then(|| Self { bytes: Vec::new(), len, stored_left, compressed })
    }

    fn step(&mut self, input: &mut Input) -> Parsed<Option<Value>> {
        let arrived = &input.0[..input.0.len().min(self.stored_left)];
        // The claimed length is trusted only as far as the bytes so far make it likely.
        let likely = self.len.min(16 * (self.bytes.len() + arrived.len()));
        if self.bytes.capacity() < self.len.min(self.bytes.len() + arrived.len() * if self.compressed { 8 } else { 1 })
        {
            self.bytes.reserve_exact(likely - self.bytes.len());
        }
        let used = if self.compressed {
            lzf::decompress(arrived, &mut self.bytes, self.len).map_err(|_| BAD_COMPRESSION)?
        } else {
            self.bytes.extend_from_slice(arrived);
            arrived.len()
        };
        if arrived.len() < self.stored_left {
            self.stored_left -= input.take(used)?.len();
            return if used == 0 { Err(Stop::Short(1)) } else { Ok(None) };
        }
        if input.take(used)?.len() != self.stored_left || self.bytes.len() != self.len {
            return Err(BAD_COMPRESSION.into());
        }
        self.bytes.shrink_to_fit();
        Ok(Some(Value::String(std::mem::take(&mut self.bytes).into())))
    }
}
