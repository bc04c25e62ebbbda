//! Reads a manifest file, and refuses what an API server would.

use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde_json::Value;
use slotwise_api::{Auth, Mode, RedisCluster, RedisClusterStatus};

use crate::blueprint::Blueprint;

pub fn read(path: &Path) -> anyhow::Result<RedisCluster> {
    let text = std::fs::read_to_string(path).map_err(anyhow::Error::from);
    text.and_then(|text| parse(&text)).and_then(without_kubernetes).with_context(|| path.display().to_string())
}

fn without_kubernetes(resource: RedisCluster) -> anyhow::Result<RedisCluster> {
    let spec = &resource.spec;
    ensure!(spec.mode == Mode::Cluster, "spec.mode Sentinel needs Kubernetes");
    let is_plain = spec.tls.is_none() && spec.auth == Auth { enabled: spec.auth.enabled, ..Auth::default() };
    ensure!(is_plain, "spec.tls, and all of spec.auth but `enabled`, need Kubernetes and its Secrets");
    ensure!(
        spec.external_access.is_none() && spec.network_policy.is_none(),
        "spec.externalAccess and spec.networkPolicy need Kubernetes"
    );
    Ok(resource)
}

fn parse(text: &str) -> anyhow::Result<RedisCluster> {
    let text = &text.replace("\r\n", "\n");
    // The file's other documents are for Kubernetes alone.
    let text = text.split("\n---\n").find(|document| document.contains("\nkind: RedisCluster\n")).unwrap_or(text);
    let written: Value = serde_saphyr::from_str(text)?;
    ensure!(written["kind"] == "RedisCluster", "kind must be RedisCluster");
    let resource: RedisCluster = serde_saphyr::from_str(text)?;
    let name = resource.metadata.name.as_deref().unwrap_or_default();
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    ensure!(
        (1..=40).contains(&name.len()) && name.chars().all(is_plain),
        "metadata.name must be at most 40 lowercase letters, digits and hyphens"
    );
    refuse_unknown_fields("spec", &written["spec"], &serde_json::to_value(&resource.spec)?)?;
    ensure!(
        resource.spec.backup.is_none() && resource.spec.restore.is_none() && resource.spec.import.is_none(),
        "spec.backup, spec.restore and spec.import need Kubernetes: here, run the subcommand of that name yourself"
    );
    Blueprint::new(&resource, &RedisClusterStatus::default())?;
    Ok(resource)
}

/// A field that did not survive being read is one that the types do not have.
fn refuse_unknown_fields(path: &str, written: &Value, understood: &Value) -> anyhow::Result<()> {
    for (name, value) in written.as_object().into_iter().flatten() {
        let is_empty = value.is_null()
            || value.as_array().is_some_and(Vec::is_empty)
            || value.as_object().is_some_and(|map| map.is_empty());
        match understood.get(name) {
            Some(known) => refuse_unknown_fields(&format!("{path}.{name}"), value, known)?,
            None if is_empty => {}
            None => bail!("unknown field {path}.{name}"),
        }
    }
    Ok(())
}

pub fn check_change(old: &RedisCluster, new: &RedisCluster) -> anyhow::Result<()> {
    ensure!(old.metadata.name == new.metadata.name, "metadata.name cannot be changed");
    ensure!(old.spec.auth.enabled == new.spec.auth.enabled, "spec.auth.enabled cannot be changed");
    ensure!(old.spec.storage.kind == new.spec.storage.kind, "spec.storage.type cannot be changed");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bad_spec_is_refused_by_the_name_of_its_field() {
        for (spec, cause) in [
            ("{restore: {backup: nightly}}", "spec.restore"),
            ("{shards: 0}", "spec.shards"),
            ("{shards: 501}", "spec.shards must be from 1 to 500"),
            ("{replicasPerShard: 6}", "spec.replicasPerShard must be at most 5"),
            ("{autoscale: {maxShards: 5}}", "spec.rebalance.by"),
            ("{autoscale: {maxShards: 2}, rebalance: {by: Memory}}", "spec.autoscale.maxShards"),
            ("{rebalance: {by: Load, tolerancePercent: 0}}", "spec.rebalance.tolerancePercent"),
            ("{storage: {sise: 1Gi}}", "spec.storage.sise"),
            ("{resources: {limits: {memory: 1Mi}}}", "spec.resources.limits.memory"),
            ("{shards: 1, rebalance: {weights: [{shard: 0, weight: 0}]}}", "spec.rebalance.weights"),
        ] {
            let error = parse(&format!("{{kind: RedisCluster, metadata: {{name: demo}}, spec: {spec}}}")).unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }

    #[test]
    fn resource_is_found_among_other_documents_with_either_line_end() {
        let text = "kind: Secret\n---\nmetadata: {name: demo}\nkind: RedisCluster\nspec: {shards: 4}\n";
        for end in ["\n", "\r\n"] {
            assert_eq!(parse(&text.replace('\n', end)).unwrap().spec.shards, 4);
        }
    }

    #[test]
    fn every_shipped_example_is_valid() {
        let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../manifests/examples");
        let resources: Vec<_> = examples
            .read_dir()
            .unwrap()
            .map(|entry| parse(&std::fs::read_to_string(entry.unwrap().path()).unwrap()).unwrap())
            .collect();
        assert!(!resources.is_empty());
        for resource in resources {
            assert_eq!(Blueprint::new(&resource, &RedisClusterStatus::default()).unwrap().refusal, None);
        }
    }
}
