//! Active expiry: deleting keys whose time has passed, though nobody asks for them.

use std::collections::BTreeSet;

use crate::Keyspace;

/// The deadlines that a replica's own clients have set, each with its database and key. The primary knows nothing of
/// them, so no DEL will come.
#[derive(Default)]
pub(crate) struct LocalDeadlines(BTreeSet<(i64, usize, Vec<u8>)>);

impl LocalDeadlines {
    #[cold]
    pub fn add(&mut self, db: usize, key: &[u8], deadline: i64) {
        self.0.insert((deadline, db, key.to_vec()));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[cold]
    pub fn remove(&mut self, db: usize, key: &[u8], deadline: i64) {
        self.0.remove(&(deadline, db, key.to_vec()));
    }

    /// Follows databases to their new numbers, and forgets those that have none.
    pub fn renumber(&mut self, new_db: impl Fn(usize) -> Option<usize>) {
        let old = std::mem::take(&mut self.0).into_iter();
        self.0 = old.filter_map(|(deadline, db, key)| Some((deadline, new_db(db)?, key))).collect();
    }

    fn take_due(&mut self, now_ms: i64) -> Option<(i64, usize, Vec<u8>)> {
        self.0.first().filter(|(deadline, ..)| *deadline < now_ms)?;
        self.0.pop_first()
    }
}

/// What one slice of active expiry did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ExpiryProgress {
    /// Keys whose deadline was read.
    pub examined: usize,
    pub expired: usize,
    /// Whether no key is left that could be due.
    pub is_finished: bool,
}

impl Keyspace {
    /// A replica's share of active expiry: up to `effort` keys that were written with [`crate::Expired::Hide`].
    pub fn expire_local(&mut self, now_ms: i64, effort: usize) -> ExpiryProgress {
        let mut expired = 0;
        while expired < effort
            && let Some((_, db, key)) = self.ledger.local_deadlines.take_due(now_ms)
        {
            let located = self.databases[db].dict.locate(&key);
            self.open(db, &key, located, now_ms).expire_if_due();
            expired += 1;
        }
        ExpiryProgress { examined: expired, expired, is_finished: expired < effort }
    }

    /// Deletes and journals expired keys, reading about `effort` deadlines. Each call goes on where the last stopped.
    pub fn expire_some(&mut self, now_ms: i64, effort: usize) -> ExpiryProgress {
        let count = self.databases.len();
        let mut turns = (1..=count).map(|step| (self.expiring_db + step) % count);
        let Some(db) = turns.find(|&db| self.databases[db].dict.may_have_expired(now_ms)) else {
            return ExpiryProgress { is_finished: true, ..ExpiryProgress::default() };
        };
        self.expiring_db = db;

        let (mut keys, mut ends) = (Vec::new(), Vec::new());
        let examined = self.databases[db].dict.find_expired(now_ms, effort, |key| {
            keys.extend_from_slice(key);
            ends.push(keys.len());
        });
        let mut start = 0;
        for &end in &ends {
            let key = &keys[start..end];
            let located = self.databases[db].dict.locate(key);
            self.open(db, key, located, now_ms).expire_if_due();
            start = end;
        }
        ExpiryProgress { examined, expired: ends.len(), is_finished: false }
    }
}
