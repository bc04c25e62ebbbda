//! Deletes the scheduled backups that are no longer wanted: first the files, then the resource.

use std::sync::Arc;
use std::time::Duration;

use kube::ResourceExt;
use kube::api::DeleteParams;
use slotwise_api::{BackupPhase, RedisBackup, RedisBackupStatus, RedisCluster, RestorePhase};

use super::backups::record;
use super::object::{Task, job, job_name};
use super::runner::Progress;
use super::schedule::is_scheduled_by;
use super::{Jobs, Scene};

/// Enough to see what goes wrong.
const FAILURES_KEPT: usize = 3;

const AFTER_FAILURE: Duration = Duration::from_secs(60);

/// Complete and failed ones are counted apart, so no run of failures pushes a good one out. `backups` are oldest first.
fn surplus<'a>(backups: &'a [Arc<RedisBackup>], cluster: &RedisCluster) -> Vec<&'a Arc<RedisBackup>> {
    let Some(policy) = &cluster.spec.backup else { return Vec::new() };
    let beyond = |phase, kept| {
        backups.iter().rev().filter(move |it| it.phase() == phase && is_scheduled_by(it, cluster)).skip(kept)
    };
    let complete = beyond(BackupPhase::Completed, policy.retention.count.max(1) as usize);
    complete.chain(beyond(BackupPhase::Failed, FAILURES_KEPT)).collect()
}

fn is_being_restored(backup: &RedisBackup, cluster: &RedisCluster) -> bool {
    let phase = cluster.status.as_ref().and_then(|status| status.restore.as_ref()).map(|restore| restore.phase);
    cluster.namespace() == backup.namespace()
        && cluster.spec.restore.as_ref().is_some_and(|restore| restore.backup == backup.metadata.name)
        && !matches!(phase, Some(RestorePhase::Completed | RestorePhase::Refused))
}

impl Jobs {
    pub(super) async fn tend_retention(&mut self, scene: Scene<'_>) -> anyhow::Result<()> {
        let (context, cluster) = (scene.children.context, scene.children.objects.resource);
        let backups = self.backups.clone();
        for backup in surplus(&backups, cluster) {
            if context.cache.count_clusters(|other| is_being_restored(backup, other)) == 0 {
                let (phase, message) = (BackupPhase::Expiring, "deleting its files".to_owned());
                let last = backup.status.clone().unwrap_or_default();
                let status = RedisBackupStatus { phase, reason: None, message, conditions: Vec::new(), ..last };
                record(&context.client, backup, &status).await?;
            }
        }
        // One Job at a time, but one that has failed is passed over.
        for backup in backups.iter().filter(|backup| backup.phase() == BackupPhase::Expiring) {
            if self.discard(scene, backup).await? {
                break;
            }
        }
        Ok(())
    }

    /// Whether its Job is at work.
    async fn discard(&mut self, scene: Scene<'_>, backup: &RedisBackup) -> anyhow::Result<bool> {
        let status = backup.status.clone().unwrap_or_default();
        let delete = async || scene.children.delete(backup, DeleteParams::background()).await.map(|()| false);
        let Some(s3) = &status.s3 else { return delete().await };
        let name = job_name(&backup.spec.cluster, "discard", backup, 1);
        let failure = match self.runner.ask(scene.children, &name).await? {
            Progress::NoNews => return Ok(status.reason.is_none()),
            Progress::Starting(_) | Progress::Running => return Ok(true),
            Progress::Ended(Ok(_)) => return delete().await,
            Progress::Missing(failure) => {
                self.runner.start(scene.children, job(scene, Task::Discard(s3), backup, 1)).await;
                if failure.reason.is_passing() {
                    return Ok(true);
                }
                failure
            }
            Progress::Ended(Err(failure)) => failure,
        };
        // One that failed has few files or none, and likely failed for the same cause. Such would pile up.
        if status.bytes.is_none() {
            return delete().await;
        }
        self.runner.rest(&name, AFTER_FAILURE);
        let message = format!("its files cannot be deleted: {}", failure.message);
        let status = RedisBackupStatus { reason: Some(failure.reason.to_string()), message, ..status.clone() };
        if record(&scene.children.context.client, backup, &status).await? {
            self.warn("RetentionFailed", format!("backup {}: {}", backup.name_any(), status.message));
        }
        Ok(false)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{from_value, json};

    use super::*;

    /// A letter for each backup, oldest first: Completed, Failed or Running on this cluster's schedule, `m` made on
    /// request, `o` scheduled by an earlier cluster. Gives their positions.
    fn expired(history: &str) -> Vec<usize> {
        let spec = json!({"backup": {"s3": {"bucket": "b"}, "retention": {"count": 2}}});
        let cluster = from_value(json!({"metadata": {"uid": "this"}, "spec": spec})).unwrap();
        let backup = |(index, letter): (usize, char)| {
            let (phase, by) = match letter {
                'C' => ("Completed", Some("this")),
                'F' => ("Failed", Some("this")),
                'R' => ("Running", Some("this")),
                'o' => ("Completed", Some("earlier")),
                _ => ("Completed", None),
            };
            let labels = by.map(|uid| json!({"slotwise.dev/scheduled-by": uid}));
            let metadata = json!({"name": index.to_string(), "labels": labels});
            Arc::new(
                from_value(json!({"metadata": metadata, "spec": {"cluster": "c"}, "status": {"phase": phase}}))
                    .unwrap(),
            )
        };
        let backups: Vec<_> = history.char_indices().map(backup).collect();
        surplus(&backups, &cluster).iter().map(|backup| backup.name_any().parse().unwrap()).collect()
    }

    #[test]
    fn only_a_newer_complete_backup_of_the_same_schedule_pushes_one_out() {
        assert_eq!(expired("CCC"), [0]);
        assert_eq!(expired("CCFFFR"), [0; 0]);
        assert_eq!(expired("CCFFFF"), [2]);
        assert_eq!(expired("CCmmm"), [0; 0]);
        assert_eq!(expired("ooomCFCC"), [4]);
    }
}
