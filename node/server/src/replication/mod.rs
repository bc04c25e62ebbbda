//! Following a primary, and being followed.

use slotwise_commands::{Flags, Outcome};

use crate::dispatch::Request;
use crate::part::Part;
use crate::{ClientId, Server};

pub const PART: Part = Part::IDLE;

#[derive(Debug, Default)]
pub struct Replication {}

impl Replication {
    #[inline]
    pub fn is_replica(&self) -> bool {
        false
    }

    /// Whether [`feed`] wants to be called.
    #[inline]
    pub fn streams_writes(&self) -> bool {
        false
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        0
    }

    /// Where the data stands in the replication stream, and the database that the stream has selected there.
    pub fn resume_point(&self) -> Option<(slotwise_replication::Position, usize)> {
        None
    }
}

/// After the data is loaded at the start, with the resume point that its files gave.
pub fn handle_loaded(_: &mut Server, _: Option<(slotwise_replication::Position, usize)>) {}

/// NOREPLICAS, READONLY and MASTERDOWN.
#[inline]
pub fn admit(_: &Server, _: &Request, _: Flags) -> Outcome {
    Ok(())
}

/// Encoded commands, for a database or for any.
pub fn feed(_: &mut Server, _db: Option<usize>, _commands: &[u8]) {}

/// A request of the primary's has been run or queued.
pub fn applied(_: &mut Server, _primary: ClientId, _request: &[u8]) {}

/// A request of the primary's or a replica's gave an error, which is not sent.
pub fn command_failed(_: &mut Server, _: ClientId, _args: &[&[u8]], _error: &str) {}

/// A replica's own replies have left, and its socket may have room for [`Server::write_to`].
pub fn flush_replica(_: &mut Server, _: ClientId) {}

/// For CLIENT LIST.
pub fn unsent_bytes(_: &Server, _: ClientId) -> usize {
    0
}

/// Of the primary or a replica, which is still among the clients.
pub fn connection_closed(_: &mut Server, _: ClientId, _cause: &str) {}

pub fn readiness(_: &Server) -> Result<(), &'static str> {
    Ok(())
}

pub fn replicas_have_caught_up(_: &Server) -> bool {
    true
}

pub fn ask_for_acks(_: &mut Server) {}

/// Logs those that a shutdown leaves behind.
pub fn report_lagging_replicas(_: &Server) {}
