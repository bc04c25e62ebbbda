//! Rules that promote, replace and retire members of a working cluster.

use std::time::Duration;

use super::Planner;
use crate::placement::{Seat, better_switch};
use crate::platform::{Change, Host, MemberId, Request};
use crate::step::{Action, Failover, Step};
use crate::topology::{Node, wants_replacing};

/// A node that has given its slots away stays this long, so that clients get a MOVED instead of a dead address.
const LINGER: Duration = Duration::from_secs(3);

/// A failover has a cause, which may strike again. The cluster must be calm for this long before one is undone.
const CALM: Duration = Duration::from_secs(30);

impl<'a> Planner<'a> {
    pub(super) fn promote_on_request(self) -> Option<Step> {
        let mut asked = self.cluster.nodes.iter().filter(|node| node.host.request == Some(Request::Promote));
        asked.find_map(|&node| {
            let leader = self.cluster.leader(node.member.shard)?;
            if node == leader {
                let message = format!("{} is its shard's primary, as requested", self.name(node.member));
                return Some(Step::new("Promoted", message, Action::Platform(Change::Pin { member: node.member })));
            }
            self.hand_over(leader, |heir| heir == node && leader.host.request != Some(Request::Promote), "on request")
        })
    }

    pub(super) fn replace_on_request(self) -> Option<Step> {
        let mut asked = self.cluster.nodes.iter().filter(|node| wants_replacing(node.host) && !node.is_stopping());
        asked.find_map(|&node| {
            let leader = self.cluster.leader(node.member.shard)?;
            if node == leader && !node.slots().is_empty() {
                return self.vacate(leader, |_| true, "which is to be replaced");
            }
            let redundant = node.slots().is_empty() && !leader.is_stopping() && self.cluster.slots_are_in_order();
            (redundant && self.has_lingered()).then(|| self.replace(node.member, node.host, "on request"))
        })
    }

    /// With every slot served by other shards, not even a silent member of this one can hold anything of value.
    pub(super) fn retire_shards(self) -> Option<Step> {
        let cluster = self.cluster;
        if !cluster.slots_are_in_order() || !self.has_lingered() {
            return None;
        }
        let is_empty = |shard| {
            let is_followed =
                |node: Node| cluster.nodes.iter().any(|other| other.member.shard != shard && other.follows(node));
            !cluster.nodes_of(shard).any(|node| node.is_original() || node.is_primary() && is_followed(node))
        };
        let mut surplus = cluster.seen.sizes.range(self.goal.shards..).map(|(&shard, _)| shard);
        let shard = surplus.rfind(|&shard| is_empty(shard))?;
        let message = format!("removing shard {shard}, which has no slots");
        Some(Step::new("RemovingShard", message, Action::Platform(Change::Shrink { shard, size: 0 })))
    }

    pub(super) fn retire_replicas(self) -> Option<Step> {
        let cluster = self.cluster;
        cluster.seen.sizes.range(..self.goal.shards).find_map(|(&shard, &current)| {
            let size = self.goal.size(shard);
            let leader = cluster.leader(shard).filter(|_| current > size && !self.needs_stand_in(shard))?;
            if leader.member.index >= size {
                return self.hand_over(leader, |heir| heir.member.index < size, "which is to be removed");
            }
            let leaving = || cluster.nodes_of(shard).filter(|node| node.member.index >= size);
            let rest_is_sound =
                cluster.members_of(shard).all(|member| member.id.index >= size || cluster.is_sound(member));
            let spare = |node: Node| !node.is_original() && (rest_is_sound || !node.has_copy());
            (leaving().all(spare) && !leader.is_stopping() && self.has_lingered()).then(|| {
                let message = format!("bringing shard {shard} down to a size of {size}");
                Step::new("RemovingReplicas", message, Action::Platform(Change::Shrink { shard, size }))
            })
        })
    }

    pub(super) fn spread_primaries(self) -> Option<Step> {
        let cluster = self.cluster;
        if cluster.seen.steady_for < CALM || !self.is_whole() || self.has_slots_to_move() {
            return None;
        }
        let seat = |holder: Node<'a>| {
            let heirs = cluster.replicas_in_sync(holder).filter(|heir| !holder.host.pinned && !heir.host.outdated);
            Seat { holder, candidates: heirs.collect() }
        };
        let seats: Vec<Seat> = cluster.owners().map(seat).collect();
        let (index, chosen) = better_switch(&seats)?;
        let step = self.hand_over(seats[index].holder, |heir| heir == chosen, "to even out the workers' primaries")?;
        Some(Step { reason: "SpreadingPrimaries", ..step })
    }

    /// Takes the lead away from `leader`. A shard with no replica gets one for the purpose.
    pub(super) fn vacate(self, leader: Node<'a>, suits: impl Fn(Node) -> bool, why: &str) -> Option<Step> {
        let shard = leader.member.shard;
        if self.cluster.members_of(shard).count() > 1 {
            return self.hand_over(leader, suits, why);
        }
        let message = format!("adding a temporary replica to stand in for {}, {why}", self.name(leader.member));
        Some(Step::new("AddingMembers", message, Action::Platform(Change::Grow { shard, size: 2 })))
    }

    /// The shard's only member has yet to be restarted or replaced.
    fn needs_stand_in(self, shard: u32) -> bool {
        let only = self.cluster.members_of(shard).next().filter(|_| self.goal.size(shard) == 1);
        only.is_some_and(|member| member.host.outdated || wants_replacing(&member.host))
    }

    fn hand_over(self, leader: Node<'a>, suits: impl Fn(Node) -> bool, why: &str) -> Option<Step> {
        let cluster = self.cluster;
        if !cluster.slots_are_at_rest() || leader.is_stopping() {
            return None;
        }
        let crowd = |node: &Node| cluster.owners().filter(|owner| owner.host.worker == node.host.worker).count();
        // One that is to be replaced would hand the lead straight back.
        let can_lead = |heir: Node| !heir.host.unexposed && !wants_replacing(heir.host);
        let heir = cluster.replicas_in_sync(leader).filter(|&heir| suits(heir) && can_lead(heir)).min_by_key(crowd)?;
        let message = format!("handing over to {} from {}, {why}", self.name(heir.member), self.name(leader.member));
        // Nobody votes for the replica of a primary without slots, and there are no writes to wait for.
        let kind = if leader.slots().is_empty() { Failover::Takeover } else { Failover::Handover };
        Some(Step::new("HandingOver", message, Action::Failover { member: heir.member, kind }))
    }

    pub(super) fn replace(self, member: MemberId, host: &Host, why: &str) -> Step {
        let change = Change::Replace { member, incarnation: host.incarnation.clone() };
        Step::new("Replacing", format!("replacing {}: {why}", self.name(member)), Action::Platform(change))
    }

    pub(super) fn has_lingered(self) -> bool {
        self.cluster.seen.steady_for >= LINGER
    }

    pub(super) fn is_whole(self) -> bool {
        self.cluster.slots_are_at_rest() && self.cluster.seen.members.iter().all(|member| self.cluster.is_sound(member))
    }
}
