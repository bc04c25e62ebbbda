//! The rules of Sentinel mode. The sentinels do the failover; these start the first primary, and keep the sentinels.

use super::Planner;
use crate::observe::{Link, NodeId, SENTINEL_COUNT, SENTINEL_QUORUM, Sentinel, Sentinels};
use crate::platform::{Change, MemberId, Process};
use crate::step::{Action, Step};
use crate::topology::{Node, wants_replacing};

impl Planner<'_> {
    pub(super) fn repair_under(self, sentinels: &Sentinels) -> Vec<Step> {
        [self.accept_loss(), Vec::from_iter(self.start_primary(sentinels)), self.attach_strangers(sentinels)].concat()
    }

    /// Sentinels never promote a node that has no copy, so the first primary, and the first after a loss, is ours.
    fn start_primary(self, sentinels: &Sentinels) -> Option<Step> {
        let cluster = self.cluster;
        let is_blank = cluster.all_answer() && cluster.nodes.iter().all(|node| !node.is_primary() && !node.has_copy());
        let named = sentinels.primary().filter(|_| is_blank && self.unaccepted_loss().is_none())?;
        let member = cluster.nodes.iter().find(|node| node.id() == named)?.member;
        let action = Action::Assign { member, slots: cluster.unowned(), epoch: None };
        Some(Step::new("StartingPrimary", format!("making {} the primary", self.name(member)), action))
    }

    /// Sentinels find a node only as a replica of the primary. Once they know it, its role is theirs to decide.
    fn attach_strangers(self, sentinels: &Sentinels) -> Vec<Step> {
        let Some(leader) = self.cluster.leader(0).filter(|leader| sentinels.primary() == Some(leader.id())) else {
            return Vec::new();
        };
        let is_known = |node: Node| sentinels.opinions().any(|opinion| opinion.replicas.contains(node.id()));
        let is_astray =
            |node: &Node| *node != leader && !node.follows(leader) && !node.is_stopping() && !is_known(*node);
        let attach = |node: Node| {
            let message = format!("making {} a replica of {}", self.name(node.member), self.name(leader.member));
            Step::new(
                "AttachingReplica",
                message,
                Action::Replicate { member: node.member, primary: leader.id().clone() },
            )
        };
        let may_be_overwritten = |node: &Node| node.state.link == Link::Never || self.has_been_steady();
        self.cluster.nodes_of(0).filter(is_astray).filter(may_be_overwritten).map(attach).collect()
    }

    /// A sentinel holds nothing that the others can't tell it, so one that is lost is simply replaced.
    pub(super) fn keep_sentinels(self, sentinels: &Sentinels) -> Vec<Step> {
        let (shard, size) = (MemberId::SENTINELS, SENTINEL_COUNT);
        let resize = match sentinels.size {
            fewer if fewer < size => Some(Change::Grow { shard, size }),
            more if more > size => Some(Change::Shrink { shard, size }),
            _ => None,
        };
        let resize =
            resize.map(|it| Step::new("AddingMembers", format!("running {size} sentinels"), Action::Platform(it)));
        let revive = |Sentinel { id, host, opinion }: &Sentinel| {
            if opinion.is_err() && wants_replacing(host) {
                return Some(self.replace(*id, host, "it is lost"));
            }
            let is_stuck = host.outdated && matches!(host.process, Process::Pending | Process::Ended);
            is_stuck.then(|| self.restart(*id, host, "it is not running, and the spec has changed"))
        };
        resize.into_iter().chain(sentinels.members.iter().filter_map(revive)).collect()
    }

    /// A majority of the sentinels would see a change to the nodes, and tell their clients.
    pub(super) fn is_watched(self, sentinels: &Sentinels) -> bool {
        sentinels.members.iter().filter(|it| self.knows_all(it)).count() >= SENTINEL_QUORUM as usize
    }

    /// It names the primary, and has found every replica that is in sync.
    fn knows_all(self, sentinel: &Sentinel) -> bool {
        let (Ok(opinion), Some(leader)) = (&sentinel.opinion, self.cluster.leader(0)) else { return false };
        opinion.primary == *leader.id()
            && !opinion.is_alarmed
            && self.cluster.replicas_in_sync(leader).all(|replica| opinion.replicas.contains(replica.id()))
    }

    /// It could do its part in a failover now.
    fn can_vote(self, sentinel: &Sentinel) -> bool {
        let has_peers = sentinel.opinion.as_ref().is_ok_and(|opinion| opinion.peers + 1 >= SENTINEL_COUNT as usize);
        self.knows_all(sentinel) && has_peers && sentinel.host.process == Process::Running
    }

    pub fn is_sound_sentinel(self, sentinel: &Sentinel) -> bool {
        self.can_vote(sentinel) && !sentinel.host.withheld
    }

    /// A replica that it remembers, and that is no member any more.
    pub fn ghost_of(self, sentinel: &Sentinel) -> Option<&NodeId> {
        let members = || self.cluster.seen.members.iter().filter_map(|member| self.goal.host_name(member.id));
        sentinel.opinion.as_ref().ok()?.replicas.iter().find(|&replica| members().all(|member| member != *replica))
    }

    /// One at a time and only while all can vote, as each leaves the other two with no vote to spare.
    pub(super) fn change_sentinel(self, sentinels: &Sentinels) -> Option<Step> {
        let can_vote = sentinels.members.iter().filter(|it| self.can_vote(it)).count() >= SENTINEL_COUNT as usize;
        if !can_vote || !self.is_whole() || !self.has_lingered() {
            return None;
        }
        // One that is not ready holds up the others, but not the restart that may mend it.
        let all_are_ready = sentinels.members.iter().all(|it| !it.host.withheld);
        sentinels.members.iter().filter(|it| all_are_ready || it.host.withheld).find_map(
            |sentinel @ Sentinel { id, host, .. }| {
                if wants_replacing(host) {
                    return Some(self.replace(*id, host, "on request"));
                }
                if host.outdated {
                    return Some(self.restart(*id, host, "the spec has changed"));
                }
                let ghost = self.ghost_of(sentinel)?;
                let message = format!("having {} forget {ghost}, which is no member any more", self.name(*id));
                Some(Step::new("Forgetting", message, Action::Forget { ghost: ghost.clone(), members: vec![*id] }))
            },
        )
    }
}
