//! Roles and slots: weighing claims by their epochs, and following whoever has replaced us.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};
use tracing::{info, warn};

use super::Cluster;
use crate::time::millis;
use crate::wire::{Body, Header};
use crate::{Epoch, LinkId, Move, Node, NodeId, Role, ShardId, Timestamp};

/// How long a message from before a slot's handover may still be on its way, once a later one has come.
const STRAGGLER_TIME: Duration = millis(1000);

/// A slot that this node has just finished importing.
///
/// Until its source hears of that it goes on claiming the slot, and its epoch may pass ours meanwhile, by a failover
/// or an import of its own. Giving in would delete the only copy of the slot's keys.
pub(super) struct Arrival {
    pub source: ShardId,
    pub guarded_until: Timestamp,
}

impl Cluster {
    /// `is_settled`: the message says [`Condition::SETTLED`](crate::wire::Condition::SETTLED).
    pub(super) fn absorb_role(&mut self, link: LinkId, header: &Header, shard: Option<ShardId>, is_settled: bool) {
        match header.primary {
            None => self.absorb_primary(header, shard, is_settled),
            Some(primary) => self.absorb_replica(header, primary, shard),
        }
        self.correct(link, header);
        self.point_out_stray_slots(link, header);
    }

    fn absorb_primary(&mut self, header: &Header, shard: Option<ShardId>, is_settled: bool) {
        let sender = header.sender;
        if let Some(shard) = shard {
            self.set_shard(sender, shard);
        }
        self.apply_claim(sender, header.config_epoch, &header.slots, is_settled);
        self.disowned = self.disowned.union(&self.slots.slots_of(sender).difference(&header.slots));
        let (shard, soon) = (self.nodes[&sender].shard, self.now + STRAGGLER_TIME);
        for (&slot, arrival) in &mut self.arrivals {
            if arrival.source == shard && !header.slots.contains(slot) {
                arrival.guarded_until = arrival.guarded_until.min(soon);
            }
        }
        self.resolve_collision(sender);
    }

    fn absorb_replica(&mut self, header: &Header, primary: NodeId, shard: Option<ShardId>) {
        let sender = header.sender;
        let node = &self.nodes[&sender];
        let within_shard = self.node(primary).is_some_and(|primary| primary.shard == node.shard);
        if node.is_primary() && within_shard {
            if header.config_epoch < node.config_epoch && self.slots.has_slots(sender) {
                // Sent before its promotion, which we have already heard of.
                return;
            }
            // It may tell us of its successor before the successor does. Its slots must not go unserved meanwhile.
            self.receive_update(primary, header.config_epoch, &header.slots);
            self.bequeath_slots(sender, primary);
        }
        if self.nodes[&sender].role != Role::Replica(Some(primary)) {
            self.release_slots_of(sender);
            self.attach(sender, primary);
            if primary == self.myself {
                self.announce_to([sender]);
            }
        }
        if let Some(shard) = self.node(primary).map(|primary| primary.shard).or(shard) {
            self.set_shard(sender, shard);
        }
        // Replicas do not chain.
        if self.me().primary() == Some(sender) && primary != self.myself && self.node(primary).is_some() {
            self.follow(primary);
        }
    }

    /// Tells the sender who has the slots that it, or its primary, claims with an old epoch.
    pub(super) fn correct(&mut self, link: LinkId, header: &Header) {
        if let Some(owner) = self.newer_owner(header).filter(|&owner| owner != header.sender) {
            let slots = Box::new(self.slots.slots_of(owner).difference(&self.disowned));
            let update = Body::Update { owner, epoch: self.nodes[&owner].config_epoch, slots };
            self.send_on([link], self.message(update));
        }
    }

    /// A node that holds one of the header's slots under a greater epoch.
    pub(super) fn newer_owner(&self, header: &Header) -> Option<NodeId> {
        let claimant = header.primary.unwrap_or(header.sender);
        let disputed = header.slots.difference(self.slots.slots_of(claimant)).difference(&self.disowned);
        let is_newer = |owner: &NodeId| self.nodes[owner].config_epoch > header.config_epoch;
        let rival = disputed.iter().filter_map(|slot| self.slots.owner(slot)).find(is_newer);
        rival.or(Some(claimant).filter(|id| header.primary.is_some() && self.slots.has_slots(*id) && is_newer(id)))
    }

    pub(super) fn receive_update(&mut self, owner: NodeId, epoch: Epoch, slots: &SlotSet) {
        let Some(node) = self.node(owner).filter(|_| owner != self.myself) else { return };
        // A leader may have heard this claim before, and have kept slots that others now count to its claimant.
        let is_contested = self.has_tenure() && node.shard != self.me().shard && epoch > self.me().config_epoch;
        if node.config_epoch < epoch {
            self.apply_claim(owner, epoch, slots, false);
        } else if is_contested {
            self.apply_deed(owner, epoch, false, &mut slots.clone());
        }
    }

    /// `claimant` is a primary that claims `claimed` in `epoch`.
    fn apply_claim(&mut self, claimant: NodeId, epoch: Epoch, claimed: &SlotSet, is_settled: bool) {
        let node = self.node_mut(claimant);
        if epoch < node.config_epoch && !node.is_primary() && !claimed.is_empty() {
            // Sent before it stepped down, which we have already heard of.
            return;
        }
        let former_primary = node.primary();
        if !node.is_primary() || epoch > node.config_epoch {
            node.wants_replicas |= !node.is_primary();
            (node.role, node.config_epoch) = (Role::Primary, epoch.max(node.config_epoch));
            self.current_epoch = self.current_epoch.max(epoch);
            self.changed();
        }
        self.disowned = self.disowned.difference(&claimed.intersection(self.slots.slots_of(claimant)));

        let (my_primary, shard) = (self.shard_primary().id, self.nodes[&claimant].shard);
        let mut won = self.slots_won(claimant, epoch, claimed);
        self.defend_arrivals(shard, &mut won);
        self.apply_deed(claimant, epoch, is_settled, &mut won);
        let took_ours = !won.intersection(self.slots.slots_of(my_primary)).is_empty();
        if !won.is_empty() {
            self.assign(&won, Some(claimant));
        }
        let succeeded_ours = shard == self.me().shard && epoch > self.nodes[&my_primary].config_epoch;
        let replaced = if took_ours {
            let may_migrate = self.settings.allow_replica_migration && !self.is_bound_to_shard();
            succeeded_ours || former_primary == Some(my_primary) || may_migrate
        } else {
            succeeded_ours && (former_primary == Some(my_primary) || self.slots.has_slots(claimant))
        };
        // The last slots may go to another shard after a successor has taken the others.
        let successor = took_ours.then(|| self.successor_of(my_primary)).flatten().or(replaced.then_some(claimant));
        if let Some(successor) = successor.filter(|&it| it != my_primary && !self.slots.has_slots(my_primary)) {
            warn!("Node {} has taken over from node {}", self.nodes[&successor], self.nodes[&my_primary]);
            self.follow(successor);
        }
        self.redirect_moves(claimant);
    }

    /// A peer that has slots in the same shard, under a greater epoch.
    fn successor_of(&self, primary: NodeId) -> Option<NodeId> {
        let old = &self.nodes[&primary];
        let is_later = |node: &&Node| node.shard == old.shard && node.config_epoch > old.config_epoch;
        let owners = self.peers().filter(is_later).filter(|node| self.slots.has_slots(node.id));
        owners.max_by_key(|node| node.config_epoch).map(|node| node.id)
    }

    fn slots_won(&self, claimant: NodeId, epoch: Epoch, claimed: &SlotSet) -> SlotSet {
        let wins = |&slot: &Slot| {
            self.disowned.contains(slot)
                || self.slots.owner(slot).is_none_or(|owner| self.nodes[&owner].config_epoch < epoch)
        };
        claimed.difference(self.slots.slots_of(claimant)).iter().filter(wins).collect()
    }

    fn defend_arrivals(&mut self, shard: ShardId, won: &mut SlotSet) {
        let is_guarded = |slot: &Slot| self.arrivals.get(slot).is_some_and(|arrival| arrival.source == shard);
        let guarded: SlotSet = won.intersection(self.slots.slots_of(self.myself)).iter().filter(is_guarded).collect();
        if !guarded.is_empty() {
            *won = won.difference(&guarded);
            self.take_new_epoch();
            info!("Keeping the imported slots {guarded} under epoch {}", self.current_epoch);
        }
    }

    /// A move is between shards: when the other end fails over, it goes on with the new primary.
    fn redirect_moves(&mut self, primary: NodeId) {
        let successor = &self.nodes[&primary];
        let is_replaced = |peer: NodeId| {
            self.nodes.get(&peer).is_some_and(|old| {
                old.shard == successor.shard && old.config_epoch < successor.config_epoch && !self.slots.has_slots(peer)
            })
        };
        let outdated: Vec<Slot> =
            self.moves.iter().filter(|(_, open)| is_replaced(open.peer())).map(|(&slot, _)| slot).collect();
        for slot in outdated {
            self.set_move(slot, Some(self.moves[&slot].with_peer(primary)));
        }
    }

    pub(super) fn set_move(&mut self, slot: Slot, open: Option<Move>) {
        if self.moves.get(&slot) == open.as_ref() {
            return;
        }
        match open {
            Some(open) => Arc::make_mut(&mut self.moves).insert(slot, open),
            None => Arc::make_mut(&mut self.moves).remove(&slot),
        };
        self.changed();
        if self.me().is_primary() {
            self.announce_to(self.shard_peers());
        }
    }

    pub(super) fn mirror_moves(&mut self, moves: Option<BTreeMap<Slot, Move>>) {
        if let Some(moves) = moves.filter(|moves| *moves != *self.moves) {
            self.moves = Arc::new(moves);
            self.changed();
        }
    }

    pub(super) fn assign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        if let Some(owner) = owner.filter(|&owner| !self.slots.has_slots(owner)) {
            // A new shard in a cluster that uses replicas should get one too.
            let uses_replicas = self.nodes.values().any(|node| !node.is_primary());
            self.node_mut(owner).wants_replicas |= uses_replicas;
        }
        Arc::make_mut(&mut self.slots).assign(slots.iter(), owner);
        self.disowned = self.disowned.difference(slots);
        self.changed();
    }

    pub(super) fn release_slots_of(&mut self, id: NodeId) {
        if self.slots.has_slots(id) {
            self.assign(&self.slots.slots_of(id).clone(), None);
        }
    }

    /// Two primaries with one epoch could both win a slot. The one with the smaller id moves on.
    fn resolve_collision(&mut self, other: NodeId) {
        let (me, other) = (self.me(), &self.nodes[&other]);
        // A restarted node may have lost its slots without knowing. A new epoch would take them back.
        let is_current = self.recovery.is_none() && !self.serving.is_rejoining();
        if me.is_primary()
            && other.is_primary()
            && me.config_epoch == other.config_epoch
            && me.id < other.id
            && is_current
        {
            self.take_new_epoch();
        }
    }

    /// Takes the next epoch without an election.
    pub(super) fn take_new_epoch(&mut self) {
        self.current_epoch = self.current_epoch.next();
        self.me_mut().config_epoch = self.current_epoch;
        self.outbox.claim_changed();
        self.announce_soon();
    }

    /// Makes this node's claims beat all others that it knows of. False if they already do.
    pub(super) fn outrank_all(&mut self) -> bool {
        let mine = self.me().config_epoch;
        let is_behind = mine == Epoch(0)
            || mine < self.current_epoch
            || self.peers().any(|n| n.is_primary() && n.config_epoch >= mine);
        if is_behind {
            self.take_new_epoch();
        }
        is_behind
    }

    /// Records that one node replicates another.
    pub(super) fn attach(&mut self, replica: NodeId, primary: NodeId) {
        let node = self.node_mut(replica);
        (node.role, node.backed, node.wants_replicas) = (Role::Replica(Some(primary)), None, false);
        if let Some(primary) = self.nodes.get_mut(&primary) {
            primary.wants_replicas = true;
            let shard = primary.shard;
            self.node_mut(replica).shard = shard;
        }
        self.changed();
    }

    /// Replicas go where their primary goes.
    fn set_shard(&mut self, id: NodeId, shard: ShardId) {
        if self.nodes[&id].shard != shard {
            for node in self.nodes.values_mut().filter(|node| node.id == id || node.primary() == Some(id)) {
                node.shard = shard;
            }
            self.changed();
        }
    }

    /// Makes this node, which has no slots, a replica of `primary`.
    pub(super) fn follow(&mut self, primary: NodeId) {
        info!("Now a replica of node {}", self.nodes[&primary]);
        if self.nodes[&primary].shard != self.me().shard {
            self.moves = Arc::default();
        }
        self.attach(self.myself, primary);
        self.arrivals.clear();
        (self.candidacy, self.handover, self.recovery) = (None, None, None);
        self.announce();
    }

    /// Makes this replica the primary of its shard, under an epoch that is its alone.
    pub(super) fn promote(&mut self, epoch: Epoch) {
        self.predecessor = Some((self.shard_primary().id, self.now));
        let mut inherited = self.slots.slots_of(self.shard_primary().id).clone();
        if self.entry().is_some_and(|entry| entry.record.as_ref().is_some_and(|record| record.deed.is_empty())) {
            // No record will correct this node, and what its primary has given away is another shard's for good.
            inherited = inherited.difference(&self.disowned);
        }
        self.become_uninformed();
        let me = self.me_mut();
        (me.role, me.config_epoch, me.wants_replicas) = (Role::Primary, epoch, true);
        self.assign(&inherited, Some(self.myself));
        (self.candidacy, self.handover) = (None, None);
        self.outbox.claim_changed();
        self.claims.note_promotion(self.outbox.version());
        self.announce();
    }
}
