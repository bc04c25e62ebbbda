//! Rules that make the nodes one cluster. Forming a new cluster is repairing a blank one.

use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};

use super::Planner;
use crate::balance::quotas;
use crate::observe::{Member, Role};
use crate::platform::{MemberId, Process};
use crate::step::{Action, Failover, Method, Step, Transfer};
use crate::topology::{GOSSIP_PATIENCE, Node, is_written_off};

impl Planner<'_> {
    /// Promotes the best replica of a primary that is proven gone. Silence is no proof: behind a partition the
    /// primary may still take writes.
    pub(super) fn promote_heirs(self) -> Vec<Step> {
        let cluster = self.cluster;
        let promote = |shard| {
            let heirs = cluster.nodes_of(shard).filter(|&node| cluster.is_heir(node) && !node.is_stopping());
            let is_whole = |node: &Node| !node.state.durability.may_lack_writes;
            let heir = heirs.max_by_key(|node| (is_whole(node), node.state.replication_offset, node.state.keys))?;
            // The primaries that are gone may have agreed on a smaller in-sync set, which nobody else has heard of.
            if !is_whole(&heir) || (self.goal.is_durable && !cluster.has_majority()) {
                let message = format!("promoting {}: spec.recovery accepts what it may lack", self.name(heir.member));
                let action = Action::Failover { member: heir.member, kind: Failover::Takeover };
                return self.accepts_loss().then(|| Step::new("FailingOver", message, action));
            }
            let lost = heir.state.view.peer(heir.primary()?)?;
            let place = lost.name.as_ref().and_then(|name| MemberId::parse(name, &self.goal.name));
            let is_bystander =
                |member: &Member| member.host.process == Process::Pending && place.is_some_and(|it| it != member.id);
            let replaced = |member: &Member| member.node.is_ok() || is_written_off(member) || is_bystander(member);
            let ended = |member: &Member| replaced(member) || member.host.process == Process::Ended;
            // With a majority the nodes elect by themselves, and are only spared the wait for one that cannot return.
            // Nobody votes for the replica of a primary without slots.
            let electable = cluster.has_majority() && !cluster.missing.get(heir.primary()?)?.is_empty();
            let (kind, why) = match electable {
                true if cluster.members_of(shard).all(replaced) => (Failover::Force, "its primary is gone for good"),
                false if cluster.members_of(shard).all(ended) => {
                    (Failover::Takeover, "its primary has ended, and no majority can elect it")
                }
                _ => return None,
            };
            let message = format!("promoting {}: {why}", self.name(heir.member));
            Some(Step::new("FailingOver", message, Action::Failover { member: heir.member, kind }))
        };
        // One at a time: two at once would pick the same epoch, and the first may bring back the majority.
        cluster.shards().into_iter().find_map(promote).into_iter().collect()
    }

    /// A slot without an owner goes to the node that has its keys, else to the one that others still send its clients
    /// to, else to a shard that is short of slots.
    pub(super) fn assign_unowned_slots(self) -> Vec<Step> {
        let cluster = self.cluster;
        let mut unowned = cluster.unowned();
        // A silent member may be the owner.
        if unowned.is_empty() || !cluster.all_answer() || cluster.awaits_records() || self.unaccepted_loss().is_some() {
            return Vec::new();
        }
        // The two ends of a failover can be read a moment apart, and both say that they are replicas.
        if self.goal.formed && !self.has_lingered() {
            return Vec::new();
        }
        let Some(quotas) = quotas(self.goal, cluster) else { return Vec::new() };

        let mut grants = BTreeMap::<MemberId, SlotSet>::new();
        let keys = cluster.primaries().map(|node| (node, &node.state.keys_in));
        let reputations = cluster.leaders().flat_map(|node| {
            cluster.nodes.iter().filter_map(move |viewer| Some((node, &viewer.opinion_of(node)?.slots)))
        });
        for (node, slots) in keys.chain(reputations) {
            let granted = grants.entry(node.member).or_default();
            *granted = granted.union(&slots.intersection(&unowned));
            unowned = unowned.difference(slots);
        }
        let mut rest = unowned.iter();
        for (leader, quota) in quotas {
            let granted = grants.entry(leader.member).or_default();
            granted.extend(rest.by_ref().take(quota.saturating_sub(leader.slots().len() + granted.len())));
        }

        let assign = |(member, slots): (MemberId, SlotSet)| {
            let node = cluster.node(member).filter(|_| !slots.is_empty())?;
            let view = &node.state.view;
            let blank = view.others.is_empty() && view.handshakes.is_empty() && view.myself.epoch == 0;
            let epoch = blank.then_some(u64::from(member.shard) + 1);
            let message = format!("giving {} slots that have no owner to {}", slots.len(), self.name(member));
            Some(Step::new("AssigningSlots", message, Action::Assign { member, slots, epoch }))
        };
        grants.into_iter().filter_map(assign).collect()
    }

    /// No member is a seed: each is told of every peer that it lacks, or has an old address for.
    pub(super) fn introduce_strangers(self) -> Vec<Step> {
        // The owners of a new cluster take their epochs first, which a node allows only while it is alone.
        if self.cluster.claimed.is_empty() && self.cluster.missing.is_empty() {
            return Vec::new();
        }
        let nodes = || self.cluster.nodes.iter().copied().filter(|node| !node.is_stopping());
        let knows = |node: Node, peer: Node| {
            node.state.view.handshakes.contains(&peer.address)
                || node.opinion_of(peer).is_some_and(|known| known.address == Some(peer.address))
        };
        let introduce = |node: Node| {
            let strangers = nodes().filter(|&peer| peer != node && !knows(node, peer));
            let peers: Vec<_> = strangers.map(|peer| (peer.address, peer.myself().bus_port)).collect();
            let message = format!("introducing {} to the members that it cannot find", self.name(node.member));
            (!peers.is_empty()).then(|| Step::new("Joining", message, Action::Meet { member: node.member, peers }))
        };
        nodes().filter_map(introduce).collect()
    }

    /// A sync overwrites the replica, so only members whose data is empty or held elsewhere are attached.
    pub(super) fn attach_replicas(self) -> Vec<Step> {
        let cluster = self.cluster;
        let attach = |&node: &Node| {
            let shard = node.member.shard;
            if node.is_stopping() || cluster.is_heir(node) {
                return None;
            }
            let Some(leader) = cluster.leader(shard) else {
                let only_replicas = cluster.slots_are_in_order()
                    && cluster.all_answer()
                    && !cluster.nodes_of(shard).any(Node::is_primary);
                return (only_replicas && node.member.index == 0)
                    .then(|| self.replace(node.member, node.host, "its shard has only replicas of other shards"));
            };
            let empty = node.slots().is_empty() && node.state.keys == 0 && node.state.view.open_slots().is_empty();
            let knows_leader = node.opinion_of(leader).is_some_and(|peer| peer.role == Role::Primary);
            // In the middle of a failover its primary may be newer than the leader that was observed a moment before.
            let follows_sibling = cluster.nodes_of(shard).any(|sibling| node.follows(sibling));
            let free = if node.is_primary() { empty } else { !follows_sibling || self.has_been_steady() };
            (node != leader && !node.follows(leader) && knows_leader && free).then(|| {
                let message = format!("making {} a replica of {}", self.name(node.member), self.name(leader.member));
                let action = Action::Replicate { member: node.member, primary: leader.id().clone() };
                Step::new("AttachingReplica", message, action)
            })
        };
        cluster.nodes.iter().filter_map(attach).collect()
    }

    /// A half-moved slot goes on to wherever its other keys are, since clients may have written there.
    pub(super) fn finish_open_moves(self) -> Vec<Step> {
        let cluster = self.cluster;
        if cluster.awaits_records() {
            return Vec::new();
        }
        // A silent primary, or the replica that is about to succeed it, may hold some of the keys.
        let in_doubt = |id| cluster.missing.contains_key(id) && !self.every_shard_is_led();
        let mut moves = BTreeMap::<(MemberId, MemberId), SlotSet>::new();
        let mut marks = BTreeMap::<MemberId, SlotSet>::new();
        for slot in cluster.open.iter() {
            let mut owners = cluster.primaries().filter(|node| node.slots().contains(slot));
            let (Some(owner), None) = (owners.next(), owners.next()) else { continue };
            if owner.state.view.migrating.get(&slot).is_some_and(in_doubt) {
                continue;
            }
            if let Some(target) = self.destination(slot, owner) {
                moves.entry((owner.member, target.member)).or_default().insert(slot);
                continue;
            }
            let marked =
                |node: &Node| node.state.view.importing.contains(slot) || node.state.view.migrating.contains_key(&slot);
            for node in cluster.primaries().filter(marked) {
                marks.entry(node.member).or_default().insert(slot);
            }
        }

        if cluster.seen.resting {
            moves.retain(|(_, to), _| cluster.seen.full_shard != Some(to.shard));
        }
        let finish = moves.into_iter().take(1).map(|((from, to), slots)| {
            let message = format!("finishing an interrupted move from {} to {}", self.name(from), self.name(to));
            let transfers = vec![Transfer { from, to, method: Method::Keys { stride: slots.len() }, slots }];
            Step::new("FinishingMove", message, Action::Move { transfers, rest: Duration::ZERO })
        });
        let close = marks.into_iter().map(|(member, slots)| {
            let message = format!("clearing what is left of an interrupted move on {}", self.name(member));
            Step::new("FinishingMove", message, Action::Close { member, slots })
        });
        finish.chain(close).collect()
    }

    fn destination(&self, slot: Slot, owner: Node) -> Option<Node<'_>> {
        let others = || self.cluster.primaries().filter(|&node| node != owner);
        let named = owner.state.view.migrating.get(&slot);
        others()
            .find(|node| node.state.keys_in.contains(slot))
            .or_else(|| others().find(|node| node.state.view.importing.contains(slot) && named == Some(node.id())))
            .or_else(|| others().find(|node| node.state.view.importing.contains(slot)))
    }

    fn every_shard_is_led(self) -> bool {
        self.cluster.leaders().count() == self.cluster.shards().len()
    }

    /// Gossip cannot correct a view that gives a slot to a node with a higher epoch than its true owner's.
    pub(super) fn settle_split_views(self) -> Vec<Step> {
        let cluster = self.cluster;
        let undisputed = cluster.owners().map(|node| node.slots().len()).sum::<usize>() == cluster.claimed.len();
        if !cluster.all_answer() || !undisputed || !self.has_been_steady() {
            return Vec::new();
        }
        let outranked = |owner: &Node| {
            let mut peers = cluster.nodes.iter().flat_map(|viewer| viewer.state.view.peers());
            peers.any(|peer| {
                peer.id != *owner.id()
                    && peer.epoch >= owner.myself().epoch
                    && !peer.slots.intersection(owner.slots()).is_empty()
            })
        };
        let bump = cluster.owners().find(outranked).map(|owner| {
            let message =
                format!("asserting the slots of {}, which some nodes give to another", self.name(owner.member));
            Step::new("SettlingViews", message, Action::BumpEpoch { member: owner.member })
        });
        bump.into_iter().collect()
    }

    /// Once every member answers, a node that is still missing is no member's. All forget it in one pass, or gossip
    /// would bring it back.
    pub(super) fn forget_ghosts(self) -> Vec<Step> {
        // A primary that may lack writes takes the forgetting of those that had them for leave to go on without.
        let may_lack_writes = self.cluster.primaries().any(|node| node.state.durability.may_lack_writes)
            || (self.cluster.awaits_records() && !self.cluster.has_majority());
        if !self.cluster.all_answer() || may_lack_writes {
            return Vec::new();
        }
        let ghosts = self.cluster.missing.iter().filter(|(_, slots)| slots.is_empty());
        ghosts.filter_map(|(ghost, _)| self.forget(ghost, "no member has that identity any more")).collect()
    }

    /// Nothing, while a replica follows `ghost`: it would refuse.
    pub(super) fn forget(self, ghost: &crate::NodeId, why: &str) -> Option<Step> {
        let nodes = &self.cluster.nodes;
        let members = nodes.iter().filter(|node| node.state.view.peer(ghost).is_some()).map(|node| node.member);
        let action = Action::Forget { ghost: ghost.clone(), members: members.collect() };
        let followed = nodes.iter().any(|node| node.primary() == Some(ghost));
        (!followed).then(|| Step::new("Forgetting", format!("forgetting node {}: {why}", ghost.short()), action))
    }

    pub(super) fn has_been_steady(self) -> bool {
        self.cluster.seen.steady_for >= GOSSIP_PATIENCE
    }
}
