//! Grows the members' volume claims to `spec.storage.size`, and says what stands in the way.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, PersistentVolumeClaimStatus};
use k8s_openapi::apimachinery::pkg::api::resource;
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::json;
use slotwise_api::{Quantity, names};
use slotwise_plan::Finding;

use super::cache;
use super::children::{Children, unless_gone};
use super::inventory::shard_of;

/// A class that cannot expand volumes rarely learns to.
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Expansion {
    /// The size that was refused, when, and why.
    refused: Option<(u64, Instant, String)>,
}

impl Expansion {
    /// Gives what is being waited for, if a volume has yet to grow. Fails if one cannot.
    pub async fn pursue(&mut self, children: Children<'_>) -> anyhow::Result<Option<Finding>> {
        let size = &children.objects.resource.spec.storage.size;
        let bytes = size.amount().context("spec.storage.size must be a quantity")?;
        let mut awaited = None;
        for claim in cache::children_of(&children.context.cache.claims, children.objects.resource) {
            let name = claim.name_any();
            match growth(&claim, bytes) {
                _ if shard_of(&*claim) == Some(names::SENTINEL_SHARD) => {}
                Growth::Done => {}
                Growth::Failed(why) => bail!("cannot expand {name} to {size}: {why}"),
                Growth::Awaited(whom) => _ = awaited.get_or_insert(format!("expanding {name} to {size}: {whom}")),
                Growth::Unasked => {
                    self.ask(children, &name, size, bytes).await?;
                    awaited.get_or_insert(format!("expanding {name} to {size}"));
                }
            }
        }
        Ok(awaited.map(|message| Finding { reason: "ExpandingVolumes", message }))
    }

    async fn ask(&mut self, children: Children<'_>, claim: &str, size: &Quantity, bytes: u64) -> anyhow::Result<()> {
        if let Some((_, _, why)) =
            self.refused.as_ref().filter(|(was, when, _)| *was == bytes && when.elapsed() < RETRY)
        {
            bail!("{why}");
        }
        let patch = Patch::Merge(json!({"spec": {"resources": {"requests": {"storage": size.to_string()}}}}));
        let outcome = children.api::<PersistentVolumeClaim>().patch(claim, &PatchParams::default(), &patch).await;
        if let Err(error) = unless_gone(outcome) {
            let why = format!("cannot expand the claims to {size}: {error}");
            self.refused = Some((bytes, Instant::now(), why.clone()));
            bail!("{why}");
        }
        Ok(())
    }
}

#[derive(Debug, PartialEq)]
enum Growth {
    /// Also for a claim that has no volume yet, or is on its way out.
    Done,
    Unasked,
    Awaited(&'static str),
    Failed(String),
}

fn growth(claim: &PersistentVolumeClaim, bytes: u64) -> Growth {
    let is_bound = |status: &&PersistentVolumeClaimStatus| status.phase.as_deref() == Some("Bound");
    let Some(status) = claim.status.as_ref().filter(is_bound).filter(|_| claim.metadata.deletion_timestamp.is_none())
    else {
        return Growth::Done;
    };
    let is_short = |amounts: Option<&BTreeMap<String, resource::Quantity>>| {
        amounts.and_then(|amounts| Quantity::from(&*amounts.get("storage")?.0).amount()).is_some_and(|has| has < bytes)
    };
    let condition = |kind: &str| {
        status.conditions.iter().flatten().find(|condition| condition.type_ == kind && condition.status == "True")
    };
    if is_short(claim.spec.as_ref().and_then(|spec| spec.resources.as_ref()?.requests.as_ref())) {
        Growth::Unasked
    } else if !is_short(status.capacity.as_ref()) {
        Growth::Done
    } else if let Some(error) = condition("ControllerResizeError").or(condition("NodeResizeError")) {
        Growth::Failed(error.message.clone().unwrap_or_else(|| error.type_.clone()))
    } else if condition("FileSystemResizePending").is_some() {
        Growth::Awaited("waiting for the kubelet; if the driver cannot grow a mounted volume, evict the pod")
    } else {
        Growth::Awaited("waiting for the storage driver")
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, from_value};

    use super::*;

    #[test]
    fn claim_has_grown_only_when_its_volume_has() {
        let check = |request: &str, capacity: &str, conditions: Value| {
            let status = json!({"phase": "Bound", "capacity": {"storage": capacity}, "conditions": conditions});
            let claim = json!({"spec": {"resources": {"requests": {"storage": request}}}, "status": status});
            growth(&from_value(claim).unwrap(), 8 << 30)
        };
        assert_eq!(check("4Gi", "4Gi", json!([])), Growth::Unasked);
        assert!(matches!(check("8Gi", "4Gi", json!([])), Growth::Awaited(_)));
        let error = json!([{"type": "ControllerResizeError", "status": "True", "message": "over quota"}]);
        assert_eq!(check("8Gi", "4Gi", error.clone()), Growth::Failed("over quota".into()));
        assert_eq!(check("8Gi", "8Gi", json!([])), Growth::Done);
        // The spec was set back after a size that the driver refused.
        assert_eq!(check("9Ti", "8Gi", error), Growth::Done);
    }
}
