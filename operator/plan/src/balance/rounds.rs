//! When to measure, and when to start a round of moves that evens out memory or load.

use std::sync::Arc;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};

use super::evening::{Arrivals, HotSlot, Scales};
use super::usage::{Meter, Usage};
use super::{flows_to, overflow};
use crate::error::Error;
use crate::goal::{Evening, Goal, Measure};
use crate::observe::Observed;
use crate::platform::Platform;
use crate::topology::{Node, Topology};

const QUICKEST_READINGS: Duration = Duration::from_secs(2);
const SLOWEST_READINGS: Duration = Duration::from_secs(30);
/// A round that has stood still for this long was chosen from figures that no longer hold.
const STALE: Duration = Duration::from_secs(30);
/// A shard that is this full does not wait for the cool-down, if another is below the second mark.
const URGENT_PERCENT: [u64; 2] = [80, 70];
/// A wider one could call such a shard even.
const URGENT_TOLERANCE_PERCENT: u32 = 10;
/// Another shard helps one that is above the first mark, if it would be below the second with its biggest slot alone.
const CROWDED_PERCENT: [u64; 2] = [85, 75];

/// What is known of the balance, while the goal evens out memory or load.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Balance {
    pub usage: Option<Arc<Usage>>,
    /// The running round. It is chosen once, so that it does not chase figures that change under it.
    pub arrivals: Arrivals,
    /// How far the shard that is farthest from its share is from it.
    pub imbalance_percent: Option<u32>,
    pub hot_slots: Vec<HotSlot>,
    /// A shard is nearly full, and no move among the present ones helps it.
    pub is_crowded: bool,
    /// Why the last reading failed.
    pub trouble: Option<Error>,
}

/// Losing it ends a round early at worst, and the next one takes up what is left.
#[derive(Default)]
pub(crate) struct Rounds {
    balance: Balance,
    meter: Meter,
    read_at: Option<Duration>,
    /// The measure and the weights of the last choice.
    chosen_for: Option<(Measure, Vec<u32>)>,
    ended_at: Option<Duration>,
}

impl Rounds {
    pub async fn follow(&mut self, platform: &impl Platform, goal: &Goal, seen: &Observed) -> Balance {
        let Some(evening) = goal.evening else {
            *self = Rounds::default();
            return Balance::default();
        };
        let cluster = &Topology::new(seen);
        if self.wants_reading(goal, evening, cluster, platform.now()) {
            match self.meter.read(platform, seen, evening.cooldown).await.cloned() {
                Ok(usage) => self.choose(goal, evening, cluster, usage, platform.now()),
                Err(error) => (self.balance.trouble, self.read_at) = (Some(error), Some(platform.now())),
            }
        }
        self.balance()
    }

    pub fn balance(&self) -> Balance {
        self.balance.clone()
    }

    /// Ends a round that is over, or whose goal has changed, and says whether it is time to measure.
    pub fn wants_reading(&mut self, goal: &Goal, evening: Evening, cluster: &Topology, now: Duration) -> bool {
        let is_new_goal = self.chosen_for != Some((evening.measure, goal.all_weights()));
        if is_new_goal {
            (self.balance.arrivals, self.balance.is_crowded, self.ended_at) = (Arrivals::new(), false, None);
        }
        let has_leaders = (0..goal.shards).all(|shard| cluster.leader(shard).is_some());
        if !has_leaders || cluster.claimed.len() < Slot::COUNT {
            return false;
        }
        let has_arrived = |(&shard, slots): (_, &SlotSet)| {
            cluster.leader(shard).is_some_and(|to| slots.difference(to.slots()).is_empty())
        };
        if !self.balance.arrivals.is_empty() && self.balance.arrivals.iter().all(has_arrived) {
            (self.balance.arrivals, self.ended_at) = (Arrivals::new(), Some(now));
            self.judge(goal, evening, cluster);
        }
        let period = match self.balance.trouble {
            _ if is_urgent(evening, cluster) => QUICKEST_READINGS * 2,
            Some(_) => QUICKEST_READINGS,
            None => (evening.cooldown / 4).clamp(QUICKEST_READINGS, SLOWEST_READINGS),
        };
        let is_due = self.read_at.is_none_or(|at| now >= at + period) || is_new_goal && self.balance.trouble.is_none();
        let is_advancing = !self.balance.arrivals.is_empty() && cluster.seen.steady_for < period;
        is_due && !is_advancing && cluster.slots_are_in_order()
    }

    pub fn choose(&mut self, goal: &Goal, evening: Evening, cluster: &Topology, usage: Usage, now: Duration) {
        let (usage, balance) = (Arc::new(usage), &mut self.balance);
        (balance.usage, balance.trouble) = (Some(Arc::clone(&usage)), None);
        (self.read_at, self.chosen_for) = (Some(now), Some((evening.measure, goal.all_weights())));

        let flows = flows_to(&balance.arrivals, cluster, &usage);
        if cluster.seen.steady_for >= STALE || overflow(&flows).is_some() {
            balance.arrivals.clear();
        }
        let is_known = evening.measure == Measure::Memory || usage.span >= evening.cooldown;
        let has_cooled = self.ended_at.is_none_or(|at| now >= at + evening.cooldown);
        let is_urgent = is_urgent(evening, cluster);
        let may_start = is_known && has_cooled || is_urgent || is_reshaping(goal, cluster);
        let widest = if is_urgent { URGENT_TOLERANCE_PERCENT } else { u32::MAX };
        let strict = Evening { tolerance_percent: evening.tolerance_percent.min(widest), ..evening };
        let is_choosing = balance.arrivals.is_empty() && may_start;
        let scales = is_choosing.then(|| Scales::new(goal, strict, cluster, &usage)).flatten();
        if let Some(scales) = &scales {
            balance.arrivals = scales.clone().round();
        }
        let at_best = scales.filter(|_| balance.arrivals.is_empty());
        balance.is_crowded = at_best.is_some() && cluster.owners().any(|node| is_crowded(goal, node, &usage));
        self.judge(goal, evening, cluster);
        for slot in at_best.iter().flat_map(Scales::awkward_slots) {
            if !self.balance.hot_slots.contains(&slot) {
                self.balance.hot_slots.push(slot);
            }
        }
    }

    fn judge(&mut self, goal: &Goal, evening: Evening, cluster: &Topology) {
        let balance = &mut self.balance;
        if let Some(scales) = balance.usage.as_deref().and_then(|usage| Scales::new(goal, evening, cluster, usage)) {
            (balance.imbalance_percent, balance.hot_slots) = (scales.imbalance_percent(), scales.hot_slots());
        }
    }
}

/// A shard is waiting for its first slots, or to be rid of its last.
fn is_reshaping(goal: &Goal, cluster: &Topology) -> bool {
    cluster.leaders().any(|leader| leader.slots().is_empty() == (goal.weight(leader.member.shard) > 0))
}

fn is_crowded(goal: &Goal, node: Node, usage: &Usage) -> bool {
    let Some(limit_bytes) = goal.max_memory_bytes.filter(|&bytes| bytes > 0) else { return false };
    let [high, low] = CROWDED_PERCENT.map(|percent| limit_bytes / 100 * percent);
    let biggest = node.slots().iter().map(|slot| usage[slot].bytes).max().unwrap_or(0);
    let others = usage.total(node.slots()).bytes - biggest;
    node.state.used_bytes > high && node.state.used_bytes.saturating_sub(others) < low
}

fn is_urgent(evening: Evening, cluster: &Topology) -> bool {
    let fill = |node: Node| node.state.used_bytes.saturating_mul(100).checked_div(node.state.max_memory_bytes);
    let fills = || cluster.owners().filter_map(fill);
    let [high, low] = URGENT_PERCENT;
    evening.measure == Measure::Memory && fills().any(|fill| fill >= high) && fills().any(|fill| fill < low)
}
