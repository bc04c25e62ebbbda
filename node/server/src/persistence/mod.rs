//! Snapshots, the AOF, and loading them.

pub mod disk;

use slotwise_commands::{Flags, Outcome};
use slotwise_config::ShutdownFlags;

use crate::Server;
use crate::part::Part;

pub const PART: Part = Part { start: |_, _| Ok(tracing::info!("Ready to accept connections")), ..Part::IDLE };

#[derive(Debug, Default)]
pub struct Persistence {
    pub skips_checksums: bool,
}

impl Persistence {
    #[inline]
    pub fn is_loading(&self) -> bool {
        false
    }

    /// Whether [`append`] wants to be called.
    #[inline]
    pub fn logs_writes(&self) -> bool {
        false
    }

    /// MISCONF, for writes and PING.
    #[inline]
    pub fn admit_write(&self) -> Outcome {
        Ok(())
    }

    /// LOADING.
    #[inline]
    pub fn admit_while_loading(&self, _: Flags) -> Outcome {
        Ok(())
    }
}

/// Encoded commands of the write at `server.gate.position()`, for a database or for any.
pub fn append(_: &mut Server, _db: Option<usize>, _commands: &[u8]) {}

/// After FLUSHALL.
pub fn flushed_all(_: &mut Server) {}

/// The last step of a shutdown. It may block.
pub fn finish(_: &mut Server, _: ShutdownFlags) -> Result<(), String> {
    Ok(())
}
