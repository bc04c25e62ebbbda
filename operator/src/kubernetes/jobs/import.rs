//! Fills a new cluster from `spec.import`. Until the cutover no client can write, so its data can always be made again.

use std::time::Duration;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::json;
use slotwise_api::{
    Import, ImportFigures, ImportMethod, ImportPhase, ImportProgress, ImportStatus, RedisCluster, RedisClusterStatus,
};
use slotwise_config::ImportPhase as NodePhase;
use slotwise_jobs::{Failure, Reason, Report, Stage};
use slotwise_plan::{Command, Finding, Observed, Pass};
use slotwise_resp::info;

use super::filling::{Verdict, retry_time};
use super::object::{Task, job};
use super::runner::Progress;
use super::{Jobs, Scene};
use crate::blueprint::{Blueprint, digest};
use crate::kubernetes::objects::Objects;
use crate::links::Links;
use crate::metrics::{Family, Scope};

const LAG: Family = Family::gauge("slotwise_import_lag_bytes", "Writes of an import's source that are not applied.");

const FOR_CUTOVER: &str = "WaitingForCutover";
const FOR_RESUME: &str = "WaitingForResume";
const FOR_SOURCE: &str = "WaitingForSource";
const FOR_WRITERS: &str = "WaitingForWriters";
const FOR_LAG: &str = "WaitingForLag";
const FOR_REPLICAS: &str = "WaitingForReplicas";
/// Any other reason is a fault.
const WAITS: [&str; 7] =
    [FOR_CUTOVER, FOR_RESUME, FOR_SOURCE, FOR_WRITERS, FOR_LAG, FOR_REPLICAS, ImportStatus::WAITING_FOR_NODES];

const DIRECTIVE: &str = "import-phase";
const TIMEOUT: Duration = Duration::from_secs(2);
/// A Job reports four times a second. It pauses for longest while it waits for a disk, which is 10 s.
const SILENT_SECONDS: u64 = 15;
/// The cutover goes by no older report.
const FRESH_SECONDS: u64 = 1;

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
pub fn judge(objects: &Objects, import: Option<&ImportStatus>, pass: &mut Pass, metrics: &Scope) {
    metrics.clear(&LAG);
    let Some(import) = import.filter(|_| objects.resource.spec.import.is_some()) else { return };
    import.figures.progress.iter().flat_map(|it| it.lag_bytes).for_each(|lag| metrics.set(&LAG, &[], lag as f64));
    let is_broken = import.reason.as_ref().is_some_and(|reason| !WAITS.contains(&reason.as_str()));
    let reason = match import.phase {
        ImportPhase::Refused => "ImportRefused",
        ImportPhase::Failed => "ImportFailed",
        _ if is_broken => "ImportInterrupted",
        _ => "Importing",
    };
    let finding = Finding { reason, message: import.message.clone() };
    let Pass { seen, assessment, .. } = pass;
    // The Service has the last phase until the pass after the one that changes it, and nodes until they are told.
    let refuses_reads =
        import.phase == ImportPhase::Serving && node_phases(seen).any(|it| it == NodePhase::Copying.name());
    if objects.blueprint.withholds_clients || refuses_reads || import.phase == ImportPhase::Failed {
        assessment.unavailable.get_or_insert(finding.clone());
    }
    if is_broken {
        assessment.degraded.get_or_insert(finding);
    } else if objects.blueprint.goal.live_config.get(DIRECTIVE).is_some_and(|it| it != NodePhase::Off.name()) {
        assessment.progressing.get_or_insert(finding);
    }
}

fn node_phases(seen: &Observed) -> impl Iterator<Item = &str> {
    let nodes = seen.members.iter().flat_map(|member| &member.node);
    nodes.filter_map(|node| node.config.get(DIRECTIVE)).map(String::as_str)
}

/// Of all that a running Job cannot be told.
fn source_digest(import: &Import) -> String {
    let Import { host, port, username, password_secret, tls, method, cutover: _ } = import;
    digest(json!([host, port, username, password_secret, tls, method]).to_string())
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
            (_, Some(status)) if status.has_ended() => status,
            (_, Some(status)) if status.phase.is_over() => {
                let takes_writes = scene.pass.assessment.unavailable.is_none()
                    && node_phases(&scene.pass.seen).all(|it| it == NodePhase::Off.name());
                ImportStatus { reason: status.reason.filter(|_| !takes_writes), ..status }
            }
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
        if scene.mends(status.reason.as_deref()) {
            return Ok(ImportStatus { retry_time: None, ..status });
        }
        let accepts_fewer_keys = status.reason == Some(Reason::SourceShrank.to_string())
            && resource.spec.recovery.accept_data_loss == Some(loss_name(scene, status.attempts));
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
        self.filling_job = Some(job(scene, Task::Import { import, accepts_fewer_keys }, resource, attempts));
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
            Verdict::Pending(_) => return Ok(self.heed(scene, import, read_report(scene, links).await, status)),
            Verdict::Whole(summary) => {
                return Ok(self.complete_import(scene, import, summary.keys, summary.remark, status));
            }
            Verdict::Failed(failure) => failure,
        };
        let Failure { reason, mut message } = failure;
        if reason == Reason::SourceShrank {
            let name = loss_name(scene, status.attempts);
            message += &format!(
                "; remove spec.import to go on with it, or set spec.recovery.acceptDataLoss to \"{name}\" to replace it"
            );
        }
        self.warn("ImportFailed", message.clone());
        // One that got as far as serving has shown that it can work, however many failed before it.
        let failures = if status.phase == ImportPhase::Serving { 1 } else { status.attempts };
        let (retry_time, reason) = (Some(retry_time(scene, failures, reason)), Some(reason.to_string()));
        let (phase, figures) = (ImportPhase::Failed, ImportFigures::default());
        Ok(ImportStatus { phase, reason, message, retry_time, figures, ..status })
    }

    /// Goes by the word of a Job that runs.
    fn heed(
        &mut self,
        scene: Scene,
        import: &Import,
        word: Option<(Report, u64)>,
        status: ImportStatus,
    ) -> ImportStatus {
        let Some((report, idle_seconds)) = word.filter(|(report, _)| report.attempt == status.attempts) else {
            return without_lag(status);
        };
        if idle_seconds >= SILENT_SECONDS {
            let name = job_name(scene, status.attempts);
            let message = format!("the copy may be out of date, as Job {name} is silent; delete it to start again");
            return ImportStatus { reason: Some("JobSilent".to_owned()), message, ..without_lag(status) };
        }
        // Nobody watches the source once it is completed, so that waits until the nodes can be told at once.
        let is_paused = scene.children.objects.blueprint.goal.paused;
        let may_complete = !is_paused && scene.pass.assessment.unavailable.is_none();
        if may_complete && report.stage == Stage::Done && idle_seconds <= FRESH_SECONDS {
            return self.complete_import(scene, import, report.held_keys, report.remark, status);
        }
        if report.stage != Stage::Copying && status.phase == ImportPhase::Copying {
            self.note("ImportServing", "the copy is whole, and clients may read".to_owned());
        }
        reported(import, is_paused, report, status)
    }

    fn complete_import(
        &mut self,
        scene: Scene,
        import: &Import,
        keys: u64,
        remark: Option<String>,
        status: ImportStatus,
    ) -> ImportStatus {
        let message = with_remark(format!("imported {keys} keys from {}:{}", import.host, import.port), remark);
        self.note("ImportCompleted", message.clone());
        let reason = Some(ImportStatus::WAITING_FOR_NODES.to_owned());
        ImportStatus { reason, ..ended(scene, status, ImportPhase::Completed, message) }
    }
}

/// With the seconds since the Job was heard. Every primary has the same, for as long as the Job is connected to it.
async fn read_report(scene: Scene<'_>, links: &Links) -> Option<(Report, u64)> {
    let primary = scene.pass.assessment.shards.iter().filter(|it| !it.slots.is_empty()).find_map(|it| it.primary)?;
    let address = scene.pass.seen.members.iter().find(|member| member.id == primary)?.host.address?;
    let replies = links.send(address, &[Command::new("INFO replication")], TIMEOUT).await.ok()?;
    let field = |name: &str| info::field(replies.first()?.as_str()?, name);
    Some((serde_json::from_str(field("import_report")?).ok()?, field("import_idle_seconds")?.parse().ok()?))
}

fn copying(import: &Import) -> String {
    format!("copying the keys of {}:{}", import.host, import.port)
}

/// The figures stay out of the message, so that they count as no news.
fn reported(import: &Import, is_paused: bool, report: Report, status: ImportStatus) -> ImportStatus {
    let Report { stage, copied_keys, source_keys, lag_bytes, trouble, remark, .. } = report;
    let figures = ImportFigures { progress: Some(ImportProgress { copied_keys, source_keys, lag_bytes }) };
    let waiting = |reason: &str, message: &str| (reason.to_owned(), message.to_owned());
    let (reason, message) = match (stage, trouble, import.cutover) {
        (Stage::Copying, ..) => return ImportStatus { figures, reason: None, message: copying(import), ..status },
        (_, _, false) if import.method == ImportMethod::Scan => {
            waiting(FOR_CUTOVER, "the copy is made, and follows no writes; clients may write after the cutover")
        }
        (_, Some(Failure { reason, message }), _) if import.method == ImportMethod::Follow => {
            (reason.to_string(), format!("the copy may be out of date, until this passes: {message}"))
        }
        (_, _, false) => waiting(FOR_CUTOVER, "following the source; clients may write after the cutover"),
        _ if is_paused => waiting(FOR_RESUME, "the cutover waits for the cluster to be no longer paused"),
        (Stage::Unsure, ..) => waiting(FOR_SOURCE, "the cutover waits for every primary of the source to answer"),
        (Stage::Written, ..) => waiting(FOR_WRITERS, "the cutover waits for the source's writers to stop"),
        (Stage::Lagging, ..) => waiting(FOR_LAG, "the cutover waits for the lag to reach 0"),
        (Stage::Level | Stage::Done, ..) => {
            waiting(FOR_REPLICAS, "the cutover waits for every replica and disk to have all keys")
        }
    };
    let message = with_remark(message, remark);
    ImportStatus { phase: ImportPhase::Serving, reason: Some(reason), message, figures, ..status }
}

fn with_remark(message: String, remark: Option<String>) -> String {
    remark.into_iter().fold(message, |message, remark| format!("{message}; {remark}"))
}

fn without_lag(mut status: ImportStatus) -> ImportStatus {
    status.figures.progress.iter_mut().for_each(|progress| progress.lag_bytes = None);
    status
}

fn ended(scene: Scene, status: ImportStatus, phase: ImportPhase, message: String) -> ImportStatus {
    let (end_time, figures) = (Some(Time(scene.now)), ImportFigures::default());
    ImportStatus { phase, reason: None, message, figures, retry_time: None, end_time, ..status }
}

/// Names the copy that one attempt would not delete, so that consent left in a manifest holds for no other.
fn loss_name(scene: Scene, attempt: u32) -> String {
    format!("loss-{}", &digest(job_name(scene, attempt))[..8])
}

fn job_name(scene: Scene, attempt: u32) -> String {
    let resource = scene.children.objects.resource;
    super::object::job_name(&resource.name_any(), "import", resource, attempt)
}
