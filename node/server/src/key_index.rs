//! Which clients care about which keys, in the order in which they came.

use std::collections::BTreeMap;

use crate::ClientId;

/// A client's place in line; it grows with time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

type Line = BTreeMap<Ticket, ClientId>;

#[derive(Debug, Default)]
pub struct KeyIndex {
    databases: BTreeMap<usize, BTreeMap<Vec<u8>, Line>>,
    tickets: u64,
}

impl KeyIndex {
    pub fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.databases.is_empty()
    }

    pub fn insert(&mut self, db: usize, key: &[u8], ticket: Ticket, client: ClientId) {
        self.databases.entry(db).or_default().entry(key.to_vec()).or_default().insert(ticket, client);
    }

    pub fn remove(&mut self, db: usize, key: &[u8], ticket: Ticket) {
        let Some(keys) = self.databases.get_mut(&db) else { return };
        if keys.get_mut(key).is_some_and(|line| line.remove(&ticket).is_some() && line.is_empty()) {
            keys.remove(key);
        }
        if keys.is_empty() {
            self.databases.remove(&db);
        }
    }

    /// The clients of one key, first come first.
    pub fn line(&self, db: usize, key: &[u8]) -> Option<&Line> {
        self.databases.get(&db)?.get(key)
    }

    pub fn lines(&self) -> impl Iterator<Item = (usize, &[u8], &Line)> {
        self.databases.iter().flat_map(|(&db, keys)| keys.iter().map(move |(key, line)| (db, &key[..], line)))
    }
}
