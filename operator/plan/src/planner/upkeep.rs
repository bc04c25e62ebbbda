//! Rules that keep members running, labelled and configured.

use std::time::Duration;

use super::Planner;
use crate::observe::{Link, Member};
use crate::platform::{Change, Duty, Process};
use crate::step::{Action, Step};
use crate::topology::{Node, is_written_off};

/// How long a member that runs gets to find its primary, before a changed spec is taken for the cure.
const TIME_TO_SYNC: Duration = Duration::from_secs(60);

impl Planner<'_> {
    pub(super) fn label_members(self) -> Vec<Step> {
        let label = |member: &Member| {
            let duty = match self.cluster.node(member.id) {
                Some(node) => self.duty(node),
                // Its successor is labelled too, and an autoscaler must not count both.
                None if member.host.duty == Some(Duty::Primary) && self.cluster.leader(member.id.shard).is_some() => {
                    Duty::Replica
                }
                None => return None,
            };
            (member.host.duty != Some(duty)).then(|| {
                let message = format!("labelling {} as {duty:?}", self.name(member.id));
                Step::new("Labelling", message, Action::Platform(Change::Label { member: member.id, duty }))
            })
        };
        self.cluster.seen.members.iter().filter_map(label).collect()
    }

    fn duty(self, node: Node) -> Duty {
        let has_slots = |id| node.state.view.peer(id).is_some_and(|peer| !peer.slots.is_empty());
        // Under sentinels no view remembers a primary that is down, and its replicas must go on serving reads.
        let is_watched = self.cluster.seen.sentinels.is_some();
        match node.primary() {
            None if has_slots(node.id()) => Duty::Primary,
            Some(primary) if (has_slots(primary) || is_watched) && node.has_copy() => Duty::Replica,
            _ => Duty::Standby,
        }
    }

    /// Also starts members that the goal has no place for but that left a volume: it may hold slots.
    pub(super) fn add_members(self) -> Vec<Step> {
        let mut shards = self.cluster.shards();
        shards.extend(0..self.goal.shards);
        let grow = |shard| {
            let dormant = self.cluster.members_of(shard).filter(|member| member.host.process == Process::Absent);
            let size = dormant.map(|member| member.id.index + 1).fold(self.goal.size(shard), u32::max);
            (size > self.cluster.seen.sizes.get(&shard).copied().unwrap_or(0)).then(|| {
                let message = format!("bringing shard {shard} to a size of {size}");
                Step::new("AddingMembers", message, Action::Platform(Change::Grow { shard, size }))
            })
        };
        shards.into_iter().filter_map(grow).collect()
    }

    /// A member that does no work has nothing to lose by a restart. This is how a reverted spec undoes a bad roll.
    pub(super) fn restart_stuck_members(self) -> Vec<Step> {
        let restart = |member: &Member| {
            let why = match member.host.process {
                Process::Pending | Process::Ended => "it is not running, and the spec has changed",
                Process::Running if self.fails_to_sync(member) => "it does not sync, and the spec has changed",
                _ => return None,
            };
            Some(self.restart(member.id, &member.host, why))
        };
        self.cluster.seen.members.iter().filter(|member| member.host.outdated).filter_map(restart).collect()
    }

    /// It has long been of no use to a shard that another member serves.
    fn fails_to_sync(self, member: &Member) -> bool {
        let cluster = self.cluster;
        let is_at_work = |node: Node| node.is_original() || node.state.link == Link::Syncing;
        cluster.seen.unsound_for.get(&member.id).is_some_and(|&span| span >= TIME_TO_SYNC)
            && !member.is_loading()
            && !cluster.node(member.id).is_some_and(is_at_work)
            && cluster.slots_are_at_rest()
            && cluster.leader(member.id.shard).is_some_and(|leader| leader.state.cluster_up && !leader.is_stopping())
    }

    /// Its volume is given up only once another member serves the shard's slots.
    pub(super) fn replace_dead_members(self) -> Vec<Step> {
        let all_slots_served = self.cluster.claimed.len() == slotwise_resp::Slot::COUNT;
        let served =
            |shard| all_slots_served || self.cluster.leader(shard).is_some_and(|node| !node.slots().is_empty());
        let dead = self.cluster.seen.members.iter().filter(|member| is_written_off(member) && served(member.id.shard));
        dead.map(|member| self.replace(member.id, &member.host, "it is lost, and its shard has another copy")).collect()
    }

    pub(crate) fn configure_nodes(self) -> Vec<Step> {
        let configure = |node: &Node| {
            let wanted = self.goal.live_config.iter().chain(&node.host.live_config);
            let stale = wanted.filter(|&(name, value)| node.state.config.get(name) != Some(value));
            let mut directives: Vec<_> = stale.map(|(name, value)| (name.clone(), value.clone())).collect();
            if node.state.durability.is_configured != self.goal.is_durable {
                directives
                    .push(("durability".into(), if self.goal.is_durable { "replicated" } else { "async" }.into()));
            }
            let names: Vec<&str> = directives.iter().map(|(name, _)| name.as_str()).collect();
            let message = format!("setting {} on {}", names.join(", "), self.name(node.member));
            (!directives.is_empty())
                .then(|| Step::new("Configuring", message, Action::Configure { member: node.member, directives }))
        };
        self.cluster.nodes.iter().filter_map(configure).collect()
    }
}
