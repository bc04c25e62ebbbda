//! A client's replies, from when they are written until the socket takes them.

use std::collections::VecDeque;
use std::mem;

use slotwise_resp::Reply;

use crate::gate::{Gate, WritePosition};
use crate::time::Moment;

/// An emptied buffer bigger than this is given back at once; a smaller one when it has been idle.
const KEPT_BYTES: usize = 1 << 20;

#[derive(Debug, Default)]
pub struct Output {
    pub reply: Reply,
    sent: usize,
    /// The replies from this byte on wait until that position is safe. Both grow from front to back.
    holds: VecDeque<(usize, WritePosition)>,
    pub(super) over_soft_limit_since: Option<Moment>,
}

impl Output {
    /// Lends the buffer to the client's own commands. What is sent to the client meanwhile gathers in its place.
    #[inline]
    pub fn lend(&mut self) -> Reply {
        let protocol = self.reply.protocol();
        mem::replace(&mut self.reply, Reply::new(protocol))
    }

    /// Moves what has gathered to the end of the lent buffer.
    #[inline]
    pub fn append_to(&mut self, lent: &mut Reply) {
        if !self.reply.is_empty() {
            lent.raw(self.reply.as_bytes());
            self.reply.truncate(0);
        }
    }

    #[inline]
    pub fn give_back(&mut self, mut lent: Reply) {
        self.append_to(&mut lent);
        self.reply = lent;
    }

    pub fn hold(&mut self, from: usize, until: WritePosition) {
        self.holds.push_back((from, until));
    }

    pub fn is_held(&self, gate: &Gate) -> bool {
        self.holds.back().is_some_and(|&(_, position)| !gate.passes(position))
    }

    /// The bytes that may leave now.
    pub fn sendable(&mut self, gate: &Gate) -> &[u8] {
        while self.holds.pop_front_if(|(_, position)| gate.passes(*position)).is_some() {}
        let end = self.holds.front().map_or(self.reply.len(), |&(from, _)| from);
        &self.reply.as_bytes()[self.sent..end]
    }

    pub fn consume(&mut self, bytes: usize) {
        self.sent += bytes;
        // Moving the rest down costs no more than sending the first half did.
        if self.sent >= self.reply.len() / 2 {
            let sent = mem::take(&mut self.sent);
            self.reply.buffer().drain(..sent);
            self.holds.iter_mut().for_each(|(from, _)| *from -= sent);
            if self.capacity() > KEPT_BYTES && self.reply.len() < self.capacity() / 4 {
                self.shrink();
            }
        }
    }

    /// How much of a buffer of this length is still to be sent.
    #[inline]
    pub fn unsent_of(&self, buffer_len: usize) -> usize {
        buffer_len.saturating_sub(self.sent)
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent_of(self.reply.len())
    }

    pub fn capacity(&self) -> usize {
        self.reply.capacity()
    }

    pub fn shrink(&mut self) {
        self.reply.buffer().shrink_to_fit();
    }
}
