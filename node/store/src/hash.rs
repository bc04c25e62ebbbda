//! The hash type: fields and values, packed in the order of their arrival while few and short.

use std::sync::Arc;

use fastrand::Rng;

use crate::container::{Interior, Packed, Pairs, Records, Table};
use crate::packing::Packing;

#[derive(Clone)]
pub struct Hash(Form);

#[derive(Clone)]
enum Form {
    Packed(Packed),
    Table(Arc<Table>),
}

impl Default for Hash {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl Hash {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len() / 2,
            Form::Table(table) => table.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.heap_bytes(),
            Form::Table(table) => table.heap_bytes(),
        }
    }

    /// What `OBJECT ENCODING` calls the present form.
    pub fn encoding(&self) -> &'static str {
        if self.is_packed() { "listpack" } else { "hashtable" }
    }

    pub fn is_packed(&self) -> bool {
        matches!(self.0, Form::Packed(_))
    }

    #[inline]
    pub(crate) fn interior(&self) -> Interior<'_> {
        match &self.0 {
            Form::Packed(packed) => Interior::Packed(packed),
            Form::Table(table) => Interior::Table(table),
        }
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match &self.0 {
            Form::Packed(packed) => packed.find_pair(field).map(|(_, value)| value),
            Form::Table(table) => table.get(field),
        }
    }

    /// Unpacks at once if a batch of this many fields is too large to pack.
    pub fn prepare_for(&mut self, fields: usize, packing: &Packing) {
        if fields > packing.hash.entries {
            self.unpack(packing);
        }
    }

    /// Sets a field, and says whether it is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8], packing: &Packing) -> bool {
        if let Form::Packed(packed) = &mut self.0
            && field.len().max(value.len()) <= packing.hash.bytes
            && packed.has_room_for(field.len() + value.len())
        {
            let old = packed.find_pair(field).map(|(span, _)| span);
            let is_new = old.is_none();
            packed.splice(old.unwrap_or(packed.end()), if is_new { 0 } else { 2 }, &[field, value]);
            self.prepare_for(self.len(), packing);
            return is_new;
        }
        self.unpack(packing).insert(field, value)
    }

    fn unpack(&mut self, packing: &Packing) -> &mut Table {
        if let Form::Packed(packed) = &self.0 {
            let mut table = Table::new(packing.seed);
            for (field, value) in packed.pairs() {
                table.insert(field, value);
            }
            self.0 = Form::Table(Arc::new(table));
        }
        let Form::Table(table) = &mut self.0 else { unreachable!("just unpacked") };
        Arc::make_mut(table)
    }

    pub fn remove(&mut self, field: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) => {
                let Some((span, _)) = packed.find_pair(field) else { return false };
                packed.splice(span, 2, &[]);
                true
            }
            Form::Table(table) => Arc::make_mut(table).remove(field),
        }
    }

    pub fn iter(&self) -> Iter<'_> {
        Iter(match &self.0 {
            Form::Packed(packed) => Source::Packed(packed.pairs()),
            Form::Table(table) => Source::Table(table.iter()),
        })
    }

    /// Visits about `count` fields from `cursor` on (all of a packed hash), and gives the next cursor, or 0 at the end.
    /// A field that is there throughout is visited at least once, and exactly once if the hash does not change.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8], &'a [u8])) -> u64 {
        match &self.0 {
            Form::Packed(packed) => {
                packed.pairs().for_each(|(field, value)| visit(field, value));
                0
            }
            Form::Table(table) => table.scan(cursor, count, visit),
        }
    }

    /// A field and its value; all are equally likely.
    pub fn random(&self, rng: &mut Rng) -> Option<(&[u8], &[u8])> {
        match &self.0 {
            Form::Packed(packed) => packed.pairs().nth(rng.usize(..self.len().max(1))),
            Form::Table(table) => table.random(rng),
        }
    }
}

/// The fields and values of a hash.
#[derive(Clone)]
pub struct Iter<'a>(Source<'a>);

#[derive(Clone)]
enum Source<'a> {
    Packed(Pairs<'a>),
    Table(Records<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        match &mut self.0 {
            Source::Packed(pairs) => pairs.next(),
            Source::Table(records) => records.next(),
        }
    }
}
