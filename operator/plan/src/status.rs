//! The judgement behind the status: is the cluster serving, is it sound, and what is it waiting for?

use slotwise_resp::SlotSet;

use crate::balance::{flows, overflow};
use crate::goal::Goal;
use crate::observe::{Link, Member};
use crate::planner::Planner;
use crate::platform::{MemberId, Process};
use crate::sentinel_status;
use crate::step::Step;
use crate::topology::{GOSSIP_PATIENCE, Topology};

const NO_MAJORITY: &str = "; too few primaries are left to elect a replica, so if a worker is gone for good, \
    delete its Node or taint it node.kubernetes.io/out-of-service, and if the primary's pod cannot start, \
    annotate it with slotwise.dev/replace=true";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Finding {
    /// One word, as conditions want it.
    pub reason: &'static str,
    pub message: String,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Assessment {
    /// Why some slot is not served.
    pub unavailable: Option<Finding>,
    /// What is broken, or stands in the way of the goal until the user acts.
    pub degraded: Option<Finding>,
    /// What is being done, or waited for, on the way to the goal.
    pub progressing: Option<Finding>,
    /// The name under which the user can accept a loss of data.
    pub incident: Option<String>,
    /// Every slot has one owner on whom all agree, and none is half moved.
    pub slots_in_order: bool,
    pub shards: Vec<ShardSummary>,
    pub progress: Progress,
}

impl Assessment {
    /// Why the goal is not reached with every replica in sync, the gravest cause first.
    pub fn unready(&self) -> Option<&Finding> {
        self.unavailable.as_ref().or(self.degraded.as_ref()).or(self.progressing.as_ref())
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ShardSummary {
    pub shard: u32,
    pub primary: Option<MemberId>,
    /// Those that are in sync.
    pub replicas: Vec<MemberId>,
    pub slots: SlotSet,
    pub keys: u64,
    pub data_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    pub slots_to_move: usize,
    pub members_to_restart: usize,
}

/// Judges what was observed, given the `steps` that were planned for it.
pub(crate) fn assess(goal: &Goal, cluster: &Topology, steps: &[Step]) -> Assessment {
    let seen = cluster.seen;
    let judge = Judge { planner: Planner { goal, cluster }, goal, cluster };
    let progress = Progress {
        slots_to_move: flows(goal, cluster).iter().flatten().map(|flow| flow.slots).sum(),
        members_to_restart: seen.members.iter().filter(|member| member.host.outdated).count(),
    };
    let loss = judge.planner.unaccepted_loss();
    let lost = loss.as_ref().and_then(|loss| {
        let (slots, incident) = (abridge(&loss.slots), &loss.incident);
        let what = match seen.sentinels {
            Some(_) => "the data; to start again empty".to_owned(),
            None if goal.is_durable => {
                format!("slots {slots} that is known to have every write; to go on with what there is")
            }
            None => format!("slots {slots}; to bring them back empty"),
        };
        finding("DataLost", format!("no copy is left of {what}, set spec.recovery.acceptDataLoss to \"{incident}\""))
    });
    let unavailable = lost.clone().or_else(|| judge.unserved());
    let outage = unavailable.clone().filter(|_| goal.formed);
    let working = steps.iter().find(|step| !step.is_routine()).and_then(|step| finding(step.reason, &step.message));
    let pending = working.or_else(|| judge.waiting(progress));
    let mut assessment = Assessment {
        degraded: lost
            .or(outage)
            .or_else(|| judge.stray_keys())
            .or_else(|| judge.broken_member())
            .or_else(|| judge.obstacle()),
        progressing: match pending {
            Some(pending) if goal.paused => finding("Paused", format!("paused while {}", pending.message)),
            pending => pending,
        },
        unavailable,
        incident: loss.map(|loss| loss.incident),
        slots_in_order: cluster.slots_are_in_order(),
        shards: cluster.shards().into_iter().map(|shard| judge.summary(shard)).collect(),
        progress,
    };
    if let Some(sentinels) = &seen.sentinels {
        sentinel_status::assess(judge.planner, sentinels, &mut assessment);
    }
    assessment
}

/// Why the data would not fit where the goal puts it.
pub(crate) fn obstacle(goal: &Goal, cluster: &Topology) -> Option<Finding> {
    Judge { planner: Planner { goal, cluster }, goal, cluster }.obstacle()
}

#[derive(Clone, Copy)]
struct Judge<'a> {
    planner: Planner<'a>,
    goal: &'a Goal,
    cluster: &'a Topology<'a>,
}

impl Judge<'_> {
    fn unserved(self) -> Option<Finding> {
        let serving = self.cluster.owners().filter(|node| node.state.cluster_up);
        let unserved = serving.fold(SlotSet::full(), |rest, node| rest.difference(node.slots()));
        if unserved.is_empty() {
            return None;
        }
        let members = &self.cluster.seen.members;
        if !self.goal.formed && members.iter().all(|member| member.host.trouble.is_none()) {
            let (up, all) = (self.cluster.nodes.len(), members.len());
            let starting = || format!("starting the members: {up} of {all} are up");
            return finding(
                "Forming",
                if up < all || all == 0 { starting() } else { "forming the cluster".to_owned() },
            );
        }
        let silent = || members.iter().filter(|member| member.node.is_err());
        let cause = silent().find(|member| member.host.trouble.is_some()).or(silent().next());
        let cause = cause.map(|member| format!("; {}", self.ailment(member))).unwrap_or_default();
        if self.cluster.seen.sentinels.is_some() {
            return finding("NoPrimary", format!("waiting for the sentinels to choose a primary{cause}"));
        }
        let stuck = !self.cluster.has_majority() && self.cluster.nodes.iter().any(|&node| self.cluster.is_heir(node));
        let advice = if stuck { NO_MAJORITY } else { "" };
        finding("SlotsUnserved", format!("no primary serves slots {}{cause}{advice}", abridge(&unserved)))
    }

    /// Members that are starting for the first time, or leaving, are no cause for alarm.
    fn broken_member(self) -> Option<Finding> {
        let has_slots = |shard| self.cluster.leader(shard).is_some_and(|leader| !leader.slots().is_empty());
        let broken = self.cluster.seen.members.iter().find(|member| {
            let stuck = member.node.is_err() && member.host.trouble.is_some();
            let exposes_data = has_slots(member.id.shard) && member.id.index < self.goal.size(member.id.shard);
            self.cluster.is_provided(member.id)
                && !self.cluster.is_sound(member)
                && (stuck || exposes_data && self.goal.formed)
        })?;
        let alone = self.cluster.leader(broken.id.shard).filter(|leader| leader.state.durability.is_alone);
        let risk = alone.map(|leader| format!("; nobody can succeed {}", self.planner.name(leader.member)));
        let reason = if broken.node.is_err() { "MemberDown" } else { "ReplicaOutOfSync" };
        finding(reason, self.ailment(broken) + &risk.unwrap_or_default())
    }

    fn obstacle(self) -> Option<Finding> {
        let name = |member| self.planner.name(member);
        if let Some(shard) = self.cluster.seen.full_shard {
            let state = match &self.cluster.open {
                open if open.is_empty() => "has no room for the slots that are to move to it".to_owned(),
                open => format!("is full with slots {} half moved", abridge(open)),
            };
            let advice = "raise the memory limit, or delete keys there";
            return finding("DataWouldNotFit", format!("shard {shard} {state}; {advice}"));
        }
        if let Some(cause) = &self.cluster.seen.failing_move {
            return finding("MoveFailing", cause.to_string());
        }
        if let Some(cause) = &self.cluster.seen.balance.trouble {
            return finding("NoSlotStats", format!("the slots can't be measured: {cause}"));
        }
        if let Some(overflow) = flows(self.goal, self.cluster).as_deref().and_then(overflow) {
            let (needed, room) = (overflow.needed_bytes >> 20, overflow.room_bytes >> 20);
            let excess = format!("{} would hold {needed} MiB and has room for {room} MiB", name(overflow.member));
            return finding(
                "DataWouldNotFit",
                format!("no slots move: {excess}; raise the memory limit or keep more shards"),
            );
        }
        self.planner.too_big_for_new_size().and_then(|node| {
            let excess = format!("{} holds {} MiB", name(node.member), node.state.data_bytes >> 20);
            finding("DataWouldNotFit", format!("nothing is restarted: {excess}, more than the new memory limit allows"))
        })
    }

    fn stray_keys(self) -> Option<Finding> {
        let name = |member| self.planner.name(member);
        let stray = self.cluster.primaries().find(|node| node.slots().is_empty() && node.state.keys > 0)?;
        let advice = "copy them out if they matter, then annotate the pod with slotwise.dev/replace=true";
        let message = format!("{} has no slots but holds {} keys; {advice}", name(stray.member), stray.state.keys);
        finding("StrayKeys", message).filter(|_| self.cluster.slots_are_in_order())
    }

    /// What is between the cluster and the goal, when there is no step to take.
    fn waiting(self, progress: Progress) -> Option<Finding> {
        let (cluster, name) = (self.cluster, |member| self.planner.name(member));
        let members = || cluster.seen.members.iter();
        if let Some(member) = members().find(|member| !cluster.is_sound(member)) {
            return finding("WaitingForMember", format!("waiting, as {}", self.ailment(member)));
        }
        // Only a pause keeps this step from being taken.
        if let Some(step) = self.planner.configure_nodes().first() {
            return finding(step.reason, &step.message);
        }
        if let Some(hold) = self.goal.hold.as_ref().filter(|_| progress != Progress::default()) {
            return finding("Held", format!("changes wait for {hold}"));
        }
        if let Some(member) = members().find(|member| member.host.unexposed) {
            return finding("WaitingForAddress", format!("waiting for the external address of {}", name(member.id)));
        }
        let ailing = |member: &Member| Some((member.id, member.host.trouble.clone().filter(|_| member.host.withheld)?));
        if let Some((member, trouble)) = members().find_map(ailing) {
            return finding("WaitingForMember", format!("waiting, as {} is not ready: {trouble}", name(member)));
        }
        // Between two batches gossip is always a little behind, which is worth a word only if it stays so.
        let stalled = cluster.disagreement.is_some() && cluster.seen.steady_for >= GOSSIP_PATIENCE;
        if progress.slots_to_move > 0 && !stalled {
            let reason = if self.goal.migration_paused { "MigrationPaused" } else { "MovingSlots" };
            return finding(reason, format!("{} slots are still to move", progress.slots_to_move));
        }
        if let Some((viewer, subject)) = cluster.disagreement {
            let (viewer, subject) = (name(viewer.member), name(subject.member));
            return finding("WaitingForGossip", format!("waiting for {viewer} to learn the state of {subject}"));
        }
        let greeting = cluster.nodes.iter().any(|node| !node.state.view.handshakes.is_empty());
        if greeting || !cluster.slots_are_in_order() || !cluster.missing.is_empty() {
            return finding("WaitingForGossip", "waiting for the nodes to agree on slots and members");
        }
        if let Some(member) = members().find(|member| member.id.index >= self.goal.size(member.id.shard)) {
            return finding("Retiring", format!("waiting for clients to leave {}", name(member.id)));
        }
        if let Some(member) = members().find(|member| member.host.outdated || member.host.request.is_some()) {
            return finding("Rolling", format!("waiting for the turn of {}", name(member.id)));
        }
        // Otherwise a client that starts on Ready could find the Service empty.
        if let Some(member) = members().find(|member| member.host.withheld) {
            return finding("WaitingForMember", format!("waiting for {} to pass its readiness probe", name(member.id)));
        }
        let short =
            (0..self.goal.shards).find(|&shard| cluster.members_of(shard).count() < self.goal.size(shard) as usize)?;
        finding("AddingMembers", format!("shard {short} lacks members"))
    }

    fn ailment(self, member: &Member) -> String {
        let name = self.planner.name(member.id);
        match &member.node {
            _ if member.host.trouble.is_none() && member.host.process == Process::Stopping => {
                format!("{name} is stopping")
            }
            _ if member.host.process == Process::Absent => format!("{name} has yet to be created"),
            Err(_) if member.host.trouble.is_none() && member.host.process == Process::Pending => {
                format!("{name} is starting")
            }
            Err(cause) => format!("{name} does not answer: {}", member.host.explain(cause)),
            Ok(node) if node.durability.is_waiting => format!("{name} does not know yet that it has every write"),
            Ok(node) if node.link == Link::Syncing => format!("{name} is syncing"),
            Ok(_) => format!("{name} is not in sync with a primary of its shard"),
        }
    }

    fn summary(self, shard: u32) -> ShardSummary {
        let leader = self.cluster.leader(shard);
        let replicas = leader.into_iter().flat_map(|leader| self.cluster.replicas_in_sync(leader));
        ShardSummary {
            shard,
            primary: leader.map(|leader| leader.member),
            replicas: replicas.map(|replica| replica.member).collect(),
            slots: leader.map(|leader| leader.slots().clone()).unwrap_or_default(),
            keys: leader.map_or(0, |leader| leader.state.keys),
            data_bytes: leader.map_or(0, |leader| leader.state.data_bytes),
        }
    }
}

pub(crate) fn finding(reason: &'static str, message: impl Into<String>) -> Option<Finding> {
    Some(Finding { reason, message: message.into() })
}

/// The first few ranges: a scattered set would not fit in a condition.
fn abridge(slots: &SlotSet) -> String {
    let shown: SlotSet = slots.ranges().take(8).flat_map(|range| range.start().through(*range.end())).collect();
    match slots.len() - shown.len() {
        0 => shown.to_string(),
        more => format!("{shown} and {more} more"),
    }
}
