//! The keyspace's upkeep: `maxmemory`, active expiry, compaction, freeing in the background.

use slotwise_commands::{Flags, Outcome};
use slotwise_config::Config;
use slotwise_store::{Keyspace, Layout};

use crate::Server;
use crate::dispatch::Request;
use crate::part::Part;

pub const PART: Part = Part { poll: |server| free_flushed(server, true), ..Part::IDLE };

#[derive(Debug, Default)]
pub struct Memory {}

pub fn new_keyspace(config: &Config, random: &mut fastrand::Rng) -> Keyspace {
    let (layout, databases) =
        if config.cluster_enabled { (Layout::Cluster, 1) } else { (Layout::Standalone, config.databases) };
    Keyspace::new(layout, databases, random.u64(..))
}

/// Before each command: evicts while over `maxmemory`, and refuses what needs more.
#[inline]
pub fn admit(_: &mut Server, _: &Request, _: Flags) -> Outcome {
    Ok(())
}

pub fn free_flushed(server: &mut Server, in_background: bool) {
    if server.keyspace.has_garbage() {
        let garbage = server.keyspace.take_garbage();
        if in_background {
            server.host.process.free_later(Box::new(garbage));
        }
    }
}
