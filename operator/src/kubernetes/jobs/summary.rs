//! What a cluster's status and metrics say about its backups. They never make it unready.

use std::sync::Arc;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use kube::ResourceExt;
use slotwise_api::{BackupPhase, BackupSummary, RedisBackup};
use slotwise_plan::Finding;

use super::{Scene, schedule};
use crate::metrics::{Family, Scope};
use crate::report::Conditions;

const CONDITION: &str = "BackedUp";

const SUCCESS: Family =
    Family::gauge("slotwise_backup_last_success_timestamp_seconds", "When the newest complete backup began.");
const FAILURE: Family =
    Family::gauge("slotwise_backup_last_failure_timestamp_seconds", "When the newest failed backup was given up.");
const SIZE: Family = Family::gauge("slotwise_backup_last_size_bytes", "Size of the newest complete backup.");
const DURATION: Family =
    Family::gauge("slotwise_backup_last_duration_seconds", "Time that the newest complete backup took.");
const DUE: Family =
    Family::gauge("slotwise_backup_due_timestamp_seconds", "The first scheduled time after the last success.");

/// Brings `summary` and the metrics up to date, and gives the condition, if there is anything to say.
pub fn sum_up(
    scene: Scene,
    backups: &[Arc<RedisBackup>],
    summary: &mut BackupSummary,
    trouble: Option<Finding>,
    metrics: &Scope,
) -> Option<Condition> {
    let resource = scene.children.objects.resource;
    let born = resource.creation_timestamp();
    let newest = |phase| {
        let statuses = backups.iter().filter_map(|backup| Some((backup.name_any(), backup.status.as_ref()?)));
        // Those that ended earlier are of another cluster of this name.
        statuses.filter(|(_, it)| it.phase == phase && it.end_time >= born).max_by_key(|(_, it)| it.end_time.clone())
    };
    let seconds = |time: &Option<Time>| time.as_ref().map(|time| time.0.as_second() as f64);
    let set = |family, value: Option<f64>| value.into_iter().for_each(|value| metrics.set(family, &[], value));

    if let Some((name, good)) =
        newest(BackupPhase::Completed).filter(|(_, it)| it.start_time >= summary.last_backup_time)
    {
        (summary.last_backup, summary.last_backup_time) = (Some(name), good.start_time.clone());
        set(&SIZE, good.bytes.map(|bytes| bytes as f64));
        set(&DURATION, seconds(&good.end_time).zip(seconds(&good.start_time)).map(|(end, start)| end - start));
    }
    let failure = newest(BackupPhase::Failed);
    set(&SUCCESS, seconds(&summary.last_backup_time));
    set(&FAILURE, failure.as_ref().and_then(|(_, failed)| seconds(&failed.end_time)));
    metrics.clear(&DUE);
    let schedule = summary.schedule.as_ref().filter(|_| summary.next_backup_time.is_some());
    if let Some((schedule, since)) = schedule.zip(summary.last_backup_time.as_ref().or(born.as_ref())) {
        set(&DUE, seconds(&schedule::next_after(schedule, since.0).ok().map(Time)));
    }

    let conditions = Conditions { last: scene.status, generation: resource.metadata.generation };
    let failure = failure.filter(|(_, failed)| failed.end_time > summary.last_backup_time);
    Some(match (trouble, failure, &summary.last_backup) {
        (Some(trouble), _, _) => conditions.make(CONDITION, "False", trouble.reason, &trouble.message),
        (_, Some((name, failed)), _) => {
            let reason = failed.reason.as_deref().unwrap_or("Failed");
            conditions.make(CONDITION, "False", reason, &format!("backup {name} failed: {}", failed.message))
        }
        (_, _, Some(name)) => conditions.make(CONDITION, "True", "Completed", &format!("backup {name} is complete")),
        _ => resource.spec.backup.as_ref().map(|_| conditions.make(CONDITION, "Unknown", "NoBackupYet", ""))?,
    })
}
