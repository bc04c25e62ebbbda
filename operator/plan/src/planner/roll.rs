//! The rule that brings members up to date, one at a time and never as a primary.

use super::Planner;
use crate::platform::{Change, Host, MemberId};
use crate::step::{Action, Step};
use crate::topology::Node;

impl<'a> Planner<'a> {
    /// Each restart needs a whole cluster, so a bad image or size stops the roll at its first member.
    pub(super) fn roll(self) -> Option<Step> {
        let cluster = self.cluster;
        let moves_are_stuck = cluster.seen.full_shard.is_some() || cluster.seen.failing_move.is_some();
        let moves_come_first = self.has_slots_to_move() && !moves_are_stuck;
        if !self.is_whole() || moves_come_first || self.too_big_for_new_size().is_some() {
            return None;
        }
        // A node can be sound in a pod that is not, as when a sidecar keeps failing.
        if cluster.nodes.iter().any(|node| node.host.withheld && !node.host.outdated) {
            return None;
        }
        let outdated = || cluster.nodes.iter().copied().filter(|node| node.host.outdated);
        // A stand-in is seen through before the next shard gets one.
        let has_extra = |shard| cluster.members_of(shard).count() > self.goal.size(shard) as usize;
        let busy = (0..self.goal.shards).find(|&shard| has_extra(shard));
        let due = || outdated().filter(|node| busy.is_none_or(|shard| node.member.shard == shard));
        let first = due().next()?;
        // A pod that is not ready has used up its shard's budget, so it must go before its siblings can.
        match due().filter(|node| !node.is_original()).min_by_key(|node| !node.host.withheld) {
            Some(idle) => self.has_lingered().then(|| self.restart(idle.member, idle.host, "the spec has changed")),
            None => self.vacate(first, |heir| !heir.host.outdated, "which is to be restarted"),
        }
    }

    /// A primary whose data would not fit in the memory that the roll would leave it.
    pub fn too_big_for_new_size(self) -> Option<Node<'a>> {
        let limit = self.goal.max_memory_bytes?;
        self.cluster.owners().find(|node| limit < node.state.max_memory_bytes && limit < node.state.data_bytes)
    }

    pub(super) fn restart(self, member: MemberId, host: &Host, why: &str) -> Step {
        let change = Change::Restart { member, incarnation: host.incarnation.clone() };
        Step::new("Rolling", format!("restarting {}: {why}", self.name(member)), Action::Platform(change))
    }
}
