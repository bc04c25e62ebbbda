//! The record of what commands did to keys, for WATCH, tracking, blocked clients, notifications and propagation.

/// The groups of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventClass {
    Generic,
    String,
    List,
    Set,
    Hash,
    SortedSet,
    Stream,
    Expired,
    Evicted,
    KeyMiss,
    New,
    /// A change for which Redis publishes nothing.
    Unannounced,
}

/// What happened to a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event {
    /// The keyspace notification's name.
    pub name: &'static str,
    pub class: EventClass,
    /// Whether it counts as a change for WATCH and client tracking.
    pub invalidates: bool,
}

impl Event {
    pub const DEL: Self = Self::generic("del");
    pub const EXPIRE: Self = Self::generic("expire");
    pub const EXPIRED: Self = Self::new(EventClass::Expired, "expired");
    pub const EVICTED: Self = Self::new(EventClass::Evicted, "evicted");
    pub const KEY_MISS: Self = Self::new(EventClass::KeyMiss, "keymiss").unwatched();
    pub const NEW: Self = Self::new(EventClass::New, "new").unwatched();
    pub const UNANNOUNCED: Self = Self::new(EventClass::Unannounced, "");

    pub const fn new(class: EventClass, name: &'static str) -> Self {
        Self { name, class, invalidates: true }
    }

    pub const fn generic(name: &'static str) -> Self {
        Self::new(EventClass::Generic, name)
    }

    pub const fn string(name: &'static str) -> Self {
        Self::new(EventClass::String, name)
    }

    pub const fn list(name: &'static str) -> Self {
        Self::new(EventClass::List, name)
    }

    pub const fn set(name: &'static str) -> Self {
        Self::new(EventClass::Set, name)
    }

    pub const fn hash(name: &'static str) -> Self {
        Self::new(EventClass::Hash, name)
    }

    pub const fn sorted_set(name: &'static str) -> Self {
        Self::new(EventClass::SortedSet, name)
    }

    pub const fn stream(name: &'static str) -> Self {
        Self::new(EventClass::Stream, name)
    }

    /// The same event, but one that WATCH and client tracking ignore, like a change to a consumer group.
    pub const fn unwatched(self) -> Self {
        Self { invalidates: false, ..self }
    }
}

/// Which events are recorded. With nothing chosen, the journal costs a branch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Listening {
    /// Every change to a key, expiry and eviction included.
    pub changes: bool,
    /// Keys that expired or were evicted, which replicas and the AOF must be told to delete.
    pub removals: bool,
    pub new_keys: bool,
    pub misses: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Change<'a> {
    pub db: usize,
    pub key: &'a [u8],
    pub event: Event,
}

/// Changes in the order in which they happened.
#[derive(Debug, Default)]
pub struct Journal {
    records: Vec<Record>,
    keys: Vec<u8>,
}

#[derive(Debug)]
struct Record {
    db: usize,
    key_len: usize,
    event: Event,
}

impl Journal {
    const KEPT_RECORDS: usize = 1024;
    const KEPT_KEY_BYTES: usize = 64 * 1024;

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        let mut keys = self.keys.as_slice();
        self.records.iter().map(move |record| {
            let (key, rest) = keys.split_at(record.key_len);
            keys = rest;
            Change { db: record.db, key, event: record.event }
        })
    }

    pub(crate) fn push(&mut self, db: usize, key: &[u8], event: Event) {
        self.records.push(Record { db, key_len: key.len(), event });
        self.keys.extend_from_slice(key);
    }

    pub(crate) fn clear(&mut self) {
        self.records.clear();
        self.records.shrink_to(Self::KEPT_RECORDS);
        self.keys.clear();
        self.keys.shrink_to(Self::KEPT_KEY_BYTES);
    }
}
