//! Active expiry: deleting keys whose time has passed, though nobody asks for them.

use crate::Keyspace;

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
