//! The wait before slots change hands: each end first has its part of the move wherever its data lives on.

use std::time::Duration;

use slotwise_replication::ReplOffset;

use crate::propagation::Unit;
use crate::{Server, persistence, replication};

/// The disk's answer is taken in later in the turn than this is asked.
const RECHECK: Duration = Duration::from_millis(1);

/// A wait for everything that has been written so far.
#[derive(Clone, Copy)]
pub(super) struct Settling(ReplOffset);

impl Settling {
    /// Not inside a transaction or script.
    pub fn begin(server: &mut Server) -> Settling {
        server.commit(Unit::Loose);
        replication::want_acks(server);
        Settling(server.replication.offset())
    }

    /// Whoever could take this node's place has it: the replicas that follow the stream, and the AOF on the disk.
    pub fn is_over(self, server: &mut Server) -> bool {
        let is_on_disk = persistence::hurry_to_disk(server, self.0);
        if !is_on_disk {
            server.wake_in(RECHECK);
        }
        is_on_disk && replication::replicas_have(server, self.0)
    }
}
