//! Slots of which no copy is left, or under `durability replicated` only an older one. They come back, empty or with
//! that copy, only on the user's word.

use std::time::Duration;

use slotwise_resp::SlotSet;

use super::Planner;
use crate::observe::NodeId;
use crate::step::Step;
use crate::topology::{GOSSIP_PATIENCE, Node, is_written_off};

/// A member that was to be replaced anyway may just be restarting. Calling its slots lost would invite a needless loss.
const TIME_TO_RETURN: Duration = Duration::from_secs(60);

pub(crate) struct Loss<'a> {
    /// Names this loss and no other, so that consent left in a manifest cannot authorise the next one.
    pub incident: String,
    pub slots: SlotSet,
    owners: Vec<&'a NodeId>,
}

impl<'a> Planner<'a> {
    pub fn unaccepted_loss(self) -> Option<Loss<'a>> {
        self.loss().filter(|loss| self.goal.accepted_loss.as_ref() != Some(&loss.incident))
    }

    pub(super) fn accepts_loss(self) -> bool {
        self.loss().is_some() && self.unaccepted_loss().is_none()
    }

    fn loss(self) -> Option<Loss<'a>> {
        let cluster = self.cluster;
        if cluster.seen.members.is_empty() || !cluster.all_accounted_for() {
            return None;
        }
        let may_return = cluster.seen.members.iter().any(|member| member.node.is_err() && !member.host.stranded);
        if may_return && cluster.seen.steady_for < TIME_TO_RETURN {
            return None;
        }
        let is_heir = |node: Node| cluster.is_heir(node) && !node.state.durability.may_lack_writes;
        let has_heir = |id| cluster.nodes.iter().any(|&node| is_heir(node) && node.primary() == Some(id));
        let lost = || cluster.missing.iter().filter(|&(&id, slots)| !slots.is_empty() && !has_heir(id));
        let mut owners: Vec<&NodeId> = lost().map(|(&id, _)| id).collect();
        let mut slots = lost().fold(SlotSet::new(), |all, (_, slots)| all.union(slots));
        if self.goal.is_durable && !cluster.missing.is_empty() {
            // Named after all that are gone, the loss keeps its name while their heirs are promoted one by one.
            (slots, owners) = (slots.union(&self.slots_in_doubt()), cluster.missing.keys().copied().collect());
        }
        if !slots.is_empty() {
            return Some(Loss { incident: incident(owners.iter().copied()), slots, owners });
        }
        // When every member was lost at once, no view is left to remember the owners.
        let blank = cluster.unowned() == SlotSet::full() && cluster.nodes.iter().all(|node| node.state.keys == 0);
        // Under sentinels no view remembers an owner. A copy may hold no key, and a pod may lose its data more than once.
        let watched = || cluster.nodes.iter().filter(|_| cluster.seen.sentinels.is_some());
        (self.goal.formed && blank && !watched().any(|node| node.has_copy())).then(|| {
            let incarnations = cluster.seen.members.iter().map(|member| &member.host.incarnation);
            Loss {
                incident: incident(incarnations.chain(watched().map(|node| &node.state.run_id))),
                slots: SlotSet::full(),
                owners,
            }
        })
    }

    /// Under `durability replicated`, those of which only nodes that are gone could say who has the latest writes.
    fn slots_in_doubt(self) -> SlotSet {
        let cluster = self.cluster;
        let has_waited = |node: &Node| cluster.seen.unsound_for.get(&node.member) >= Some(&GOSSIP_PATIENCE);
        let is_stuck = |node: &Node| node.state.durability.is_waiting && has_waited(node);
        let has_majority = cluster.has_majority_without(is_stuck);
        let has_no_member =
            |node: &Node| cluster.nodes_of(node.member.shard).all(|it| it.state.durability.may_lack_writes);
        let stuck = cluster.owners().filter(is_stuck).filter(|node| !has_majority || has_no_member(node));
        let orphaned = cluster.missing.values().filter(|_| !has_majority);
        stuck.fold(orphaned.fold(SlotSet::new(), |all, slots| all.union(slots)), |all, node| all.union(node.slots()))
    }

    /// Forgetting the lost owners leaves their slots unowned, and the ordinary rule hands them out.
    pub(super) fn accept_loss(self) -> Vec<Step> {
        const WHY: &str = "spec.recovery accepts the loss of its data";
        let Some(loss) = self.loss().filter(|_| self.unaccepted_loss().is_none()) else { return Vec::new() };
        if self.goal.is_durable && self.cluster.nodes.iter().any(|&node| self.cluster.is_heir(node)) {
            return Vec::new();
        }
        if self.cluster.all_answer() {
            return loss.owners.into_iter().filter_map(|owner| self.forget(owner, WHY)).collect();
        }
        let dead = self.cluster.seen.members.iter().filter(|member| is_written_off(member));
        dead.map(|member| self.replace(member.id, &member.host, WHY)).collect()
    }
}

/// FNV-1a, because the name must stay the same from one release of the operator to the next.
fn incident(parts: impl Iterator<Item = impl ToString>) -> String {
    let bytes = parts.flat_map(|part| part.to_string().into_bytes());
    let hash = bytes.fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    format!("loss-{hash:08x}")
}
