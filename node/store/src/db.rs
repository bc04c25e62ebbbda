//! A database as one command sees it.

use crate::database::{Database, Ledger};
use crate::dict::{Cursor, Dict, Entry, Place};
use crate::{
    Collection, Event, Expiry, Keyspace, Located, OpenKey, Usage, UsageTracking, Value, ValueRef, Wanted, Writer,
    WrongType,
};

/// What a command makes of a key whose time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expired {
    /// Delete and journal it: a primary.
    Delete,
    /// Read it as missing, and leave it for the primary's DEL: a replica, or a primary whose writes are paused.
    /// A write still deletes it, since it cannot build on a value that the client cannot see.
    Hide,
    /// Treat it as live: commands from the primary or the AOF, which ran when it was.
    Keep,
}

/// The circumstances of one command.
#[derive(Clone, Copy, Debug)]
pub struct Access<'a> {
    /// Unix time. It stands still for a command, a script or a transaction.
    pub now_ms: i64,
    /// A key that has been hashed already. It is recognised by its address.
    pub located: Option<(&'a [u8], Located)>,
    /// Whether lookups count as uses for eviction.
    pub touch: bool,
    pub expired: Expired,
}

impl Access<'_> {
    /// An ordinary client of a primary.
    pub fn at(now_ms: i64) -> Self {
        Self { now_ms, located: None, touch: true, expired: Expired::Delete }
    }

    /// The server's own look at whatever is stored.
    pub fn unexpiring(now_ms: i64) -> Self {
        Self { now_ms, located: None, touch: false, expired: Expired::Keep }
    }
}

/// A key that was found.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    entry: &'a Entry,
    tracking: &'a UsageTracking,
}

impl<'a> Item<'a> {
    #[inline]
    pub(crate) fn new(entry: &'a Entry, tracking: &'a UsageTracking) -> Self {
        Self { entry, tracking }
    }

    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.entry.key()
    }

    #[inline]
    pub fn value(self) -> ValueRef<'a> {
        self.entry.value()
    }

    /// The last Unix millisecond in which the key is live.
    #[inline]
    pub fn expires_at(self) -> Option<i64> {
        self.entry.deadline()
    }

    pub fn usage(self, now_ms: i64) -> Usage {
        self.tracking.decode(self.entry.usage(), now_ms)
    }

    pub fn last_use_ms(self, now_ms: i64) -> i64 {
        self.tracking.last_use_ms(self.entry.usage(), now_ms)
    }

    /// The bytes of the key, its value and its place in the table.
    pub fn memory_bytes(self) -> usize {
        self.entry.bytes() + Dict::BYTES_A_LANE
    }
}

/// Reads count as hits or misses and as uses, unless they say otherwise. Writes start at [`Db::open`].
pub struct Db<'a> {
    pub(crate) keyspace: &'a mut Keyspace,
    pub(crate) index: usize,
    pub(crate) access: Access<'a>,
}

impl Db<'_> {
    pub fn index(&self) -> usize {
        self.index
    }

    #[inline]
    pub fn now_ms(&self) -> i64 {
        self.access.now_ms
    }

    pub fn expired(&self) -> Expired {
        self.access.expired
    }

    pub fn keyspace(&self) -> &Keyspace {
        self.keyspace
    }

    /// Another database under the same circumstances, if there is one of that number.
    pub fn other(&mut self, index: usize) -> Option<Db<'_>> {
        (index < self.keyspace.database_count()).then(|| self.keyspace.db(index, self.access))
    }

    /// DBSIZE: it includes keys that have expired and are not yet deleted.
    pub fn len(&self) -> usize {
        self.dict().len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline(always)]
    pub fn get(&mut self, key: &[u8]) -> Option<Item<'_>> {
        let place = self.look_up(key, self.access.touch)?;
        Some(self.item(place))
    }

    /// A read that is not a use: TYPE, TTL, EXISTS, OBJECT.
    pub fn inspect(&mut self, key: &[u8]) -> Option<Item<'_>> {
        let place = self.look_up(key, false)?;
        Some(self.item(place))
    }

    /// A read that is a use even for a client that has asked not to touch keys.
    pub fn touch(&mut self, key: &[u8]) -> bool {
        self.look_up(key, true).is_some()
    }

    /// A look that leaves no trace, and so can be held beside others.
    #[inline]
    pub fn peek(&self, key: &[u8]) -> Option<Item<'_>> {
        let place = self.dict().find(&self.locate(key), key)?;
        Some(self.item(place)).filter(|item| self.is_visible(item.entry))
    }

    #[inline]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>, WrongType> {
        self.get(key).map(|item| item.value().as_string()).transpose()
    }

    #[inline]
    pub fn read<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.get(key).map(|item| item.value().downcast()).transpose()
    }

    /// Reads several keys, to be held at once.
    pub fn read_many<'k, T: Collection>(
        &mut self,
        keys: impl IntoIterator<Item = &'k [u8], IntoIter: Clone>,
    ) -> Result<Vec<Option<&T>>, WrongType> {
        let keys = keys.into_iter();
        for key in keys.clone() {
            self.read::<T>(key)?;
        }
        keys.map(|key| self.peek_as(key)).collect()
    }

    pub fn peek_as<T: Collection>(&self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        self.peek(key).map(|item| item.value().downcast()).transpose()
    }

    /// A write command's look before it writes: a use, but neither a hit nor a miss.
    pub fn check<T: Collection>(&mut self, key: &[u8]) -> Result<Option<&T>, WrongType> {
        let place = self.open(key).place();
        place.map(|place| self.item(place).value().downcast()).transpose()
    }

    /// Finds a key, or its absence, in order to change it.
    #[inline]
    pub fn open<'k>(&'k mut self, key: &'k [u8]) -> OpenKey<'k> {
        let (located, Access { now_ms, touch, expired, .. }) = (self.locate(key), self.access);
        let mut open = self.keyspace.open(self.index, key, located, now_ms);
        open.is_local = expired == Expired::Hide;
        if expired != Expired::Keep {
            open.expire_if_due();
        }
        if touch {
            open.touch();
        }
        open
    }

    /// Opens a collection to change it, if the key is there. See [`Writer`] for what follows.
    #[inline]
    pub fn write<'k, T: Collection>(
        &'k mut self,
        key: &'k [u8],
        event: Event,
    ) -> Result<Option<Writer<'k, T>>, WrongType> {
        self.open(key).write(event)
    }

    /// Like [`Self::write`], but a missing key starts as an empty collection, and stays missing if nothing is added.
    #[inline]
    pub fn write_or_create<'k, T: Collection>(
        &'k mut self,
        key: &'k [u8],
        event: Event,
    ) -> Result<Writer<'k, T>, WrongType> {
        self.open(key).write_or_create(event)
    }

    /// Replaces whatever the key holds, and its expiry. An empty collection deletes the key, with a `del` event.
    pub fn store(&mut self, key: &[u8], value: impl Into<Value>, event: Event) {
        self.open(key).set(value.into(), Expiry::Never, event);
    }

    /// Deletes a key, and says whether it was there.
    pub fn remove(&mut self, key: &[u8], event: Event) -> bool {
        self.open(key).remove(event)
    }

    /// Journals a further event for a change that has been made.
    pub fn announce(&mut self, key: &[u8], event: Event) {
        self.keyspace.ledger.announce(self.index, key, event);
    }

    /// The keyspace's seeded generator, for commands that choose at random.
    pub fn rng(&mut self) -> &mut fastrand::Rng {
        &mut self.keyspace.ledger.rng
    }

    /// Visits a few live keys, reaps the expired among them, and returns the next cursor; 0 starts and ends a scan.
    ///
    /// A key that is there throughout a scan is visited exactly once. Cursors are below 2^52.
    pub fn scan(&mut self, cursor: u64, mut visit: impl FnMut(Item<'_>)) -> u64 {
        let (dict, mut expired) = (self.dict(), Vec::new());
        let next = dict.skip_empty(Cursor::from(cursor)).and_then(|cursor| {
            dict.skip_empty(dict.scan(cursor, |entry| {
                if self.is_visible(entry) {
                    visit(Item::new(entry, &self.keyspace.ledger.tracking));
                } else {
                    expired.push(entry.key().to_vec());
                }
            }))
        });
        expired.iter().for_each(|key| self.reap(key));
        next.map_or(0, u64::from)
    }

    /// Starts to fetch the first keys of a command that has many, so that their cache misses overlap.
    pub fn prefetch<'k>(&self, keys: impl Iterator<Item = &'k [u8]>) {
        self.keyspace.prefetch(keys.map(|key| Wanted { db: self.index, key: self.locate(key), element: None }));
    }

    /// Every live key.
    pub fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        let live = self.dict().entries().filter(|entry| self.is_visible(entry));
        live.map(|entry| Item::new(entry, &self.keyspace.ledger.tracking))
    }

    /// Deletes a key if it has expired and this command may delete it.
    pub fn reap(&mut self, key: &[u8]) {
        if self.access.expired == Expired::Delete {
            let located = self.locate(key);
            self.keyspace.open(self.index, key, located, self.access.now_ms).expire_if_due();
        }
    }

    pub fn random_key(&mut self) -> Option<Vec<u8>> {
        // Where expired keys cannot be deleted, all may be expired, and the search must end all the same.
        let mut tries_left = 100;
        loop {
            let now_ms = self.access.now_ms;
            let (database, ledger) = self.parts();
            let entry = database.dict.random_entry(&mut ledger.rng)?;
            let key = entry.key().to_vec();
            match (entry.is_expired(now_ms), self.access.expired) {
                (true, Expired::Delete) => self.reap(&key),
                (true, Expired::Hide) if tries_left > 0 => tries_left -= 1,
                _ => return Some(key),
            }
        }
    }

    #[inline]
    fn dict(&self) -> &Dict {
        &self.keyspace.databases[self.index].dict
    }

    #[inline]
    fn parts(&mut self) -> (&mut Database, &mut Ledger) {
        (&mut self.keyspace.databases[self.index], &mut self.keyspace.ledger)
    }

    #[inline(always)]
    fn item(&self, place: Place) -> Item<'_> {
        Item::new(self.dict().entry(place), &self.keyspace.ledger.tracking)
    }

    #[inline]
    fn is_visible(&self, entry: &Entry) -> bool {
        !entry.is_expired(self.access.now_ms) || self.access.expired == Expired::Keep
    }

    #[inline(always)]
    fn locate(&self, key: &[u8]) -> Located {
        match self.access.located {
            Some((known, located)) if std::ptr::eq(known, key) && self.dict().has_located(&located) => located,
            _ => self.dict().locate(key),
        }
    }

    #[inline(always)]
    fn look_up(&mut self, key: &[u8], touch: bool) -> Option<Place> {
        let (located, Access { now_ms, expired, .. }) = (self.locate(key), self.access);
        let (database, ledger) = self.parts();
        let found = database.dict.find(&located, key);
        if let Some(place) = found {
            let entry = database.dict.entry(place);
            if !entry.is_expired(now_ms) || expired == Expired::Keep {
                if touch {
                    entry.set_usage(ledger.tracking.touched(entry.usage(), now_ms, &mut ledger.rng));
                }
                ledger.stats.hits += 1;
                return found;
            }
        }
        self.miss(key, found.is_some());
        None
    }

    #[inline(never)]
    fn miss(&mut self, key: &[u8], has_expired: bool) {
        if has_expired {
            self.reap(key);
        }
        let ledger = &mut self.keyspace.ledger;
        ledger.stats.misses += 1;
        if ledger.listening.misses {
            ledger.journal.push(self.index, key, Event::KEY_MISS);
        }
    }
}
