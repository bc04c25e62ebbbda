//! One MIGRATE on its way: keys are encoded in slices, sent, and deleted as the target confirms them.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::time::Duration;

use slotwise_commands::{Error, Outcome};
use slotwise_resp::{Value, encode_command};
use slotwise_store::{Access, Event};

use super::parcel::Parcel;
use super::sender::read_replies;
use super::{Target, import};
use crate::client::ClientFlags;
use crate::cluster::durability;
use crate::gate::WritePosition;
use crate::propagation::Unit;
use crate::time::Moment;
use crate::{ClientId, Server};

/// How much is dumped in one turn, and how much may wait for the socket before dumping pauses.
const SLICE_BYTES: usize = 256 * 1024;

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
    parcel: Option<Parcel>,
    offer_is_answered: bool,
    awaited: VecDeque<Awaited>,
    confirmed: Vec<Vec<u8>>,
    failure: Option<Error>,
    /// Nothing that follows can be trusted: the link is gone, or is not logged in, or is in the wrong database.
    is_broken: bool,
    progress: (Moment, usize),
    clearance: Clearance,
}

/// Under `durability replicated`, keys leave only over a link that was up while this node is known to have led.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Clearance {
    Unasked,
    Asked(WritePosition),
    Given,
}

/// What a reply will answer.
enum Awaited {
    /// AUTH or SELECT.
    Setup,
    Offer,
    Chunk,
    Key(Vec<u8>),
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
            awaited.push_back(Awaited::Setup);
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
            parcel: None,
            offer_is_answered: false,
            awaited,
            confirmed: Vec::new(),
            failure: None,
            is_broken: false,
            progress: (server.time.now, 0),
            clearance: if server.gate.is_guarded() { Clearance::Unasked } else { Clearance::Given },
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
        let used = read_replies(replies, |reply| {
            if !self.is_broken {
                self.progress.0 = now;
                self.take_reply(reply);
            }
        });
        used.inspect_err(|cause| self.break_off(cause)).unwrap_or(replies.len())
    }

    fn take_reply(&mut self, reply: Value) {
        match (self.awaited.pop_front(), reply) {
            (Some(Awaited::Key(key)), Value::Status(_)) => self.confirmed.push(key),
            (Some(Awaited::Offer), Value::Status(_)) => self.offer_is_answered = true,
            (Some(Awaited::Offer), Value::Error(error)) if asks_for_restore(&error) => {
                (self.offer_is_answered, self.target.may_take_chunks) = (true, false);
            }
            (Some(_), Value::Status(_)) => {}
            (Some(awaited), Value::Error(error)) => {
                self.failure
                    .get_or_insert_with(|| Error::other(format!("Target instance replied with error: {error}")));
                match awaited {
                    Awaited::Setup => self.is_broken = true,
                    Awaited::Offer => self.parcel = None,
                    Awaited::Chunk => _ = self.parcel.take_if(|parcel| parcel.is_in_chunks()),
                    Awaited::Key(_) => {}
                }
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
        if (self.is_broken || self.order.keeps_keys) && self.clearance == Clearance::Given {
            durability::note_copies(server, self.held.iter());
        }
        let is_complete = self.awaited.is_empty() && self.to_dump.is_empty() && self.parcel.is_none();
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
        self.clearance = match self.clearance {
            Clearance::Unasked if !link.is(ClientFlags::CONNECTING) => {
                server.gate.observe();
                Clearance::Asked(server.gate.position())
            }
            Clearance::Asked(at) if server.gate.confirmed().is_none_or(|confirmed| confirmed >= at) => Clearance::Given,
            unchanged => unchanged,
        };
        let mut room = SLICE_BYTES.saturating_sub(unsent);
        if let (Some(parcel), true) = (&mut self.parcel, mem::take(&mut self.offer_is_answered)) {
            parcel.settle_offer(server, self.target.may_take_chunks);
        }
        if unsent != self.progress.1 || (room > 0 && self.has_more()) {
            self.progress = (server.time.now, unsent);
        }
        while room > 0 && self.has_more() {
            room = room.saturating_sub(self.dump_some(server, room));
        }
        if self.has_more() && unsent < SLICE_BYTES {
            server.wake_in(Duration::ZERO);
        }
        let deadline = self.progress.0 + self.order.timeout;
        if server.time.now >= deadline {
            self.break_off("it made no progress within the timeout");
        }
        server.wake_at(deadline);
    }

    fn has_more(&self) -> bool {
        self.clearance == Clearance::Given
            && self.parcel.as_ref().map_or(!self.to_dump.is_empty(), |parcel| !parcel.is_on_offer())
    }

    /// Encodes about `bytes` of the next key, sends what that completes, and gives the bytes encoded.
    fn dump_some(&mut self, server: &mut Server, bytes: usize) -> usize {
        let Some(mut parcel) = self.parcel.take().or_else(|| self.next_parcel(server)) else { return 0 };
        let slice = parcel.advance(server, self.target.link, bytes);
        self.awaited.extend((0..slice.chunks).map(|_| Awaited::Chunk));
        if slice.is_last {
            self.awaited.push_back(Awaited::Key(parcel.deliver(server, self.target.link, self.order.replaces)));
        } else {
            self.parcel = Some(parcel);
        }
        slice.bytes
    }

    fn next_parcel(&mut self, server: &mut Server) -> Option<Parcel> {
        let mut parcel = Parcel::freeze(server, self.order.db, self.to_dump.pop_front()?)?;
        if parcel.is_big() && self.target.may_take_chunks {
            parcel.offer(server, self.target.link, self.order.replaces);
            self.awaited.push_back(Awaited::Offer);
        }
        Some(parcel)
    }
}

/// Redis does not know IMPORT, a user may be allowed RESTORE alone, and one of our nodes may have Redis as a replica.
fn asks_for_restore(error: &str) -> bool {
    ["ERR unknown command", "NOPERM", import::DECLINED].iter().any(|start| error.starts_with(start))
}
