//! The set type: sorted integers, or strings in the order of their arrival, while small; a hash table beyond that.

mod integers;

use std::ops::Deref;
use std::sync::Arc;

use fastrand::Rng;
use slotwise_resp::number::parse_i64;

use crate::container::{Interior, Packed, Records, Strings, Table};
use crate::packing::Packing;

#[derive(Clone)]
pub struct Set(Form);

/// Integers and strings share a variant, told apart by their width, because a third would not fit in 16 bytes.
#[derive(Clone)]
enum Form {
    Packed(Packed),
    Table(Arc<Table>),
}

fn holds_integers(packed: &Packed) -> bool {
    packed.width() != 0
}

impl Default for Set {
    fn default() -> Self {
        Self(Form::Packed(Packed::default()))
    }
}

impl Set {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        match &self.0 {
            Form::Packed(packed) => packed.len(),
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
        match &self.0 {
            Form::Packed(packed) if holds_integers(packed) => "intset",
            Form::Packed(_) => "listpack",
            Form::Table(_) => "hashtable",
        }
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

    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Form::Packed(packed) if holds_integers(packed) => {
                parse_i64(member).is_some_and(|number| integers::search(packed, number).is_ok())
            }
            Form::Packed(packed) => packed.find(member).is_some(),
            Form::Table(table) => table.get(member).is_some(),
        }
    }

    /// Unpacks at once if a batch of this many members, starting with `first`, is too large to pack.
    pub fn prepare_for(&mut self, members: usize, first: &[u8], packing: &Packing) {
        let Form::Packed(packed) = &self.0 else { return };
        let as_integers = if packed.len() == 0 { parse_i64(first).is_some() } else { holds_integers(packed) };
        if members > if as_integers { packing.integer_set_entries } else { packing.set.entries } {
            self.unpack(packing);
        }
    }

    /// Adds a member, and says whether it is new.
    pub fn insert(&mut self, member: &[u8], packing: &Packing) -> bool {
        let Form::Packed(packed) = &mut self.0 else { return self.unpack(packing).insert(member, b"") };
        let may_hold_integers = holds_integers(packed) || (packed.len() == 0 && packing.integer_set_entries > 0);
        if may_hold_integers && let Some(number) = parse_i64(member) {
            if !holds_integers(packed) {
                *packed = integers::empty();
            }
            let is_new = integers::insert(packed, number);
            if is_new && (packed.len() > packing.integer_set_entries || !packed.has_room_for(0)) {
                self.unpack(packing);
            }
            return is_new;
        }
        if !holds_integers(packed) && packed.find(member).is_some() {
            return false;
        }
        let fits = packed.len() < packing.set.entries && member.len() <= packing.set.bytes;
        if fits && packed.has_room_for(member.len()) && spell_out(packed, packing.set.bytes) {
            packed.splice(packed.end(), 0, &[member]);
            return true;
        }
        self.unpack(packing).insert(member, b"")
    }

    fn unpack(&mut self, packing: &Packing) -> &mut Table {
        if self.is_packed() {
            let mut table = Table::new(packing.seed);
            for member in self.iter() {
                table.insert(&member, b"");
            }
            self.0 = Form::Table(Arc::new(table));
        }
        let Form::Table(table) = &mut self.0 else { unreachable!("just unpacked") };
        Arc::make_mut(table)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Form::Packed(packed) if holds_integers(packed) => {
                parse_i64(member).is_some_and(|number| integers::remove(packed, number))
            }
            Form::Packed(packed) => {
                let Some(span) = packed.find(member) else { return false };
                packed.splice(span, 1, &[]);
                true
            }
            Form::Table(table) => Arc::make_mut(table).remove(member),
        }
    }

    pub fn iter(&self) -> Iter<'_> {
        Iter(match &self.0 {
            Form::Packed(packed) if holds_integers(packed) => Source::Integers(packed, 0),
            Form::Packed(packed) => Source::Strings(packed.strings()),
            Form::Table(table) => Source::Table(table.iter()),
        })
    }

    /// Visits about `count` members from `cursor` on (all of a packed set), and gives the next cursor, or 0 at the end.
    /// A member that is there throughout is visited at least once, and exactly once if the set does not change.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Member<'a>)) -> u64 {
        match &self.0 {
            Form::Packed(_) => {
                self.iter().for_each(visit);
                0
            }
            Form::Table(table) => table.scan(cursor, count, |member, _| visit(member.into())),
        }
    }

    /// A member; all are equally likely.
    pub fn random(&self, rng: &mut Rng) -> Option<Member<'_>> {
        match &self.0 {
            Form::Packed(packed) if packed.len() == 0 => None,
            Form::Packed(packed) if holds_integers(packed) => {
                integers::get(packed, rng.usize(..packed.len())).map(Member::from)
            }
            Form::Packed(packed) => packed.strings().nth(rng.usize(..packed.len())).map(Member::from),
            Form::Table(table) => table.random(rng).map(|(member, _)| member.into()),
        }
    }
}

/// Turns packed integers into packed strings, unless one would be too long. Says whether they are strings now.
fn spell_out(packed: &mut Packed, max_bytes: usize) -> bool {
    if holds_integers(packed) {
        let members: Vec<Member> = Iter(Source::Integers(packed, 0)).collect();
        if members.iter().any(|member| member.len() > max_bytes) {
            return false;
        }
        let mut strings = Packed::default();
        strings.splice(0..0, 0, &members.iter().map(Member::deref).collect::<Vec<_>>());
        *packed = strings;
    }
    true
}

/// The bytes of a member, which for a set of integers are spelled out on demand.
#[derive(Clone, Copy)]
pub struct Member<'a>(Spelling<'a>);

#[derive(Clone, Copy)]
enum Spelling<'a> {
    Stored(&'a [u8]),
    Digits { len: u8, digits: [u8; 20] },
}

impl<'a> From<&'a [u8]> for Member<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self(Spelling::Stored(bytes))
    }
}

impl From<i64> for Member<'_> {
    fn from(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(number).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Self(Spelling::Digits { len: text.len() as u8, digits })
    }
}

impl Deref for Member<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Spelling::Stored(bytes) => bytes,
            Spelling::Digits { len, digits } => &digits[..usize::from(*len)],
        }
    }
}

impl PartialEq for Member<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Member<'_> {}

impl std::hash::Hash for Member<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl AsRef<[u8]> for Member<'_> {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

/// The members of a set.
#[derive(Clone)]
pub struct Iter<'a>(Source<'a>);

#[derive(Clone)]
enum Source<'a> {
    Integers(&'a Packed, usize),
    Strings(Strings<'a>),
    Table(Records<'a>),
}

impl<'a> Iterator for Iter<'a> {
    type Item = Member<'a>;

    #[inline]
    fn next(&mut self) -> Option<Member<'a>> {
        match &mut self.0 {
            Source::Integers(packed, index) => {
                *index += 1;
                integers::get(packed, *index - 1).map(Member::from)
            }
            Source::Strings(strings) => strings.next().map(Member::from),
            Source::Table(records) => records.next().map(|(member, _)| member.into()),
        }
    }
}
