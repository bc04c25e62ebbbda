//! A consumer group: how far it has read, and which consumer owes an acknowledgement for which entry.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::id_map::IdMap;
use super::{Log, StreamId};

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    consumer: Arc<[u8]>,
    pub delivery: Delivery,
}

impl Pending {
    pub fn consumer(&self) -> &[u8] {
        &self.consumer
    }
}

/// When an entry was last delivered, in Unix time, and how often it has been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at_ms: i64,
    pub count: u64,
}

/// When a consumer last asked for entries, and when it last got any, in Unix time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Activity {
    pub seen_ms: i64,
    pub active_ms: Option<i64>,
}

#[derive(Clone, Debug)]
pub struct Consumer {
    name: Arc<[u8]>,
    pub activity: Activity,
    pending: IdMap<()>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = StreamId> + Clone {
        self.pending.iter_from(start).map(|(id, ())| id)
    }

    fn heap_bytes(&self) -> usize {
        size_of::<(Arc<[u8]>, Self)>() + super::ARC_HEADER_BYTES + self.name.len() + self.pending.heap_bytes()
    }
}

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    pub last_id: StreamId,
    /// How many entries were ever added up to `last_id`, where that is known.
    pub entries_read: Option<u64>,
}

impl Cursor {
    /// Moves on to `id`, the next live entry.
    pub fn advance(&mut self, id: StreamId, log: &Log) {
        self.entries_read = match self.entries_read {
            Some(read) if self.last_id >= log.first_id() && !log.has_gap_from(self.last_id) => {
                Some(read.saturating_add(1))
            }
            _ => log.added_through(id),
        };
        self.last_id = id;
    }

    /// How many entries are still to be delivered, unless deletions have made that unknowable.
    pub fn lag(&self, log: &Log) -> Option<i64> {
        // Before the first entry, the length is the answer, whatever a user has set the count of reads to.
        if log.is_empty() || self.last_id.max(log.counters().max_deleted_id) < log.first_id() {
            return Some(log.len().cast_signed());
        }
        let added = log.counters().entries_added;
        let read = match self.entries_read {
            Some(read) if added > 0 && !log.has_gap_from(self.last_id) => read,
            _ => log.added_through(self.last_id)?,
        };
        Some(added.wrapping_sub(read).cast_signed())
    }
}

/// Every pending entry belongs to exactly one consumer, and is listed both here and with that consumer.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub cursor: Cursor,
    pending: IdMap<Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    consumer_bytes: usize,
}

impl Group {
    pub fn new(cursor: Cursor) -> Self {
        Self { cursor, ..Self::default() }
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// In the order of their names.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    /// False if the name is taken.
    pub fn add_consumer(&mut self, name: &[u8], activity: Activity) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let consumer = Consumer { name: name.into(), activity, pending: IdMap::default() };
        self.consumer_bytes += consumer.heap_bytes();
        self.consumers.insert(consumer.name.clone(), consumer);
        true
    }

    /// Its pending entries go with it; returns how many there were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        self.consumer_bytes -= consumer.heap_bytes();
        for id in consumer.pending_from(StreamId::MIN) {
            self.pending.remove(id);
        }
        Some(consumer.pending_len())
    }

    pub fn activity_mut(&mut self, consumer: &[u8]) -> Option<&mut Activity> {
        self.consumers.get_mut(consumer).map(|consumer| &mut consumer.activity)
    }

    pub fn pending(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(id)
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_from(&self, start: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> + Clone {
        self.pending.iter_from(start)
    }

    /// One consumer's share of [`Self::pending_from`].
    pub fn pending_of(&self, consumer: &[u8], start: StreamId) -> impl Iterator<Item = (StreamId, &Pending)> {
        let ids = self.consumer(consumer).into_iter().flat_map(move |consumer| consumer.pending_from(start));
        ids.filter_map(|id| Some((id, self.pending(id)?)))
    }

    pub fn last_pending_id(&self) -> Option<StreamId> {
        self.pending.last_id()
    }

    /// Makes `id` pending for `consumer`, taking it from whoever had it. False if there is no such consumer.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivery: Delivery) -> bool {
        let Some(owner) = self.edit_list(consumer, |list| _ = list.insert(id, ())) else { return false };
        let previous = self.pending.insert(id, Pending { consumer: owner, delivery });
        if let Some(previous) = previous.filter(|previous| previous.consumer() != consumer) {
            self.edit_list(previous.consumer(), |list| _ = list.remove(id));
        }
        true
    }

    /// False if `id` was not pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(id) else { return false };
        self.edit_list(pending.consumer(), |list| _ = list.remove(id));
        true
    }

    pub(super) fn heap_bytes(&self) -> usize {
        self.pending.heap_bytes() + self.consumer_bytes
    }

    /// Changes a consumer's own list of pending entries, and returns its shared name.
    fn edit_list(&mut self, consumer: &[u8], change: impl FnOnce(&mut IdMap<()>)) -> Option<Arc<[u8]>> {
        let consumer = self.consumers.get_mut(consumer)?;
        self.consumer_bytes -= consumer.heap_bytes();
        change(&mut consumer.pending);
        self.consumer_bytes += consumer.heap_bytes();
        Some(consumer.name.clone())
    }
}
