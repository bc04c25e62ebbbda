//! The one mutation path. Each change here first shows the old value to a running snapshot, and then is counted and
//! journalled.

use crate::database::{Database, Ledger};
use crate::dict::{Content, Entry, Place};
use crate::{Collection, Event, Item, Keyspace, Located, SharedString, Str, Usage, Value, ValueRef, Writer, WrongType};

/// What becomes of a key's expiry when its value is replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    /// The last Unix millisecond in which the key is live.
    At(i64),
}

impl From<Option<i64>> for Expiry {
    fn from(expires_at: Option<i64>) -> Self {
        expires_at.map_or(Self::Never, Self::At)
    }
}

/// A key that has been looked up once, to be examined and then changed. It may be missing.
pub struct OpenKey<'a> {
    database: &'a mut Database,
    ledger: &'a mut Ledger,
    db: usize,
    key: &'a [u8],
    located: Located,
    place: Option<Place>,
    now_ms: i64,
    /// A replica's own client is writing, and not its primary.
    pub(crate) is_local: bool,
}

impl Keyspace {
    #[inline]
    pub(crate) fn open<'a>(&'a mut self, db: usize, key: &'a [u8], located: Located, now_ms: i64) -> OpenKey<'a> {
        let database = &mut self.databases[db];
        let place = database.dict.find(&located, key);
        OpenKey { database, ledger: &mut self.ledger, db, key, located, place, now_ms, is_local: false }
    }
}

impl<'a> OpenKey<'a> {
    #[inline]
    pub fn exists(&self) -> bool {
        self.place.is_some()
    }

    #[inline]
    pub fn item(&self) -> Option<Item<'_>> {
        Some(Item::new(self.entry()?, &self.ledger.tracking))
    }

    pub(crate) fn place(&self) -> Option<Place> {
        self.place
    }

    #[inline]
    pub fn value(&self) -> Option<ValueRef<'_>> {
        self.entry().map(Entry::value)
    }

    #[inline]
    pub fn string(&self) -> Result<Option<&[u8]>, WrongType> {
        self.value().map(ValueRef::as_string).transpose()
    }

    #[inline]
    pub fn expires_at(&self) -> Option<i64> {
        self.entry()?.deadline()
    }

    /// Replaces whatever the key holds with a string.
    #[inline]
    pub fn set_string(&mut self, value: &[u8], expiry: Expiry, event: Event) {
        self.set_content(Content::Bytes(value), expiry, event);
    }

    /// Replaces whatever the key holds. An empty collection deletes the key, with a `del` event.
    pub fn set(&mut self, value: Value, expiry: Expiry, event: Event) {
        if value.as_ref().is_vacant() {
            self.remove(Event::DEL);
        } else {
            Content::of(self.key, value, |content| self.set_content(content, expiry, event));
        }
    }

    /// Like [`Self::set`], but announced as a new key even if it replaces one: a copy, a rename or a restore.
    pub fn set_anew(&mut self, value: Value, expiry: Expiry, event: Event) {
        if self.exists() {
            self.announce_new();
        }
        self.set(value, expiry, event);
    }

    /// Changes the expiry of a key that is there.
    pub fn set_expiry(&mut self, expires_at: Option<i64>, event: Event) {
        if let Some(place) = self.preserve() {
            self.note_deadline(expires_at);
            self.database.dict.set_deadline(place, expires_at);
            self.changed(event, 1);
        }
    }

    /// Sets what eviction knows of the key, as RESTORE does.
    pub fn set_usage(&mut self, usage: Usage) {
        if let Some(entry) = self.entry() {
            entry.set_usage(self.ledger.tracking.encode(usage, self.now_ms));
        }
    }

    /// Deletes the key, and says whether it was there.
    pub fn remove(&mut self, event: Event) -> bool {
        let existed = self.exists();
        if existed {
            self.unlink();
            self.changed(event, 1);
        }
        existed
    }

    /// Deletes the key, and returns its value.
    pub fn take(&mut self, event: Event) -> Option<Value> {
        let place = self.preserve()?;
        let inline = match self.value()? {
            ValueRef::String(string @ Str::Inline(_)) => Some(string.to_shared().into()),
            _ => None,
        };
        self.note_deadline(None);
        self.place = None;
        let held = self.database.dict.remove(place);
        self.changed(event, 1);
        held.or(inline)
    }

    /// Journals a further event for a change that has been made.
    #[inline]
    pub fn announce(&mut self, event: Event) {
        self.ledger.announce(self.db, self.key, event);
    }

    /// Opens the collection to change it, if the key is there.
    #[inline]
    pub fn write<T: Collection>(self, event: Event) -> Result<Option<Writer<'a, T>>, WrongType> {
        let Some(value) = self.value() else { return Ok(None) };
        let heap_bytes = value.downcast::<T>()?.heap_bytes();
        Ok(Some(Writer::of_existing(self, heap_bytes, event)))
    }

    /// Like [`Self::write`], but a missing key starts as an empty collection.
    #[inline]
    pub fn write_or_create<T: Collection>(mut self, event: Event) -> Result<Writer<'a, T>, WrongType> {
        if let Some(value) = self.value() {
            let heap_bytes = value.downcast::<T>()?.heap_bytes();
            return Ok(Writer::of_existing(self, heap_bytes, event));
        }
        let empty = T::default();
        let heap_bytes = empty.heap_bytes();
        self.insert(Content::Held(empty.into()), None);
        Ok(Writer::of_new(self, heap_bytes, event))
    }

    /// Opens a string to edit it in place, after moving it to a buffer of its own. A missing key starts empty.
    pub fn edit_string(mut self, event: Event) -> Result<Writer<'a, SharedString>, WrongType> {
        if let Some(ValueRef::String(string @ Str::Inline(_))) = self.value() {
            let (shared, deadline) = (string.to_shared(), self.expires_at());
            if let Some(place) = self.preserve() {
                self.database.dict.overwrite(place, self.key, Content::Held(shared.into()), deadline);
            }
        }
        self.write_or_create(event)
    }

    #[inline]
    fn entry(&self) -> Option<&Entry> {
        self.place.map(|place| self.database.dict.entry(place))
    }

    #[inline]
    fn set_content(&mut self, content: Content<'_>, expiry: Expiry, event: Event) {
        let deadline = match expiry {
            Expiry::Never => None,
            Expiry::Keep => self.expires_at(),
            Expiry::At(deadline) => Some(deadline),
        };
        if expiry != Expiry::Keep {
            self.note_deadline(deadline);
        }
        if let Some(place) = self.preserve() {
            let old = self.database.dict.overwrite(place, self.key, content, deadline);
            self.ledger.discard(old);
        } else {
            self.insert(content, deadline);
            self.announce_new();
        }
        self.changed(event, 1);
    }

    /// Comes before the key's deadline is replaced.
    #[inline]
    fn note_deadline(&mut self, new: Option<i64>) {
        if !self.ledger.local_deadlines.is_empty()
            && let Some(old) = self.expires_at()
        {
            self.ledger.local_deadlines.remove(self.db, self.key, old);
        }
        if let Some(new) = new.filter(|_| self.is_local) {
            self.ledger.local_deadlines.add(self.db, self.key, new);
        }
    }

    fn insert(&mut self, content: Content<'_>, deadline: Option<i64>) {
        let usage = self.ledger.tracking.fresh(self.now_ms);
        self.place = Some(self.database.insert(&self.located, self.key, content, deadline, usage));
    }

    /// The place of a key that is there, which is now safe to change.
    #[inline]
    pub(crate) fn preserve(&mut self) -> Option<Place> {
        let place = self.place?;
        self.database.preserve(&self.located, place, &mut self.ledger.preserved);
        Some(place)
    }

    #[inline]
    pub(crate) fn collection_mut<T: Collection>(&mut self) -> Option<&mut T> {
        let place = self.preserve()?;
        T::from_mut(self.database.dict.value_mut(place)?)
    }

    #[inline]
    pub(crate) fn resized(&mut self, old_heap_bytes: usize, new_heap_bytes: usize) {
        if let Some(place) = self.place.filter(|_| old_heap_bytes != new_heap_bytes) {
            self.database.dict.value_resized(place, old_heap_bytes, new_heap_bytes);
        }
    }

    #[inline]
    pub(crate) fn changed(&mut self, event: Event, changes: u64) {
        self.ledger.dirty += changes;
        self.announce(event);
    }

    pub(crate) fn announce_new(&mut self) {
        self.ledger.announce_new(self.db, self.key);
    }

    /// Deletes the key, and leaves it to the caller to say why.
    pub(crate) fn unlink(&mut self) {
        if let Some(place) = self.preserve() {
            self.note_deadline(None);
            self.place = None;
            let old = self.database.dict.remove(place);
            self.ledger.discard(old);
        }
    }

    #[inline]
    pub(crate) fn touch(&mut self) {
        if let Some(place) = self.place {
            let (entry, ledger) = (self.database.dict.entry(place), &mut *self.ledger);
            entry.set_usage(ledger.tracking.touched(entry.usage(), self.now_ms, &mut ledger.rng));
        }
    }

    #[inline]
    pub(crate) fn expire_if_due(&mut self) {
        if self.entry().is_some_and(|entry| entry.is_expired(self.now_ms)) {
            self.expire();
        }
    }

    #[cold]
    fn expire(&mut self) {
        self.unlink();
        self.ledger.stats.expired_keys += 1;
        self.ledger.announce_removal(self.db, self.key, Event::EXPIRED);
    }

    pub(crate) fn evict(&mut self) {
        self.unlink();
        self.ledger.stats.evicted_keys += 1;
        self.ledger.announce_removal(self.db, self.key, Event::EVICTED);
    }
}
