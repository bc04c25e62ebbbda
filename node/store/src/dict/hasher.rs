//! A key's slot and hash, and the order that they put all keys in.

use std::hash::Hasher;

use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;
use slotwise_resp::Slot;

/// The bits of a hash that a cursor holds. With a slot's 14 they make 52, which a JavaScript number keeps exactly.
pub(super) const ORDER_BITS: u32 = 38;

pub(super) struct KeyHasher {
    pub seed: u64,
    secrets: SharedSeed,
}

impl KeyHasher {
    pub fn new(seed: u64) -> Self {
        Self { seed, secrets: SharedSeed::from_u64(seed) }
    }

    #[inline]
    pub fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = FoldHasher::with_seed(self.seed, &self.secrets);
        hasher.write(key);
        hasher.finish()
    }
}

/// Where a key belongs.
#[derive(Clone, Copy, Debug)]
pub struct Located {
    pub(super) hash: u64,
    /// The seed of the database that hashed it. Another must hash the key again.
    pub(super) seed: u64,
    pub(super) slot: Slot,
}

impl Located {
    /// The key's slot in a cluster, and slot 0 outside one.
    #[inline]
    pub fn slot(&self) -> Slot {
        self.slot
    }

    #[inline]
    pub(crate) fn position(&self) -> Cursor {
        Cursor::new(self.slot.index(), self.hash)
    }
}

/// A point in the order of all keys: by slot, then by hash.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cursor(u64);

impl Cursor {
    pub const START: Self = Self(0);

    #[inline]
    pub(super) fn new(table: usize, hash: u64) -> Self {
        Self((table as u64) << ORDER_BITS | hash >> (64 - ORDER_BITS))
    }

    #[inline]
    pub(super) fn table(self) -> usize {
        (self.0 >> ORDER_BITS) as usize
    }

    #[inline]
    pub(super) fn hash(self) -> u64 {
        self.0 << (64 - ORDER_BITS)
    }

    /// The slot of a cursor that is not past the end.
    #[inline]
    pub fn slot(self) -> Slot {
        Slot::new(self.table()).expect("the cursor is at a table")
    }

    #[inline]
    pub fn next_slot(self) -> Self {
        Self::new(self.table() + 1, 0)
    }

    /// The cursor at a later hash of the same slot, or with none, at the next slot.
    #[inline]
    pub(super) fn advanced_to(self, hash: Option<u64>) -> Self {
        hash.map_or(self.next_slot(), |hash| Self::new(self.table(), hash))
    }
}

impl From<u64> for Cursor {
    fn from(cursor: u64) -> Self {
        Self(cursor)
    }
}

impl From<Cursor> for u64 {
    fn from(cursor: Cursor) -> Self {
        cursor.0
    }
}
