//! Compaction for the small collections, which lie in the global allocator's pages.
//!
//! That allocator can't say which blocks keep a sparse page alive. But it fills its oldest pages first, so copying every
//! collection once gathers them there.

use super::gauge;
use crate::Server;

/// Entries that a slice looks at.
const SLICE: usize = 4000;
const LEAST_WASTE_BYTES: u64 = 4 << 20;

#[derive(Debug, Default)]
pub struct Repacking {
    is_running: bool,
    /// The least waste since the last pass. Another would not free that either.
    lasting_waste_bytes: u64,
}

impl Repacking {
    pub fn is_running(&self) -> bool {
        self.is_running
    }
}

/// Does a slice, starting a pass if a quarter of the allocator's memory may be won. Says whether more is to be done.
pub fn run_slice(server: &mut Server) -> bool {
    let (heap, repacking) = (server.memory.gauge.heap(), &mut server.memory.upkeep.repacking);
    if !repacking.is_running {
        repacking.lasting_waste_bytes = repacking.lasting_waste_bytes.min(heap.waste_bytes());
        if heap.waste_bytes() - repacking.lasting_waste_bytes < LEAST_WASTE_BYTES.max(heap.active_bytes / 4) {
            return false;
        }
    }
    let is_running = server.keyspace.repack(SLICE);
    // This also empties the thread's cache of freed blocks, which would put the next copies back in sparse pages.
    gauge::measure(server);
    let lasting_waste_bytes = server.memory.gauge.heap().waste_bytes();
    server.memory.upkeep.repacking = Repacking { is_running, lasting_waste_bytes };
    is_running
}
