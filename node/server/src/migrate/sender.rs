//! The sending end of an import: what a big key and an atomic slot move have in common.

use slotwise_resp::{Value, encode_command};

use crate::{ClientId, Server};

/// What the target takes in with one command, and so between two requests of its other clients.
pub(super) const CHUNK_BYTES: usize = 64 * 1024;

/// A target's replies are short; more than this without a whole one is not a target.
const LONGEST_REPLY_BYTES: usize = 64 * 1024;

/// Gives `take` each whole reply, and the caller the bytes used.
pub(super) fn read_replies(replies: &[u8], mut take: impl FnMut(Value)) -> Result<usize, &'static str> {
    let mut used = 0;
    loop {
        match Value::parse(&replies[used..]) {
            Ok(Some((reply, len))) => {
                used += len;
                take(reply);
            }
            Ok(None) if replies.len() - used < LONGEST_REPLY_BYTES => return Ok(used),
            _ => return Err("its reply is malformed"),
        }
    }
}

pub(super) struct Sender {
    pub name: String,
    /// Each chunk says where it belongs, so that none can be applied after one that was refused.
    pub sent_bytes: u64,
}

impl Sender {
    pub fn new(random: &mut fastrand::Rng) -> Sender {
        Sender { name: (0..40).map(|_| random.digit(16)).collect(), sent_bytes: 0 }
    }

    /// Sends `IMPORT verb name args`, which has one reply.
    pub fn send(&self, server: &mut Server, link: ClientId, verb: &str, args: &[&[u8]]) {
        let command = [&[b"IMPORT", verb.as_bytes(), self.name.as_bytes()], args].concat();
        server.clients.send(link, |out| encode_command(out.buffer(), &command));
    }

    /// Gives the number of replies to expect.
    pub fn send_chunks(&mut self, server: &mut Server, link: ClientId, verb: &str, bytes: &[u8]) -> usize {
        for chunk in bytes.chunks(CHUNK_BYTES) {
            self.send(server, link, verb, &[self.sent_bytes.to_string().as_bytes(), chunk]);
            self.sent_bytes += chunk.len() as u64;
        }
        bytes.len().div_ceil(CHUNK_BYTES)
    }
}
