//! One key of a MIGRATE, encoded in slices: as a RESTORE, or in chunks for a big key that goes to one of our nodes.

use slotwise_persist::{Entry, Format, SnapshotWriter, dump};
use slotwise_resp::encode_command;
use slotwise_store::{Access, Value};

use super::sender::Sender;
use crate::{ClientId, Server};

/// A RESTORE of this much keeps its target busy for about a millisecond.
const BIG_BYTES: usize = 256 * 1024;

/// The value is a frozen copy, so the key may expire meanwhile.
pub(super) struct Parcel {
    pub key: Vec<u8>,
    value: Value,
    expires_at: Option<i64>,
    form: Form,
}

enum Form {
    Whole(Box<dump::PayloadWriter>, Vec<u8>),
    /// The target has yet to say whether it takes chunks.
    Offered(Sender),
    Chunks(Sender, Box<SnapshotWriter>),
}

/// What a slice came to.
pub(super) struct Slice {
    pub bytes: usize,
    /// Chunks that were sent, each of which gets a reply.
    pub chunks: usize,
    pub is_last: bool,
}

impl Parcel {
    /// `None` if the key has expired.
    pub fn freeze(server: &mut Server, db: usize, key: Vec<u8>) -> Option<Parcel> {
        let db = server.keyspace.db(db, Access::at(server.time.unix_ms));
        let item = db.peek(&key)?;
        let (value, expires_at) = (item.value().to_value(), item.expires_at());
        Some(Parcel { key, value, expires_at, form: whole(server) })
    }

    pub fn is_big(&self) -> bool {
        self.value.as_ref().heap_bytes() > BIG_BYTES
    }

    pub fn is_on_offer(&self) -> bool {
        matches!(self.form, Form::Offered(_))
    }

    pub fn is_in_chunks(&self) -> bool {
        matches!(self.form, Form::Chunks(..))
    }

    pub fn offer(&mut self, server: &mut Server, link: ClientId, replaces: bool) {
        let sender = Sender::new(&mut server.random);
        sender.send(server, link, "KEY", &[&self.key[..], b"REPLACE"][..1 + usize::from(replaces)]);
        self.form = Form::Offered(sender);
    }

    pub fn settle_offer(&mut self, server: &Server, is_accepted: bool) {
        if let (Form::Offered(sender), true) = (std::mem::replace(&mut self.form, whole(server)), is_accepted) {
            let format = Format::Rdb { compress: server.config.rdbcompression, checksum: true };
            let mut writer = SnapshotWriter::new(format, Vec::new());
            writer.add(Entry { db: 0, key: &self.key, value: self.value.as_ref(), expires_at: None, usage: None });
            self.form = Form::Chunks(sender, Box::new(writer));
        }
    }

    /// Encodes about `bytes` more, and sends what can be sent.
    pub fn advance(&mut self, server: &mut Server, link: ClientId, bytes: usize) -> Slice {
        match &mut self.form {
            Form::Offered(_) => Slice { bytes: 0, chunks: 0, is_last: false },
            Form::Whole(encoder, payload) => {
                let before = payload.len();
                let is_last = encoder.write(self.value.as_ref(), payload, bytes);
                Slice { bytes: payload.len() - before, chunks: 0, is_last }
            }
            Form::Chunks(sender, writer) => {
                writer.write_frozen(bytes).into_iter().for_each(|value| server.keyspace.discard(value));
                let is_last = !writer.has_frozen();
                let piece = if is_last { writer.finish() } else { writer.take() };
                Slice { bytes: piece.len(), chunks: sender.send_chunks(server, link, "DATA", &piece), is_last }
            }
        }
    }

    /// After the last slice: sends the command that creates the key, and gives the key.
    pub fn deliver(self, server: &mut Server, link: ClientId, replaces: bool) -> Vec<u8> {
        let ttl_ms = self.expires_at.map_or(0, |at| at.saturating_sub(server.time.unix_ms).max(1));
        let mut digits = itoa::Buffer::new();
        let (ttl_ms, unused) = (digits.format(ttl_ms).as_bytes(), usize::from(!replaces));
        match &self.form {
            Form::Whole(_, payload) => {
                let restore: &[u8] = if server.config.cluster_enabled { b"RESTORE-ASKING" } else { b"RESTORE" };
                let command = [restore, &self.key, ttl_ms, payload, b"REPLACE"];
                server.clients.send(link, |out| encode_command(out.buffer(), &command[..command.len() - unused]));
            }
            Form::Offered(sender) | Form::Chunks(sender, _) => {
                sender.send(server, link, "RESTORE", &[&self.key[..], ttl_ms, b"REPLACE"][..3 - unused]);
            }
        }
        server.keyspace.discard(self.value);
        self.key
    }
}

fn whole(server: &Server) -> Form {
    Form::Whole(Box::new(dump::PayloadWriter::new(server.config.rdbcompression)), Vec::new())
}
