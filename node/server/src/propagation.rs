//! Sends what changed the data to the AOF and the replicas, a whole unit of work at a time.

use std::mem;

use slotwise_resp::encode_command;

use crate::{Server, migrate, persistence, replication};

const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
const EXEC: &[u8] = b"*1\r\n$4\r\nEXEC\r\n";
/// A buffer that one big write grew past this is given back.
const KEPT_BYTES: usize = 1 << 20;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 1 << 1;
        /// The targets of atomic slot moves.
        const EXPORTS = 1 << 2;
    }
}

/// The commands of the running unit: a command with the expiries that it met, a transaction or a script.
#[derive(Debug, Default)]
pub struct Propagation {
    bytes: Vec<u8>,
    records: Vec<Record>,
    commands: usize,
    /// What the running script has switched off with `redis.set_repl`.
    pub muted: Targets,
}

#[derive(Debug)]
struct Record {
    /// `None` for a command that means the same in every database.
    db: Option<usize>,
    end: usize,
    targets: Targets,
}

/// How the commands of a unit relate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    /// They are applied together or not at all.
    Atomic,
    /// They only happened together, as when many keys expire, and may be of different slots.
    Loose,
}

impl Propagation {
    /// Adds `commands` commands, encoded by `write`.
    #[inline]
    pub fn record(&mut self, db: Option<usize>, targets: Targets, commands: usize, write: impl FnOnce(&mut Vec<u8>)) {
        if commands > 0 && !targets.is_empty() {
            write(&mut self.bytes);
            self.records.push(Record { db, end: self.bytes.len(), targets });
            self.commands += commands;
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.records.is_empty()
    }
}

impl Server {
    /// Who listens to writes now.
    #[inline]
    pub(crate) fn propagation_targets(&self) -> Targets {
        let mut targets = Targets::empty();
        targets.set(Targets::AOF, self.persistence.logs_writes());
        targets.set(Targets::REPLICAS, self.replication.streams_writes());
        targets.set(Targets::EXPORTS, self.migrations.follows_writes());
        // What is being loaded has been through them already.
        if self.persistence.is_loading() { Targets::empty() } else { targets }
    }

    /// Adds a command to the running unit. Outside a command, [`Server::commit`] must follow.
    pub(crate) fn propagate(&mut self, db: Option<usize>, command: &[&[u8]]) {
        self.propagate_to(Targets::all() - self.propagation.muted, db, command);
    }

    pub(crate) fn propagate_to(&mut self, targets: Targets, db: Option<usize>, command: &[&[u8]]) {
        let targets = targets & self.propagation_targets();
        self.propagation.record(db, targets, 1, |bytes| encode_command(bytes, command));
    }

    /// Ends the running unit, and says whether anything was sent.
    #[inline]
    pub(crate) fn commit(&mut self, unit: Unit) -> bool {
        let has_writes = !self.propagation.is_empty();
        if has_writes {
            self.send_unit(unit);
        }
        has_writes
    }

    #[inline(never)]
    fn send_unit(&mut self, unit: Unit) {
        let Propagation { mut bytes, mut records, commands, muted } = mem::take(&mut self.propagation);
        self.gate.advance();
        let wrapped = unit == Unit::Atomic && commands > 1;
        if wrapped {
            self.send(Targets::all(), None, MULTI);
        }
        let mut start = 0;
        for Record { db, end, targets } in records.drain(..) {
            self.send(targets, db, &bytes[start..end]);
            start = end;
        }
        if wrapped {
            self.send(Targets::all(), None, EXEC);
        }
        bytes.clear();
        if bytes.capacity() > KEPT_BYTES {
            (bytes, records) = Default::default();
        }
        self.propagation = Propagation { bytes, records, commands: 0, muted };
    }

    #[inline]
    fn send(&mut self, targets: Targets, db: Option<usize>, bytes: &[u8]) {
        let targets = targets & self.propagation_targets();
        // Replicas come first, so that the AOF can note the offset that its commands reach.
        if targets.contains(Targets::REPLICAS) {
            replication::feed(self, db, bytes);
        }
        if targets.contains(Targets::AOF) {
            persistence::append(self, db, bytes);
        }
        if targets.contains(Targets::EXPORTS) {
            migrate::capture(self, bytes);
        }
    }
}
