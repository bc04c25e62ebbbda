//! A run of stream entries packed into one allocation.
//!
//! Entries of one stream nearly always have the same field names, so a chunk opens with the names of its first entry,
//! and entries that match store their values alone. Numbers are varints, and strings carry their length:
//!
//! ```text
//! chunk = count name…  entry…
//! entry = flags  ms-base.ms  seq  size  (value… | count (name value)…)
//! ```

use super::StreamId;

const DELETED: u8 = 1;
const SHARES_NAMES: u8 = 2;

#[derive(Clone, Debug)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    base_ms: u64,
    /// The newest entry, even if deleted.
    last_id: StreamId,
    /// Where the oldest live entry starts, so that a capped stream does not rescan what it has trimmed.
    head: usize,
    live: u32,
    deleted: u32,
}

impl Chunk {
    pub fn new<'a>(id: StreamId, fields: impl Pairs<'a>) -> Self {
        let mut bytes = Vec::new();
        put_varint(&mut bytes, fields.clone().count() as u64);
        fields.clone().for_each(|(name, _)| put_string(&mut bytes, name));
        let mut chunk = Self { head: bytes.len(), bytes, base_ms: id.ms, last_id: id, live: 0, deleted: 0 };
        chunk.push(id, fields);
        chunk
    }

    pub fn push<'a>(&mut self, id: StreamId, fields: impl Pairs<'a>) {
        let shares_names = self.names().eq(fields.clone().map(|(name, _)| name));
        let bytes = &mut self.bytes;
        bytes.push(if shares_names { SHARES_NAMES } else { 0 });
        put_varint(bytes, id.ms - self.base_ms);
        put_varint(bytes, id.seq);
        if shares_names {
            put_varint(bytes, fields.clone().map(|(_, value)| string_size(value)).sum::<usize>() as u64);
            fields.for_each(|(_, value)| put_string(bytes, value));
        } else {
            let count = fields.clone().count() as u64;
            let strings: usize = fields.clone().map(|(name, value)| string_size(name) + string_size(value)).sum();
            put_varint(bytes, (varint_size(count) + strings) as u64);
            put_varint(bytes, count);
            for (name, value) in fields {
                put_string(bytes, name);
                put_string(bytes, value);
            }
        }
        self.last_id = id;
        self.live += 1;
    }

    /// Marks the live entry that starts at `position` as deleted. Its bytes go when the whole chunk does.
    pub fn delete_at(&mut self, position: usize) {
        self.bytes[position] |= DELETED;
        self.live -= 1;
        self.deleted += 1;
        if position == self.head {
            self.head = self.entries().next().map_or(self.bytes.len(), |entry| entry.position);
        }
    }

    /// Gives back the room kept for appends.
    pub fn seal(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Rewrites the chunk without its deleted entries.
    pub fn repack(&mut self) {
        let mut entries = self.entries();
        let Some(oldest) = entries.next() else { return };
        let mut packed = Self::new(oldest.id, oldest.fields());
        entries.for_each(|entry| packed.push(entry.id, entry.fields()));
        packed.seal();
        *self = packed;
    }

    pub fn entries(&self) -> ChunkEntries<'_> {
        ChunkEntries { chunk: self, position: self.head }
    }

    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    pub fn live(&self) -> usize {
        self.live as usize
    }

    /// Entries that take up room, deleted or not.
    pub fn stored(&self) -> usize {
        self.live as usize + self.deleted as usize
    }

    pub fn packed_bytes(&self) -> usize {
        self.bytes.len()
    }

    pub fn heap_bytes(&self) -> usize {
        super::ARC_HEADER_BYTES + size_of::<Self>() + self.bytes.capacity()
    }

    fn names(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = self.bytes.as_slice();
        (0..take_varint(&mut rest)).map(move |_| take_string(&mut rest))
    }
}

/// The names and values of a new entry. They are walked more than once, to size the entry before writing it.
pub trait Pairs<'a>: Iterator<Item = (&'a [u8], &'a [u8])> + Clone {}

impl<'a, T: Iterator<Item = (&'a [u8], &'a [u8])> + Clone> Pairs<'a> for T {}

/// The live entries of one chunk, oldest first.
#[derive(Clone)]
pub struct ChunkEntries<'a> {
    chunk: &'a Chunk,
    position: usize,
}

impl<'a> Iterator for ChunkEntries<'a> {
    type Item = Entry<'a>;

    fn next(&mut self) -> Option<Entry<'a>> {
        let bytes = self.chunk.bytes.as_slice();
        loop {
            let position = self.position;
            let (&flags, mut rest) = bytes[position..].split_first()?;
            let id = StreamId::new(self.chunk.base_ms + take_varint(&mut rest), take_varint(&mut rest));
            let body = take_string(&mut rest);
            self.position = bytes.len() - rest.len();
            if flags & DELETED == 0 {
                return Some(Entry { id, position, body, names: (flags & SHARES_NAMES != 0).then_some(bytes) });
            }
        }
    }
}

/// One entry of a stream.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    pub(super) position: usize,
    body: &'a [u8],
    names: Option<&'a [u8]>,
}

impl<'a> Entry<'a> {
    pub fn fields(&self) -> Fields<'a> {
        let (mut body, mut names) = (self.body, self.names);
        let left = take_varint(names.as_mut().unwrap_or(&mut body)) as usize;
        Fields { body, names, left }
    }
}

/// The names and values of an entry, in the order that they were given.
#[derive(Clone)]
pub struct Fields<'a> {
    body: &'a [u8],
    names: Option<&'a [u8]>,
    left: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        self.left = self.left.checked_sub(1)?;
        let name = take_string(self.names.as_mut().unwrap_or(&mut self.body));
        Some((name, take_string(&mut self.body)))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl ExactSizeIterator for Fields<'_> {}

fn varint_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

fn string_size(string: &[u8]) -> usize {
    varint_size(string.len() as u64) + string.len()
}

fn put_varint(bytes: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        bytes.push(number as u8 | 0x80);
        number >>= 7;
    }
    bytes.push(number as u8);
}

fn put_string(bytes: &mut Vec<u8>, string: &[u8]) {
    put_varint(bytes, string.len() as u64);
    bytes.extend_from_slice(string);
}

fn take_varint(bytes: &mut &[u8]) -> u64 {
    let (mut number, mut shift) = (0, 0);
    while let Some((&byte, rest)) = bytes.split_first() {
        *bytes = rest;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            break;
        }
        shift += 7;
    }
    number
}

fn take_string<'a>(bytes: &mut &'a [u8]) -> &'a [u8] {
    let len = take_varint(bytes) as usize;
    let (string, rest) = bytes.split_at(len);
    *bytes = rest;
    string
}
