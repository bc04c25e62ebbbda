//! Slots of which no copy is left. They come back, empty, only on the user's word.

use std::time::Duration;

use slotwise_resp::SlotSet;

use super::Planner;
use crate::observe::NodeId;
use crate::step::Step;
use crate::topology::is_written_off;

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

    fn loss(self) -> Option<Loss<'a>> {
        let cluster = self.cluster;
        if cluster.seen.members.is_empty() || !cluster.all_accounted_for() {
            return None;
        }
        let may_return = cluster.seen.members.iter().any(|member| member.node.is_err() && !member.host.stranded);
        if may_return && cluster.seen.steady_for < TIME_TO_RETURN {
            return None;
        }
        let has_heir = |id| cluster.nodes.iter().any(|&node| cluster.is_heir(node) && node.primary() == Some(id));
        let lost = || cluster.missing.iter().filter(|&(&id, slots)| !slots.is_empty() && !has_heir(id));
        let owners: Vec<&NodeId> = lost().map(|(&id, _)| id).collect();
        if !owners.is_empty() {
            let slots = lost().fold(SlotSet::new(), |all, (_, slots)| all.union(slots));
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

    /// Forgetting the lost owners leaves their slots unowned, and the ordinary rule hands them out.
    pub(super) fn accept_loss(self) -> Vec<Step> {
        const WHY: &str = "spec.recovery accepts the loss of its data";
        let Some(loss) = self.loss().filter(|_| self.unaccepted_loss().is_none()) else { return Vec::new() };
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
