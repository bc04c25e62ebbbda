//! The claims outlive pods and StatefulSets, and by default the resource too. This says whose they are.

use anyhow::Context as _;
use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::api::{Patch, PatchParams};
use kube::{Resource, ResourceExt};
use serde_json::json;
use slotwise_api::{RedisClusterSpec, Retention, StorageKind, names};
use slotwise_plan::Finding;

use super::cache;
use super::children::{Children, unless_gone};
use super::keeper::Unborn;

/// Under `retention: Delete` the resource owns the claims. If a StatefulSet did, deleting that would cost the data.
pub async fn follow_retention(children: Children<'_>) -> anyhow::Result<()> {
    let resource = children.objects.resource;
    let Some(owner) = resource.owner_ref(&()) else { return Ok(()) };
    let is_to_own = resource.spec.storage.retention == Retention::Delete;
    let change = if is_to_own { json!(owner) } else { json!({"$patch": "delete", "uid": owner.uid}) };
    let patch = Patch::Strategic(json!({"metadata": {"ownerReferences": [change]}}));
    for claim in cache::children_of(&children.context.cache.claims, resource) {
        let (name, is_owned) = (claim.name_any(), claim.owner_references().iter().any(|it| it.uid == owner.uid));
        if is_owned != is_to_own && claim.metadata.deletion_timestamp.is_none() {
            let outcome = children.api::<PersistentVolumeClaim>().patch(&name, &PatchParams::default(), &patch).await;
            unless_gone(outcome).with_context(|| format!("setting the retention of {name}"))?;
        }
    }
    Ok(())
}

/// Keeps a new cluster from starting beside claims whose keys it would not serve. It would delete them as surplus.
pub fn check_inherited(children: Children<'_>) -> Result<(), Unborn> {
    let (cache, resource) = (&children.context.cache, children.objects.resource);
    let sets = cache::children_of(&cache.stateful_sets, resource);
    if sets.iter().flat_map(|set| set.owner_references()).any(|owner| Some(&owner.uid) == resource.meta().uid.as_ref())
    {
        return Ok(());
    }
    for claim in cache::children_of(&cache.claims, resource) {
        if let Some(field) = clashing_field(&resource.spec, &claim) {
            let message = format!(
                "claim {} is of an earlier cluster with another {field}: go back to that, delete the claims, or give \
                 this cluster another name",
                claim.name_any()
            );
            return Err(Unborn(Finding { reason: "UnusableClaims", message }));
        }
    }
    Ok(())
}

fn clashing_field(spec: &RedisClusterSpec, claim: &PersistentVolumeClaim) -> Option<&'static str> {
    match claim.annotations().get(names::MODE_ANNOTATION) {
        _ if claim.metadata.deletion_timestamp.is_some() => None,
        _ if spec.storage.kind == StorageKind::Ephemeral => Some("spec.storage.type"),
        Some(mode) if json!(spec.mode) != *mode => Some("spec.mode"),
        _ => None,
    }
}
