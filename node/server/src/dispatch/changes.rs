//! The one place that tells of changes to keys: to WATCH, blocked clients, tracking, subscribers, replicas and the AOF.

use std::mem;

use slotwise_config::KeyspaceEvents;
use slotwise_store::{Change, EventClass, Keyspace, Listening};

use crate::propagation::{Targets, Unit};
use crate::{ClientId, Server};

impl Server {
    /// Has the keyspace journal what somebody cares about, and nothing else.
    #[inline]
    pub(crate) fn listen_for_changes(&mut self) {
        let events = self.config.notify_keyspace_events;
        let is_awaited = !self.watches.is_empty() || !self.blocking.is_empty() || self.tracking.is_active();
        self.keyspace.listen(Listening {
            changes: is_awaited || !events.is_empty(),
            removals: true,
            new_keys: events.contains(KeyspaceEvents::NEW_KEY),
            misses: events.contains(KeyspaceEvents::KEY_MISS),
        });
    }

    /// Empties the journal. `author` is the client whose command made the changes.
    #[inline]
    pub(crate) fn announce_changes(&mut self, author: Option<ClientId>) {
        if !self.keyspace.journal().is_empty() {
            self.drain_journal(author);
        }
    }

    #[inline(never)]
    fn drain_journal(&mut self, author: Option<ClientId>) {
        let mut journal = mem::take(&mut self.journal);
        self.keyspace.drain_journal(&mut journal);
        journal.iter().for_each(|change| self.announce(change, author));
        self.journal = journal;
    }

    fn announce(&mut self, change: Change, author: Option<ClientId>) {
        let Change { db, key, event } = change;
        let lazily = match event.class {
            EventClass::Expired => Some(self.config.lazyfree_lazy_expire),
            EventClass::Evicted => Some(self.config.lazyfree_lazy_eviction),
            _ => None,
        };
        if let Some(lazily) = lazily {
            // Whatever a script has muted: a replica never expires a key by itself.
            self.propagate_to(Targets::all(), Some(db), &[if lazily { b"UNLINK" } else { b"DEL" }, key]);
        }
        if event.invalidates {
            self.watches.touch(&mut self.clients, change);
            self.invalidate(key, author.filter(|_| lazily.is_none()));
        }
        if !matches!(event.class, EventClass::KeyMiss | EventClass::New) {
            self.blocking.signal(db, key);
        }
        self.notify_keyspace_event(change);
    }

    /// Changes keys outside any command, as expiry and eviction do, and tells everyone.
    pub(crate) fn change_data<T>(&mut self, change: impl FnOnce(&mut Keyspace) -> T) -> T {
        self.listen_for_changes();
        let result = change(&mut self.keyspace);
        self.announce_changes(None);
        self.commit(Unit::Loose);
        result
    }

    /// Flushes, swaps or reloads whole databases, which the journal does not record. `affects` picks them.
    pub(crate) fn replace_data<T>(
        &mut self,
        affects: impl Fn(usize) -> bool,
        replace: impl FnOnce(&mut Keyspace) -> T,
    ) -> T {
        self.call_off_migrations();
        self.watches.touch_live_keys(&mut self.clients, &self.keyspace, self.time.unix_ms, &affects);
        let result = replace(&mut self.keyspace);
        self.watches.touch_live_keys(&mut self.clients, &self.keyspace, self.time.unix_ms, &affects);
        self.blocking.signal_all(&affects);
        self.invalidate_all();
        result
    }
}
