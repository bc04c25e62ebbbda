//! A shard with replicas to spare gives one to a shard that has lost all of its own.

use std::collections::BTreeMap;
use std::time::Duration;

use tracing::warn;

use super::Cluster;
use crate::NodeId;
use crate::time::millis;

/// After a failover the new primary has no replicas until the others hear of it. That is no reason to move.
const ORPHAN_WAIT: Duration = millis(5000);

impl Cluster {
    pub(super) fn consider_replica_migration(&mut self) {
        let Some(my_primary) = self.me().primary().filter(|_| self.settings.allow_replica_migration) else { return };
        // Each primary's working replicas, in the order of their ids.
        let mut replicas = BTreeMap::<NodeId, Vec<NodeId>>::new();
        for node in self.nodes.values().filter(|node| node.is_healthy()) {
            if let Some(primary) = node.primary() {
                replicas.entry(primary).or_default().push(node.id);
            }
        }
        let (now, mut orphan) = (self.now, None);
        for node in self.nodes.values_mut() {
            let is_orphan = node.wants_replicas
                && !node.has_failed()
                && !replicas.contains_key(&node.id)
                && self.slots.has_slots(node.id);
            node.orphaned_since = is_orphan.then(|| node.orphaned_since.unwrap_or(now));
            orphan = orphan.or(node.orphaned_since.filter(|&since| now.since(since) > ORPHAN_WAIT).map(|_| node.id));
        }
        // Every node picks the same donor: the smallest id among the replicas of the best supplied shards.
        let donor = replicas.values().max_by_key(|ids| (ids.len(), std::cmp::Reverse(ids[0])));
        let is_donor = donor.is_some_and(|ids| ids[0] == self.myself && ids.len() > self.settings.migration_barrier);
        if let Some(orphan) = orphan.filter(|&orphan| orphan != my_primary)
            && is_donor
            && self.serving.is_up
            && !self.settings.no_failover
            && (self.record().is_none() || self.shard_primary().is_healthy())
        {
            warn!("Moving to node {}, which has no working replica", self.nodes[&orphan]);
            self.follow(orphan);
        }
    }
}
