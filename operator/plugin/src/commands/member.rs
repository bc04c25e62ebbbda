//! `promote` and `replace`: each checks that its request makes sense, annotates the pod, and follows the operator.

use anyhow::{Context, ensure};
use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use slotwise_api::{RedisCluster, ShardStatus, names};
use slotwise_plan::MemberId;

use super::{Answer, Commentary, Waiting, activity, is_settled, pod_name};
use crate::output;
use crate::session::Session;
use crate::survey::is_sentinel;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The member's pod
    #[arg(value_parser = pod_name)]
    pod: String,
    #[command(flatten)]
    waiting: Waiting,
}

#[derive(clap::Args)]
pub struct Replacement {
    #[command(flatten)]
    member: Args,
    /// Also if its shard has no primary. If the pod is silent, this is your word that its process is gone
    #[arg(long)]
    force: bool,
}

pub async fn promote(session: &Session, args: &Args) -> anyhow::Result<Answer> {
    let member = Member::find(session, &args.pod).await?;
    ensure!(member.is_in_sync(), "{} is not in sync with a primary: {}", args.pod, activity(&member.cluster));
    let is_done = |now: &Member| now.is_primary() && !now.pod.annotations().contains_key(names::PROMOTE_ANNOTATION);
    request(session, args, &member, names::PROMOTE_ANNOTATION, "promoted", is_done).await
}

pub async fn replace(session: &Session, Replacement { member: args, force }: &Replacement) -> anyhow::Result<Answer> {
    let member = Member::find(session, &args.pod).await?;
    ensure!(
        *force || member.shard().is_some_and(|shard| shard.primary.is_some()),
        "shard {} has no primary, so {} may hold its newest data; to replace it all the same, add --force",
        member.id.shard,
        args.pod
    );
    // A status that names the pod may still mean the old one. Only the new one's own label shows that it was seen.
    let is_new = |now: &Member| now.pod.uid() != member.pod.uid() && now.pod.labels().contains_key(names::ROLE_LABEL);
    request(session, args, &member, names::REPLACE_ANNOTATION, "replaced", |now| is_new(now) && now.is_in_sync()).await
}

async fn request(
    session: &Session,
    args: &Args,
    member: &Member,
    annotation: &str,
    outcome: &str,
    is_done: impl Fn(&Member) -> bool,
) -> anyhow::Result<Answer> {
    let (pod, cluster) = (&args.pod, member.cluster.name_any());
    ensure!(!member.cluster.is_paused(), "{cluster} is paused, so the operator would do nothing");
    // With the uid, the request cannot reach a later pod of this name.
    let patch = Patch::Merge(json!({"metadata": {"uid": member.pod.uid(), "annotations": {annotation: "true"}}}));
    session.ask(session.api::<Pod>().patch(pod, &PatchParams::default(), &patch)).await?;

    if args.waiting.wait {
        let afterwards = format!("the request stands, unless you run: kubectl annotate pod/{pod} {annotation}-");
        let mut commentary = Commentary::default();
        let done = args.waiting.patience.until(&afterwards, async || {
            let (pod, cluster) =
                (session.ask(session.api::<Pod>().get_opt(pod)).await?, session.cluster(Some(&cluster)).await?);
            if !is_settled(&cluster) {
                commentary.tell(activity(&cluster));
            }
            Ok(pod.map(|pod| Member { id: member.id, pod, cluster }).filter(&is_done))
        });
        if done.await?.is_none() {
            return Ok(Answer::No);
        }
    }
    let result = if args.waiting.wait { outcome } else { "annotated" };
    if session.wants_json {
        output::json(&json!({"pod": pod, "cluster": cluster, "shard": member.id.shard, "result": result}))?;
    } else {
        output::line(&format!("pod/{pod} {result}"));
    }
    Ok(Answer::Yes)
}

struct Member {
    id: MemberId,
    pod: Pod,
    cluster: RedisCluster,
}

impl Member {
    async fn find(session: &Session, name: &str) -> anyhow::Result<Member> {
        let pod = session.ask(session.api::<Pod>().get(name)).await?;
        let owner = pod.labels().get(names::CLUSTER_LABEL).filter(|_| !is_sentinel(&pod));
        let (owner, id) = owner
            .and_then(|owner| Some((owner, MemberId::parse(name, owner)?)))
            .with_context(|| format!("{name} is not a primary or a replica of a RedisCluster"))?;
        Ok(Member { id, cluster: session.cluster(Some(owner)).await?, pod })
    }

    fn shard(&self) -> Option<&ShardStatus> {
        self.cluster.status.as_ref()?.topology.iter().find(|shard| shard.shard == self.id.shard)
    }

    fn is_primary(&self) -> bool {
        self.shard().is_some_and(|shard| shard.primary == self.pod.metadata.name)
    }

    fn is_in_sync(&self) -> bool {
        self.is_primary() || self.shard().is_some_and(|shard| shard.replicas.contains(&self.pod.name_any()))
    }
}
