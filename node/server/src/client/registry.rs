//! All clients, and the queues of those that need attention.

use std::collections::{BTreeSet, VecDeque};
use std::fmt;
use std::ops::{Index, IndexMut};

use slotwise_resp::Reply;

use super::{Client, ClientFlags, Kind};
use crate::time::Moment;

/// Names one connection, and never another after it. Ids sort by age.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(u64);

impl ClientId {
    const INDEX_BITS: u32 = 24;

    /// Small, and shared with no other open connection: a place in an array.
    #[inline]
    pub fn index(self) -> usize {
        (self.0 % (1 << Self::INDEX_BITS)) as usize
    }

    /// What `CLIENT ID` answers.
    pub fn number(self) -> u64 {
        self.0 >> Self::INDEX_BITS
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number().fmt(f)
    }
}

/// A client is only removed between turns, so indexing by the id of the running command's client cannot fail.
/// An id that was kept for longer goes through [`Clients::get`].
#[derive(Default)]
pub struct Clients {
    places: Vec<Option<Box<Client>>>,
    free_places: Vec<usize>,
    by_age: BTreeSet<ClientId>,
    last_number: u64,
    pub(super) to_read: VecDeque<ClientId>,
    /// Read in this turn, with what they sent still in their input.
    pub(crate) to_run: VecDeque<ClientId>,
    /// No longer parked, and perhaps with commands in their input.
    pub(super) to_resume: VecDeque<ClientId>,
    pub(super) to_flush: VecDeque<ClientId>,
    pub(super) to_reap: Vec<ClientId>,
    pub(super) deadlines: BTreeSet<(Moment, ClientId)>,
    /// Parked before a command that cannot run yet.
    pub(super) postponed: Vec<ClientId>,
    /// Where the periodic check of limits goes on.
    pub(super) swept_to: usize,
    pub(super) read_buffer: Vec<u8>,
    /// What [`Clients::send`] has written since the limits of its receivers were last checked.
    pub(super) pushed_bytes: usize,
    memory_bytes: usize,
}

impl Clients {
    /// The id that the next client will have.
    pub(super) fn next_id(&self) -> ClientId {
        let index = self.free_places.last().copied().unwrap_or(self.places.len());
        ClientId((self.last_number + 1) << ClientId::INDEX_BITS | index as u64)
    }

    pub(super) fn add(&mut self, client: Client) {
        let id = client.id;
        debug_assert_eq!(id, self.next_id());
        if self.free_places.pop().is_none() {
            self.places.push(None);
        }
        self.places[id.index()] = Some(Box::new(client));
        self.by_age.insert(id);
        self.last_number += 1;
        self.count_memory(id, 0);
    }

    pub(super) fn remove(&mut self, id: ClientId) {
        self.memory_bytes -= self.places[id.index()].take().map_or(0, |client| client.counted_bytes);
        self.by_age.remove(&id);
        self.free_places.push(id.index());
    }

    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.places.get(id.index())?.as_deref().filter(|client| client.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.places.get_mut(id.index())?.as_deref_mut().filter(|client| client.id == id)
    }

    /// The open client with this `CLIENT ID`.
    pub fn by_number(&self, number: i64) -> Option<&Client> {
        let first = ClientId(u64::try_from(number).ok()?.checked_mul(1 << ClientId::INDEX_BITS)?);
        let id = self.by_age.range(first..).next().filter(|id| id.number() == first.number())?;
        self.get(*id).filter(|client| !client.is(ClientFlags::CLOSED))
    }

    /// The open connections that send us commands, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        let is_listed = |client: &&Client| !matches!(client.kind, Kind::Replay | Kind::Link(_));
        self.by_age.iter().map(|&id| &self[id]).filter(is_listed).filter(|client| !client.is(ClientFlags::CLOSED))
    }

    pub fn count(&self) -> usize {
        self.by_age.len() - self.to_reap.len()
    }

    pub(super) fn places(&self) -> &[Option<Box<Client>>] {
        &self.places
    }

    pub fn have_work(&self) -> bool {
        !(self.to_read.is_empty() && self.to_resume.is_empty() && self.to_flush.is_empty() && self.to_reap.is_empty())
    }

    /// Sets a flag, and says whether the client exists and lacked it.
    #[inline]
    pub fn give_flag(&mut self, id: ClientId, flag: ClientFlags) -> bool {
        self.get_mut(id).filter(|client| !client.is(flag)).map(|client| client.flags.insert(flag)).is_some()
    }

    /// Clears a flag, and says whether the client exists and had it.
    #[inline]
    pub fn take_flag(&mut self, id: ClientId, flag: ClientFlags) -> bool {
        self.get_mut(id).filter(|client| client.is(flag)).map(|client| client.flags.remove(flag)).is_some()
    }

    pub fn mark_readable(&mut self, id: ClientId, hung_up: bool) {
        if hung_up {
            self.give_flag(id, ClientFlags::HUNG_UP);
        }
        if self.give_flag(id, ClientFlags::QUEUED_TO_READ) {
            self.to_read.push_back(id);
        }
    }

    /// Has its output written at the end of this turn.
    #[inline]
    pub fn want_flush(&mut self, id: ClientId) {
        if self.give_flag(id, ClientFlags::QUEUED_TO_FLUSH) {
            self.to_flush.push_back(id);
        }
    }

    /// Writes to a client outside its own commands, if it is still there. If one of its commands is running, this
    /// follows that command's reply.
    pub fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if let Some(client) = self.get_mut(id).filter(|client| !client.is(ClientFlags::ENDING)) {
            let start = client.output.reply.len();
            write(&mut client.output.reply);
            self.pushed_bytes += client.output.reply.len() - start;
            self.want_flush(id);
        }
    }

    /// Closes a connection at the end of this turn, dropping its unsent output. Nothing more of it runs.
    pub fn close(&mut self, id: ClientId, cause: impl fmt::Display) {
        if self.give_flag(id, ClientFlags::CLOSED) {
            self[id].close_cause = cause.to_string().into();
            self.to_reap.push(id);
        }
    }

    pub fn close_after_reply(&mut self, id: ClientId) {
        self.give_flag(id, ClientFlags::CLOSE_AFTER_REPLY);
        self.want_flush(id);
    }

    /// What all clients held when each was last counted.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }

    /// The part of that which is about to be freed.
    #[inline]
    pub fn closed_bytes(&self) -> usize {
        self.to_reap.iter().map(|&id| self[id].counted_bytes).sum()
    }

    pub(super) fn count_memory(&mut self, id: ClientId, lent_bytes: usize) {
        let client = &mut self[id];
        let bytes = client.memory_bytes() + lent_bytes;
        let before = std::mem::replace(&mut client.counted_bytes, bytes);
        self.memory_bytes = self.memory_bytes + bytes - before;
    }
}

impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        self.get(id).expect("a client is not removed while it is served")
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        self.get_mut(id).expect("a client is not removed while it is served")
    }
}
