//! What the user asked for, in the planner's terms.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::observe::SENTINEL_COUNT;
use crate::{MemberId, NodeId};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Goal {
    /// The cluster's name, which starts the names of its members.
    pub name: String,
    /// There is one exactly in Sentinel mode, where members go by host names: their own names, in this domain.
    pub sentinel_domain: Option<String>,
    pub shards: u32,
    pub replicas_per_shard: u32,
    /// Shards that are not listed weigh 1.
    pub weights: BTreeMap<u32, u32>,
    /// Without it, the numbers of slots are evened out.
    pub evening: Option<Evening>,
    /// With it, `shards` is the number that was last chosen.
    pub autoscale: Option<Autoscale>,
    /// `durability replicated`
    pub is_durable: bool,
    pub moves_atomically: bool,
    pub migration_paused: bool,
    /// Names work, such as a backup, that needs slots and members to stay as they are. Repairs go on.
    pub hold: Option<String>,
    pub max_bytes_per_second: Option<u64>,
    /// The `maxmemory` that a member has once it is up to date.
    pub max_memory_bytes: Option<u64>,
    /// Directives to keep set on running nodes, with their values as `CONFIG GET` prints them.
    pub live_config: BTreeMap<String, String>,
    /// The incident whose data loss the user accepts.
    pub accepted_loss: Option<String>,
    /// The cluster has served before, so finding it blank is a loss and not a birth.
    pub formed: bool,
    pub paused: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Evening {
    pub measure: Measure,
    pub tolerance_percent: u32,
    /// The least time between two rounds of moves, and the time over which load is averaged.
    pub cooldown: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Measure {
    Memory,
    /// Commands a second.
    Load,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Autoscale {
    pub min_shards: u32,
    pub max_shards: u32,
    /// Of `maxmemory`.
    pub target_memory_percent: u32,
    pub scale_in_delay: Duration,
}

impl Goal {
    pub(crate) fn all_weights(&self) -> Vec<u32> {
        (0..self.shards).map(|shard| self.weight(shard)).collect()
    }
    /// A shard's claim to slots. One that is on its way out has none.
    pub fn weight(&self, shard: u32) -> u32 {
        if shard < self.shards { self.weights.get(&shard).copied().unwrap_or(1) } else { 0 }
    }

    /// In Sentinel mode, what the nodes and sentinels call a member.
    pub fn host_name(&self, member: MemberId) -> Option<NodeId> {
        Some(format!("{}.{}", member.name(&self.name), self.sentinel_domain.as_ref()?).as_str().into())
    }

    /// How many members `shard` should have.
    pub fn size(&self, shard: u32) -> u32 {
        match shard {
            MemberId::SENTINELS if self.sentinel_domain.is_some() => SENTINEL_COUNT,
            _ if shard < self.shards => 1 + self.replicas_per_shard,
            _ => 0,
        }
    }
}
