//! The dictionary of one database: tables of entries, in a slab of their own.
//!
//! This folder holds the store's `unsafe` code. [`Dict`] makes it safe by owning the slab together with every entry
//! and bucket array that points into it, and by lending entries for no longer than it is borrowed itself.

mod bucket;
mod chunk;
mod dropped;
mod entry;
mod hasher;
mod probe;
mod reserve;
mod segment;
mod slab;
mod sweep;
mod table;
mod tables;

use std::mem;

use fastrand::Rng;
use slotwise_resp::Slot;

pub use self::chunk::prefetch_bytes;
use self::dropped::Dropped;
pub(crate) use self::entry::{Content, Entry};
pub(crate) use self::hasher::Cursor;
use self::hasher::KeyHasher;
pub use self::hasher::Located;
pub(crate) use self::probe::{Probe, Probed};
pub use self::reserve::ChunkOrder;
use self::segment::{Segment, Spot};
use self::slab::Slab;
use self::sweep::ExpirySweep;
use self::tables::Tables;
pub(crate) use self::tables::nth_by_weight;
use crate::{Candidates, Layout, Value, ValueMut};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SlotStats {
    pub keys: usize,
    pub expires: usize,
    /// The memory of its keys and values.
    pub bytes: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MemoryStats {
    /// Keys and values.
    pub data_bytes: usize,
    /// The tables that find them.
    pub table_bytes: usize,
    /// The part of those two that is in the store's own pages, which the global allocator knows nothing of.
    pub paged_bytes: usize,
    /// Those pages, with their free room.
    pub page_bytes: usize,
}

impl MemoryStats {
    pub fn used_bytes(&self) -> usize {
        self.data_bytes + self.table_bytes
    }
}

impl std::iter::Sum for MemoryStats {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        parts.fold(Self::default(), |sum, part| Self {
            data_bytes: sum.data_bytes + part.data_bytes,
            table_bytes: sum.table_bytes + part.table_bytes,
            paged_bytes: sum.paged_bytes + part.paged_bytes,
            page_bytes: sum.page_bytes + part.page_bytes,
        })
    }
}

/// Where an entry lies, until the next insertion or removal.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    table: u32,
    segment: u32,
    spot: Spot,
}

pub(crate) struct Dict {
    tables: Tables,
    hasher: KeyHasher,
    slab: Slab,
    /// The bytes of entries' blocks.
    entry_bytes: usize,
    /// The bytes that values own outside their entries.
    heap_bytes: usize,
    directory_bytes: usize,
    deadline_sum: i128,
    expiry: ExpirySweep,
    /// How far a running compaction has come.
    compaction: Option<Cursor>,
    dropped: Dropped,
}

// SAFETY: all the pointers inside lead to memory that the dictionary alone owns, and every kind of value is `Send`.
unsafe impl Send for Dict where Value: Send {}

impl Dict {
    /// An entry's share of a bucket, at the usual load.
    pub const BYTES_A_LANE: usize = 12;

    pub fn new(layout: Layout, seed: u64) -> Self {
        Self {
            tables: Tables::new(layout),
            hasher: KeyHasher::new(seed),
            slab: Slab::default(),
            entry_bytes: 0,
            heap_bytes: 0,
            directory_bytes: 0,
            deadline_sum: 0,
            expiry: ExpirySweep::default(),
            compaction: None,
            dropped: Dropped::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.count(Candidates::AllKeys)
    }

    pub fn expiring(&self) -> usize {
        self.count(Candidates::Expiring)
    }

    pub fn count(&self, candidates: Candidates) -> usize {
        self.tables.count(candidates)
    }

    /// Whether it has never had a key, and so owns no memory.
    #[inline]
    pub fn is_unused(&self) -> bool {
        self.tables.bytes == 0
    }

    pub fn mean_deadline(&self) -> Option<i64> {
        let deadlines = self.expiring() + self.tables.unlisted_expiring;
        self.deadline_sum.checked_div(deadlines as i128).filter(|_| self.expiring() > 0).map(|mean| mean as i64)
    }

    pub fn slot_stats(&self, slot: Slot) -> SlotStats {
        let table = self.tables.shown(slot.index());
        table.map_or_else(SlotStats::default, |table| SlotStats {
            keys: table.keys,
            expires: table.expiring,
            bytes: table.bytes,
        })
    }

    #[inline]
    pub fn memory(&self) -> MemoryStats {
        let bucket_bytes = self.slab.paged_bytes() + self.slab.oversize_bytes() - self.entry_bytes;
        MemoryStats {
            data_bytes: self.entry_bytes + self.heap_bytes,
            table_bytes: bucket_bytes + self.directory_bytes + self.tables.bytes,
            paged_bytes: self.slab.paged_bytes(),
            page_bytes: self.slab.page_bytes(),
        }
    }

    #[inline(never)]
    pub fn locate(&self, key: &[u8]) -> Located {
        let slot = if self.tables.layout == Layout::Cluster { Slot::of_key(key) } else { Slot::FIRST };
        Located { hash: self.hasher.hash(key), seed: self.hasher.seed, slot }
    }

    #[inline]
    pub fn has_located(&self, located: &Located) -> bool {
        located.seed == self.hasher.seed
    }

    #[inline(always)]
    pub fn find(&self, located: &Located, key: &[u8]) -> Option<Place> {
        let table = located.slot.index();
        let (index, segment) = self.tables.get(table)?.segment_for(located.hash);
        Some(Place { table: table as u32, segment: index as u32, spot: segment.find(located.hash, key)? })
    }

    #[inline(always)]
    pub fn entry(&self, place: Place) -> &Entry {
        self.tables.at(place.table as usize).segments()[place.segment as usize].entry(place.spot)
    }

    /// The value, unless it is inline. Report a change of its size to [`Self::value_resized`].
    #[inline]
    pub fn value_mut(&mut self, place: Place) -> Option<ValueMut<'_>> {
        segment_at(&mut self.tables, place).entry_mut(place.spot).value_mut()
    }

    #[inline]
    pub fn value_resized(&mut self, place: Place, old_heap_bytes: usize, new_heap_bytes: usize) {
        self.resized(place, Size { block: 0, heap: old_heap_bytes }, Size { block: 0, heap: new_heap_bytes });
    }

    /// Adds a key that is not there.
    pub fn insert(
        &mut self,
        located: &Located,
        key: &[u8],
        content: Content<'_>,
        deadline: Option<i64>,
        usage: u32,
    ) -> Place {
        let index = located.slot.index();
        if self.tables.get(index).is_none() {
            self.tables.make(index);
        }
        let entry = Entry::new(&mut self.slab, key, content, deadline, usage);
        let size = Size::of(&entry);
        let table = self.tables.at_mut(index);
        self.directory_bytes -= table.directory_bytes();
        let (segment, spot) = table.insert(&mut self.slab, &self.hasher, located.hash, entry);
        self.directory_bytes += table.directory_bytes();

        let place = Place { table: index as u32, segment: segment as u32, spot };
        self.resized(place, Size::NONE, size);
        self.recount(place, 1, None, deadline);
        place
    }

    /// Replaces the value and deadline of `key`, which is at `place`. Returns the old value unless it was inline.
    #[inline]
    pub fn overwrite(
        &mut self,
        place: Place,
        key: &[u8],
        content: Content<'_>,
        deadline: Option<i64>,
    ) -> Option<Value> {
        let entry = segment_at(&mut self.tables, place).entry_mut(place.spot);
        if let Content::Bytes(bytes) = content
            && entry.is_expiring() == deadline.is_some()
            && entry.try_refill(bytes)
        {
            if deadline.is_some() {
                self.set_deadline(place, deadline);
            }
            return None;
        }
        self.replace_entry(place, key, content, deadline)
    }

    fn replace_entry(
        &mut self,
        place: Place,
        key: &[u8],
        content: Content<'_>,
        deadline: Option<i64>,
    ) -> Option<Value> {
        let entry = segment_at(&mut self.tables, place).entry_mut(place.spot);
        let mut new = Entry::new(&mut self.slab, key, content, deadline, entry.usage());
        new.set_position(entry.position());
        new.set_stamp(entry.stamp());
        let new_size = Size::of(&new);
        let old = mem::replace(entry, new);
        self.resized(place, Size::of(&old), new_size);
        self.deadline_changed(place, old.deadline(), deadline);
        old.free(&mut self.slab)
    }

    pub fn set_deadline(&mut self, place: Place, deadline: Option<i64>) {
        let entry = segment_at(&mut self.tables, place).entry_mut(place.spot);
        let (old_deadline, old_block) = (entry.deadline(), entry.block_bytes());
        entry.set_deadline(&mut self.slab, deadline);
        let new_block = entry.block_bytes();
        self.resized(place, Size { block: old_block, heap: 0 }, Size { block: new_block, heap: 0 });
        self.deadline_changed(place, old_deadline, deadline);
    }

    /// Removes an entry, and returns its value unless that was inline.
    pub fn remove(&mut self, place: Place) -> Option<Value> {
        let table = self.tables.at_mut(place.table as usize);
        self.directory_bytes -= table.directory_bytes();
        let entry = table.remove(&mut self.slab, place.segment as usize, place.spot);
        self.directory_bytes += table.directory_bytes();
        self.resized(place, Size::of(&entry), Size::NONE);
        self.recount(place, -1, entry.deadline(), None);
        entry.free(&mut self.slab)
    }

    #[inline]
    fn resized(&mut self, place: Place, old: Size, new: Size) {
        let table = self.tables.at_mut(place.table as usize);
        table.bytes = table.bytes + new.block + new.heap - old.block - old.heap;
        self.entry_bytes = self.entry_bytes + new.block - old.block;
        self.heap_bytes = self.heap_bytes + new.heap - old.heap;
    }

    #[inline]
    fn deadline_changed(&mut self, place: Place, old: Option<i64>, new: Option<i64>) {
        if old != new {
            segment_at(&mut self.tables, place).deadline_changed(old, new);
            self.recount(place, 0, old, new);
        }
    }

    #[inline]
    fn recount(&mut self, place: Place, keys: isize, old_deadline: Option<i64>, new_deadline: Option<i64>) {
        let expiring = isize::from(new_deadline.is_some()) - isize::from(old_deadline.is_some());
        self.tables.adjust(place.table as usize, keys, expiring);
        self.deadline_sum += i128::from(new_deadline.unwrap_or(0)) - i128::from(old_deadline.unwrap_or(0));
        if let Some(deadline) = new_deadline {
            self.expiry.note(deadline);
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.tables.iter().flat_map(|table| table.segments()).flat_map(Segment::entries)
    }

    pub fn entries_in(&self, slot: Slot) -> impl Iterator<Item = &Entry> {
        self.tables.shown(slot.index()).into_iter().flat_map(|table| table.segments()).flat_map(Segment::entries)
    }

    /// The cursor itself if its slot has keys, or else the start of the next that has.
    #[inline]
    pub fn skip_empty(&self, cursor: Cursor) -> Option<Cursor> {
        self.next_with(Candidates::AllKeys, cursor)
    }

    #[inline]
    fn next_with(&self, candidates: Candidates, cursor: Cursor) -> Option<Cursor> {
        self.tables.next_with(candidates, cursor.table()).map(|table| cursor.max(Cursor::new(table, 0)))
    }

    /// Visits exactly the entries from `cursor` up to the one returned: about a bucket's worth, all of one slot.
    #[inline]
    pub fn scan<'a>(&'a self, cursor: Cursor, visit: impl FnMut(&'a Entry)) -> Cursor {
        let table = self.tables.get(cursor.table());
        cursor.advanced_to(table.and_then(|table| table.scan(&self.hasher, cursor.hash(), visit)))
    }

    pub fn random_entry(&self, rng: &mut Rng) -> Option<&Entry> {
        let segment = self.tables.random(Candidates::AllKeys, rng)?.random_segment(Candidates::AllKeys, rng);
        segment.entries().nth(rng.usize(..segment.len()))
    }

    /// A run of neighbouring candidates from a random start. It has at least one, if the dictionary has.
    pub fn sample(&self, candidates: Candidates, rng: &mut Rng) -> impl Iterator<Item = &Entry> + Clone + use<'_> {
        let segment = self.tables.random(candidates, rng).map(|table| table.random_segment(candidates, rng));
        // Without the skip, a short run would never reach the last lanes of a bucket.
        let (position, skip) = (rng.u16(..), rng.usize(..bucket::LANES));
        segment.into_iter().flat_map(move |segment| {
            let count = segment.count(candidates);
            let entries = segment.entries_around(position);
            let entries = entries.filter(move |entry| candidates == Candidates::AllKeys || entry.is_expiring());
            entries.cycle().skip(skip % count).take(count)
        })
    }
}

impl Drop for Dict {
    fn drop(&mut self) {
        let has_only_pages = self.heap_bytes == 0 && self.slab.oversize_bytes() == 0;
        if has_only_pages {
            return;
        }
        for segment in self.tables.iter_mut().chain(self.dropped.tables_mut()).flat_map(|table| table.segments_mut()) {
            segment.entries().for_each(Entry::prefetch);
            mem::replace(segment, Segment::empty(0)).dissolve(&mut self.slab, |slab, _, entry| drop(entry.free(slab)));
        }
    }
}

#[inline]
fn segment_at(tables: &mut Tables, place: Place) -> &mut Segment {
    &mut tables.at_mut(place.table as usize).segments_mut()[place.segment as usize]
}

/// The memory of an entry.
#[derive(Clone, Copy)]
struct Size {
    block: usize,
    heap: usize,
}

impl Size {
    const NONE: Self = Self { block: 0, heap: 0 };

    #[inline]
    fn of(entry: &Entry) -> Self {
        Self { block: entry.block_bytes(), heap: entry.value().heap_bytes() }
    }
}
