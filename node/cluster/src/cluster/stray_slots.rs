//! A primary can die just as it is given a slot, before its disk or its replica knows. Others then count the slot to
//! its shard, and nobody claims it. They tell the shard's primary with an UPDATE, and it takes the slot.

use slotwise_resp::SlotSet;
use tracing::warn;

use super::Cluster;
use crate::wire::{Body, Header};
use crate::{LinkId, Move, Node, NodeId};

impl Cluster {
    /// A failed primary that still has slots, although `successor` has taken over its shard.
    fn superseded_by(&self, successor: &Node) -> Option<&Node> {
        let is_superseded = |node: &&Node| {
            node.shard == successor.shard && node.config_epoch < successor.config_epoch && node.has_failed()
        };
        self.troubled_voters().find(is_superseded).filter(|_| successor.is_primary())
    }

    pub(super) fn point_out_stray_slots(&mut self, link: LinkId, header: &Header) {
        let sender = &self.nodes[&header.sender];
        let (owner, slots) = match self.superseded_by(sender) {
            Some(old) => (old, self.slots.slots_of(old.id).clone()),
            None => (sender, self.slots.slots_of(sender.id).intersection(&self.disowned)),
        };
        if sender.is_slotwise && !slots.is_empty() {
            let update = Body::Update { owner: owner.id, epoch: owner.config_epoch, slots: Box::new(slots) };
            self.send_on([link], self.message(update));
        }
    }

    /// A peer counts `slots` to `owner`. That settles only those which nobody claims, as far as we know.
    pub(super) fn receive_stray_slots(&mut self, owner: NodeId, slots: &SlotSet) {
        let is_ours = self.me().is_primary() && self.node(owner).is_some_and(|node| node.shard == self.me().shard);
        if !is_ours || self.recovery.is_some() {
            return;
        }
        let is_unclaimed = |&slot: &_| self.disowned.contains(slot) || self.slots.owner(slot).is_none();
        let stray: SlotSet = slots.iter().filter(is_unclaimed).collect();
        if owner != self.myself {
            if self.nodes[&owner].is_primary() && self.nodes[&owner].has_failed() && !stray.is_empty() {
                self.assign(&stray, Some(owner));
            }
            return;
        }
        // Without an open import, the peer has just not heard that we gave the slot up.
        for slot in stray.iter() {
            if matches!(self.moves.get(&slot), Some(Move::ImportingFrom(_))) {
                self.hand_slot_to(slot, owner, true);
            }
        }
    }

    pub(super) fn inherit_stray_slots(&mut self) {
        let Some(old) = self.superseded_by(self.me()) else { return };
        // One that came back and served them, or that has replicas left, holds data for them which we lack.
        let promoted = self.predecessor.map(|(_, at)| at);
        let has_returned = old.health.heard.is_some() && old.health.heard > promoted;
        let is_decided_elsewhere = self.recovery.is_some() || self.record().is_some();
        if has_returned || self.replicas_of(old.id).any(Node::is_healthy) || is_decided_elsewhere {
            return;
        }
        let slots = self.slots.slots_of(old.id).clone();
        warn!("Taking the slots {slots}, which node {old} was given just before it failed");
        self.reassign(&slots, Some(self.myself));
    }

    /// A primary has turned replica, and we still count slots to it. They stay with its shard until someone claims them.
    pub(super) fn bequeath_slots(&mut self, old: NodeId, successor: NodeId) {
        if successor != self.myself && self.nodes[&successor].is_primary() && self.slots.has_slots(old) {
            let slots = self.slots.slots_of(old).clone();
            self.assign(&slots, Some(successor));
            self.disowned = self.disowned.union(&slots);
        }
    }
}
