//! One page of a [`Table`](super::Table): up to 256 records, and the unit that is copied on write.

use super::{ARC_HEADER_BYTES, Element, block_size, capacity_bytes, clone_with_capacity};
use crate::dict::prefetch_bytes;

pub(super) const MAX_RECORDS: usize = 256;
/// No page has more slots: a slot is added past the last home only for a record that needs it.
pub(super) const MAX_SLOTS: usize = 3 * MAX_RECORDS;

/// An inline record is the key's length, the value's length, the key and the value.
const LENGTH_BYTES: usize = 2;
const MAX_INLINE_BYTES: usize = 224;
/// Places below this are offsets into the arena; those from here on count through the spilled records.
const FIRST_SPILLED: usize = 0xF000;
const _: () = assert!(MAX_RECORDS * MAX_INLINE_BYTES < FIRST_SPILLED);

/// The 16 bits of a key's hash that follow its page's prefix.
pub(super) type Tag = u16;

/// A record's tag above its place. An empty slot sorts after all others.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Slot(u32);

impl Slot {
    const EMPTY: Self = Self(u32::MAX);

    fn new(tag: Tag, place: usize) -> Self {
        Self(u32::from(tag) << 16 | place as u32)
    }

    fn tag(self) -> Tag {
        (self.0 >> 16) as Tag
    }

    fn place(self) -> usize {
        usize::from(self.0 as u16)
    }
}

/// A record on its way into a page.
pub(super) enum Record<'a> {
    Inline(&'a [u8], &'a [u8]),
    /// Too long for the arena, where it would be copied whenever the page is.
    Spilled(Element, Element),
}

impl<'a> Record<'a> {
    #[inline]
    pub fn new(key: &'a [u8], value: &'a [u8]) -> Self {
        if LENGTH_BYTES + key.len() + value.len() <= MAX_INLINE_BYTES {
            Self::Inline(key, value)
        } else {
            Self::Spilled(Element::new(key), Element::new(value))
        }
    }

    pub fn key(&self) -> &[u8] {
        match self {
            Self::Inline(key, _) => key,
            Self::Spilled(key, _) => key,
        }
    }
}

/// Linear probing that keeps the slots sorted by tag and never wraps around. So a miss ends at the first larger tag,
/// the slots can be spread out again without hashing anything, and a scan can resume from a hash.
#[derive(Default)]
pub(super) struct Page {
    slots: Vec<Slot>,
    arena: Vec<u8>,
    spilled: Vec<(Element, Element)>,
    spilled_bytes: usize,
    /// The page holds the keys whose hashes start with the `depth` bits of `prefix`.
    pub prefix: u32,
    pub depth: u8,
    len: u16,
    /// Tags are spread over this many slots; the slots after them take the overflow.
    homes: u16,
    /// Bytes of the arena that no slot points to any more.
    garbage: u16,
}

impl Clone for Page {
    fn clone(&self) -> Self {
        Self {
            slots: clone_with_capacity(&self.slots),
            arena: clone_with_capacity(&self.arena),
            spilled: clone_with_capacity(&self.spilled),
            ..*self
        }
    }
}

impl Page {
    /// An empty page with room for this many records and bytes of inline records.
    pub fn new(prefix: u32, depth: u8, records: usize, arena_bytes: usize) -> Self {
        let mut page = Self { prefix, depth, arena: Vec::with_capacity(block_size(arena_bytes)), ..Self::default() };
        page.spread(records);
        page
    }

    pub fn len(&self) -> usize {
        self.len.into()
    }

    pub fn slot_count(&self) -> usize {
        self.slots.len()
    }

    pub fn arena_bytes(&self) -> usize {
        self.arena.len() - usize::from(self.garbage)
    }

    pub fn heap_bytes(&self) -> usize {
        let buffers = capacity_bytes(&self.slots) + self.arena.capacity() + capacity_bytes(&self.spilled);
        ARC_HEADER_BYTES + size_of::<Self>() + buffers + self.spilled_bytes
    }

    #[inline]
    fn home(&self, tag: Tag) -> usize {
        (usize::from(tag) * usize::from(self.homes)) >> 16
    }

    /// The first slot that can hold `tag`: records before it have smaller tags, and those from it on do not.
    #[inline]
    pub fn seek(&self, tag: Tag) -> usize {
        let home = self.home(tag);
        home + self.slots[home..].iter().take_while(|slot| **slot < Slot::new(tag, 0)).count()
    }

    #[inline]
    pub fn prefetch_slots(&self, tag: Tag) {
        prefetch_bytes(&self.slots[self.home(tag)..], 32);
    }

    /// The first record with this tag, or else the place of a new one.
    #[inline]
    pub fn prefetch_record(&self, tag: Tag) {
        let slot = self.slots.get(self.seek(tag)).filter(|slot| slot.tag() == tag);
        prefetch_bytes(
            slot.and_then(|slot| self.arena.get(slot.place()..)).unwrap_or(&self.arena[self.arena.len()..]),
            48,
        );
    }

    /// The index of the key's slot, and its value.
    #[inline]
    pub fn find(&self, tag: Tag, key: &[u8]) -> Option<(usize, &[u8])> {
        let mut index = self.seek(tag);
        loop {
            let slot = self.slots.get(index).filter(|slot| slot.tag() == tag && **slot != Slot::EMPTY)?;
            match self.read(*slot) {
                (found, value) if found == key => return Some((index, value)),
                _ => index += 1,
            }
        }
    }

    /// The tag, key and value in a slot, unless it is empty or past the end.
    #[inline]
    pub fn at(&self, index: usize) -> Option<(Tag, &[u8], &[u8])> {
        let slot = self.slots.get(index).filter(|slot| **slot != Slot::EMPTY)?;
        let (key, value) = self.read(*slot);
        Some((slot.tag(), key, value))
    }

    #[inline]
    fn read(&self, slot: Slot) -> (&[u8], &[u8]) {
        if let Some(index) = slot.place().checked_sub(FIRST_SPILLED) {
            let (key, value) = &self.spilled[index];
            return (key, value);
        }
        let record = &self.arena[slot.place()..];
        let (key, rest) = record[LENGTH_BYTES..].split_at(record[0].into());
        (key, &rest[..record[1].into()])
    }

    /// Every record, in the form that moves it to another page without copying long strings.
    pub fn records(&self) -> impl Iterator<Item = Record<'_>> {
        self.slots.iter().filter(|slot| **slot != Slot::EMPTY).map(|slot| {
            if let Some(index) = slot.place().checked_sub(FIRST_SPILLED) {
                let (key, value) = self.spilled[index].clone();
                return Record::Spilled(key, value);
            }
            let (key, value) = self.read(*slot);
            Record::Inline(key, value)
        })
    }

    /// Adds a record whose key is not here yet, to a page that is not full.
    pub fn insert(&mut self, tag: Tag, record: Record) {
        if self.len() * 6 >= usize::from(self.homes) * 5 {
            self.spread(self.len() + 1);
        }
        let mut carried = Slot::new(tag, self.store(record));
        self.len += 1;
        let index = self.seek(tag);
        for slot in &mut self.slots[index..] {
            carried = std::mem::replace(slot, carried);
            if carried == Slot::EMPTY {
                return;
            }
        }
        self.slots.reserve_exact(1);
        self.slots.push(carried);
    }

    fn store(&mut self, record: Record) -> usize {
        match record {
            Record::Inline(key, value) => {
                let bytes = LENGTH_BYTES + key.len() + value.len();
                if self.arena.len() + bytes > FIRST_SPILLED {
                    self.compact();
                }
                let place = self.arena.len();
                if place + bytes > self.arena.capacity() {
                    self.arena.reserve_exact(block_size(place + bytes) - place);
                }
                self.arena.extend_from_slice(&[key.len() as u8, value.len() as u8]);
                self.arena.extend_from_slice(key);
                self.arena.extend_from_slice(value);
                place
            }
            Record::Spilled(key, value) => {
                if self.spilled.len() == self.spilled.capacity() {
                    self.spilled.reserve_exact(1 + self.spilled.len() / 8);
                }
                self.spilled_bytes += key.heap_bytes() + value.heap_bytes();
                self.spilled.push((key, value));
                FIRST_SPILLED + self.spilled.len() - 1
            }
        }
    }

    /// Gives a new value to `key`, whose slot is `index`.
    pub fn replace(&mut self, index: usize, key: &[u8], value: &[u8]) {
        let slot = self.slots[index];
        if let Some(index) = slot.place().checked_sub(FIRST_SPILLED) {
            let stored = &mut self.spilled[index].1;
            self.spilled_bytes -= stored.heap_bytes();
            *stored = Element::new(value);
            self.spilled_bytes += stored.heap_bytes();
        } else if self.read(slot).1.len() == value.len() {
            self.arena[slot.place() + LENGTH_BYTES + key.len()..][..value.len()].copy_from_slice(value);
        } else {
            self.remove(index);
            self.insert(slot.tag(), Record::new(key, value));
        }
    }

    pub fn remove(&mut self, mut index: usize) {
        let removed = self.slots[index];
        while let Some(&next) = self.slots.get(index + 1)
            && next != Slot::EMPTY
            && self.home(next.tag()) <= index
        {
            self.slots[index] = next;
            index += 1;
        }
        self.slots[index] = Slot::EMPTY;
        self.len -= 1;
        self.release(removed);
        if self.len() * 4 + 16 < usize::from(self.homes) {
            self.spread(self.len());
            self.spilled.shrink_to_fit();
        }
    }

    fn release(&mut self, removed: Slot) {
        if let Some(index) = removed.place().checked_sub(FIRST_SPILLED) {
            let (key, value) = self.spilled.swap_remove(index);
            self.spilled_bytes -= key.heap_bytes() + value.heap_bytes();
            let moved_from = FIRST_SPILLED + self.spilled.len();
            if let Some(slot) = self.slots.iter_mut().find(|slot| slot.place() == moved_from) {
                *slot = Slot::new(slot.tag(), removed.place());
            }
            return;
        }
        let (key, value) = self.read(removed);
        self.garbage += (LENGTH_BYTES + key.len() + value.len()) as u16;
        if usize::from(self.garbage) > self.arena.len() / 4 {
            self.compact();
        }
    }

    fn compact(&mut self) {
        let mut arena = Vec::with_capacity(block_size(self.arena_bytes()));
        for slot in self.slots.iter_mut().filter(|slot| slot.place() < FIRST_SPILLED) {
            let record = &self.arena[slot.place()..];
            *slot = Slot::new(slot.tag(), arena.len());
            arena.extend_from_slice(&record[..LENGTH_BYTES + usize::from(record[0]) + usize::from(record[1])]);
        }
        self.arena = arena;
        self.garbage = 0;
    }

    /// Lays the slots out afresh, with room for `records` and about a third more.
    fn spread(&mut self, records: usize) {
        let wanted = (records * 8 / 5 + 2).min(MAX_RECORDS * 3 / 2);
        let count = block_size(wanted * size_of::<Slot>()) / size_of::<Slot>();
        let old = std::mem::replace(&mut self.slots, vec![Slot::EMPTY; count]);
        self.homes = (count - 1 - count / 32) as u16;
        let mut next = 0;
        for slot in old.into_iter().filter(|slot| *slot != Slot::EMPTY) {
            next = next.max(self.home(slot.tag()));
            if next == self.slots.len() {
                self.slots.reserve_exact(1);
                self.slots.push(Slot::EMPTY);
            }
            self.slots[next] = slot;
            next += 1;
        }
    }
}
