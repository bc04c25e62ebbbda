//! The rule that moves slots towards the goal, a bounded batch at a time.

use std::time::Duration;

use slotwise_resp::SlotSet;

use super::Planner;
use crate::balance::{Flow, flows, overflow};
use crate::step::{Action, Step, Transfer};
use crate::topology::Node;

const MAX_SLOTS_A_PASS: usize = 2048;

/// Slots are opened together to save round trips. While one is open its clients are redirected twice, and their
/// multi-key commands may have to retry, so the number is bounded by the keys that must move before it closes.
const MAX_OPEN_SLOTS: usize = 128;
const MAX_OPEN_KEYS: u64 = 8192;

/// Some clients (redis-py) fail on an ASK that names a node they do not know, and get to know a node only by a MOVED.
/// So a new shard starts with a few slots, and doubles them after each rest until every busy client has met it.
const FIRST_SLOTS: usize = 4;
const WELL_KNOWN_SLOTS: usize = 128;
const INTRODUCTION_REST: Duration = Duration::from_secs(1);

impl Planner<'_> {
    pub(super) fn move_slots(self) -> Option<Step> {
        let cluster = self.cluster;
        if self.goal.migration_paused || cluster.seen.resting || !cluster.slots_are_in_order() {
            return None;
        }
        let flows = flows(self.goal, cluster)?;
        if overflow(&flows).is_some() || !flows.iter().all(|flow| self.can_give(flow.from) && self.can_take(flow.to)) {
            return None;
        }

        let has_clients = cluster.owners().any(|node| node.state.clients > 0);
        let newcomer = flows.iter().filter(|flow| has_clients && flow.to.slots().len() < WELL_KNOWN_SLOTS);
        let mut introductions: Vec<&Flow> = newcomer.collect();
        introductions.sort_by_key(|flow| flow.to.member);
        introductions.dedup_by_key(|flow| flow.to.member);

        let mut batch = Batch::new(self.goal.max_bytes_per_second);
        for flow in &introductions {
            batch.add(flow, flow.to.slots().len().max(FIRST_SLOTS), 1);
        }
        let message = if introductions.is_empty() {
            let flow = flows.first()?;
            let keys_per_slot = (flow.from.state.keys / flow.from.slots().len() as u64).max(1);
            batch.add(flow, MAX_SLOTS_A_PASS, ((MAX_OPEN_KEYS / keys_per_slot) as usize).clamp(1, MAX_OPEN_SLOTS));
            format!("moving slots from shard {} to shard {}", flow.from.member.shard, flow.to.member.shard)
        } else {
            "giving new shards their first slots slowly, so that clients get to know them".to_owned()
        };
        let rest = batch.cost().max(if introductions.is_empty() { Duration::ZERO } else { INTRODUCTION_REST });
        Some(Step::new("MovingSlots", message, Action::Move { transfers: batch.transfers, rest }))
    }

    /// Two primaries with one epoch settle it by raising one. If that hit a giver in mid-move, its old claim would
    /// outrank the taker's new one, and the taker would drop the keys.
    fn can_give(self, giver: Node) -> bool {
        let shares_epoch = |other: Node| other != giver && other.myself().epoch == giver.myself().epoch;
        !giver.is_stopping() && !self.cluster.primaries().any(shares_epoch)
    }

    /// Keys wait for the replicas that are about to protect them, but not for one that is down.
    fn can_take(self, taker: Node) -> bool {
        let mut shard = self.cluster.nodes_of(taker.member.shard);
        !taker.is_stopping() && shard.all(|node| node == taker || node.is_in_sync_with(taker))
    }

    /// The goal calls for slots to move, and nothing that a roll could change stands in the way.
    pub(super) fn has_slots_to_move(self) -> bool {
        let pending = |flows: Vec<Flow>| !flows.is_empty() && overflow(&flows).is_none();
        !self.goal.migration_paused && flows(self.goal, self.cluster).is_none_or(pending)
    }
}

/// The transfers of one pass, within about a second's worth of the rate limit.
struct Batch {
    transfers: Vec<Transfer>,
    taken: SlotSet,
    bytes: u64,
    bytes_per_second: Option<u64>,
}

impl Batch {
    fn new(bytes_per_second: Option<u64>) -> Batch {
        Batch { transfers: Vec::new(), taken: SlotSet::new(), bytes: 0, bytes_per_second }
    }

    fn add(&mut self, flow: &Flow, most: usize, stride: usize) {
        let affordable = self.bytes_per_second.map_or(u64::MAX, |rate| rate / flow.bytes_per_slot().max(1));
        let count = flow.slots.min(most).min(usize::try_from(affordable).unwrap_or(usize::MAX).max(1));
        let slots: SlotSet = flow.from.slots().difference(&self.taken).iter().take(count).collect();
        self.taken = self.taken.union(&slots);
        self.bytes += flow.bytes_per_slot() * count as u64;
        self.transfers.push(Transfer { from: flow.from.member, to: flow.to.member, slots, stride });
    }

    fn cost(&self) -> Duration {
        let millis = self.bytes_per_second.and_then(|rate| self.bytes.saturating_mul(1000).checked_div(rate));
        Duration::from_millis(millis.unwrap_or(0))
    }
}
