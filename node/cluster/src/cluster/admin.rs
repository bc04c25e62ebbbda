//! The changes that `CLUSTER` subcommands ask for. Each is checked whole before any of it is made.

use std::net::IpAddr;
use std::sync::Arc;

use slotwise_resp::words::printable;
use slotwise_resp::{Slot, SlotSet};
use tracing::{info, warn};

use super::Cluster;
use super::handover::Step;
use super::membership::BAN;
use super::ownership::Arrival;
use crate::wire::Condition;
use crate::{Epoch, Move, Node, NodeId, Ports, Role, ShardId, Timestamp};

/// Displays as Redis's text for the error, which tools match on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AdminError {
    #[error("Unknown node {0}")]
    UnknownNode(String),
    #[error("I don't know about node {0}")]
    UnknownPeer(String),
    #[error("Slot {0} is already busy")]
    SlotBusy(Slot),
    #[error("Slot {0} is already unassigned")]
    SlotUnassigned(Slot),
    #[error("Please use ADDSLOTS only with masters.")]
    SlotsForReplica,
    #[error("Please use SETSLOT only with masters.")]
    SetSlotOnReplica,
    #[error("I'm not the owner of hash slot {0}")]
    NotOwner(Slot),
    #[error("I'm already the owner of hash slot {0}")]
    AlreadyOwner(Slot),
    #[error("Target node is not a master")]
    TargetIsReplica,
    #[error("A slot can't be moved between a node and itself")]
    MoveToSelf,
    #[error("Can't assign hashslot {0} to a different node while I still hold keys for this hash slot.")]
    SlotHasKeys(Slot),
    #[error("I tried hard but I can't forget myself...")]
    ForgetMyself,
    #[error("Can't forget my master!")]
    ForgetPrimary,
    #[error("Can't replicate myself")]
    ReplicateMyself,
    #[error("I can only replicate a master, not a replica.")]
    ReplicateReplica,
    #[error("To set a master the node must be empty and without assigned slots.")]
    NotEmpty,
    #[error("You should send CLUSTER FAILOVER to a replica")]
    FailoverOnPrimary,
    #[error("I'm a replica but my master is unknown to me")]
    PrimaryUnknown,
    #[error("Master is down or failed, please use CLUSTER FAILOVER FORCE")]
    PrimaryDown,
    #[error("This node is shutting down, and declines promotion")]
    Leaving,
    #[error("This replica is not in its shard's in-sync set, and may lack acknowledged writes")]
    NotInSync,
    #[error("This node does not lead its shard yet, and can't change its slots")]
    NoTenure,
    #[error("Slot {0} can't move on: shard {1} has yet to let go of it")]
    NotReleased(Slot, ShardId),
    #[error("The user can assign a config epoch only when the node does not know any other node.")]
    EpochAfterMeeting,
    #[error("Node config epoch is already non-zero")]
    EpochAlreadySet,
    #[error("CLUSTER RESET can't be called with master nodes containing keys")]
    ResetWithKeys,
}

/// `CLUSTER SETSLOT`. Nodes are named as the client wrote them.
#[derive(Clone, Copy, Debug)]
pub enum SlotChange<'a> {
    Migrating(&'a [u8]),
    Importing(&'a [u8]),
    Stable,
    Node(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FailoverMode {
    /// With the primary's help, losing nothing.
    Coordinated,
    /// Without the primary, by a majority's votes.
    Force,
    /// Without anyone's agreement.
    Takeover,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ResetMode {
    Soft,
    /// Also takes a new id, and starts the epochs again.
    Hard,
}

impl Cluster {
    /// The node that a client names.
    pub fn lookup(&self, name: &[u8]) -> Result<&Node, AdminError> {
        NodeId::parse(name).and_then(|id| self.node(id)).ok_or_else(|| AdminError::UnknownNode(printable(name)))
    }

    fn administer<T>(&mut self, now: Timestamp, change: impl FnOnce(&mut Cluster) -> T) -> T {
        self.advance(now);
        let outcome = change(self);
        self.settle();
        outcome
    }

    pub fn meet(&mut self, ip: IpAddr, port: u16, bus_port: u16, now: Timestamp) {
        let ports = Ports::from_wire([port, 0, bus_port], self.settings.tls);
        self.administer(now, |cluster| cluster.start_handshake(ip.to_canonical(), ports, true));
    }

    pub fn add_slots(&mut self, slots: &SlotSet, now: Timestamp) -> Result<(), AdminError> {
        if let Some(busy) = slots.iter().find(|&slot| self.slots.owner(slot).is_some()) {
            return Err(AdminError::SlotBusy(busy));
        }
        if !self.me().is_primary() {
            return Err(AdminError::SlotsForReplica);
        }
        if self.awaits_its_slots() {
            return Err(AdminError::NoTenure);
        }
        self.administer(now, |cluster| cluster.reassign(slots, Some(cluster.myself)));
        self.claim_changed();
        Ok(())
    }

    pub fn remove_slots(&mut self, slots: &SlotSet, now: Timestamp) -> Result<(), AdminError> {
        if let Some(free) = slots.iter().find(|&slot| self.slots.owner(slot).is_none()) {
            return Err(AdminError::SlotUnassigned(free));
        }
        self.administer(now, |cluster| cluster.reassign(slots, None));
        Ok(())
    }

    /// Gives slots to a node, and closes their moves.
    pub(super) fn reassign(&mut self, slots: &SlotSet, owner: Option<NodeId>) {
        for slot in slots.iter() {
            self.set_move(slot, None);
            self.arrivals.remove(&slot);
        }
        self.assign(slots, owner);
        self.announce_soon();
    }

    /// `has_keys` tells whether this node holds keys of the slot.
    pub fn set_slot(
        &mut self,
        slot: Slot,
        change: SlotChange,
        has_keys: bool,
        now: Timestamp,
    ) -> Result<(), AdminError> {
        let owner = self.slots.owner(slot);
        if !self.me().is_primary() {
            // A node that gave away its last slot may hear of that by gossip, and turn replica, before it is told.
            let is_settled = matches!(change, SlotChange::Node(name) if owner.is_some_and(|id| id.as_bytes() == name));
            return if is_settled { Ok(()) } else { Err(AdminError::SetSlotOnReplica) };
        }
        if self.awaits_its_slots() {
            return Err(AdminError::NoTenure);
        }
        let is_mine = owner == Some(self.myself);
        let peer = |name| match self.lookup(name) {
            Err(_) => Err(AdminError::UnknownPeer(printable(name))),
            Ok(node) if !node.is_primary() => Err(AdminError::TargetIsReplica),
            Ok(node) if node.id == self.myself => Err(AdminError::MoveToSelf),
            Ok(node) => Ok(node.id),
        };
        let open = match change {
            SlotChange::Migrating(_) if !is_mine => return Err(AdminError::NotOwner(slot)),
            SlotChange::Importing(_) if is_mine => return Err(AdminError::AlreadyOwner(slot)),
            SlotChange::Migrating(name) => {
                let open = Move::MigratingTo(peer(name)?);
                // The target of an open move may have taken the slot already.
                if self.moves.get(&slot) != Some(&open) {
                    self.check_released(slot)?;
                }
                Some(open)
            }
            SlotChange::Importing(name) => Some(Move::ImportingFrom(peer(name)?)),
            SlotChange::Stable => None,
            SlotChange::Node(name) => {
                let &Node { id, role, shard, .. } = self.lookup(name)?;
                if role != Role::Primary {
                    return Err(AdminError::TargetIsReplica);
                }
                if is_mine && id != self.myself && has_keys {
                    return Err(AdminError::SlotHasKeys(slot));
                }
                if is_mine && id != self.myself && self.rival_for(slot) != Some(shard) {
                    self.check_released(slot)?;
                }
                self.administer(now, |cluster| cluster.hand_slot_to(slot, id, has_keys));
                return Ok(());
            }
        };
        self.administer(now, |cluster| {
            if open.is_some() {
                cluster.arrivals.remove(&slot);
            }
            cluster.set_move(slot, open);
        });
        Ok(())
    }

    pub(super) fn hand_slot_to(&mut self, slot: Slot, owner: NodeId, has_keys: bool) {
        let was_mine = self.slots.owner(slot) == Some(self.myself);
        match self.moves.get(&slot).copied() {
            Some(Move::ImportingFrom(source)) if owner == self.myself => {
                self.set_move(slot, None);
                if let Some(source) = self.nodes.get(&source).map(|node| node.shard) {
                    self.arrivals.insert(slot, Arrival { source, guarded_until: self.now + self.settings.timeouts(2) });
                }
                // Nobody votes on a slot's move. The source has agreed, so a new epoch is enough to convince the rest.
                self.outrank_all();
            }
            Some(Move::MigratingTo(_)) if !has_keys => self.set_move(slot, None),
            _ => {}
        }
        self.assign(&SlotSet::from_iter([slot]), Some(owner));
        if was_mine || owner == self.myself {
            self.announce_soon();
        }
        if was_mine && owner != self.myself {
            self.arrivals.remove(&slot);
            if !self.slots.has_slots(self.myself) && self.settings.allow_replica_migration {
                self.follow(owner);
            }
        }
    }

    /// Accounts for keys that the files held in slots which nodes.conf does not give to this primary. Such a slot
    /// becomes ours if it is nobody's, and otherwise an open import, which tools notice and repair.
    pub fn account_for_keys(&mut self, slots_with_keys: &SlotSet, now: Timestamp) {
        if !self.me().is_primary() {
            return;
        }
        let foreign = slots_with_keys.difference(self.slots.slots_of(self.myself));
        let stray: SlotSet = foreign.iter().filter(|slot| !self.moves.contains_key(slot)).collect();
        if stray.is_empty() {
            return;
        }
        warn!("The loaded data has keys in slots that this node does not own: {stray}");
        self.administer(now, |cluster| {
            for slot in stray.iter() {
                cluster.set_move(slot, cluster.slots.owner(slot).map(Move::ImportingFrom));
            }
            let unowned = stray.iter().filter(|&slot| cluster.slots.owner(slot).is_none()).collect();
            cluster.reassign(&unowned, Some(cluster.myself));
        });
    }

    /// Whether the epoch had to change to be the greatest.
    pub fn bump_epoch(&mut self, now: Timestamp) -> bool {
        self.administer(now, Cluster::outrank_all)
    }

    pub fn set_config_epoch(&mut self, epoch: Epoch) -> Result<(), AdminError> {
        if self.nodes.len() > 1 {
            return Err(AdminError::EpochAfterMeeting);
        }
        if self.me().config_epoch != Epoch(0) {
            return Err(AdminError::EpochAlreadySet);
        }
        self.me_mut().config_epoch = epoch;
        self.current_epoch = self.current_epoch.max(epoch);
        self.outbox.claim_changed();
        Ok(())
    }

    pub fn forget(&mut self, name: &[u8], now: Timestamp) -> Result<(), AdminError> {
        let id = match NodeId::parse(name) {
            Some(id) if id == self.myself => return Err(AdminError::ForgetMyself),
            Some(id) if Some(id) == self.me().primary() => return Err(AdminError::ForgetPrimary),
            Some(id) if self.nodes.contains_key(&id) => id,
            // The ban spreads by gossip, and may get here before the command does.
            Some(id) if self.banned.contains_key(&id) => return Ok(()),
            _ => return Err(AdminError::UnknownNode(printable(name))),
        };
        self.administer(now, |cluster| cluster.ban(id, BAN));
        Ok(())
    }

    pub fn replicate(&mut self, name: &[u8], has_keys: bool, now: Timestamp) -> Result<(), AdminError> {
        let &Node { id, role, .. } = self.lookup(name)?;
        if id == self.myself {
            return Err(AdminError::ReplicateMyself);
        }
        if role != Role::Primary {
            return Err(AdminError::ReplicateReplica);
        }
        if self.me().is_primary() && (has_keys || self.slots.has_slots(self.myself)) {
            return Err(AdminError::NotEmpty);
        }
        self.administer(now, |cluster| cluster.follow(id));
        self.claim_changed();
        Ok(())
    }

    pub fn failover(&mut self, mode: FailoverMode, now: Timestamp) -> Result<(), AdminError> {
        if self.me().is_primary() {
            let is_done = mode != FailoverMode::Coordinated && self.has_just_replaced_lost_primary(now);
            return if is_done { Ok(()) } else { Err(AdminError::FailoverOnPrimary) };
        }
        let primary = self.my_primary().ok_or(AdminError::PrimaryUnknown)?;
        if mode == FailoverMode::Coordinated && (primary.has_failed() || self.link_to(primary.id).is_none()) {
            return Err(AdminError::PrimaryDown);
        }
        if self.departure.is_some() {
            return Err(AdminError::Leaving);
        }
        if mode != FailoverMode::Takeover && self.is_entitled() == Some(false) {
            return Err(AdminError::NotInSync);
        }
        info!("Starting a manual failover: {mode:?}");
        self.administer(now, |cluster| match mode {
            FailoverMode::Coordinated => cluster.start_taking_over(Step::AwaitingPause),
            FailoverMode::Force => cluster.start_taking_over(Step::Ready),
            FailoverMode::Takeover => {
                cluster.current_epoch = cluster.current_epoch.next();
                cluster.promote(cluster.current_epoch);
            }
        });
        Ok(())
    }

    /// A script that stops a primary and then forces its replica in counts on Redis's node timeout between the two.
    /// It must not fail because the replica was quicker.
    fn has_just_replaced_lost_primary(&self, now: Timestamp) -> bool {
        let is_lost = |node: &Node| !node.is_healthy() || node.says(Condition::LEAVING);
        self.predecessor
            .is_some_and(|(id, at)| now.since(at) <= self.settings.node_timeout && self.node(id).is_some_and(is_lost))
    }

    /// Leaves the cluster, as an empty primary.
    pub fn reset(&mut self, mode: ResetMode, has_keys: bool, now: Timestamp) -> Result<(), AdminError> {
        if self.me().is_primary() && has_keys {
            return Err(AdminError::ResetWithKeys);
        }
        self.administer(now, |cluster| {
            let old = cluster.me().clone();
            let id = if mode == ResetMode::Hard { NodeId::from_random(cluster.entropy.draw()) } else { old.id };
            let mut me = Node::new(id, old.ip, old.ports);
            // A new shard, or the old one would take this node for its primary's successor.
            me.shard = ShardId::from_random(cluster.entropy.draw());
            if mode == ResetMode::Hard {
                (cluster.current_epoch, cluster.last_vote_epoch) = (Epoch(0), Epoch(0));
            } else {
                me.config_epoch = old.config_epoch;
            }
            cluster.kill_links(None, None);
            (cluster.myself, cluster.nodes) = (id, [(id, me)].into_iter().collect());
            (cluster.troubled, cluster.claims) = Default::default();
            (cluster.slots, cluster.moves, cluster.disowned) = (Arc::default(), Arc::default(), SlotSet::new());
            (cluster.candidacy, cluster.handover, cluster.recovery) = (None, None, None);
            cluster.arrivals.clear();
            cluster.banned.clear();
            (cluster.register, cluster.tenure, cluster.defence) = Default::default();
            cluster.describe_myself();
            cluster.claim_changed();
            info!("The cluster state was reset: this node is {id}");
        });
        Ok(())
    }
}
