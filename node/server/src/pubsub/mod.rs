//! Publish and subscribe: channels, patterns and shard channels.

mod commands;
mod notifications;

use std::collections::{BTreeMap, BTreeSet};

use slotwise_resp::{Reply, Slot, glob};

use crate::client::{Client, Clients};
use crate::info::{Info, Section};
use crate::part::Part;
use crate::{ClientId, Server};

pub const PART: Part = Part { commands: &[commands::COMMANDS], info, ..Part::IDLE };

/// The three separate spaces of names that a client can subscribe in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    Channel,
    Pattern,
    ShardChannel,
}

impl Topic {
    pub const ALL: [Topic; 3] = [Topic::Channel, Topic::Pattern, Topic::ShardChannel];

    /// What starts the names of its commands and messages.
    fn prefix(self) -> &'static str {
        ["", "p", "s"][self as usize]
    }
}

/// One client's.
#[derive(Debug, Default)]
pub struct Subscriptions {
    names: [BTreeSet<Vec<u8>>; 3],
    /// Zero exactly when there are none.
    bytes: usize,
}

impl Subscriptions {
    const BYTES_A_NAME: usize = 64;

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.bytes == 0
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn counts(&self) -> [usize; 3] {
        self.names.each_ref().map(BTreeSet::len)
    }

    pub fn names(&self, topic: Topic) -> &BTreeSet<Vec<u8>> {
        &self.names[topic as usize]
    }

    /// The push that confirms a change, with how many subscriptions of its sort are left.
    fn confirm(&self, topic: Topic, action: &str, name: Option<&[u8]>, reply: &mut Reply) {
        let [channels, patterns, shard_channels] = self.counts();
        reply.push(3);
        reply.bulk([topic.prefix(), action].concat());
        reply.bulk_or_null(name);
        reply.count(if topic == Topic::ShardChannel { shard_channels } else { channels + patterns });
    }
}

#[derive(Debug, Default)]
pub struct PubSub {
    subscribers: [BTreeMap<Vec<u8>, BTreeSet<ClientId>>; 3],
}

impl PubSub {
    fn of(&self, topic: Topic) -> &BTreeMap<Vec<u8>, BTreeSet<ClientId>> {
        &self.subscribers[topic as usize]
    }

    fn subscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscriptions.names[topic as usize].insert(name.to_vec()) {
            client.subscriptions.bytes += name.len() + Subscriptions::BYTES_A_NAME;
            self.subscribers[topic as usize].entry(name.to_vec()).or_default().insert(client.id);
        }
    }

    fn unsubscribe(&mut self, client: &mut Client, topic: Topic, name: &[u8]) {
        if client.subscriptions.names[topic as usize].remove(name) {
            client.subscriptions.bytes -= name.len() + Subscriptions::BYTES_A_NAME;
            let subscribers = &mut self.subscribers[topic as usize];
            if subscribers.get_mut(name).is_some_and(|ids| ids.remove(&client.id) && ids.is_empty()) {
                subscribers.remove(name);
            }
        }
    }

    pub fn forget(&mut self, client: &mut Client) {
        for topic in Topic::ALL {
            client.subscriptions.names(topic).clone().iter().for_each(|name| self.unsubscribe(client, topic, name));
        }
    }

    /// Delivers a message to this node's subscribers, and counts them. `topic` is a channel or a shard channel.
    pub fn deliver(&self, clients: &mut Clients, topic: Topic, channel: &[u8], message: &[u8]) -> usize {
        let mut receivers = 0;
        let mut send = |ids: &BTreeSet<ClientId>, parts: &[&[u8]]| {
            receivers += ids.len();
            for &id in ids {
                clients.send(id, |reply| {
                    reply.push(parts.len());
                    parts.iter().for_each(|part| reply.bulk(part));
                });
            }
        };
        if let Some(ids) = self.of(topic).get(channel) {
            send(ids, &[if topic == Topic::ShardChannel { b"smessage" } else { b"message" }, channel, message]);
        }
        if topic == Topic::Channel {
            let fits = |pattern: &[u8]| glob::Pattern::accepted_earlier(pattern).matches(channel);
            for (pattern, ids) in self.of(Topic::Pattern).iter().filter(|(pattern, _)| fits(pattern)) {
                send(ids, &[b"pmessage", pattern, channel, message]);
            }
        }
        receivers
    }

    /// Ends the subscriptions to shard channels of slots that have left, and says so: otherwise their subscribers
    /// would wait in silence for messages that now go elsewhere.
    pub fn drop_shard_channels(&mut self, clients: &mut Clients, has_left: impl Fn(Slot) -> bool) {
        let gone = self.of(Topic::ShardChannel).iter().filter(|(channel, _)| has_left(Slot::of_key(channel)));
        for (channel, ids) in gone.map(|(channel, ids)| (channel.clone(), ids.clone())).collect::<Vec<_>>() {
            for id in ids {
                let client = &mut clients[id];
                self.unsubscribe(client, Topic::ShardChannel, &channel);
                client.subscriptions.confirm(
                    Topic::ShardChannel,
                    "unsubscribe",
                    Some(&channel),
                    &mut client.output.reply,
                );
                clients.want_flush(id);
            }
        }
    }
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if section == Section::Stats {
        for (name, topic) in ["pubsub_channels", "pubsub_patterns", "pubsubshard_channels"].into_iter().zip(Topic::ALL)
        {
            info.field(name, server.pubsub.of(topic).len());
        }
    }
}
