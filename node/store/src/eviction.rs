//! Choosing the key to give up when memory is full: the worst of many small samples.

use crate::dict::Entry;
use crate::{Keyspace, UsageTracking};

/// The keys that may be evicted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Candidates {
    AllKeys,
    Expiring,
}

/// Which candidate goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rank {
    /// The least recently or least frequently used, whichever is [tracked](UsageTracking).
    LeastUsed,
    SoonestToExpire,
    Random,
}

/// The best victims that sampling has met and not yet evicted, the best last.
#[derive(Default)]
pub(crate) struct Pool {
    victims: Vec<Victim>,
    policy: Option<(Candidates, Rank, UsageTracking)>,
    spare_key: Vec<u8>,
}

struct Victim {
    worth: i64,
    db: usize,
    key: Vec<u8>,
}

impl Pool {
    const SIZE: usize = 32;

    fn offer(&mut self, worth: i64, db: usize, key: &[u8]) {
        let is_full = self.victims.len() == Self::SIZE;
        if is_full && worth >= self.victims[0].worth {
            return;
        }
        if self.victims.iter().any(|victim| victim.worth == worth && victim.db == db && victim.key == key) {
            return;
        }
        let mut buffer = if is_full { self.victims.remove(0).key } else { std::mem::take(&mut self.spare_key) };
        buffer.clear();
        buffer.shrink_to(key.len().max(256));
        buffer.extend_from_slice(key);
        let index = self.victims.partition_point(|victim| victim.worth > worth);
        self.victims.insert(index, Victim { worth, db, key: buffer });
    }
}

/// How much a key is worth keeping. Time alone never raises it, so a victim whose worth has risen was used since.
fn worth(entry: &Entry, rank: Rank, tracking: UsageTracking, now_ms: i64) -> i64 {
    match rank {
        Rank::LeastUsed => {
            let count = i64::from(tracking.count(entry.usage(), now_ms));
            (count << 48) + tracking.last_use_ms(entry.usage(), now_ms)
        }
        Rank::SoonestToExpire => entry.deadline().unwrap_or(i64::MAX),
        Rank::Random => 0,
    }
}

impl Keyspace {
    /// Evicts and journals one key, after sampling `samples` more. Returns false if there is no candidate.
    pub fn evict_one(&mut self, candidates: Candidates, rank: Rank, samples: usize, now_ms: i64) -> bool {
        let tracking = self.ledger.tracking;
        let policy = Some((candidates, rank, tracking));
        if self.eviction_pool.policy != policy {
            self.eviction_pool = Pool { policy, ..Pool::default() };
        }
        let samples = if rank == Rank::Random { 1 } else { samples.max(1) };
        while self.sample_victims(candidates, rank, samples, now_ms) {
            while let Some(victim) = self.eviction_pool.victims.pop() {
                let dict = &self.databases[victim.db].dict;
                let located = dict.locate(&victim.key);
                let still_deserves_it = dict.find(&located, &victim.key).is_some_and(|place| {
                    let entry = dict.entry(place);
                    (candidates == Candidates::AllKeys || entry.deadline().is_some())
                        && worth(entry, rank, tracking, now_ms) <= victim.worth
                });
                if still_deserves_it {
                    self.open(victim.db, &victim.key, located, now_ms).evict();
                    self.eviction_pool.spare_key = victim.key;
                    return true;
                }
            }
        }
        false
    }

    fn sample_victims(&mut self, candidates: Candidates, rank: Rank, samples: usize, now_ms: i64) -> bool {
        let Self { databases, ledger, eviction_pool, .. } = self;
        let total: usize = databases.iter().map(|database| database.dict.count(candidates)).sum();
        let mut wanted = samples.min(total);
        while wanted > 0 {
            let counts = databases.iter().map(|database| database.dict.count(candidates));
            let (db, _) = crate::dict::nth_by_weight(counts, ledger.rng.usize(..total));
            let run = databases[db].dict.sample(candidates, &mut ledger.rng).take(wanted);
            // Fetching the whole run at once makes its cache misses overlap.
            run.clone().for_each(Entry::prefetch);
            for entry in run {
                eviction_pool.offer(worth(entry, rank, ledger.tracking, now_ms), db, entry.key());
                wanted -= 1;
            }
        }
        total > 0
    }
}
