//! The one gate that replies pass: it holds those to writes until the writes are safe.

use std::fmt;

use crate::ClientId;

/// Counts the units of work (a command, transaction or script) that changed data; while the gate is guarded, those
/// that looked at data too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct WritePosition(u64);

impl WritePosition {
    pub fn from_wire(number: u64) -> WritePosition {
        WritePosition(number)
    }
}

impl fmt::Display for WritePosition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Debug, Default)]
pub struct Gate {
    written: WritePosition,
    /// How far the disk has the writes, while replies must wait for it.
    on_disk: Option<WritePosition>,
    /// How far every possible successor has confirmed, under `durability replicated`. That makes the gate guarded.
    on_replicas: Option<WritePosition>,
    /// What was unconfirmed up to here never will be.
    voided: WritePosition,
    /// Clients with replies behind the gate.
    waiting: Vec<ClientId>,
    has_opened: bool,
}

impl Gate {
    /// That of the latest write. It has moved on already when a write is handed to the AOF and the replicas.
    #[inline]
    pub fn position(&self) -> WritePosition {
        self.written
    }

    #[inline]
    pub fn advance(&mut self) {
        self.written.0 += 1;
    }

    /// Holds replies to the writes after `safe`; with `None`, no longer holds any for the disk.
    pub fn hold_for_disk(&mut self, safe: Option<WritePosition>) {
        self.has_opened |= self.on_disk != safe;
        self.on_disk = safe;
    }

    pub fn hold_for_replicas(&mut self, safe: Option<WritePosition>) {
        self.has_opened |= self.on_replicas != safe;
        self.on_replicas = safe;
    }

    pub fn confirmed(&self) -> Option<WritePosition> {
        self.on_replicas
    }

    #[inline]
    pub fn is_guarded(&self) -> bool {
        self.on_replicas.is_some()
    }

    /// Has the running command's reply wait for the replicas, although it changed no data.
    pub fn observe(&mut self) {
        if self.is_guarded() {
            self.advance();
        }
    }

    /// No reply waits for a replica.
    pub fn is_drained(&self) -> bool {
        self.on_replicas.is_none_or(|safe| self.written <= safe)
    }

    /// For a node that no longer leads. The clients that it holds must be closed, and so must one that is running.
    pub fn void(&mut self) {
        self.voided = self.written;
    }

    /// Whether the work that began after `position` includes some that was voided.
    #[inline]
    pub fn is_void_after(&self, position: WritePosition) -> bool {
        position < self.voided
    }

    #[inline]
    pub fn passes(&self, position: WritePosition) -> bool {
        self.on_disk.is_none_or(|safe| position <= safe) && self.on_replicas.is_none_or(|safe| position <= safe)
    }

    pub fn wait(&mut self, client: ClientId) {
        self.waiting.push(client);
    }

    /// The clients that are still held, which are then forgotten.
    pub fn take_waiting(&mut self) -> Vec<ClientId> {
        if self.has_opened { Vec::new() } else { std::mem::take(&mut self.waiting) }
    }

    /// The clients that should try again, because more has become safe.
    pub fn take_released(&mut self) -> Vec<ClientId> {
        if std::mem::take(&mut self.has_opened) { std::mem::take(&mut self.waiting) } else { Vec::new() }
    }
}
