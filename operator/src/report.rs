//! Turns the planner's judgement into the resource's status.

use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use slotwise_api::{AVAILABLE, DEGRADED, PROGRESSING, READY};
use slotwise_api::{AutoscaleStatus, BalanceStatus, ImportStatus, Progress, RedisClusterStatus, ShardStatus, names};
use slotwise_plan::{Error, Finding, Pass, Step};

use crate::blueprint::Blueprint;

/// `fault` is trouble that the planner cannot see, such as a step that failed or an object that was refused.
pub fn status(
    last: &RedisClusterStatus,
    generation: Option<i64>,
    blueprint: &Blueprint,
    pass: &Pass,
    fault: Option<&Finding>,
) -> RedisClusterStatus {
    let (name, assessment) = (&blueprint.goal.name, &pass.assessment);
    let lost = assessment.incident.as_ref().and(assessment.degraded.as_ref());
    let alarm = lost.or(blueprint.refusal.as_ref()).or(fault);
    let unready = alarm.or(assessment.unready());
    let has_slots = pass.seen.sentinels.is_none();
    let served = if has_slots { "every slot is served" } else { "the primary serves" };
    let reached = if blueprint.goal.paused { "changes are paused" } else { "the spec is reached" };
    let settled = format!("{reached} and every replica is in sync");
    let settled = blueprint.remarks.iter().fold(settled, |message, remark| format!("{message}; {remark}"));
    let condition = Conditions { last, generation };
    let conditions = vec![
        condition.unless(READY, unready, "Settled", &settled),
        condition.unless(AVAILABLE, assessment.unavailable.as_ref(), "Serving", served),
        condition.when(PROGRESSING, assessment.progressing.as_ref(), "Idle"),
        condition.when(DEGRADED, alarm.or(assessment.degraded.as_ref()), "Sound"),
    ];

    let topology = assessment.shards.iter().map(|shard| ShardStatus {
        shard: shard.shard,
        primary: shard.primary.map(|member| member.name(name)),
        replicas: shard.replicas.iter().map(|member| member.name(name)).collect(),
        slots: if has_slots { shard.slots.len() as u32 } else { 0 },
        slot_ranges: if has_slots { shard.slots.to_string() } else { String::new() },
        keys: shard.keys,
        memory_bytes: shard.data_bytes.next_multiple_of(1 << 20),
    });
    let progress = Progress {
        slots_to_move: assessment.progress.slots_to_move as u32,
        pods_to_restart: assessment.progress.members_to_restart as u32,
        seconds_left: pass.time_left.map(|left| left.as_secs()),
    };
    RedisClusterStatus {
        observed_generation: generation,
        conditions,
        shards: pass.seen.sizes.len() as u32,
        selector: format!("{}={name},{}={}", names::CLUSTER_LABEL, names::ROLE_LABEL, names::PRIMARY),
        keys: assessment.shards.iter().map(|shard| shard.keys).sum(),
        topology: topology.collect(),
        external_addresses: last.external_addresses.clone(),
        progress: (progress.slots_to_move + progress.pods_to_restart > 0).then_some(progress),
        balance: pass.seen.balance.imbalance_percent.map(|imbalance_percent| BalanceStatus {
            imbalance_percent,
            hot_slots: pass.seen.balance.hot_slots.iter().map(|hot| hot.slot.number().into()).collect(),
        }),
        autoscale: pass.scaling.map(|scaling| AutoscaleStatus { shards: scaling.shards }),
        incident: assessment.incident.clone(),
        backup: last.backup.clone(),
        restore: last.restore.clone(),
        import: last.import.clone(),
        formed: last.formed || assessment.unavailable.is_none(),
        default_image: last.default_image.clone(),
        upgrading_from: last.upgrading_from.clone().filter(|_| unready.is_some()),
        credentials: last.credentials.clone(),
        config: blueprint.config.clone(),
        resetting: if assessment.unready().is_none() { Vec::new() } else { blueprint.resetting.clone() },
    }
}

/// The status of a cluster that could not even be looked at.
pub fn blind_status(last: &RedisClusterStatus, generation: Option<i64>, fault: &Finding) -> RedisClusterStatus {
    let condition = Conditions { last, generation };
    let conditions = vec![
        condition.unless(READY, Some(fault), "", ""),
        condition.make(AVAILABLE, "Unknown", fault.reason, &fault.message),
        condition.when(PROGRESSING, None, "Idle"),
        condition.when(DEGRADED, Some(fault), ""),
    ];
    RedisClusterStatus { observed_generation: generation, conditions, ..last.clone() }
}

pub fn failure((step, error): &(&Step, Error)) -> Finding {
    Finding { reason: "StepFailed", message: format!("{} failed: {error}", step.message) }
}

pub struct Conditions<'a> {
    pub last: &'a RedisClusterStatus,
    pub generation: Option<i64>,
}

impl Conditions<'_> {
    fn unless(&self, kind: &str, finding: Option<&Finding>, reason: &str, message: &str) -> Condition {
        match finding {
            Some(finding) => self.make(kind, "False", finding.reason, &finding.message),
            None => self.make(kind, "True", reason, message),
        }
    }

    fn when(&self, kind: &str, finding: Option<&Finding>, reason: &str) -> Condition {
        match finding {
            Some(finding) => self.make(kind, "True", finding.reason, &finding.message),
            None => self.make(kind, "False", reason, ""),
        }
    }

    pub fn make(&self, kind: &str, status: &str, reason: &str, message: &str) -> Condition {
        let since =
            self.last.condition(kind).filter(|last| last.status == status).map(|last| &last.last_transition_time);
        Condition {
            type_: kind.to_owned(),
            status: status.to_owned(),
            reason: reason.to_owned(),
            message: message.to_owned(),
            observed_generation: self.generation,
            last_transition_time: since.cloned().unwrap_or_else(|| Time(Timestamp::now())),
        }
    }
}

/// Whether `new` should replace a status that was published `age` ago. A verdict goes out at once, but a busy cluster's
/// figures change all the time, and every write reaches all who watch the resource.
pub fn is_due(published: &RedisClusterStatus, new: &RedisClusterStatus, age: Duration) -> bool {
    let hot_slots = |status: &RedisClusterStatus| {
        status.balance.clone().map(|balance| BalanceStatus { imbalance_percent: 0, ..balance })
    };
    let without_figures = |status: &RedisClusterStatus| {
        let topology = status.topology.iter().map(|shard| ShardStatus { keys: 0, memory_bytes: 0, ..shard.clone() });
        RedisClusterStatus { keys: 0, topology: topology.collect(), balance: hot_slots(status), ..status.clone() }
    };
    let verdict = |status: &RedisClusterStatus| {
        let truths: Vec<String> = status.conditions.iter().map(|condition| condition.status.clone()).collect();
        let import = status.import.clone().map(|import| ImportStatus { figures: Default::default(), ..import });
        let rest = RedisClusterStatus { import, ..without_figures(status) };
        (truths, RedisClusterStatus { conditions: vec![], topology: vec![], progress: None, ..rest })
    };
    verdict(published) != verdict(new)
        || age >= Duration::from_secs(1) && without_figures(published) != without_figures(new)
        || age >= Duration::from_secs(10) && published != new
}

/// Steps fail now and then because the cluster moved on after it was observed. Only a run of failures is a fault.
#[derive(Default)]
pub struct Failures {
    run: Option<(Instant, Finding)>,
}

impl Failures {
    pub fn record(&mut self, failure: Option<Finding>) {
        let since = self.run.as_ref().map_or_else(Instant::now, |(since, _)| *since);
        self.run = failure.map(|failure| (since, failure));
    }

    pub fn lasting(&self) -> Option<&Finding> {
        self.run.as_ref().filter(|(since, _)| since.elapsed() >= Duration::from_secs(5)).map(|(_, failure)| failure)
    }

    /// The longer something has been failing, the less often it is tried.
    pub fn backoff(&self) -> Duration {
        self.run.as_ref().map_or(Duration::ZERO, |(since, _)| (since.elapsed() / 4).min(Duration::from_secs(5)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn verdict_is_published_at_once_and_figures_wait() {
        let old = RedisClusterStatus::default();
        let more_keys = RedisClusterStatus { keys: 1, ..old.clone() };
        let broken = blind_status(&old, None, &Finding { reason: "Broken", message: String::new() });
        assert!(is_due(&old, &broken, Duration::ZERO));
        assert!(!is_due(&old, &more_keys, Duration::from_secs(9)));
        assert!(is_due(&old, &more_keys, Duration::from_secs(10)));
        assert!(!is_due(&old, &old, Duration::MAX));
    }
}
