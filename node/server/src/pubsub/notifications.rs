//! Keyspace events, as `notify-keyspace-events` chooses them.

use slotwise_config::KeyspaceEvents;
use slotwise_store::{Change, EventClass};

use super::Topic;
use crate::Server;

impl Server {
    pub(crate) fn notify_keyspace_event(&mut self, Change { db, key, event }: Change) {
        let chosen = self.config.notify_keyspace_events;
        if !chosen.publishes(flag_of(event.class)) {
            return;
        }
        let name = event.name.as_bytes();
        let forms =
            [(KeyspaceEvents::KEYSPACE, "keyspace", key, name), (KeyspaceEvents::KEYEVENT, "keyevent", name, key)];
        for (_, space, subject, message) in forms.into_iter().filter(|(form, ..)| chosen.contains(*form)) {
            let channel = [format!("__{space}@{db}__:").as_bytes(), subject].concat();
            self.pubsub.deliver(&mut self.clients, Topic::Channel, &channel, message);
        }
    }
}

fn flag_of(class: EventClass) -> KeyspaceEvents {
    match class {
        EventClass::Generic => KeyspaceEvents::GENERIC,
        EventClass::String => KeyspaceEvents::STRING,
        EventClass::List => KeyspaceEvents::LIST,
        EventClass::Set => KeyspaceEvents::SET,
        EventClass::Hash => KeyspaceEvents::HASH,
        EventClass::SortedSet => KeyspaceEvents::SORTED_SET,
        EventClass::Stream => KeyspaceEvents::STREAM,
        EventClass::Expired => KeyspaceEvents::EXPIRED,
        EventClass::Evicted => KeyspaceEvents::EVICTED,
        EventClass::KeyMiss => KeyspaceEvents::KEY_MISS,
        EventClass::New => KeyspaceEvents::NEW_KEY,
        EventClass::Unannounced => KeyspaceEvents::empty(),
    }
}
