//! What the nodes' separate views add up to: who leads each shard, who owns each slot, and who is missing.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};

use crate::observe::{Link, Member, NodeId, NodeState, Observed, Peer, Role};
use crate::placement::{Seat, better_switch};
use crate::platform::{Host, MemberId, Process, Request};

/// How long gossip gets to settle a difference of opinion by itself.
pub(crate) const GOSSIP_PATIENCE: Duration = Duration::from_secs(10);

/// A member whose node answers.
#[derive(Clone, Copy)]
pub(crate) struct Node<'a> {
    pub member: MemberId,
    pub address: SocketAddr,
    pub host: &'a Host,
    pub state: &'a NodeState,
}

impl<'a> Node<'a> {
    fn of(member: &'a Member) -> Option<Node<'a>> {
        let (address, state) = (member.host.address?, member.node.as_ref().ok()?);
        Some(Node { member: member.id, address, host: &member.host, state })
    }

    pub fn myself(self) -> &'a Peer {
        &self.state.view.myself
    }

    pub fn id(self) -> &'a NodeId {
        &self.myself().id
    }

    /// The slots that it claims itself.
    pub fn slots(self) -> &'a SlotSet {
        &self.myself().slots
    }

    pub fn is_primary(self) -> bool {
        self.myself().role == Role::Primary
    }

    pub fn primary(self) -> Option<&'a NodeId> {
        if let Role::Replica(primary) = &self.myself().role { primary.as_ref() } else { None }
    }

    pub fn follows(self, other: Node) -> bool {
        self.primary() == Some(other.id())
    }

    /// A replica that could take over from `primary` now, and lose nothing.
    pub fn is_in_sync_with(self, primary: Node) -> bool {
        let is_left_out = self.state.durability.may_lack_writes || primary.state.durability.is_alone;
        self.follows(primary) && self.state.link == Link::Up && !self.is_stopping() && !is_left_out
    }

    pub fn is_stopping(self) -> bool {
        self.host.process == Process::Stopping
    }

    /// A replica that has completed a sync, in this process or in one that left it the data.
    pub fn has_copy(self) -> bool {
        !self.is_primary() && (matches!(self.state.link, Link::Up | Link::Lost) || self.state.keys > 0)
    }

    /// A primary with slots, or with keys that may be the only copies.
    pub fn is_original(self) -> bool {
        !self.slots().is_empty() || self.is_primary() && self.state.keys > 0
    }

    pub fn opinion_of(self, other: Node) -> Option<&'a Peer> {
        self.state.view.peer(other.id())
    }
}

impl PartialEq for Node<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.member == other.member
    }
}

pub(crate) struct Topology<'a> {
    pub seen: &'a Observed,
    pub nodes: Vec<Node<'a>>,
    /// The slots that answering primaries claim.
    pub claimed: SlotSet,
    /// The slots that answering primaries are sending or receiving.
    pub open: SlotSet,
    /// Nodes that some view lists but that do not answer, with the slots that nobody has taken over from them.
    pub missing: BTreeMap<&'a NodeId, SlotSet>,
    /// The first node that misjudges another, and that other.
    pub disagreement: Option<(Node<'a>, Node<'a>)>,
    leaders: BTreeMap<u32, Node<'a>>,
}

impl<'a> Topology<'a> {
    pub fn new(seen: &'a Observed) -> Topology<'a> {
        let nodes: Vec<Node> = seen.members.iter().filter_map(Node::of).collect();
        let primaries = || nodes.iter().filter(|node| node.is_primary());
        let claimed = primaries().fold(SlotSet::new(), |all, node| all.union(node.slots()));
        let open = primaries().fold(SlotSet::new(), |all, node| all.union(&node.state.view.open_slots()));

        let answering: BTreeSet<&NodeId> = nodes.iter().map(|node| node.id()).collect();
        let mut missing = BTreeMap::<&NodeId, SlotSet>::new();
        for peer in nodes.iter().flat_map(|node| node.state.view.others.values()) {
            if !answering.contains(&peer.id) {
                let slots = missing.entry(&peer.id).or_default();
                *slots = slots.union(&peer.slots.difference(&claimed));
            }
        }

        let mut pairs = nodes.iter().flat_map(|&viewer| nodes.iter().map(move |&subject| (viewer, subject)));
        let disagreement = pairs.find(|&(viewer, subject)| !sees_truly(viewer, subject));
        let mut topology = Topology { seen, nodes, claimed, open, missing, disagreement, leaders: BTreeMap::new() };
        for shard in topology.shards() {
            if let Some(leader) = topology.find_leader(shard) {
                topology.leaders.insert(shard, leader);
            }
        }
        topology.spread_new_leaders();
        topology
    }

    pub fn shards(&self) -> BTreeSet<u32> {
        self.seen.members.iter().map(|member| member.id.shard).collect()
    }

    pub fn members_of(&self, shard: u32) -> impl Iterator<Item = &'a Member> + use<'a> {
        self.seen.members.iter().filter(move |member| member.id.shard == shard)
    }

    pub fn nodes_of(&self, shard: u32) -> impl Iterator<Item = Node<'a>> + use<'a> {
        self.members_of(shard).filter_map(Node::of)
    }

    pub fn node(&self, member: MemberId) -> Option<Node<'a>> {
        self.nodes.iter().copied().find(|node| node.member == member)
    }

    pub fn primaries(&self) -> impl Iterator<Item = Node<'a>> {
        self.nodes.iter().copied().filter(|node| node.is_primary())
    }

    /// The primaries that have slots, and so a vote.
    pub fn owners(&self) -> impl Iterator<Item = Node<'a>> {
        self.primaries().filter(|node| !node.slots().is_empty())
    }

    /// The primary that the rest of `shard` should follow. There is none while that is in doubt.
    pub fn leader(&self, shard: u32) -> Option<Node<'a>> {
        self.leaders.get(&shard).copied()
    }

    pub fn leaders(&self) -> impl Iterator<Item = Node<'a>> {
        self.leaders.values().copied()
    }

    pub fn replicas_in_sync(&self, leader: Node<'a>) -> impl Iterator<Item = Node<'a>> + use<'a> {
        self.nodes_of(leader.member.shard).filter(move |node| node.is_in_sync_with(leader))
    }

    /// It leads its shard, or is in sync with the node that does.
    pub fn is_sound(&self, member: &Member) -> bool {
        let (Some(node), Some(leader)) = (Node::of(member), self.leader(member.id.shard)) else { return false };
        !node.is_stopping() && !node.state.durability.is_waiting && (node == leader || node.is_in_sync_with(leader))
    }

    /// The platform is to keep it running.
    pub fn is_provided(&self, member: MemberId) -> bool {
        self.seen.sizes.get(&member.shard).is_some_and(|&size| member.index < size)
    }

    pub fn all_answer(&self) -> bool {
        self.nodes.len() == self.seen.members.len()
    }

    /// No silent member can come back, so every missing node is gone for good.
    pub fn all_accounted_for(&self) -> bool {
        self.seen.members.iter().all(|member| member.node.is_ok() || is_written_off(member))
    }

    /// Slots that no node claims, and that no view gives to a missing node.
    pub fn unowned(&self) -> SlotSet {
        self.missing.values().fold(SlotSet::full().difference(&self.claimed), |rest, slots| rest.difference(slots))
    }

    /// Some primary's slots and open moves are only what it has heard, and will be replaced by its shard's record.
    pub fn awaits_records(&self) -> bool {
        self.primaries().any(|node| node.state.durability.is_waiting)
    }

    /// Every slot has one answering owner, all agree on it, and none is in mid-move.
    pub fn slots_are_in_order(&self) -> bool {
        let is_moving = !self.open.is_empty() || self.primaries().any(|node| node.state.in_atomic_move);
        self.claimed.len() == Slot::COUNT && !is_moving && self.disagreement.is_none() && !self.awaits_records()
    }

    /// Roles may change. Replicas know their primary's open moves, so a move that waits for memory need not hold up
    /// the roll that brings it.
    pub fn slots_are_at_rest(&self) -> bool {
        self.claimed.len() == Slot::COUNT
            && (self.open.is_empty() || self.seen.full_shard.is_some())
            && self.disagreement.is_none()
    }

    /// A replica with a copy of slots whose primary is missing, or of the first keys that were moved to it.
    pub fn is_heir(&self, node: Node) -> bool {
        let Some((primary, slots)) = node.primary().and_then(|id| self.missing.get_key_value(id)) else { return false };
        let is_target = || self.primaries().any(|source| source.state.view.migrating.values().any(|to| to == *primary));
        node.has_copy() && (!slots.is_empty() || node.state.keys > 0 && is_target())
    }

    fn find_leader(&self, shard: u32) -> Option<Node<'a>> {
        let primaries = || self.nodes_of(shard).filter(|node| node.is_primary());
        let owners = primaries().filter(|node| !node.slots().is_empty());
        if let Some(owner) = owners.max_by_key(|node| (node.slots().len(), node.myself().epoch)) {
            return Some(owner);
        }
        // An empty primary must not lead while another member may hold the shard's data: it would be copied over it.
        if self.members_of(shard).any(|member| member.node.is_err() && self.may_hold_data(member))
            || self.nodes_of(shard).any(|node| self.is_heir(node))
        {
            return None;
        }
        let followed = primaries().find(|&primary| self.nodes_of(shard).any(|node| node.follows(primary)));
        // Choosing before all have started would put the primaries wherever pods start first.
        let complete = self.members_of(shard).all(|member| member.node.is_ok());
        followed.or_else(|| primaries().next().filter(|_| complete))
    }

    /// Until a shard has slots or replicas, any of its members can lead it at no cost.
    fn spread_new_leaders(&mut self) {
        let seat = |holder: Node<'a>| {
            let shard = || self.nodes_of(holder.member.shard);
            let is_new = shard().all(|node| node.is_primary() && node.slots().is_empty());
            Seat { holder, candidates: shard().filter(|_| is_new).collect() }
        };
        let mut seats: Vec<Seat> = self.leaders().map(seat).collect();
        while let Some((index, leader)) = better_switch(&seats) {
            seats[index].holder = leader;
            self.leaders.insert(leader.member.shard, leader);
        }
    }

    /// The primaries that answer could elect a replica.
    pub fn has_majority(&self) -> bool {
        self.has_majority_without(|node| node.state.durability.is_waiting)
    }

    pub fn has_majority_without(&self, is_out: impl Fn(&Node) -> bool) -> bool {
        let out = self.owners().filter(is_out).count();
        self.owners().count() - out > self.missing.values().filter(|slots| !slots.is_empty()).count() + out
    }

    fn may_hold_data(&self, silent: &Member) -> bool {
        (self.claimed.len() < Slot::COUNT || !self.open.is_empty()) && !is_written_off(silent)
    }
}

/// A silent member that cannot return, or that the user has given up on.
pub(crate) fn is_written_off(member: &Member) -> bool {
    member.node.is_err() && wants_replacing(&member.host)
}

pub(crate) fn wants_replacing(host: &Host) -> bool {
    host.stranded || host.request == Some(Request::Replace)
}

fn sees_truly(viewer: Node, subject: Node) -> bool {
    let truth = subject.myself();
    viewer.opinion_of(subject).is_some_and(|peer| !peer.failing && peer.role == truth.role && peer.slots == truth.slots)
}
