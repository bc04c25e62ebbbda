//! All the databases of a node, as the server sees them.

use std::mem;

use fastrand::Rng;
use slotwise_resp::Slot;

use crate::database::{Database, Ledger};
use crate::dict::{ChunkOrder, Content, Cursor};
use crate::eviction::Pool;
use crate::snapshot::Snapshot;
use crate::{
    Access, Db, Event, Garbage, Journal, Listening, Located, MemoryStats, SlotStats, Usage, UsageTracking, Value,
};

/// How a database is divided into tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One table. Every key counts as being in slot 0.
    Standalone,
    /// A table for each slot.
    Cluster,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub evicted_keys: u64,
}

/// A line of INFO keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DatabaseStats {
    pub keys: usize,
    pub expires: usize,
    pub average_ttl_ms: u64,
}

pub struct Keyspace {
    layout: Layout,
    pub(crate) databases: Vec<Database>,
    pub(crate) ledger: Ledger,
    pub(crate) snapshot: Option<Snapshot>,
    pub(crate) eviction_pool: Pool,
    /// The database that active expiry works on next.
    pub(crate) expiring_db: usize,
    /// The database and the place in it that [`Self::repack`] has come to.
    repacked_to: (usize, Cursor),
}

impl Keyspace {
    /// `seed` keys the hash functions and all sampling. Clients must not be able to guess it.
    pub fn new(layout: Layout, databases: usize, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self {
            layout,
            databases: (0..databases).map(|_| Database::new(layout, &mut rng)).collect(),
            ledger: Ledger::new(rng),
            snapshot: None,
            eviction_pool: Pool::default(),
            expiring_db: 0,
            repacked_to: (0, Cursor::START),
        }
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn database_count(&self) -> usize {
        self.databases.len()
    }

    /// Opens a database for one command. `index` must be below [`Self::database_count`].
    #[inline]
    pub fn db<'a>(&'a mut self, index: usize, access: Access<'a>) -> Db<'a> {
        Db { keyspace: self, index, access }
    }

    /// Hashes a key. The result is safe to use whatever happens in between, a SELECT or a flush included.
    #[inline]
    pub fn locate(&self, db: usize, key: &[u8]) -> Located {
        self.databases[db].dict.locate(key)
    }

    /// Whether a key is there and has not expired. It leaves no trace, so routing can ask.
    pub fn contains(&self, db: usize, key: &[u8], now_ms: i64) -> bool {
        let dict = &self.databases[db].dict;
        dict.find(&dict.locate(key), key).is_some_and(|place| !dict.entry(place).is_expired(now_ms))
    }

    /// How many changes commands have made since the start. Expiry and eviction do not count.
    #[inline]
    pub fn dirty(&self) -> u64 {
        self.ledger.dirty
    }

    /// Counts changes to what is saved with the keys, such as functions.
    pub fn add_dirty(&mut self, changes: u64) {
        self.ledger.dirty += changes;
    }

    #[inline]
    pub fn listen(&mut self, listening: Listening) {
        self.ledger.listening = listening;
    }

    #[inline]
    pub fn journal(&self) -> &Journal {
        &self.ledger.journal
    }

    /// Replaces the contents of `into` with the journal's, and leaves that empty. The two trade buffers.
    pub fn drain_journal(&mut self, into: &mut Journal) {
        into.clear();
        mem::swap(into, &mut self.ledger.journal);
    }

    #[inline]
    pub fn stats(&self) -> Stats {
        self.ledger.stats
    }

    pub fn reset_stats(&mut self) {
        self.ledger.stats = Stats::default();
    }

    pub fn track_usage(&mut self, tracking: UsageTracking) {
        self.ledger.tracking = tracking;
    }

    /// The keys in all databases.
    pub fn len(&self) -> usize {
        self.databases.iter().map(|database| database.dict.len()).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn database_stats(&self, db: usize, now_ms: i64) -> DatabaseStats {
        let dict = &self.databases[db].dict;
        let average_ttl_ms = dict.mean_deadline().map_or(0, |deadline| deadline.saturating_sub(now_ms).max(0) as u64);
        DatabaseStats { keys: dict.len(), expires: dict.expiring(), average_ttl_ms }
    }

    /// A slot's share of database 0, which is the only one in a cluster.
    pub fn slot_stats(&self, slot: Slot) -> SlotStats {
        self.databases[0].dict.slot_stats(slot)
    }

    pub fn keys_in_slot(&self, slot: Slot) -> impl Iterator<Item = &[u8]> {
        self.databases[0].dict.entries_in(slot).map(|entry| entry.key())
    }

    /// Deletes up to `limit` keys of a slot, each as DEL would, and returns them.
    pub fn delete_in_slot(&mut self, slot: Slot, limit: usize) -> Vec<Vec<u8>> {
        let keys: Vec<_> = self.keys_in_slot(slot).take(limit).map(<[u8]>::to_vec).collect();
        let mut db = self.db(0, Access::unexpiring(0));
        for key in &keys {
            db.remove(key, Event::DEL);
        }
        keys
    }

    /// Empties a database at once, and returns how many keys it had. They become garbage, and are not journalled.
    pub fn flush(&mut self, db: usize) -> usize {
        if self.databases[db].dict.is_unused() {
            return 0;
        }
        let empty = Database::new(self.layout, &mut self.ledger.rng);
        let keys = self.replace_database(db, empty);
        self.ledger.dirty += keys as u64;
        keys
    }

    pub fn flush_all(&mut self) -> usize {
        (0..self.databases.len()).map(|db| self.flush(db)).sum()
    }

    /// SWAPDB. It is not journalled.
    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
        let swapped = |db| if db == first || db == second { first + second - db } else { db };
        self.ledger.local_deadlines.renumber(|db| Some(swapped(db)));
        self.ledger.dirty += 1;
    }

    /// An empty keyspace of the same shape, to load into while this one serves.
    pub fn sibling(&mut self) -> Self {
        let mut sibling = Self::new(self.layout, self.databases.len(), self.ledger.rng.u64(..));
        sibling.track_usage(self.ledger.tracking);
        sibling
    }

    /// Flushes this keyspace and gives it the keys of a [sibling](Self::sibling).
    pub fn replace_with(&mut self, mut sibling: Self) {
        assert_eq!((self.layout, self.databases.len()), (sibling.layout, sibling.databases.len()));
        sibling.cancel_snapshot();
        for (db, database) in sibling.databases.into_iter().enumerate() {
            self.replace_database(db, database);
        }
    }

    fn replace_database(&mut self, db: usize, new: Database) -> usize {
        let old = mem::replace(&mut self.databases[db], new);
        let keys = old.dict.len();
        self.ledger.local_deadlines.renumber(|other| (other != db).then_some(other));
        match &mut self.snapshot {
            Some(snapshot) if old.walk.is_running() => snapshot.adopt(old),
            _ if old.dict.is_unused() => {}
            _ => self.ledger.garbage.push(Garbage::of_dict(old.dict)),
        }
        keys
    }

    /// Adds a key from a file or a full sync: no event, and nothing dirty. Returns false if the key is there already.
    pub fn load(
        &mut self,
        db: usize,
        key: &[u8],
        value: Value,
        expires_at: Option<i64>,
        usage: Option<Usage>,
        now_ms: i64,
    ) -> bool {
        Content::of(key, value, |content| self.load_content(db, key, content, expires_at, usage, now_ms))
    }

    /// [`Self::load`] for a string that is still in a read buffer.
    pub fn load_string(
        &mut self,
        db: usize,
        key: &[u8],
        value: &[u8],
        expires_at: Option<i64>,
        usage: Option<Usage>,
        now_ms: i64,
    ) -> bool {
        self.load_content(db, key, Content::Bytes(value), expires_at, usage, now_ms)
    }

    fn load_content(
        &mut self,
        db: usize,
        key: &[u8],
        content: Content<'_>,
        expires_at: Option<i64>,
        usage: Option<Usage>,
        now_ms: i64,
    ) -> bool {
        let (database, tracking) = (&mut self.databases[db], self.ledger.tracking);
        let located = database.dict.locate(key);
        if database.dict.find(&located, key).is_some() {
            return false;
        }
        let usage = usage.map_or_else(|| tracking.fresh(now_ms), |usage| tracking.encode(usage, now_ms));
        database.insert(&located, key, content, expires_at, usage);
        true
    }

    /// Frees a value that has left the keyspace, or makes it garbage if it is big.
    pub fn discard(&mut self, value: Value) {
        self.ledger.discard(Some(value));
    }

    #[inline]
    pub fn has_garbage(&self) -> bool {
        !self.ledger.garbage.is_empty()
    }

    /// Big values and flushed databases, for another thread to drop.
    pub fn take_garbage(&mut self) -> Vec<Garbage> {
        mem::take(&mut self.ledger.garbage)
    }

    /// The [heap bytes](Garbage::heap_bytes) of the garbage that has not been taken.
    pub fn garbage_bytes(&self) -> usize {
        self.ledger.garbage.iter().map(Garbage::heap_bytes).sum()
    }

    /// The [used bytes](MemoryStats::used_bytes) of [`Self::memory`], cheaply enough to ask before every command.
    #[inline]
    pub fn used_bytes(&self) -> usize {
        let flushed = self.snapshot.as_ref().map_or(&[][..], Snapshot::adopted);
        let dicts = self.databases.iter().chain(flushed).map(|database| &database.dict);
        dicts.filter(|dict| !dict.is_unused()).map(|dict| dict.memory().used_bytes()).sum()
    }

    /// The memory of all databases, and of flushed ones that a snapshot still holds.
    pub fn memory(&self) -> MemoryStats {
        let flushed = self.snapshot.iter().flat_map(Snapshot::adopted);
        self.databases.iter().chain(flushed).map(|database| database.dict.memory()).sum()
    }

    pub fn database_memory(&self, db: usize) -> MemoryStats {
        self.databases[db].dict.memory()
    }

    /// Frees dropped slots, moves entries out of sparse pages and returns empty pages to the system, for about `effort`
    /// entries' worth of work. Returns whether there is more to do.
    pub fn compact(&mut self, effort: usize) -> bool {
        self.reclaim_dropped(effort) || self.databases.iter_mut().any(|database| database.dict.compact(effort))
    }

    /// Goes on with a pass that copies each small collection to a new block of the global allocator, for about `effort`
    /// entries' worth of work. Returns false when the pass has ended; the next call starts another.
    pub fn repack(&mut self, effort: usize) -> bool {
        let (db, cursor) = self.repacked_to;
        let next = self.databases[db].dict.repack(cursor, effort).map(|cursor| (db, cursor));
        let next = next.or((db + 1 < self.databases.len()).then_some((db + 1, Cursor::START)));
        self.repacked_to = next.unwrap_or((0, Cursor::START));
        next.is_some()
    }

    pub fn is_compacting(&self) -> bool {
        self.databases.iter().any(|database| database.dict.is_compacting())
    }

    /// Orders huge pages for the databases that grow quickly, for another thread to get ready. Returns whether there is
    /// such a database, and so whether to call again within milliseconds.
    pub fn restock(&mut self, now_ms: i64, mut order: impl FnMut(ChunkOrder)) -> bool {
        self.databases.iter_mut().fold(false, |grows, database| grows | database.dict.restock(now_ms, &mut order))
    }

    /// Returns the empty pages to the system now, which [`Self::compact`] does by and by.
    pub fn release_spare_pages(&mut self) {
        self.databases.iter_mut().for_each(|database| database.dict.release_spare_pages());
    }
}
