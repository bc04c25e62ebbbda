//! The spec that the user has in mind, as the API server would store it.

use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use kube::ResourceExt;
use kube::api::{Patch, PatchParams};
use serde_json::{Value, json};
use slotwise_api::RedisCluster;

use crate::session::Session;

const LAST_APPLIED: &str = "kubectl.kubernetes.io/last-applied-configuration";

#[derive(clap::Args)]
pub struct Proposal {
    /// A manifest, as for `kubectl apply`; - is standard input
    #[arg(short, long, value_name = "FILE", conflicts_with = "patch")]
    filename: Option<PathBuf>,
    /// A merge patch, as for `kubectl patch --type=merge`
    #[arg(short, long)]
    patch: Option<String>,
    /// Another number of shards
    #[arg(long, value_name = "N")]
    shards: Option<u32>,
    /// Another number of replicas for each shard
    #[arg(long, value_name = "N")]
    replicas_per_shard: Option<u32>,
    /// Another memory limit, such as 2Gi
    #[arg(long, value_name = "QUANTITY")]
    memory: Option<String>,
}

impl Proposal {
    /// The resource as it is, and as it would be. A dry run applies the CRD's defaults and rules, and stores nothing.
    pub async fn try_out(&self, session: &mut Session, name: Option<&str>) -> anyhow::Result<[RedisCluster; 2]> {
        let read = |path: &PathBuf| read_manifest(path, name).with_context(|| path.display().to_string());
        let manifest = self.filename.as_ref().map(read).transpose()?.unwrap_or_default();
        if let Some(namespace) = manifest["metadata"]["namespace"].as_str() {
            let is_agreed = !session.has_chosen_namespace || session.namespace == namespace;
            ensure!(is_agreed, "the manifest is for the namespace {namespace}, not {}", session.namespace);
            session.namespace = namespace.to_owned();
        }
        let present = session.cluster(name.or(manifest["metadata"]["name"].as_str())).await?;

        let mut patch = match &self.patch {
            Some(text) => serde_saphyr::from_str(text).context("--patch")?,
            None if manifest.is_null() => json!({}),
            None => {
                let applied = present.annotations().get(LAST_APPLIED).and_then(|text| serde_json::from_str(text).ok());
                let before: Value = applied.map_or_else(|| serde_json::to_value(&present), Ok)?;
                json!({"spec": replacing(&before["spec"], manifest.get("spec").unwrap_or(&json!({})))})
            }
        };
        ensure!(patch.is_object(), "--patch must be an object, such as {{\"spec\": {{\"shards\": 5}}}}");
        set(&mut patch, &["spec", "shards"], json!(self.shards));
        set(&mut patch, &["spec", "replicasPerShard"], json!(self.replicas_per_shard));
        set(&mut patch, &["spec", "resources", "limits", "memory"], json!(self.memory));
        if patch == json!({}) {
            return Ok([present.clone(), present]);
        }
        let (api, dry_run) = (session.api::<RedisCluster>(), PatchParams::default().dry_run().validation_strict());
        let proposed = session.ask(api.patch(&present.name_any(), &dry_run, &Patch::Merge(patch))).await?;
        Ok([present, proposed])
    }
}

fn read_manifest(path: &Path, name: Option<&str>) -> anyhow::Result<Value> {
    let text = if path == "-" { std::io::read_to_string(std::io::stdin()) } else { std::fs::read_to_string(path) }?;
    let mut documents: Vec<Value> = serde_saphyr::from_multiple(&text)?;
    documents.retain(|it| {
        let is_ours = it["kind"] == "RedisCluster" && it["apiVersion"] == "slotwise.dev/v1";
        is_ours && name.is_none_or(|name| it["metadata"]["name"] == name)
    });
    match documents.len() {
        0 => bail!("it has no RedisCluster {}", name.unwrap_or("of slotwise.dev/v1")),
        1 => Ok(documents.remove(0)),
        _ => bail!("it has several RedisClusters: name one"),
    }
}

/// The merge patch that sets all of `new`, and removes what only `old` has.
fn replacing(old: &Value, new: &Value) -> Value {
    let (Some(old), Some(new)) = (old.as_object(), new.as_object()) else { return new.clone() };
    let removed = old.keys().map(|key| (key.clone(), Value::Null));
    let kept = new.iter().map(|(key, value)| (key.clone(), replacing(old.get(key).unwrap_or(&Value::Null), value)));
    Value::Object(removed.chain(kept).collect())
}

/// Does nothing for a null.
fn set(target: &mut Value, path: &[&str], value: Value) {
    match path {
        _ if value.is_null() => {}
        [] => *target = value,
        [key, rest @ ..] => {
            if !target.is_object() {
                *target = json!({});
            }
            set(&mut target[*key], rest, value);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_left_the_manifest_is_removed_at_any_depth() {
        let old = json!({"shards": 3, "rebalance": {"by": "Slots", "weights": [1]}, "paused": true});
        let mut patch = replacing(&old, &json!({"shards": 5, "rebalance": {"by": "Slots"}}));
        set(&mut patch, &["resources", "memory"], json!("2Gi"));
        set(&mut patch, &["shards"], Value::Null);
        let rebalance = json!({"by": "Slots", "weights": null});
        assert_eq!(patch, json!({"shards": 5, "rebalance": rebalance, "paused": null, "resources": {"memory": "2Gi"}}));
    }
}
