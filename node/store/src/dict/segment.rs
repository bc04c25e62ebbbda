//! A small open-addressed table for the keys whose hashes share a prefix.
//!
//! The 16 bits after the prefix are an entry's position, and positions map to buckets in order. So the array can have
//! any length, is resized without reading a key, and can be scanned in hash order.

use std::mem;

use super::bucket::{Bucket, Buckets, LANES};
use super::entry::Entry;
use super::slab::Slab;
use crate::Candidates;

/// The average number of entries in a bucket at which the array grows.
const MAX_LOAD: usize = 6;

pub(super) const POSITIONS: u32 = 1 << 16;

/// Where an entry lies in its segment, until the next insertion or removal.
#[derive(Clone, Copy)]
pub(super) struct Spot {
    bucket: u32,
    lane: u8,
}

pub(super) struct Segment {
    buckets: Buckets,
    len: u32,
    expiring: u32,
    /// No entry's deadline is before this.
    pub earliest_deadline: i64,
    /// The length of the prefix, in bits.
    pub depth: u8,
}

#[inline]
pub(super) fn tag_of(hash: u64) -> u8 {
    (hash as u8).max(1)
}

/// For keys of the usual lengths, two overlapping reads of each are quicker than a call to `memcmp`.
#[inline(always)]
fn are_equal(a: &[u8], b: &[u8]) -> bool {
    match a.len() {
        len if len != b.len() => false,
        8..16 => a.first_chunk::<8>() == b.first_chunk() && a.last_chunk::<8>() == b.last_chunk(),
        16..=32 => a.first_chunk::<16>() == b.first_chunk() && a.last_chunk::<16>() == b.last_chunk(),
        _ => a == b,
    }
}

/// The length of an array for this many entries: four lengths to each doubling, so that the load stays high.
fn buckets_for(entries: usize) -> usize {
    match entries.div_ceil(MAX_LOAD) {
        few @ 0..=4 => few,
        many => many.next_multiple_of((1 << ((many - 1).ilog2() - 2)).max(2)),
    }
}

impl Segment {
    pub fn empty(depth: u8) -> Self {
        Self { buckets: Buckets::default(), len: 0, expiring: 0, earliest_deadline: i64::MAX, depth }
    }

    /// A segment with room for `entries`, to be filled with [`Self::place`].
    pub fn with_room(slab: &mut Slab, depth: u8, entries: usize, earliest_deadline: i64) -> Self {
        Self { buckets: Buckets::new(slab, buckets_for(entries)), earliest_deadline, ..Self::empty(depth) }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn count(&self, candidates: Candidates) -> usize {
        match candidates {
            Candidates::AllKeys => self.len(),
            Candidates::Expiring => self.expiring as usize,
        }
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len() >= self.buckets.len() * MAX_LOAD
    }

    #[inline]
    pub fn position_of(&self, hash: u64) -> u16 {
        (hash << self.depth >> 48) as u16
    }

    #[inline]
    pub fn home(&self, position: u16) -> usize {
        (usize::from(position) * self.buckets.len()) >> 16
    }

    #[inline]
    pub fn after(&self, bucket: usize) -> usize {
        if bucket + 1 == self.buckets.len() { 0 } else { bucket + 1 }
    }

    #[inline]
    pub fn bucket(&self, index: usize) -> Option<&Bucket> {
        self.buckets.get(index)
    }

    #[inline(always)]
    pub fn find(&self, hash: u64, key: &[u8]) -> Option<Spot> {
        let position = self.position_of(hash);
        let mut index = self.home(position);
        for _ in 0..self.buckets.len() {
            let bucket = &self.buckets[index];
            for lane in bucket.lanes_tagged(tag_of(hash)) {
                if bucket.get(lane).is_some_and(|entry| entry.position() == position && are_equal(entry.key(), key)) {
                    return Some(Spot { bucket: index as u32, lane: lane as u8 });
                }
            }
            if !bucket.has_overflowed() {
                break;
            }
            index = self.after(index);
        }
        None
    }

    #[inline]
    pub fn entry(&self, spot: Spot) -> &Entry {
        self.buckets[spot.bucket as usize].get(spot.lane.into()).expect("a spot is used before the segment changes")
    }

    #[inline]
    pub fn entry_mut(&mut self, spot: Spot) -> &mut Entry {
        self.buckets[spot.bucket as usize].get_mut(spot.lane.into()).expect("a spot is used before the segment changes")
    }

    /// Notes that an entry here has gone from one deadline to another.
    #[inline]
    pub fn deadline_changed(&mut self, old: Option<i64>, new: Option<i64>) {
        self.expiring = self.expiring + u32::from(new.is_some()) - u32::from(old.is_some());
        self.earliest_deadline = self.earliest_deadline.min(new.unwrap_or(i64::MAX));
    }

    #[inline]
    pub fn insert(&mut self, slab: &mut Slab, hash: u64, mut entry: Entry) -> Spot {
        if self.is_full() {
            self.resize(slab, self.len() + 1);
        }
        entry.set_position(self.position_of(hash));
        self.earliest_deadline = self.earliest_deadline.min(entry.deadline().unwrap_or(i64::MAX));
        self.place(tag_of(hash), entry)
    }

    /// Puts an entry, whose position is set, into the first free lane from its home on. There must be room.
    #[inline]
    pub fn place(&mut self, tag: u8, entry: Entry) -> Spot {
        self.len += 1;
        self.expiring += u32::from(entry.is_expiring());
        let mut index = self.home(entry.position());
        loop {
            let bucket = &mut self.buckets[index];
            if let Some(lane) = bucket.lanes_tagged(0).next() {
                bucket.put(lane, tag, entry);
                return Spot { bucket: index as u32, lane: lane as u8 };
            }
            bucket.count_overflow();
            index = self.after(index);
        }
    }

    pub fn remove(&mut self, slab: &mut Slab, spot: Spot) -> Entry {
        let taken = self.buckets[spot.bucket as usize].take(spot.lane.into());
        let (_, entry) = taken.expect("a spot is used before the segment changes");
        let mut index = self.home(entry.position());
        while index != spot.bucket as usize {
            self.buckets[index].discount_overflow();
            index = self.after(index);
        }
        self.len -= 1;
        self.expiring -= u32::from(entry.is_expiring());
        if self.len() * 5 < self.buckets.len() * MAX_LOAD * 2 {
            let room = self.len() + self.len() / 4;
            if buckets_for(room) < self.buckets.len() {
                self.resize(slab, room);
            }
        }
        entry
    }

    #[inline(never)]
    fn resize(&mut self, slab: &mut Slab, entries: usize) {
        let resized = Self::with_room(slab, self.depth, entries, self.earliest_deadline);
        mem::replace(self, resized).dissolve(slab, |_, tag, entry| {
            self.place(tag, entry);
        });
    }

    /// Hands over each entry with its tag, and frees the array.
    pub fn dissolve(mut self, slab: &mut Slab, mut take: impl FnMut(&mut Slab, u8, Entry)) {
        for bucket in self.buckets.iter_mut() {
            for lane in 0..LANES {
                if let Some((tag, entry)) = bucket.take(lane) {
                    take(slab, tag, entry);
                }
            }
        }
        self.buckets.free(slab);
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.buckets.iter().flat_map(Bucket::entries)
    }

    /// Every entry, starting at the bucket that is home to `position`.
    pub fn entries_around(&self, position: u16) -> impl Iterator<Item = &Entry> + Clone {
        let (before, after) = self.buckets.split_at(self.home(position));
        after.iter().chain(before).flat_map(Bucket::entries)
    }

    /// Visits the entries from position `from` to the end of its home bucket's range, and returns where that is.
    #[inline]
    pub fn scan<'a>(&'a self, from: u16, mut visit: impl FnMut(&'a Entry)) -> u32 {
        const PREFETCH_DISTANCE: usize = 3;

        let (home, len) = (self.home(from), self.buckets.len());
        if len == 0 {
            return POSITIONS;
        }
        let ahead = if from == 0 { 0 } else { home + PREFETCH_DISTANCE }..=home + PREFETCH_DISTANCE;
        ahead.filter_map(|index| self.buckets.get(index)).flat_map(Bucket::entries).for_each(Entry::prefetch);

        let end = ((home + 1) << 16).div_ceil(len) as u32;
        let mut index = home;
        for _ in 0..len {
            let bucket = &self.buckets[index];
            let in_range = |entry: &&Entry| (u32::from(from)..end).contains(&entry.position().into());
            bucket.entries().filter(in_range).for_each(&mut visit);
            if !bucket.has_overflowed() {
                break;
            }
            index = self.after(index);
        }
        end
    }

    pub fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.buckets.iter_mut().flat_map(Bucket::entries_mut)
    }

    /// Moves whatever lies in pages that are being evacuated.
    pub fn evacuate(&mut self, slab: &mut Slab) {
        self.buckets.evacuate(slab);
        self.entries_mut().for_each(|entry| entry.evacuate(slab));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_differ_in_any_one_byte_or_in_length_are_not_equal() {
        for len in 0..40 {
            let key = vec![1; len];
            assert!(are_equal(&key, &key.clone()) && !are_equal(&key, &vec![1; len + 1]));
            for index in 0..len {
                let mut other = key.clone();
                other[index] = 2;
                assert!(!are_equal(&key, &other), "byte {index} of {len}");
            }
        }
    }
}
