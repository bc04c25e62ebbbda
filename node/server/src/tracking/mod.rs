//! Client-side caching: remembers who may have cached a key, and tells them when it changes.

mod commands;

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use slotwise_commands::{Flags, Group};

use crate::client::{Client, ClientFlags, Clients};
use crate::dispatch::Request;
use crate::info::{Info, Section};
use crate::part::Part;
use crate::{ClientId, Server};

pub const PART: Part = Part { commands: &[commands::COMMANDS], poll, info, ..Part::IDLE };

/// How one client tracks.
#[derive(Debug)]
pub struct Tracker {
    mode: Mode,
    /// The client that gets its messages, if another.
    redirect: Option<ClientId>,
    pub redirect_is_broken: bool,
    /// It is not told of its own changes.
    no_loop: bool,
    prefixes: BTreeSet<Vec<u8>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Mode {
    /// Every key that it reads.
    Reads,
    /// Those that it reads after `CLIENT CACHING yes`.
    OptIn,
    /// Those that it reads, but not after `CLIENT CACHING no`.
    OptOut,
    /// Every key under its prefixes, read or not.
    Broadcast,
}

impl Tracker {
    pub fn broadcasts(&self) -> bool {
        self.mode == Mode::Broadcast
    }

    pub fn redirect_number(&self) -> i64 {
        self.redirect.map_or(0, |id| id.number() as i64)
    }

    pub fn bytes(&self) -> usize {
        size_of::<Tracker>() + self.prefixes.iter().map(|prefix| prefix.len() + size_of::<Vec<u8>>()).sum::<usize>()
    }
}

#[derive(Debug, Default)]
pub struct Tracking {
    trackers: usize,
    /// Keys of all databases share one table, as in Redis. A reader that has gone stays until its key changes.
    readers: BTreeMap<Vec<u8>, BTreeSet<ClientId>>,
    /// The last key that was given up to keep the table under its limit.
    last_dropped: Vec<u8>,
    prefixes: BTreeMap<Vec<u8>, Prefix>,
}

#[derive(Debug, Default)]
struct Prefix {
    clients: BTreeSet<ClientId>,
    /// The keys that changed in this turn, each with the client that alone changed it.
    changed: BTreeMap<Vec<u8>, Option<ClientId>>,
}

impl Tracking {
    #[inline]
    pub fn is_active(&self) -> bool {
        self.trackers > 0
    }

    pub fn disable(&mut self, client: &mut Client) {
        let Some(tracker) = client.tracker.take() else { return };
        client.flags.remove(ClientFlags::CACHING);
        self.trackers -= 1;
        if !self.is_active() {
            self.readers.clear();
        }
        for name in &tracker.prefixes {
            if self.prefixes.get_mut(name).is_some_and(|it| it.clients.remove(&client.id) && it.clients.is_empty()) {
                self.prefixes.remove(name);
            }
        }
    }
}

impl Server {
    pub(crate) fn track_reads(&mut self, request: &Request) {
        let (client, spec) = (&self.clients[request.client], &request.command.spec);
        let is_remembered = client.tracker.as_ref().is_some_and(|tracker| match tracker.mode {
            Mode::Reads => true,
            Mode::OptIn => client.is(ClientFlags::CACHING),
            Mode::OptOut => !client.is(ClientFlags::CACHING),
            Mode::Broadcast => false,
        });
        // A script's reads are remembered one by one, as it makes them.
        if is_remembered && spec.flags.contains(Flags::READONLY) && spec.group != Group::Scripting {
            _ = spec.for_each_key(request.args, |index, _| {
                self.tracking.readers.entry(request.args[index].to_vec()).or_default().insert(request.client);
            });
        }
    }

    pub(crate) fn invalidate(&mut self, key: &[u8], author: Option<ClientId>) {
        for (_, prefix) in self.tracking.prefixes.iter_mut().filter(|(name, _)| key.starts_with(name)) {
            prefix
                .changed
                .entry(key.to_vec())
                .and_modify(|sole| *sole = sole.filter(|_| *sole == author))
                .or_insert(author);
        }
        self.tell_readers(key, author);
    }

    fn tell_readers(&mut self, key: &[u8], author: Option<ClientId>) {
        for id in self.tracking.readers.remove(key).into_iter().flatten() {
            let tracker = self.clients.get(id).and_then(|client| client.tracker.as_deref());
            if tracker.is_some_and(|tracker| !(tracker.broadcasts() || tracker.no_loop && author == Some(id))) {
                send_invalidation(&mut self.clients, id, Some(&[key]));
            }
        }
    }

    /// After a flush, a null stands for every key.
    pub(crate) fn invalidate_all(&mut self) {
        if self.tracking.is_active() {
            let trackers = self.clients.iter().filter(|client| client.tracker.is_some()).map(|client| client.id);
            trackers.collect::<Vec<_>>().into_iter().for_each(|id| send_invalidation(&mut self.clients, id, None));
            self.tracking.readers.clear();
        }
    }

    fn broadcast_changes(&mut self) {
        for prefix in self.tracking.prefixes.values_mut().filter(|prefix| !prefix.changed.is_empty()) {
            let changed = mem::take(&mut prefix.changed);
            for &id in &prefix.clients {
                let skips_own = self.clients[id].tracker.as_ref().is_some_and(|tracker| tracker.no_loop);
                let is_news = |(_, author): &(_, &Option<ClientId>)| !(skips_own && **author == Some(id));
                let keys: Vec<&[u8]> = changed.iter().filter(is_news).map(|(key, _)| &key[..]).collect();
                if !keys.is_empty() {
                    send_invalidation(&mut self.clients, id, Some(&keys));
                }
            }
        }
    }

    /// Over `tracking-table-max-keys`, keys are declared changed, in turn, so that their readers can be forgotten.
    fn limit_tracked_keys(&mut self) {
        const MOST_A_TURN: usize = 10_000;
        let limit = Some(self.config.tracking_table_max_keys).filter(|&limit| limit > 0).unwrap_or(usize::MAX);
        for _ in 0..self.tracking.readers.len().saturating_sub(limit).min(MOST_A_TURN) {
            let Tracking { readers, last_dropped, .. } = &self.tracking;
            let next = readers.range(last_dropped.clone()..).chain(readers).next();
            let Some(key) = next.map(|(key, _)| key.clone()) else { return };
            self.tell_readers(&key, None);
            self.tracking.last_dropped = key;
        }
    }
}

fn send_invalidation(clients: &mut Clients, id: ClientId, keys: Option<&[&[u8]]>) {
    let redirect = clients[id].tracker.as_ref().and_then(|tracker| tracker.redirect);
    let receiver = redirect.unwrap_or(id);
    let Some(client) = clients.get(receiver).filter(|client| !client.is(ClientFlags::CLOSED)) else {
        clients[id].tracker.iter_mut().for_each(|tracker| tracker.redirect_is_broken = true);
        return clients.send(id, |reply| {
            if reply.is_resp3() {
                reply.push(2);
                reply.bulk("tracking-redir-broken");
                reply.integer(receiver.number() as i64);
            }
        });
    };
    let heading: &[&str] = match client.output.reply.is_resp3() {
        true => &["invalidate"],
        false if redirect.is_some() && !client.subscriptions.is_empty() => &["message", "__redis__:invalidate"],
        // RESP2 has no way to push to a connection that is not subscribed.
        false => return,
    };
    clients.send(receiver, |reply| {
        reply.push(heading.len() + 1);
        heading.iter().for_each(|word| reply.bulk(word));
        match keys {
            Some(keys) => reply.bulks(keys),
            None => reply.null(),
        }
    });
}

fn poll(server: &mut Server) {
    if server.tracking.is_active() {
        server.limit_tracked_keys();
        server.broadcast_changes();
    }
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if section == Section::Stats {
        let tracking = &server.tracking;
        info.field("tracking_total_keys", tracking.readers.len());
        info.field("tracking_total_items", tracking.readers.values().map(BTreeSet::len).sum::<usize>());
        info.field("tracking_total_prefixes", tracking.prefixes.len());
    }
}
