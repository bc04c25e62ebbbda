//! The Kubernetes objects that make up a cluster, as pure functions of its resource.

use std::collections::BTreeMap;

use kube::{Resource, ResourceExt};
use serde_json::{Value, json};
use slotwise_api::{RedisCluster, StorageKind, names};

use super::pod::{self, CONFIG_KEY};
use super::{Options, sentinels};
use crate::blueprint::{Blueprint, digest};

/// No pod has this value of the serving label.
pub const NO_POD: &str = "restoring";

pub struct Objects<'a> {
    pub resource: &'a RedisCluster,
    pub blueprint: &'a Blueprint,
    pub name: String,
    pub namespace: String,
    pub image: &'a str,
    pub pull_policy: &'a str,
    pub platform_user_ids: bool,
    pub revisions: Revisions,
}

/// Pods that carry another one are restarted.
pub struct Revisions {
    nodes: String,
    sentinels: String,
}

impl Revisions {
    /// Only what the user chose goes in, so a new release of the operator restarts nobody.
    pub fn new(RedisCluster { spec, .. }: &RedisCluster, blueprint: &Blueprint, image: &str) -> Revisions {
        let nodes = json!([image, spec.resources, spec.placement, spec.pod_template, blueprint.fixed_config]);
        let sentinels = json!([image, spec.placement, spec.pod_template, blueprint.sentinel_config]);
        Revisions { nodes: digest(nodes.to_string()), sentinels: digest(sentinels.to_string()) }
    }

    pub fn of(&self, shard: u32) -> &str {
        if shard == names::SENTINEL_SHARD { &self.sentinels } else { &self.nodes }
    }
}

impl<'a> Objects<'a> {
    pub fn new(resource: &'a RedisCluster, blueprint: &'a Blueprint, image: &'a str, options: &'a Options) -> Self {
        let (name, namespace) = (resource.name_any(), resource.namespace().unwrap_or_default());
        let (pull_policy, platform_user_ids) = (&options.image_pull_policy, options.platform_user_ids);
        let revisions = Revisions::new(resource, blueprint, image);
        Objects { resource, blueprint, name, namespace, image, pull_policy, platform_user_ids, revisions }
    }

    pub fn selector(&self, shard: Option<u32>) -> BTreeMap<&'static str, String> {
        let shard = shard.map(|shard| (names::SHARD_LABEL, names::shard_label(shard)));
        [(names::CLUSTER_LABEL, self.name.clone())].into_iter().chain(shard).collect()
    }

    /// The resource's own labels are not passed on: tools that track by label would take the children for theirs.
    pub fn labels(&self, shard: Option<u32>) -> BTreeMap<&'static str, String> {
        let component = if shard == Some(names::SENTINEL_SHARD) { names::SENTINEL } else { "node" };
        let mut labels = self.selector(shard);
        labels.extend(names::app_labels(&self.name, component));
        labels
    }

    pub fn metadata(&self, name: String, shard: Option<u32>) -> Value {
        json!({"name": name, "labels": self.labels(shard), "ownerReferences": [self.resource.controller_owner_ref(&())]})
    }

    pub fn client_service(&self) -> Value {
        let mut selector = self.selector(None);
        let serving = if self.blueprint.withholds_clients { NO_POD } else { "true" };
        selector.insert(names::SERVING_LABEL, serving.to_owned());
        json!({
            "metadata": self.metadata(self.name.clone(), None),
            "spec": {"selector": selector, "ports": [service_port("redis", names::CLIENT_PORT, "redis")]},
        })
    }

    /// It publishes pods that are not ready, because nodes must find each other in order to become so.
    pub fn headless_service(&self) -> Value {
        json!({
            "metadata": self.metadata(names::headless_service(&self.name), None),
            "spec": {
                "clusterIP": "None",
                "publishNotReadyAddresses": true,
                "selector": self.selector(None),
                "ports": [
                    service_port("redis", names::CLIENT_PORT, "redis"),
                    service_port("bus", names::BUS_PORT, "tcp"),
                    service_port("http", names::HTTP_PORT, "http"),
                ],
            },
        })
    }

    pub fn config_map(&self) -> Value {
        let around = pod::config_lines(&self.resource.spec, names::CLIENT_PORT);
        json!({
            "metadata": self.metadata(names::node_config(&self.name), None),
            "data": {
                CONFIG_KEY: format!("{}{around}", self.blueprint.config_file),
                sentinels::CONFIG_KEY: self.sentinel_config(),
            },
        })
    }

    /// One for each shard: a budget for the whole cluster would let both members of one shard go together.
    /// Only pods with a role count as copies, and the others can be evicted freely. Sentinels have no role, and
    /// all of them count.
    pub fn budget(&self, shard: u32) -> Value {
        let has_role = json!({"key": names::ROLE_LABEL, "operator": "Exists"});
        let rules = (shard != names::SENTINEL_SHARD).then_some([has_role]);
        let selector = json!({"matchLabels": self.selector(Some(shard)), "matchExpressions": rules});
        json!({
            "metadata": self.metadata(names::shard(&self.name, shard), Some(shard)),
            "spec": {"maxUnavailable": 1, "selector": selector},
        })
    }

    /// `Parallel` and `OnDelete`, because only the operator knows which member may be restarted when.
    pub fn stateful_set(&self, shard: u32) -> Value {
        let storage = &self.resource.spec.storage;
        let mut set = json!({
            "metadata": self.metadata(names::shard(&self.name, shard), Some(shard)),
            "spec": {
                "serviceName": names::headless_service(&self.name),
                "podManagementPolicy": "Parallel",
                "updateStrategy": {"type": "OnDelete"},
                "revisionHistoryLimit": 2,
                "selector": {"matchLabels": self.selector(Some(shard))},
                "template": pod::template(self, shard),
                "persistentVolumeClaimRetentionPolicy": {"whenDeleted": "Retain", "whenScaled": "Retain"},
            },
        });
        if storage.kind == StorageKind::Persistent {
            // Retained claims have no owner. An Argo CD application that tracks by the instance label, and has the
            // cluster's name, would take them for leftovers of its own.
            let mut annotations = json!({
                "argocd.argoproj.io/compare-options": "IgnoreExtraneous",
                "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
            });
            annotations[names::MODE_ANNOTATION] = json!(self.resource.spec.mode);
            let size =
                if shard == names::SENTINEL_SHARD { sentinels::CLAIM_SIZE.into() } else { storage.size.to_string() };
            set["spec"]["volumeClaimTemplates"] = json!([{
                "metadata": {"name": names::DATA_VOLUME, "labels": self.labels(Some(shard)), "annotations": annotations},
                "spec": {
                    "accessModes": ["ReadWriteOnce"],
                    "storageClassName": storage.storage_class_name,
                    "resources": {"requests": {"storage": size}},
                },
            }]);
        }
        set
    }
}

pub fn service_port(name: &str, port: u16, protocol: &str) -> Value {
    json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP", "appProtocol": protocol})
}

#[cfg(test)]
mod tests {
    use slotwise_api::RedisClusterStatus;

    use super::*;

    /// A cluster's name, and the revisions of its nodes and its sentinels. If one changes, upgrading the operator
    /// restarts every such pod: fix the code, as by leaving a new field out of the JSON while it has its default.
    const RELEASED_REVISIONS: [[&str; 3]; 5] = [
        ["imported", "07de4a06d03f9f8d", "75e42dfb9f3378f0"],
        ["from-files", "0b8d0134c612f310", "2f07900693b9cfcc"],
        ["from-folder", "0b8d0134c612f310", "2f07900693b9cfcc"],
        ["watched", "52979e99b5a6d38e", "2f07900693b9cfcc"],
        ["empty", "0b8d0134c612f310", "2f07900693b9cfcc"],
    ];

    #[test]
    fn released_resources_keep_their_revisions() {
        let documents = include_str!("../../tests/released/v1/resources.yaml").split("\n---\n");
        let stored = documents.map(|document| serde_saphyr::from_str::<Value>(document).unwrap());
        let clusters = stored.filter(|it| it["kind"] == "RedisCluster").map(|it| serde_json::from_value(it).unwrap());
        let empty = RedisCluster::new("empty", serde_json::from_value(json!({})).unwrap());
        let revisions = clusters.chain([empty]).map(|resource: RedisCluster| {
            let blueprint = Blueprint::new(&resource, &RedisClusterStatus::default()).unwrap();
            let Revisions { nodes, sentinels } = Revisions::new(&resource, &blueprint, "slotwise:0.1.0");
            [resource.name_any(), nodes, sentinels]
        });
        assert_eq!(revisions.collect::<Vec<_>>(), RELEASED_REVISIONS);
    }
}
