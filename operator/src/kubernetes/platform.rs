//! The planner's platform on Kubernetes: members are pods, and shards are StatefulSets.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use kube::ResourceExt;
use kube::api::{DeleteParams, EvictParams, ListParams, Patch, PatchParams, Preconditions};
use serde_json::json;
use slotwise_access::User;
use slotwise_api::names;
use slotwise_plan::{Change, Command, Duty, Error, Inventory, MemberId, Platform};
use slotwise_resp::Value;

use super::children::{Children, explain, unless_gone};
use super::external::{self, External};
use super::inventory::{inventory, is_overdue, is_ready, member_of_claim};
use crate::credentials::Credentials;
use crate::links::Links;

pub struct Kubernetes<'a> {
    pub children: Children<'a>,
    pub credentials: &'a Credentials,
    pub links: &'a Links,
    pub started: Instant,
}

impl Platform for Kubernetes<'_> {
    async fn inventory(&self) -> Result<Inventory, Error> {
        let mut inventory = inventory(self.children).await;
        match External::of(self.children, self.credentials) {
            Some(external) => external.describe(&mut inventory),
            None if self.children.objects.has_sentinels() => {}
            None => external::close(&mut inventory),
        }
        Ok(inventory)
    }

    async fn change(&self, change: &Change) -> Result<(), Error> {
        let outcome = match *change {
            Change::Grow { shard, size } => {
                self.children.apply_shard(shard, |current| current.unwrap_or(0).max(size)).await
            }
            Change::Shrink { shard, size } => self.shrink(shard, size).await,
            Change::Restart { member, ref incarnation } => self.restart(member, incarnation).await,
            Change::Replace { member, ref incarnation } => self.replace(member, incarnation).await,
            Change::Label { member, duty } => {
                let role = match duty {
                    Duty::Primary => Some(names::PRIMARY),
                    Duty::Replica => Some(names::REPLICA),
                    Duty::Standby => None,
                };
                let labels = json!({names::ROLE_LABEL: role, names::SERVING_LABEL: role.is_some().to_string()});
                self.patch_pod(member, json!({"labels": labels})).await
            }
            Change::Pin { member } => {
                let annotations = json!({names::PROMOTE_ANNOTATION: null, names::PINNED_ANNOTATION: "true"});
                self.patch_pod(member, json!({"annotations": annotations})).await
            }
        };
        outcome.map_err(|error| Error::new(format!("{error:#}")))
    }

    async fn send(&self, to: SocketAddr, commands: &[Command], timeout: Duration) -> Result<Vec<Value>, Error> {
        self.links.send(to, commands, timeout).await
    }

    fn login(&self) -> Option<(&str, &str)> {
        self.credentials.login(User::Operator)
    }

    fn now(&self) -> Duration {
        self.started.elapsed()
    }
}

impl Kubernetes<'_> {
    async fn shrink(&self, shard: u32, size: u32) -> anyhow::Result<()> {
        self.delete_claims(shard, size).await?;
        self.children.apply_shard(shard, |current| current.unwrap_or(0).min(size)).await?;
        // The StatefulSet makes a new claim for a pod that is still pending, and may just have done so.
        self.delete_claims(shard, size).await
    }

    async fn delete_claims(&self, shard: u32, from_index: u32) -> anyhow::Result<()> {
        let cluster = &self.children.objects.name;
        let selector =
            format!("{}={cluster},{}={}", names::CLUSTER_LABEL, names::SHARD_LABEL, names::shard_label(shard));
        let claims = self.children.api::<PersistentVolumeClaim>().list(&ListParams::default().labels(&selector)).await;
        for claim in claims.map_err(explain)? {
            let surplus = member_of_claim(&claim, cluster).is_some_and(|member| member.index >= from_index);
            if surplus && claim.metadata.deletion_timestamp.is_none() {
                self.children.delete(&claim, DeleteParams::default()).await?;
            }
        }
        Ok(())
    }

    /// A pod that serves is evicted, so that the shard's budget is shared with drains.
    async fn restart(&self, member: MemberId, incarnation: &str) -> anyhow::Result<()> {
        let Some(pod) = self.pod(member, incarnation).await? else { return Ok(()) };
        let set =
            self.children.api::<StatefulSet>().get(&names::shard(&self.children.objects.name, member.shard)).await;
        let set = set.map_err(explain)?;
        let template = set.spec.as_ref().and_then(|spec| spec.template.metadata.as_ref()?.annotations.as_ref());
        let revision = template.and_then(|annotations| annotations.get(names::REVISION_ANNOTATION));
        let noticed = set.status.as_ref().and_then(|status| status.observed_generation) == set.metadata.generation;
        ensure!(
            noticed && revision.is_some_and(|it| it == self.children.objects.revisions.of(member.shard)),
            "its StatefulSet has yet to take the change"
        );

        if !is_ready(&pod) {
            return self.children.delete(&pod, DeleteParams::default()).await;
        }
        let only_this_one =
            DeleteParams::default().preconditions(Preconditions { uid: pod.uid(), resource_version: None });
        let params = EvictParams { delete_options: Some(only_this_one), ..EvictParams::default() };
        match self.children.api::<Pod>().evict(&pod.name_any(), &params).await {
            // For a pod under two budgets, the refusal comes in the body of an answer that claims success.
            Ok(status) if status.is_failure() => bail!("{}", status.message),
            outcome => unless_gone(outcome),
        }
    }

    /// The claim goes first. If the operator stops in between, the deleted claim itself asks for the rest.
    async fn replace(&self, member: MemberId, incarnation: &str) -> anyhow::Result<()> {
        let name = names::claim(&member.name(&self.children.objects.name));
        let claim = self.children.api::<PersistentVolumeClaim>().get_opt(&name).await.map_err(explain)?;
        let Some(pod) = self.pod(member, incarnation).await? else { return Ok(()) };
        if let Some(claim) = claim {
            self.children.delete(&claim, DeleteParams::default()).await?;
        }
        let params = if is_overdue(&pod) { DeleteParams::default().grace_period(0) } else { DeleteParams::default() };
        self.children.delete(&pod, params).await
    }

    /// The member's pod, if it is still the one that the plan was made for.
    async fn pod(&self, member: MemberId, incarnation: &str) -> anyhow::Result<Option<Pod>> {
        let pod =
            self.children.api::<Pod>().get_opt(&member.name(&self.children.objects.name)).await.map_err(explain)?;
        Ok(pod.filter(|pod| pod.metadata.uid.as_deref() == Some(incarnation)))
    }

    async fn patch_pod(&self, member: MemberId, metadata: serde_json::Value) -> anyhow::Result<()> {
        let (name, patch) = (member.name(&self.children.objects.name), Patch::Merge(json!({"metadata": metadata})));
        unless_gone(self.children.api::<Pod>().patch(&name, &PatchParams::default(), &patch).await)
    }
}
