//! Fills a new cluster from `spec.restore`. Until that is done it has no clients, so its data can always be made again.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::json;
use slotwise_api::{
    BackupPhase, RedisCluster, RedisClusterStatus, Restore, RestoreFigures, RestorePhase, RestoreStatus, S3,
};
use slotwise_jobs::{Failure, Summary};
use slotwise_plan::{Assessment, Finding};

use super::filling::{Verdict, retry_time};
use super::object::{Task, job};
use super::runner::Progress;
use super::{Jobs, Scene};
use crate::blueprint::{Blueprint, digest};
use crate::kubernetes::objects::Objects;

/// Data that the cluster found on its volumes is served. A part of a restore is not.
pub fn withholds_clients(resource: &RedisCluster, status: &RedisClusterStatus) -> bool {
    resource.spec.restore.is_some() && status.restore.as_ref().is_none_or(|restore| !is_over(restore))
}

fn is_over(restore: &RestoreStatus) -> bool {
    restore.phase == RestorePhase::Completed || restore.phase == RestorePhase::Refused && restore.attempts == 0
}

pub fn shape(resource: &RedisCluster, status: &RedisClusterStatus, blueprint: &mut Blueprint) {
    blueprint.withholds_clients = withholds_clients(resource, status);
    match status.restore.as_ref().map(|restore| restore.phase) {
        Some(RestorePhase::Running) => blueprint.goal.hold = Some("the restore".to_owned()),
        // The cluster was blank before the first attempt, and the next one loads everything again.
        Some(RestorePhase::Failed) if blueprint.withholds_clients => {
            blueprint.goal.accepted_loss = status.incident.clone()
        }
        _ => {}
    }
}

/// The cluster's own troubles come first: the restore waits for them.
pub fn judge(objects: &Objects, restore: Option<&RestoreStatus>, assessment: &mut Assessment) {
    if objects.resource.spec.restore.is_none() {
        return;
    }
    let phase = restore.map(|restore| restore.phase).unwrap_or_default();
    let message = restore.map_or("waiting to restore", |restore| &restore.message).to_owned();
    let is_broken = restore.is_some_and(|restore| restore.reason.is_some());
    let reason = match phase {
        RestorePhase::Refused => "RestoreRefused",
        _ if is_broken => "RestoreFailed",
        _ => "Restoring",
    };
    let finding = Finding { reason, message };
    // In the pass that completes it, the Service is still without pods.
    if objects.blueprint.withholds_clients {
        assessment.unavailable.get_or_insert(finding.clone());
    }
    if is_broken {
        assessment.degraded.get_or_insert(finding);
    } else if objects.blueprint.withholds_clients {
        assessment.progressing.get_or_insert(finding);
    }
}

struct Source<'a> {
    s3: S3,
    files: &'a [String],
}

impl Source<'_> {
    /// The credentials are left out: mending them changes no data.
    fn digest(&self) -> String {
        digest(json!([self.s3.endpoint, self.s3.url(), self.files]).to_string())
    }
}

/// Fails with a reason if the user must act, and with none if it is enough to wait.
fn resolve<'a>(scene: Scene, restore: &'a Restore) -> Result<Source<'a>, (Option<&'static str>, String)> {
    if let Some(s3) = &restore.s3 {
        return Ok(Source { s3: s3.clone(), files: &restore.files });
    }
    let name = restore.backup.as_deref().unwrap_or_default();
    let backup = scene.children.context.cache.backup(&scene.children.objects.namespace, name);
    let backup = backup.ok_or_else(|| (Some("BackupNotFound"), format!("there is no RedisBackup {name}")))?;
    match (backup.phase(), backup.status.as_ref().and_then(|status| status.s3.clone())) {
        (BackupPhase::Completed, Some(s3)) => Ok(Source { s3, files: &[] }),
        (phase, _) if phase.is_finished() => Err((Some("BackupIncomplete"), format!("backup {name} is {phase:?}"))),
        _ => Err((None, format!("waiting for backup {name} to be completed"))),
    }
}

impl Jobs {
    pub(super) async fn tend_restore(&mut self, scene: Scene<'_>) -> anyhow::Result<Option<RestoreStatus>> {
        let (resource, last) = (scene.children.objects.resource, scene.status.restore.clone());
        let Some(restore) = &resource.spec.restore else {
            if let Some(running) = last.as_ref().filter(|last| last.phase == RestorePhase::Running) {
                self.runner.stop(scene.children, &job_name(resource, running.attempts)).await?;
            }
            return Ok(last.filter(|last| last.phase == RestorePhase::Completed));
        };
        let status = last.unwrap_or_default();
        Ok(Some(match status.phase {
            _ if is_over(&status) => status,
            RestorePhase::Running => self.follow_restore(scene, restore, status).await?,
            _ => self.begin_restore(scene, restore, status).await?,
        }))
    }

    async fn begin_restore(
        &mut self,
        scene: Scene<'_>,
        restore: &Restore,
        status: RestoreStatus,
    ) -> anyhow::Result<RestoreStatus> {
        let objects = scene.children.objects;
        let source = resolve(scene, restore);
        let digest = source.as_ref().map_or(status.source.clone(), Source::digest);
        let goes_on = status.phase == RestorePhase::Failed && status.source == digest;
        let phase = if goes_on { RestorePhase::Failed } else { RestorePhase::Pending };
        let waiting = |phase, reason: Option<&str>, message| {
            Ok(RestoreStatus { phase, reason: reason.map(str::to_owned), message, retry_time: None, ..status.clone() })
        };

        // Nothing is ever flushed or overwritten, but for the keys that an attempt with the same files has left.
        if scene.keys_on_nodes() > 0 && !goes_on {
            let message = match status.attempts {
                0 => {
                    "nothing is restored, as the cluster has data of its own: remove spec.restore to keep that data, \
                      or delete the cluster and its claims"
                }
                _ => "spec.restore has changed after keys were loaded: delete the cluster and its claims",
            };
            return waiting(RestorePhase::Refused, Some("ClusterNotEmpty"), message.to_owned());
        }
        let source = match source {
            Ok(source) => source,
            Err((reason, message)) => return waiting(phase, reason, message),
        };
        if goes_on && scene.mends(status.reason.as_deref()) {
            return Ok(RestoreStatus { retry_time: None, ..status });
        }
        let generation = objects.resource.metadata.generation;
        let obstacle = scene.obstacle_to_filling();
        if goes_on && (scene.is_before(status.retry_time.as_ref(), status.observed_generation) || obstacle.is_some()) {
            return Ok(status);
        }
        if let Some(obstacle) = obstacle {
            return waiting(phase, None, format!("waiting to restore: {obstacle}"));
        }

        if status.attempts > 0 {
            self.runner.stop(scene.children, &job_name(objects.resource, status.attempts)).await?;
        }
        let (attempts, message) = (status.attempts + 1, format!("restoring from {}", source.s3.url()));
        self.filling_job = Some(job(scene, Task::Restore(&source.s3, source.files), objects.resource, attempts));
        self.note("RestoreStarted", message.clone());
        let phase = RestorePhase::Running;
        Ok(RestoreStatus {
            phase,
            message,
            source: digest,
            attempts,
            observed_generation: generation,
            ..Default::default()
        })
    }

    async fn follow_restore(
        &mut self,
        scene: Scene<'_>,
        restore: &Restore,
        status: RestoreStatus,
    ) -> anyhow::Result<RestoreStatus> {
        let (name, source) = (job_name(scene.children.objects.resource, status.attempts), resolve(scene, restore).ok());
        let changed = source.as_ref().filter(|source| source.digest() != status.source).map(|_| "spec.restore");
        let failure = match self.watch_filling(scene, &name, changed).await? {
            Verdict::Pending(Progress::Starting(Some(message))) => return Ok(RestoreStatus { message, ..status }),
            Verdict::Pending(Progress::Running) if let Some(source) = &source => {
                return Ok(RestoreStatus { message: format!("restoring from {}", source.s3.url()), ..status });
            }
            Verdict::Pending(_) => return Ok(status),
            Verdict::Whole(summary) => return Ok(self.complete(scene, status, summary)),
            Verdict::Failed(failure) => failure,
        };
        self.warn("RestoreFailed", failure.message.clone());
        Ok(failed(scene, status, failure))
    }

    fn complete(&mut self, scene: Scene, status: RestoreStatus, summary: Summary) -> RestoreStatus {
        let remark = summary.remark.map(|remark| format!("; {remark}")).unwrap_or_default();
        let message = format!("restored {} keys from {} files{remark}", summary.keys, summary.files);
        self.note("RestoreCompleted", message.clone());
        let (end_time, figures) = (Some(Time(scene.now)), RestoreFigures { keys: Some(summary.keys) });
        RestoreStatus { phase: RestorePhase::Completed, message, end_time, figures, ..status }
    }
}

fn failed(scene: Scene, status: RestoreStatus, Failure { reason, message }: Failure) -> RestoreStatus {
    let retry_time = Some(retry_time(scene, status.attempts, reason));
    RestoreStatus { phase: RestorePhase::Failed, reason: Some(reason.to_string()), message, retry_time, ..status }
}

fn job_name(resource: &RedisCluster, attempt: u32) -> String {
    super::object::job_name(&resource.name_any(), "restore", resource, attempt)
}
