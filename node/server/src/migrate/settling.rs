//! The wait before slots change hands: each end first has its part of the move wherever its data lives on.

use std::time::Duration;

use slotwise_replication::ReplOffset;

use crate::gate::WritePosition;
use crate::propagation::Unit;
use crate::{Server, persistence, replication};

/// The answer of the disk, or of the gate, is taken in later in the turn than this is asked.
const RECHECK: Duration = Duration::from_millis(1);

/// A wait for everything that has been written so far.
#[derive(Clone, Copy)]
pub(super) struct Settling(ReplOffset, WritePosition);

impl Settling {
    /// Not inside a transaction or script.
    pub fn begin(server: &mut Server) -> Settling {
        server.commit(Unit::Loose);
        replication::want_acks(server);
        Settling(server.replication.offset(), server.gate.position())
    }

    /// Whoever could take this node's place has it: the replicas that follow the stream or are in the in-sync set, and
    /// the AOF on the disk.
    pub fn is_over(self, server: &mut Server) -> bool {
        let is_on_disk = persistence::hurry_to_disk(server, self.0);
        let is_safe = is_on_disk && server.gate.confirmed().is_none_or(|confirmed| confirmed >= self.1);
        if !is_safe {
            server.wake_in(RECHECK);
        }
        is_safe && replication::replicas_have(server, self.0)
    }
}
