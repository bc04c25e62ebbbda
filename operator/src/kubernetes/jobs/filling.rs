//! What a restore and an import have in common: a Job fills a new cluster, and is run again until it has.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::SignedDuration;
use slotwise_jobs::{Failure, Reason, Summary};

use super::runner::Progress;
use super::{Jobs, Scene};

const FIRST_PAUSE: SignedDuration = SignedDuration::from_secs(5);
const LONGEST_PAUSE: SignedDuration = SignedDuration::from_mins(5);
/// Each attempt reads all the data again, which may be paid for by the byte.
const PAUSE_AFTER_BAD_DATA: SignedDuration = SignedDuration::from_hours(1);

pub enum Verdict {
    Pending(Progress),
    /// The Job has succeeded, and the cluster still has its keys.
    Whole(Summary),
    Failed(Failure),
}

impl Scene<'_> {
    /// On primaries and replicas together.
    pub(super) fn keys_on_nodes(&self) -> u64 {
        self.pass.seen.members.iter().flat_map(|member| &member.node).map(|node| node.keys).sum()
    }

    pub(super) fn obstacle_to_filling(&self) -> Option<&str> {
        let unready = self.pass.assessment.unready().map(|finding| finding.message.as_str());
        unready.or(self.children.objects.blueprint.goal.paused.then_some("the cluster is paused"))
    }

    /// Whether the pause after a failure goes on. A change of the spec cuts it short.
    pub(super) fn is_before(&self, retry_time: Option<&Time>, generation: Option<i64>) -> bool {
        retry_time.is_some_and(|time| self.now < time.0)
            && generation == self.children.objects.resource.metadata.generation
    }

    /// Whether this pass works against the cause of a failure: `spec.autoscale` makes room with no change of the spec.
    pub(super) fn mends(&self, reason: Option<&str>) -> bool {
        reason == Some(&Reason::DataWouldNotFit.to_string())
            && self.pass.steps.iter().any(|step| step.reason == "MovingSlots")
    }
}

impl Jobs {
    /// `changed` names the field of the spec, if that now asks for other data.
    pub(super) async fn watch_filling(
        &mut self,
        scene: Scene<'_>,
        job: &str,
        changed: Option<&str>,
    ) -> anyhow::Result<Verdict> {
        let assessment = &scene.pass.assessment;
        let lost = assessment.incident.as_ref().map(|_| Reason::ClusterUnsteady.because("a shard was lost on the way"));
        if let Some(failure) = lost.or(changed.map(|it| Reason::JobInterrupted.because(format!("{it} has changed")))) {
            self.runner.stop(scene.children, job).await?;
            return Ok(Verdict::Failed(failure));
        }
        Ok(match self.runner.ask(scene.children, job).await? {
            Progress::Missing(failure) | Progress::Ended(Err(failure)) => Verdict::Failed(failure),
            Progress::Ended(Ok(summary)) if assessment.unavailable.is_none() => {
                if assessment.shards.iter().map(|shard| shard.keys).sum::<u64>() >= summary.lasting_keys {
                    Verdict::Whole(summary)
                } else if self.doubted.replace(job.to_owned()).as_deref() == Some(job) {
                    Verdict::Failed(Reason::ClusterUnsteady.because("keys were lost after they had been loaded"))
                } else {
                    // The pass may have looked before the Job's last write, so it takes a second look to condemn it.
                    Verdict::Pending(Progress::NoNews)
                }
            }
            progress => Verdict::Pending(progress),
        })
    }
}

pub fn retry_time(scene: Scene, failures: u32, reason: Reason) -> Time {
    let doubled = FIRST_PAUSE * (1 << failures.saturating_sub(1).min(10));
    Time(scene.now + if reason.is_in_the_data() { PAUSE_AFTER_BAD_DATA } else { doubled.min(LONGEST_PAUSE) })
}
