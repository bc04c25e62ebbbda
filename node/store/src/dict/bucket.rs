//! Seven entries and their tags in one cache line, and arrays of those in the slab.

use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::slice;

use super::entry::Entry;
use super::slab::Slab;

pub(super) const LANES: usize = 7;

#[repr(C, align(64))]
pub(super) struct Bucket {
    /// A byte of each entry's hash; 0 marks a free lane.
    tags: [u8; LANES],
    /// How many entries passed this bucket because it was full. At 255 it sticks until the next rebuild.
    overflow: u8,
    entries: [Option<Entry>; LANES],
}

impl Bucket {
    #[inline]
    pub fn lanes_tagged(&self, tag: u8) -> Lanes {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let [a, b, c, d, e, f, g] = self.tags;
        let differences = u64::from_le_bytes([a, b, c, d, e, f, g, self.overflow]) ^ u64::from_le_bytes([tag; 8]);
        // The top bit of each byte that is zero, without the byte that is no lane.
        Lanes(!(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS) & (u64::MAX >> 8))
    }

    #[inline]
    pub fn has_overflowed(&self) -> bool {
        self.overflow != 0
    }

    pub fn count_overflow(&mut self) {
        self.overflow = self.overflow.saturating_add(1);
    }

    pub fn discount_overflow(&mut self) {
        self.overflow -= u8::from(self.overflow != u8::MAX);
    }

    #[inline]
    pub fn get(&self, lane: usize) -> Option<&Entry> {
        self.entries[lane].as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, lane: usize) -> Option<&mut Entry> {
        self.entries[lane].as_mut()
    }

    #[inline]
    pub fn put(&mut self, lane: usize, tag: u8, entry: Entry) {
        (self.tags[lane], self.entries[lane]) = (tag, Some(entry));
    }

    #[inline]
    pub fn take(&mut self, lane: usize) -> Option<(u8, Entry)> {
        Some((std::mem::take(&mut self.tags[lane]), self.entries[lane].take()?))
    }

    #[inline]
    pub fn entries(&self) -> impl Iterator<Item = &Entry> + Clone {
        self.entries.iter().flatten()
    }

    pub fn entries_mut(&mut self) -> impl Iterator<Item = &mut Entry> {
        self.entries.iter_mut().flatten()
    }
}

/// Some lanes of a bucket.
pub(super) struct Lanes(u64);

impl Iterator for Lanes {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let lane = (self.0 != 0).then(|| self.0.trailing_zeros() as usize / 8)?;
        self.0 &= self.0 - 1;
        Some(lane)
    }
}

/// An owned array of buckets. As with entries, every `slab` argument is that of the dictionary that holds it.
pub(super) struct Buckets {
    start: NonNull<Bucket>,
    len: usize,
}

impl Default for Buckets {
    fn default() -> Self {
        Self { start: NonNull::dangling(), len: 0 }
    }
}

impl Buckets {
    pub fn new(slab: &mut Slab, len: usize) -> Self {
        if len == 0 {
            return Self::default();
        }
        let start = slab.allocate(len * size_of::<Bucket>()).cast::<Bucket>();
        // SAFETY: the block has room for `len` buckets, and is aligned because its size is a multiple of a cache line.
        // All zeros is an empty bucket: `Entry` wraps a `NonNull` transparently.
        unsafe { start.write_bytes(0, len) };
        Self { start, len }
    }

    /// Frees the array, but not the entries in it.
    pub fn free(self, slab: &mut Slab) {
        if self.len > 0 {
            // SAFETY: `new` allocated this many bytes, and the array is consumed.
            unsafe { slab.free(self.start.cast(), self.len * size_of::<Bucket>()) };
        }
    }

    /// Moves the array if its page is being evacuated.
    pub fn evacuate(&mut self, slab: &mut Slab) {
        if self.len > 0 && slab.is_evacuating(self.start.cast()) {
            let mut moved = Self::new(slab, self.len);
            moved.swap_with_slice(self);
            std::mem::replace(self, moved).free(slab);
        }
    }
}

impl Deref for Buckets {
    type Target = [Bucket];

    #[inline]
    fn deref(&self) -> &[Bucket] {
        // SAFETY: the array owns `len` initialised buckets.
        unsafe { slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buckets {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Bucket] {
        // SAFETY: the array owns `len` initialised buckets.
        unsafe { slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}
