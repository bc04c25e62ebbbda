//! The record of what was refused, for `ACL LOG` and `INFO`.

use std::collections::VecDeque;

use slotwise_resp::Reply;

use crate::Server;
use crate::dispatch::{Origin, Request};

/// A refusal is counted into an entry for the same thing, if that is among the latest few and this recent.
const GROUPED_ENTRIES: usize = 10;
const GROUPED_MS: i64 = 60_000;
/// Keys and names come from clients that have just been refused, so they get little room.
const LONGEST_NAME: usize = 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    /// In `ACL LOG` and in `INFO`, in the order of the variants.
    const NAMES: [(&str, &str); 4] = [
        ("auth", "acl_access_denied_auth"),
        ("command", "acl_access_denied_cmd"),
        ("key", "acl_access_denied_key"),
        ("channel", "acl_access_denied_channel"),
    ];
}

#[derive(PartialEq, Eq)]
struct Refusal {
    reason: Reason,
    context: &'static str,
    object: Vec<u8>,
    user: Vec<u8>,
}

struct Entry {
    id: usize,
    refusal: Refusal,
    count: usize,
    /// The latest client that it happened to.
    client: String,
    created_ms: i64,
    updated_ms: i64,
}

#[derive(Default)]
pub struct Log {
    /// Latest first.
    entries: VecDeque<Entry>,
    next_id: usize,
    totals: [u64; 4],
}

#[cold]
pub fn record(server: &mut Server, request: &Request, reason: Reason, object: &[u8], user: &[u8]) {
    let client = &server.clients[request.client];
    let context = match request.origin {
        Origin::Script => "lua",
        origin if origin == Origin::Transaction || client.transaction.is_some() => "multi",
        _ => "toplevel",
    };
    let kept = |name: &[u8]| name[..name.len().min(LONGEST_NAME)].to_vec();
    let refusal = Refusal { reason, context, object: kept(object), user: kept(user) };
    let client = server.describe_client(client).trim_end().to_owned();
    server.acl.log.add(refusal, client, server.time.unix_ms);
    server.acl.log.trim(server.config.acllog_max_len);
}

impl Log {
    fn add(&mut self, refusal: Refusal, client: String, now_ms: i64) {
        self.totals[refusal.reason as usize] += 1;
        let is_same = |entry: &Entry| entry.refusal == refusal && now_ms - entry.updated_ms <= GROUPED_MS;
        let earlier = self.entries.iter().take(GROUPED_ENTRIES).position(is_same);
        let entry = match earlier.and_then(|index| self.entries.remove(index)) {
            Some(entry) => Entry { count: entry.count + 1, client, updated_ms: now_ms, ..entry },
            None => {
                self.next_id += 1;
                Entry { id: self.next_id - 1, refusal, count: 1, client, created_ms: now_ms, updated_ms: now_ms }
            }
        };
        self.entries.push_front(entry);
    }

    pub fn trim(&mut self, most: usize) {
        self.entries.truncate(most);
    }

    pub fn totals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Reason::NAMES.into_iter().map(|(_, field)| field).zip(self.totals)
    }

    pub fn reset_totals(&mut self) {
        self.totals = Default::default();
    }

    pub fn write(&self, most: usize, now_ms: i64, reply: &mut Reply) {
        reply.array(self.entries.len().min(most));
        self.entries.iter().take(most).for_each(|entry| entry.write(now_ms, reply));
    }
}

impl Entry {
    fn write(&self, now_ms: i64, reply: &mut Reply) {
        let Refusal { reason, context, object, user } = &self.refusal;
        reply.map(10);
        reply.bulk("count");
        reply.count(self.count);
        ["reason", Reason::NAMES[*reason as usize].0, "context", context].into_iter().for_each(|word| reply.bulk(word));
        [&b"object"[..], object, b"username", user].into_iter().for_each(|word| reply.bulk(word));
        reply.bulk("age-seconds");
        reply.double((now_ms - self.updated_ms) as f64 / 1000.0);
        ["client-info", &self.client, "entry-id"].into_iter().for_each(|word| reply.bulk(word));
        reply.count(self.id);
        reply.bulk("timestamp-created");
        reply.integer(self.created_ms);
        reply.bulk("timestamp-last-updated");
        reply.integer(self.updated_ms);
    }
}
