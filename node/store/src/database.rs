//! One numbered database, and the bookkeeping that all of them share.

use fastrand::Rng;

use crate::dict::Dict;
use crate::expiry::LocalDeadlines;
use crate::snapshot::{Preserved, Walk};
use crate::{Event, Garbage, Journal, Layout, Listening, Stats, UsageTracking, Value};

/// The keys of a database. The walk travels with them through a flush or a swap.
pub(crate) struct Database {
    pub dict: Dict,
    pub walk: Walk,
}

impl Database {
    /// Each database hashes differently: keys that are copied in one's SCAN order would otherwise pile up in the other.
    pub fn new(layout: Layout, rng: &mut Rng) -> Self {
        Self { dict: Dict::new(layout, rng.u64(..)), walk: Walk::default() }
    }
}

/// What a change leaves behind, besides the change itself.
pub(crate) struct Ledger {
    pub listening: Listening,
    pub journal: Journal,
    pub dirty: u64,
    pub stats: Stats,
    pub preserved: Preserved,
    pub local_deadlines: LocalDeadlines,
    pub garbage: Vec<Garbage>,
    pub tracking: UsageTracking,
    pub rng: Rng,
}

impl Ledger {
    pub fn new(rng: Rng) -> Self {
        Self {
            listening: Listening::default(),
            journal: Journal::default(),
            dirty: 0,
            stats: Stats::default(),
            preserved: Preserved::default(),
            local_deadlines: LocalDeadlines::default(),
            garbage: Vec::new(),
            tracking: UsageTracking::default(),
            rng,
        }
    }

    #[inline]
    pub fn announce(&mut self, db: usize, key: &[u8], event: Event) {
        if self.listening.changes {
            self.journal.push(db, key, event);
        }
    }

    #[inline]
    pub fn announce_new(&mut self, db: usize, key: &[u8]) {
        if self.listening.new_keys {
            self.journal.push(db, key, Event::NEW);
        }
    }

    pub fn announce_removal(&mut self, db: usize, key: &[u8], event: Event) {
        if self.listening.changes || self.listening.removals {
            self.journal.push(db, key, event);
        }
    }

    #[inline]
    pub fn discard(&mut self, value: Option<Value>) {
        if let Some(value) = value {
            self.garbage.extend(Garbage::of_value(value));
        }
    }
}
