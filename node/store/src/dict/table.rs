//! The keys of one slot, by extendible hashing: a full segment splits in two, and sparse neighbours merge, so no
//! insertion or removal moves more than one segment's entries however large the table is.

use std::{mem, slice};

use fastrand::Rng;

use super::entry::Entry;
use super::hasher::{KeyHasher, ORDER_BITS};
use super::segment::{POSITIONS, Segment, Spot};
use super::slab::Slab;
use crate::Candidates;

/// A full segment of this many entries splits instead of growing.
const SPLIT_LEN: usize = 768;

/// Two halves merge when they have no more than this many entries together.
const MERGE_LEN: usize = 256;

/// A prefix and a position together must fit a cursor.
const MAX_DEPTH: u8 = ORDER_BITS as u8 - 16;

/// The directory may always have this many places, and beyond that one for every 8 keys. Keys that were chosen to
/// share a prefix then make a large segment, and not a huge directory.
const FREE_DIRECTORY_LEN: usize = 1 << 16;

#[repr(align(64))]
pub(super) struct Table {
    segments: Segments,
    pub keys: usize,
    pub expiring: usize,
    pub bytes: usize,
}

enum Segments {
    One(Segment),
    Many(Box<Directory>),
}

/// A place for each prefix of the greatest depth. A shallower segment lies at the first of its places, and the others
/// hold empty segments that only give its depth.
struct Directory {
    places: Vec<Segment>,
    /// How many segments have the greatest depth. At none, the directory halves.
    deepest: usize,
}

impl Directory {
    #[inline]
    fn depth(&self) -> u8 {
        self.places.len().trailing_zeros() as u8
    }

    #[inline]
    fn span(&self, depth: u8) -> usize {
        self.places.len() >> depth
    }

    #[inline]
    fn index_of(&self, hash: u64) -> usize {
        let place = (hash >> (64 - self.depth())) as usize;
        place & !(self.span(self.places[place].depth) - 1)
    }

    fn put(&mut self, index: usize, segment: Segment) {
        let (depth, span) = (segment.depth, self.span(segment.depth));
        self.places[index..index + span].iter_mut().for_each(|place| place.depth = depth);
        self.places[index] = segment;
        self.deepest += usize::from(span == 1);
    }

    fn take(&mut self, index: usize) -> Segment {
        let depth = self.places[index].depth;
        self.deepest -= usize::from(self.span(depth) == 1);
        mem::replace(&mut self.places[index], Segment::empty(depth))
    }

    fn double(&mut self) {
        let mut places = Vec::with_capacity(2 * self.places.len());
        for segment in self.places.drain(..) {
            let depth = segment.depth;
            places.extend([segment, Segment::empty(depth)]);
        }
        *self = Self { places, deepest: 0 };
    }

    fn halve(&mut self) {
        self.places = mem::take(&mut self.places).into_iter().step_by(2).collect();
        self.places.shrink_to_fit();
        self.deepest = self.places.iter().filter(|segment| segment.depth == self.depth()).count();
    }
}

impl Default for Table {
    fn default() -> Self {
        Self { segments: Segments::One(Segment::empty(0)), keys: 0, expiring: 0, bytes: 0 }
    }
}

impl Table {
    pub fn count(&self, candidates: Candidates) -> usize {
        match candidates {
            Candidates::AllKeys => self.keys,
            Candidates::Expiring => self.expiring,
        }
    }

    #[inline]
    pub fn segments(&self) -> &[Segment] {
        match &self.segments {
            Segments::One(segment) => slice::from_ref(segment),
            Segments::Many(directory) => &directory.places,
        }
    }

    #[inline]
    pub fn segments_mut(&mut self) -> &mut [Segment] {
        match &mut self.segments {
            Segments::One(segment) => slice::from_mut(segment),
            Segments::Many(directory) => &mut directory.places,
        }
    }

    #[inline]
    pub fn segment_for(&self, hash: u64) -> (usize, &Segment) {
        match &self.segments {
            Segments::One(segment) => (0, segment),
            Segments::Many(directory) => {
                let index = directory.index_of(hash);
                (index, &directory.places[index])
            }
        }
    }

    /// The bytes of the directory, which is not in the slab.
    pub fn directory_bytes(&self) -> usize {
        if let Segments::Many(directory) = &self.segments { size_of_val(directory.places.as_slice()) } else { 0 }
    }

    #[inline]
    pub fn insert(&mut self, slab: &mut Slab, hasher: &KeyHasher, hash: u64, entry: Entry) -> (usize, Spot) {
        let (mut index, segment) = self.segment_for(hash);
        if segment.len() >= SPLIT_LEN && segment.is_full() && self.may_split(segment.depth) {
            self.split(slab, hasher, hash);
            index = self.segment_for(hash).0;
        }
        (index, self.segments_mut()[index].insert(slab, hash, entry))
    }

    pub fn remove(&mut self, slab: &mut Slab, index: usize, spot: Spot) -> Entry {
        let entry = self.segments_mut()[index].remove(slab, spot);
        self.merge_upwards(slab, index);
        entry
    }

    fn may_split(&self, depth: u8) -> bool {
        depth < MAX_DEPTH && 2 << depth <= FREE_DIRECTORY_LEN.max(self.keys / 8).max(self.segments().len())
    }

    #[cold]
    fn split(&mut self, slab: &mut Slab, hasher: &KeyHasher, hash: u64) {
        if let Segments::One(segment) = &mut self.segments {
            let places = vec![mem::replace(segment, Segment::empty(0)), Segment::empty(0)];
            self.segments = Segments::Many(Box::new(Directory { places, deepest: 0 }));
        }
        let Segments::Many(directory) = &mut self.segments else { unreachable!() };
        if directory.places[directory.index_of(hash)].depth == directory.depth() {
            directory.double();
        }
        let index = directory.index_of(hash);
        let whole = directory.take(index);
        let depth = whole.depth + 1;

        // The halves need a bit of each hash that the positions lack, so every key is read.
        whole.entries().for_each(Entry::prefetch);
        let upper_len = whole.entries().filter(|entry| entry.position() >> 15 == 1).count();
        let mut halves = [whole.len() - upper_len, upper_len]
            .map(|len| Segment::with_room(slab, depth, len + len / 8, whole.earliest_deadline));
        whole.dissolve(slab, |_, tag, mut entry| {
            let half = &mut halves[usize::from(entry.position() >> 15)];
            entry.set_position(half.position_of(hasher.hash(entry.key())));
            half.place(tag, entry);
        });
        let [lower, upper] = halves;
        directory.put(index, lower);
        directory.put(index + directory.span(depth), upper);
    }

    /// Merges the segment at `index` with its other half, and so on, for as long as the two are sparse.
    fn merge_upwards(&mut self, slab: &mut Slab, mut index: usize) {
        let Segments::Many(directory) = &mut self.segments else { return };
        while let depth @ 1.. = directory.places[index].depth {
            let span = directory.span(depth);
            let (segment, other) = (&directory.places[index], &directory.places[index ^ span]);
            let len = segment.len() + other.len();
            if other.depth != depth || len > MERGE_LEN {
                break;
            }
            let earliest_deadline = segment.earliest_deadline.min(other.earliest_deadline);
            let mut whole = Segment::with_room(slab, depth - 1, len, earliest_deadline);
            index &= !span;
            for (half, top_bit) in [(index, 0), (index + span, 1 << 15)] {
                directory.take(half).dissolve(slab, |_, tag, mut entry| {
                    entry.set_position(top_bit | entry.position() >> 1);
                    whole.place(tag, entry);
                });
            }
            directory.put(index, whole);
        }
        while directory.deepest == 0 {
            directory.halve();
        }
        if directory.places.len() == 1 {
            self.segments = Segments::One(directory.take(0));
        }
    }

    /// Visits one bucket's worth of the entries whose hashes are `from` or more. Returns the hash to go on from.
    #[inline]
    pub fn scan<'a>(&'a self, hasher: &KeyHasher, from: u64, mut visit: impl FnMut(&'a Entry)) -> Option<u64> {
        let (_, segment) = self.segment_for(from);
        let first = segment.position_of(from);
        // After a merge, `from` can lie in the middle of a position, and only their hashes divide the entries there.
        let is_between = from << segment.depth << 16 != 0;
        let end = segment.scan(first, |entry| {
            if !(is_between && entry.position() == first && hasher.hash(entry.key()) < from) {
                visit(entry);
            }
        });
        hash_at(from, segment.depth, end)
    }

    /// The segment that holds `hash`, and the first hash after it.
    pub fn segment_and_end(&mut self, hash: u64) -> (&mut Segment, Option<u64>) {
        let (index, segment) = self.segment_for(hash);
        let end = hash_at(hash, segment.depth, POSITIONS);
        (&mut self.segments_mut()[index], end)
    }

    /// A segment with candidates, of which the table must have one. Each is about as likely as its share of them.
    pub fn random_segment(&self, candidates: Candidates, rng: &mut Rng) -> &Segment {
        const TRIES: usize = 16;

        let segments = self.segments();
        if let [only] = segments {
            return only;
        }
        let bound = 2 * self.count(candidates).div_ceil(segments.len());
        for _ in 0..TRIES {
            let segment = &segments[rng.usize(..segments.len())];
            if rng.usize(..bound) < segment.count(candidates) {
                return segment;
            }
        }
        let (before, after) = segments.split_at(rng.usize(..segments.len()));
        let found = after.iter().chain(before).find(|segment| segment.count(candidates) > 0);
        found.expect("the table's count is the sum of its segments'")
    }
}

/// The first hash at `position` in the segment of this depth that holds `hash`, unless that is past the last hash.
#[inline]
fn hash_at(hash: u64, depth: u8, position: u32) -> Option<u64> {
    let prefix = hash & !(u64::MAX >> depth);
    u64::try_from(u128::from(prefix) + (u128::from(position) << (48 - depth))).ok()
}
