//! Which node owns each slot, and which slots are on the move.

use slotwise_resp::{Slot, SlotSet};

use crate::NodeId;
use crate::id_map::IdMap;

/// A slot's open migration, as one end of it sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Move {
    MigratingTo(NodeId),
    ImportingFrom(NodeId),
}

impl Move {
    pub fn peer(self) -> NodeId {
        match self {
            Move::MigratingTo(peer) | Move::ImportingFrom(peer) => peer,
        }
    }

    pub(crate) fn with_peer(self, peer: NodeId) -> Move {
        match self {
            Move::MigratingTo(_) => Move::MigratingTo(peer),
            Move::ImportingFrom(_) => Move::ImportingFrom(peer),
        }
    }
}

const UNOWNED: u16 = u16::MAX;
static NO_SLOTS: SlotSet = SlotSet::new();

/// Answers both "who owns this slot?" and "which slots does this node own?" without a search through the slots.
#[derive(Clone, Debug)]
pub struct SlotMap {
    /// Indexes `shares`.
    owners: Vec<u16>,
    /// An empty share is free for the next new owner, so there are never more shares than slots.
    shares: Vec<Share>,
    /// The share of each node that has slots.
    share_by_owner: IdMap<u16>,
    assigned: usize,
}

#[derive(Clone, Debug)]
struct Share {
    owner: NodeId,
    count: usize,
    slots: Box<SlotSet>,
}

impl Default for SlotMap {
    fn default() -> SlotMap {
        SlotMap { owners: vec![UNOWNED; Slot::COUNT], shares: Vec::new(), share_by_owner: IdMap::new(), assigned: 0 }
    }
}

impl SlotMap {
    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.shares.get(usize::from(self.owners[slot.index()])).map(|share| share.owner)
    }

    pub fn slots_of(&self, node: NodeId) -> &SlotSet {
        self.share_of(node).map_or(&NO_SLOTS, |share| &share.slots)
    }

    pub fn count_of(&self, node: NodeId) -> usize {
        self.share_of(node).map_or(0, |share| share.count)
    }

    pub fn has_slots(&self, node: NodeId) -> bool {
        self.share_by_owner.contains_key(&node)
    }

    pub fn owner_count(&self) -> usize {
        self.share_by_owner.len()
    }

    /// How many slots have an owner.
    pub fn assigned(&self) -> usize {
        self.assigned
    }

    /// Every node that owns slots, with their number.
    pub fn owners(&self) -> impl Iterator<Item = (NodeId, usize)> {
        self.shares.iter().filter(|share| share.count > 0).map(|share| (share.owner, share.count))
    }

    fn share_of(&self, node: NodeId) -> Option<&Share> {
        self.share_by_owner.get(&node).map(|&index| &self.shares[usize::from(index)])
    }

    pub(crate) fn assign(&mut self, slots: impl IntoIterator<Item = Slot>, owner: Option<NodeId>) {
        let mut new_index = None;
        for slot in slots {
            if self.owner(slot) == owner {
                continue;
            }
            if let Some(old) = self.shares.get_mut(usize::from(self.owners[slot.index()])) {
                old.slots.remove(slot);
                (old.count, self.assigned) = (old.count - 1, self.assigned - 1);
                if old.count == 0 {
                    self.share_by_owner.remove(&old.owner);
                }
            }
            self.owners[slot.index()] = owner.map_or(UNOWNED, |owner| {
                let index = *new_index.get_or_insert_with(|| self.share_index(owner));
                self.shares[index].slots.insert(slot);
                self.shares[index].count += 1;
                self.assigned += 1;
                index as u16
            });
        }
    }

    fn share_index(&mut self, owner: NodeId) -> usize {
        if let Some(&index) = self.share_by_owner.get(&owner) {
            return index.into();
        }
        let index = self.shares.iter().position(|share| share.count == 0).unwrap_or_else(|| {
            self.shares.push(Share { owner, count: 0, slots: Box::default() });
            self.shares.len() - 1
        });
        self.share_by_owner.insert(owner, index as u16);
        self.shares[index].owner = owner;
        index
    }
}
