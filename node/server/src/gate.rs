//! The one gate that replies pass: it holds those to writes until the writes are safe.

use crate::ClientId;

/// Counts the units of work (a command, transaction or script) that changed data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(u64);

#[derive(Debug, Default)]
pub struct Gate {
    written: Position,
    /// How far the disk has the writes, while replies must wait for it.
    on_disk: Option<Position>,
    /// Clients with replies behind the gate.
    waiting: Vec<ClientId>,
    has_opened: bool,
}

impl Gate {
    /// That of the latest write. It has moved on already when a write is handed to the AOF and the replicas.
    #[inline]
    pub fn position(&self) -> Position {
        self.written
    }

    #[inline]
    pub fn advance(&mut self) {
        self.written.0 += 1;
    }

    /// Holds replies to the writes after `safe`; with `None`, no longer holds any for the disk.
    pub fn hold_for_disk(&mut self, safe: Option<Position>) {
        self.has_opened |= self.on_disk != safe;
        self.on_disk = safe;
    }

    #[inline]
    pub fn passes(&self, position: Position) -> bool {
        self.on_disk.is_none_or(|safe| position <= safe)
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
