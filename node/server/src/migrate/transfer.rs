//! One MIGRATE on its way: keys are dumped in slices, sent as RESTOREs, and deleted as the target confirms them.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use slotwise_commands::{Error, Outcome};
use slotwise_persist::dump;
use slotwise_resp::{Value, encode_command};
use slotwise_store::{Access, Event};

use super::Target;
use crate::propagation::Unit;
use crate::time::Moment;
use crate::{ClientId, Server};

/// How much is dumped in one turn, and how much may wait for the socket before dumping pauses.
const SLICE_BYTES: usize = 256 * 1024;
/// A target's replies are short; more than this without a whole one is not a target.
const LONGEST_REPLY_BYTES: usize = 64 * 1024;

pub(super) struct Order {
    pub db: usize,
    pub target_db: i64,
    pub keeps_keys: bool,
    pub replaces: bool,
    /// How long the target may make no progress.
    pub timeout: Duration,
}

pub(super) struct Transfer {
    pub caller: ClientId,
    pub target: Target,
    order: Order,
    held: BTreeSet<Vec<u8>>,
    to_dump: VecDeque<Vec<u8>>,
    dumping: Option<Dumping>,
    /// The replies to come: a key's RESTORE, or `None` for AUTH and SELECT.
    awaited: VecDeque<Option<Vec<u8>>>,
    confirmed: Vec<Vec<u8>>,
    failure: Option<Error>,
    /// Nothing that follows can be trusted: the link is gone, or is not logged in, or is in the wrong database.
    is_broken: bool,
    progress: (Moment, usize),
}

/// A value that is partly dumped. It is a frozen copy, so the key may expire meanwhile.
struct Dumping {
    key: Vec<u8>,
    value: slotwise_store::Value,
    expires_at: Option<i64>,
    encoder: dump::PayloadWriter,
    payload: Vec<u8>,
}

impl Transfer {
    pub fn start(
        server: &mut Server,
        caller: ClientId,
        mut target: Target,
        order: Order,
        credentials: &[&[u8]],
        mut keys: Vec<Vec<u8>>,
    ) -> Transfer {
        let mut awaited = VecDeque::new();
        let mut send = |command: &[&[u8]]| {
            server.clients.send(target.link, |out| encode_command(out.buffer(), command));
            awaited.push_back(None);
        };
        if !credentials.is_empty() {
            send(&[&[&b"AUTH"[..]], credentials].concat());
        }
        if mem::replace(&mut target.db, order.target_db) != order.target_db {
            send(&[b"SELECT", order.target_db.to_string().as_bytes()]);
        }
        let mut held = BTreeSet::new();
        keys.retain(|key| held.insert(key.clone()));
        Transfer {
            caller,
            target,
            order,
            held,
            to_dump: keys.into(),
            dumping: None,
            awaited,
            confirmed: Vec::new(),
            failure: None,
            is_broken: false,
            progress: (server.time.now, 0),
        }
    }

    pub fn holds(&self, key: &[u8]) -> bool {
        self.held.contains(key)
    }

    pub fn break_off(&mut self, cause: &str) {
        self.failure.get_or_insert_with(|| Error::new(format!("IOERR error or timeout with target instance: {cause}")));
        self.is_broken = true;
    }

    /// Gives the bytes used.
    pub fn read_replies(&mut self, replies: &[u8], now: Moment) -> usize {
        let mut used = 0;
        while !self.is_broken {
            match Value::parse(&replies[used..]) {
                Ok(Some((reply, len))) => {
                    used += len;
                    self.progress.0 = now;
                    self.take_reply(reply);
                }
                Ok(None) if replies.len() - used < LONGEST_REPLY_BYTES => return used,
                _ => self.break_off("its reply is malformed"),
            }
        }
        replies.len()
    }

    fn take_reply(&mut self, reply: Value) {
        match (self.awaited.pop_front(), reply) {
            (Some(key), Value::Status(_)) => self.confirmed.extend(key),
            (Some(key), Value::Error(error)) => {
                self.failure
                    .get_or_insert_with(|| Error::other(format!("Target instance replied with error: {error}")));
                self.is_broken |= key.is_none();
            }
            _ => self.break_off("its reply is not one to RESTORE"),
        }
    }

    /// Gives the result once there is one.
    pub fn advance(&mut self, server: &mut Server) -> Option<Outcome> {
        if server.replication.is_replica() && !self.order.keeps_keys {
            return Some(Err(Error::fixed("READONLY You can't write against a read only replica.")));
        }
        // A failover counts on the data standing still.
        if server.pause.freezes_data() {
            self.progress.0 = server.time.now;
            return None;
        }
        self.delete_confirmed(server);
        if !self.is_broken {
            self.send_slice(server);
        }
        let is_complete = self.awaited.is_empty() && self.to_dump.is_empty() && self.dumping.is_none();
        (self.is_broken || is_complete).then(|| self.failure.take().map_or(Ok(()), Err))
    }

    fn delete_confirmed(&mut self, server: &mut Server) {
        let keys = mem::take(&mut self.confirmed);
        if keys.is_empty() || self.order.keeps_keys {
            return;
        }
        let (db, access) = (self.order.db, Access::unexpiring(server.time.unix_ms));
        server.change_data(|keyspace| keys.iter().for_each(|key| _ = keyspace.db(db, access).remove(key, Event::DEL)));
        let command: Vec<&[u8]> = [&b"DEL"[..]].into_iter().chain(keys.iter().map(Vec::as_slice)).collect();
        server.propagate(Some(db), &command);
        server.commit(Unit::Atomic);
        if let Some(caller) = server.clients.get_mut(self.caller) {
            caller.write_offset = server.replication.offset();
        }
    }

    fn send_slice(&mut self, server: &mut Server) {
        let Some(link) = server.clients.get(self.target.link) else { return self.break_off("the link has closed") };
        let unsent = link.output.unsent_bytes();
        let mut room = SLICE_BYTES.saturating_sub(unsent);
        let has_more = |transfer: &Transfer| transfer.dumping.is_some() || !transfer.to_dump.is_empty();
        if unsent != self.progress.1 || (room > 0 && has_more(self)) {
            self.progress = (server.time.now, unsent);
        }
        while room > 0 && has_more(self) {
            room = room.saturating_sub(self.dump_some(server, room));
        }
        if has_more(self) && unsent < SLICE_BYTES {
            server.wake_in(Duration::ZERO);
        }
        let deadline = self.progress.0 + self.order.timeout;
        if server.time.now >= deadline {
            self.break_off("it made no progress within the timeout");
        }
        server.wake_at(deadline);
    }

    /// Dumps about `bytes` of the next key, sends it if that completes it, and gives the bytes dumped.
    fn dump_some(&mut self, server: &mut Server, bytes: usize) -> usize {
        let Some(mut dumping) = self.dumping.take().or_else(|| self.freeze_next(server)) else { return 0 };
        let before = dumping.payload.len();
        let is_whole = dumping.encoder.write(dumping.value.as_ref(), &mut dumping.payload, bytes);
        let dumped = dumping.payload.len() - before;
        if !is_whole {
            self.dumping = Some(dumping);
            return dumped;
        }
        let restore: &[u8] = if server.config.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
        let ttl_ms = dumping.expires_at.map_or(0, |at| at.saturating_sub(server.time.unix_ms).max(1)).to_string();
        let command = [restore, &dumping.key, ttl_ms.as_bytes(), &dumping.payload, b"REPLACE"];
        let command = &command[..command.len() - usize::from(!self.order.replaces)];
        server.clients.send(self.target.link, |out| encode_command(out.buffer(), command));
        self.awaited.push_back(Some(dumping.key));
        dumped
    }

    /// `None` if the key has expired since.
    fn freeze_next(&mut self, server: &mut Server) -> Option<Dumping> {
        let key = self.to_dump.pop_front()?;
        let db = server.keyspace.db(self.order.db, Access::at(server.time.unix_ms));
        let item = db.peek(&key)?;
        let (value, expires_at) = (item.value().to_value(), item.expires_at());
        let encoder = dump::PayloadWriter::new(server.config.rdbcompression);
        Some(Dumping { key, value, expires_at, encoder, payload: Vec::new() })
    }
}
