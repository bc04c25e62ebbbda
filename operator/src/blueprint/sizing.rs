//! How a pod's memory limit is divided.

const MIB: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizing {
    pub max_memory_bytes: u64,
    pub backlog_bytes: u64,
    pub replica_buffer_bytes: u64,
    pub client_buffer_bytes: u64,
    pub script_memory_bytes: u64,
}

impl Sizing {
    pub const MIN_LIMIT_BYTES: u64 = 64 * MIB;

    /// Snapshots need no fork, so data gets three quarters of the limit, less what the bare process takes. Half of the
    /// rest is for a replica that falls behind, and half for clients' buffers, which can swell when the data is full.
    pub fn of(limit_bytes: u64) -> Sizing {
        Sizing {
            max_memory_bytes: (limit_bytes / 4 * 3).saturating_sub(16 * MIB),
            backlog_bytes: (limit_bytes / 64).min(256 * MIB),
            replica_buffer_bytes: limit_bytes / 8,
            client_buffer_bytes: limit_bytes / 8,
            script_memory_bytes: limit_bytes / 16,
        }
    }
}
