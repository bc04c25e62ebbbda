//! Fills a new cluster from `spec.import`. Until the cutover no client can write, so its data can always be made again.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::json;
use slotwise_api::{Import, ImportMethod, ImportPhase, ImportProgress, ImportStatus, RedisCluster, RedisClusterStatus};
use slotwise_config::ImportPhase as NodePhase;
use slotwise_jobs::{Failure, Report, Stage};
use slotwise_plan::{Assessment, Command, Finding};

use super::filling::{Verdict, retry_time};
use super::object::{Task, job};
use super::runner::Progress;
use super::{Jobs, Scene};
use crate::blueprint::{Blueprint, digest};
use crate::kubernetes::objects::Objects;
use crate::links::Links;
use crate::metrics::{Family, Scope};

const LAG: Family = Family::gauge("slotwise_import_lag_bytes", "Writes of an import's source that are not applied.");

const DIRECTIVE: &str = "import-phase";
const TIMEOUT: Duration = Duration::from_secs(2);

pub fn is_unfinished(resource: &RedisCluster, status: &RedisClusterStatus) -> bool {
    resource.spec.import.is_some() && status.import.as_ref().is_none_or(|import| !import.phase.is_over())
}

pub fn shape(resource: &RedisCluster, status: &RedisClusterStatus, blueprint: &mut Blueprint) {
    let phase = status.import.as_ref().map(|import| import.phase);
    let on_nodes = match (&resource.spec.import, phase) {
        (None, None) => return,
        _ if !is_unfinished(resource, status) => NodePhase::Off,
        (Some(Import { cutover: true, .. }), Some(ImportPhase::Serving)) => NodePhase::Cutover,
        (_, Some(ImportPhase::Serving)) => NodePhase::Serving,
        _ => NodePhase::Copying,
    };
    // In the file too, so that a node which restarts takes no write before the next pass.
    blueprint.config_file += &format!("{DIRECTIVE} {on_nodes}\n");
    blueprint.goal.live_config.insert(DIRECTIVE.to_owned(), on_nodes.to_string());
    blueprint.withholds_clients |= on_nodes == NodePhase::Copying;
    match phase.filter(|_| on_nodes != NodePhase::Off) {
        Some(ImportPhase::Copying | ImportPhase::Serving) => blueprint.goal.hold = Some("the import".to_owned()),
        // The cluster was blank before the first attempt, and the next one loads everything again.
        Some(ImportPhase::Failed) => blueprint.goal.accepted_loss = status.incident.clone(),
        _ => {}
    }
}

/// The cluster's own troubles come first. It is not ready before clients can write.
pub fn judge(objects: &Objects, import: Option<&ImportStatus>, assessment: &mut Assessment, metrics: &Scope) {
    metrics.clear(&LAG);
    let Some(import) = import.filter(|_| objects.resource.spec.import.is_some()) else { return };
    import.progress.iter().flat_map(|it| it.lag_bytes).for_each(|lag| metrics.set(&LAG, &[], lag as f64));
    let is_broken = import.reason.as_ref().is_some_and(|reason| !reason.starts_with("WaitingFor"));
    let reason = match import.phase {
        ImportPhase::Refused => "ImportRefused",
        ImportPhase::Failed => "ImportFailed",
        _ if is_broken => "ImportInterrupted",
        _ => "Importing",
    };
    let finding = Finding { reason, message: import.message.clone() };
    // In the pass that changes the phase, the Service and the nodes still have the last one.
    if objects.blueprint.withholds_clients || import.phase == ImportPhase::Failed {
        assessment.unavailable.get_or_insert(finding.clone());
    }
    if is_broken {
        assessment.degraded.get_or_insert(finding);
    } else if objects.blueprint.goal.live_config.get(DIRECTIVE).is_some_and(|it| it != NodePhase::Off.name()) {
        assessment.progressing.get_or_insert(finding);
    }
}

/// The credentials are left out: mending them changes no data.
fn source_digest(import: &Import) -> String {
    digest(json!([import.host, import.port, import.method]).to_string())
}

impl Jobs {
    pub(super) async fn tend_import(
        &mut self,
        scene: Scene<'_>,
        links: &Links,
    ) -> anyhow::Result<Option<ImportStatus>> {
        let (import, last) = (&scene.children.objects.resource.spec.import, scene.status.import.clone());
        Ok(Some(match (import, last) {
            (None, None) => return Ok(None),
            (_, Some(status)) if status.phase.is_over() => status,
            (None, Some(status)) => self.abandon_import(scene, status).await?,
            (Some(import), Some(status)) if matches!(status.phase, ImportPhase::Copying | ImportPhase::Serving) => {
                self.follow_import(scene, links, import, status).await?
            }
            (Some(import), last) => self.begin_import(scene, import, last.unwrap_or_default()).await?,
        }))
    }

    async fn abandon_import(&mut self, scene: Scene<'_>, status: ImportStatus) -> anyhow::Result<ImportStatus> {
        self.runner.stop(scene.children, &job_name(scene, status.attempts)).await?;
        let lacking = if status.phase == ImportPhase::Serving { "the source's last writes" } else { "any of its keys" };
        let message = format!("spec.import was removed before the cutover, so the cluster may lack {lacking}");
        self.warn("ImportAbandoned", message.clone());
        Ok(ended(scene, status, ImportPhase::Abandoned, message))
    }

    async fn begin_import(
        &mut self,
        scene: Scene<'_>,
        import: &Import,
        status: ImportStatus,
    ) -> anyhow::Result<ImportStatus> {
        // An attempt starts by deleting everything, which is safe only in a cluster that was blank before the first.
        if status.attempts == 0 && scene.keys_on_nodes() > 0 {
            let message = "nothing is imported, as the cluster has data of its own: remove spec.import to keep that \
                           data, or delete the cluster and its claims";
            let refused = ended(scene, status, ImportPhase::Refused, message.to_owned());
            return Ok(ImportStatus { reason: Some("ClusterNotEmpty".to_owned()), ..refused });
        }
        let resource = scene.children.objects.resource;
        let is_early = scene.is_before(status.retry_time.as_ref(), status.observed_generation);
        match scene.obstacle_to_filling() {
            Some(obstacle) if status.attempts == 0 => {
                return Ok(ImportStatus { message: format!("waiting to import: {obstacle}"), ..status });
            }
            obstacle if obstacle.is_some() || is_early => return Ok(status),
            _ => {}
        }

        if status.attempts > 0 {
            self.runner.stop(scene.children, &job_name(scene, status.attempts)).await?;
        }
        let (attempts, message) = (status.attempts + 1, copying(import));
        self.filling_job = Some(job(scene, Task::Import(import), resource, attempts));
        self.note("ImportStarted", format!("{message}, in attempt {attempts}"));
        Ok(ImportStatus {
            phase: ImportPhase::Copying,
            message,
            source: source_digest(import),
            attempts,
            observed_generation: resource.metadata.generation,
            ..ImportStatus::default()
        })
    }

    async fn follow_import(
        &mut self,
        scene: Scene<'_>,
        links: &Links,
        import: &Import,
        status: ImportStatus,
    ) -> anyhow::Result<ImportStatus> {
        let changed = (source_digest(import) != status.source).then_some("spec.import");
        let failure = match self.watch_filling(scene, &job_name(scene, status.attempts), changed).await? {
            Verdict::Pending(Progress::Starting(Some(message))) => return Ok(ImportStatus { message, ..status }),
            Verdict::Pending(_) => {
                let report = read_report(scene, links).await.filter(|report| report.attempt == status.attempts);
                let Some(report) = report else { return Ok(status) };
                let now = reported(import, report, status.clone());
                if now.phase != status.phase {
                    self.note("ImportServing", "the copy is whole, and clients may read".to_owned());
                }
                return Ok(now);
            }
            Verdict::Whole(summary) => {
                let message = format!("imported {} keys from {}:{}", summary.keys, import.host, import.port);
                self.note("ImportCompleted", message.clone());
                return Ok(ended(scene, status, ImportPhase::Completed, message));
            }
            Verdict::Failed(failure) => failure,
        };
        let Failure { reason, message } = failure;
        self.warn("ImportFailed", message.clone());
        // One that got as far as serving has shown that it can work, however many failed before it.
        let failures = if status.phase == ImportPhase::Serving { 1 } else { status.attempts };
        let (retry_time, reason) = (Some(retry_time(scene, failures, reason)), Some(reason.to_string()));
        let observed_generation = scene.children.objects.resource.metadata.generation;
        let phase = ImportPhase::Failed;
        Ok(ImportStatus { phase, reason, message, retry_time, observed_generation, progress: None, ..status })
    }
}

/// Every primary has the same, for as long as the Job is connected to it.
async fn read_report(scene: Scene<'_>, links: &Links) -> Option<Report> {
    let primary = scene.pass.assessment.shards.iter().filter(|it| !it.slots.is_empty()).find_map(|it| it.primary)?;
    let address = scene.pass.seen.members.iter().find(|member| member.id == primary)?.host.address?;
    let replies = links.send(address, &[Command::new("INFO replication")], TIMEOUT).await.ok()?;
    serde_json::from_str(replies.first()?.as_str()?.lines().find_map(|line| line.strip_prefix("import_report:"))?).ok()
}

fn copying(import: &Import) -> String {
    format!("copying the keys of {}:{}", import.host, import.port)
}

/// The figures stay out of the message, so that they count as no news.
fn reported(import: &Import, report: Report, status: ImportStatus) -> ImportStatus {
    let Report { stage, copied_keys, source_keys, lag_bytes, trouble, .. } = report;
    let progress = Some(ImportProgress { copied_keys, source_keys, lag_bytes });
    let waiting = |what: &str, message: &str| (format!("WaitingFor{what}"), message.to_owned());
    let (reason, message) = match (stage, trouble, import.cutover) {
        (Stage::Copying, ..) => return ImportStatus { progress, message: copying(import), ..status },
        (_, _, false) if import.method == ImportMethod::Scan => {
            waiting("Cutover", "the copy is made, and follows no writes; clients may write after the cutover")
        }
        (_, Some(Failure { reason, message }), _) if import.method == ImportMethod::Follow => {
            (reason.to_string(), format!("the copy may be out of date, until this passes: {message}"))
        }
        (_, _, false) => waiting("Cutover", "following the source; clients may write after the cutover"),
        (Stage::Unsure, ..) => waiting("Source", "the cutover waits for every primary of the source to answer"),
        (Stage::Written, ..) => waiting("Writers", "the cutover waits for the source's writers to stop"),
        (Stage::Lagging, ..) => waiting("Lag", "the cutover waits for the lag to reach 0"),
        (Stage::Level, ..) => waiting("Replicas", "the cutover waits for every replica and disk to have all keys"),
    };
    ImportStatus { phase: ImportPhase::Serving, reason: Some(reason), message, progress, ..status }
}

fn ended(scene: Scene, status: ImportStatus, phase: ImportPhase, message: String) -> ImportStatus {
    let end_time = Some(Time(scene.now));
    ImportStatus { phase, reason: None, message, progress: None, retry_time: None, end_time, ..status }
}

fn job_name(scene: Scene, attempt: u32) -> String {
    let resource = scene.children.objects.resource;
    super::object::job_name(&resource.name_any(), "import", resource, attempt)
}
