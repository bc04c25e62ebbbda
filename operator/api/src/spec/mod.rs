//! What a user can ask for. Every field has a default, and the API server refuses what makes no sense.

mod auth;
mod config;
mod network;
mod pods;
mod resources;
mod sidecars;
mod slots;
mod storage;
mod tls;

use std::collections::BTreeMap;

use kube::{CustomResource, ResourceExt};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::auth::*;
pub use self::config::*;
pub use self::network::*;
pub use self::pods::*;
pub use self::resources::*;
pub use self::sidecars::*;
pub use self::slots::*;
pub use self::storage::*;
pub use self::tls::*;
use crate::{Backup, Import, RedisClusterStatus, Restore, names};

pub const MAX_SHARDS: u32 = 500;
pub const MAX_REPLICAS_PER_SHARD: u32 = 5;

/// A sharded, replicated store that speaks the Redis Cluster protocol.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "slotwise.dev",
    version = "v1",
    kind = "RedisCluster",
    shortname = "rdc",
    namespaced,
    status = "RedisClusterStatus",
    doc = "A sharded, replicated store that speaks the Redis Cluster protocol.",
    scale(
        spec_replicas_path = ".spec.shards",
        status_replicas_path = ".status.shards",
        label_selector_path = ".status.selector"
    ),
    printcolumn(name = "Ready", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].status"),
    printcolumn(name = "Shards", type_ = "integer", json_path = ".status.shards"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicasPerShard"),
    printcolumn(name = "Keys", type_ = "integer", json_path = ".status.keys"),
    printcolumn(name = "Status", type_ = "string", json_path = ".status.conditions[?(@.type==\"Ready\")].reason"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(
        name = "Message",
        type_ = "string",
        json_path = ".status.conditions[?(@.type==\"Ready\")].message",
        priority = "1"
    ),
    validation = Rule::new(
        "!has(self.spec) || !has(self.spec.restore) || has(oldSelf.spec) && has(oldSelf.spec.restore)"
    ).message("spec.restore can be set only when the cluster is created"),
    validation = Rule::new(
        "!has(self.spec) || !has(self.spec.restore) || !has(oldSelf.spec) || !has(oldSelf.spec.restore) \
         || self.spec.restore == oldSelf.spec.restore \
         || !has(oldSelf.status) || !has(oldSelf.status.restore) || oldSelf.status.restore.phase != 'Completed'"
    ).message("spec.restore cannot be changed once it is completed, only removed"),
    validation = Rule::new(
        "!has(self.spec) || !has(self.spec.__import__) || has(oldSelf.spec) && has(oldSelf.spec.__import__)"
    ).message("spec.import can be set only when the cluster is created"),
    validation = Rule::new(
        "!has(self.spec) || !has(self.spec.__import__) || !has(oldSelf.spec) || !has(oldSelf.spec.__import__) \
         || self.spec.__import__ == oldSelf.spec.__import__ \
         || !has(oldSelf.status) || !has(oldSelf.status.__import__) || oldSelf.status.__import__.phase != 'Completed'"
    ).message("spec.import cannot be changed once it is completed, only removed"),
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')").message(
        "metadata.name must be at most 40 lowercase letters, digits and hyphens, and start with a letter: \
         Services and pods are named after it"
    )
)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.rebalance.weights) || self.rebalance.weights.filter(w, w.weight == 0 && w.shard < self.shards).size() < self.shards",
    "fieldPath": ".rebalance.weights",
    "message": "at least one shard must have a weight above 0",
}, {
    "rule": "has(self.tls) == has(oldSelf.tls)",
    "fieldPath": ".tls",
    "message": "cannot be added or removed, as that would cut off every client at once",
}, {
    "rule": "!has(self.image) || self.imagePolicy == 'Keep'",
    "fieldPath": ".imagePolicy",
    "message": "must be Keep while spec.image is set",
}, {
    "rule": "self.durability == 'Async' || self.mode == 'Cluster'",
    "fieldPath": ".durability",
    "message": "Replicated is only for mode Cluster",
}, {
    "rule": "self.durability == 'Async' || self.shards - (has(self.rebalance.weights) ? self.rebalance.weights.filter(w, w.weight == 0 && w.shard < self.shards).size() : 0) >= 3",
    "fieldPath": ".durability",
    "message": "Replicated needs at least 3 shards with slots, so that a majority outlives a primary",
}, {
    "rule": "self.durability == 'Async' || self.replicasPerShard > 0 && self.storage.type == 'Persistent'",
    "fieldPath": ".durability",
    "message": "Replicated needs replicasPerShard of at least 1, and Persistent storage",
}, {
    "rule": "!has(self.externalAccess) || self.mode == 'Cluster'",
    "fieldPath": ".externalAccess",
    "message": "is only for mode Cluster",
}, {
    // The default can't be told from a 3 that was written.
    "rule": "self.mode != 'Sentinel' || self.shards in [1, 3]",
    "fieldPath": ".shards",
    "message": "Sentinel mode has one shard: set 1, or leave it out",
}, {
    "rule": "self.mode != 'Sentinel' || self.shards in [1, oldSelf.shards]",
    "fieldPath": ".shards",
    "message": "Sentinel mode has one shard: scale replicasPerShard or resources instead",
}, {
    "rule": "self.mode != 'Sentinel' || self.rebalance.by == 'Slots' && !has(self.rebalance.weights)",
    "fieldPath": ".rebalance",
    "message": "Sentinel mode has no slots to divide",
}, {
    "rule": "self.mode != 'Sentinel' || self.migration.method == 'Keys' && !self.migration.paused && !has(self.migration.maxBytesPerSecond)",
    "fieldPath": ".migration",
    "message": "Sentinel mode has no slots to move",
}, {
    "rule": sentinel_config_rule(),
    "fieldPath": ".config",
    "message": "in Sentinel mode cluster-* has no meaning, and the operator sets replica-announce* and replica-priority",
}, {
    "rule": "!has(self.autoscale) || self.rebalance.by == 'Memory'",
    "fieldPath": ".autoscale",
    "message": "needs spec.rebalance.by: Memory, or a new shard might not relieve the fullest one",
}, {
    "rule": "!has(self.autoscale) || self.autoscale.maxShards >= self.shards",
    "fieldPath": ".autoscale.maxShards",
    "message": "must be at least spec.shards",
}, {
    "rule": "!has(self.__import__) || !has(self.restore)",
    "message": "give either import or restore",
}, {
    "rule": "!has(self.__import__) || self.mode == 'Cluster'",
    "fieldPath": ".import",
    "message": "is only for mode Cluster",
}]))]
#[schemars(transform = crate::integers::as_int64)]
pub struct RedisClusterSpec {
    /// Cluster: keys are spread over shards. Sentinel: one primary has them all, and three sentinels fail it over.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "mode cannot be changed"}]))]
    pub mode: Mode,
    /// The number of shards. `kubectl scale` and autoscalers change this field. Sentinel mode always has one shard:
    /// it takes 1, and also 3, which cannot be told from the default.
    #[schemars(range(min = 1, max = MAX_SHARDS))]
    pub shards: u32,
    /// The number of replicas beside each shard's primary.
    #[schemars(range(max = MAX_REPLICAS_PER_SHARD))]
    pub replicas_per_shard: u32,
    /// The nodes' image. Without it a cluster runs `status.defaultImage`: at first the operator's, later the last one
    /// with which it was ready.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = r"^\S+$"))]
    pub image: Option<String>,
    /// Keep: a new operator changes no image. FollowOperator: the cluster rolls to its image, taking turns with others.
    pub image_policy: ImagePolicy,
    /// What each pod may use. `maxmemory` and the replication buffers follow from the memory limit.
    pub resources: Resources,
    /// Where each member keeps its data.
    pub storage: Storage,
    /// Directives as in redis.conf, such as `maxmemory-policy: allkeys-lru`. A value is text, a number, or yes or no.
    #[schemars(schema_with = "config_schema")]
    pub config: BTreeMap<String, DirectiveValue>,
    /// How clients prove who they are.
    pub auth: Auth,
    /// Encrypts all connections, and refuses plain ones. `tls: {}` has the operator issue the certificates. It can
    /// only be given when the cluster is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// When a write is acknowledged. Async: before any replica has it. Replicated: once every replica that could take
    /// over has it, so that no failover loses it.
    pub durability: Durability,
    /// How slots are divided among the shards.
    pub rebalance: Rebalance,
    /// Adds shards as the data grows, and removes them slowly, down to `shards`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub autoscale: Option<Autoscale>,
    /// How slots move between shards.
    pub migration: Migration,
    /// Which workers the pods run on.
    pub placement: Placement,
    /// Additions to every pod.
    pub pod_template: PodTemplate,
    /// Where backups go, and when they are made.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backup: Option<Backup>,
    /// The data that a new cluster starts with. It can be set only when the cluster is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Restore>,
    /// A running Redis or Valkey that a new cluster takes its data from. It can be set only when the cluster is created.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub import: Option<Import>,
    /// Gives each member an address for clients outside Kubernetes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub external_access: Option<ExternalAccess>,
    /// If set, even to `{}`, a NetworkPolicy admits only these, the members, the operator and its Jobs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkRules>,
    /// Consent to a repair that loses data.
    pub recovery: Recovery,
    /// Stops the operator from changing or repairing anything. It still reports and labels pods, and nodes still fail
    /// over.
    pub paused: bool,
    /// Makes the API server refuse to delete this resource. Deleting its namespace still deletes its pods and claims.
    pub deletion_protection: bool,
}

impl RedisCluster {
    /// By its spec, or by the annotation.
    pub fn is_paused(&self) -> bool {
        self.spec.paused || self.annotations().get(names::PAUSED_ANNOTATION).is_some_and(|on| on == "true")
    }
}

impl Default for RedisClusterSpec {
    fn default() -> Self {
        RedisClusterSpec {
            mode: Mode::Cluster,
            shards: 3,
            replicas_per_shard: 1,
            image: None,
            image_policy: ImagePolicy::Keep,
            resources: Resources::default(),
            storage: Storage::default(),
            config: BTreeMap::new(),
            auth: Auth::default(),
            tls: None,
            durability: Durability::Async,
            rebalance: Rebalance::default(),
            autoscale: None,
            migration: Migration::default(),
            placement: Placement::default(),
            pod_template: PodTemplate::default(),
            backup: None,
            restore: None,
            import: None,
            external_access: None,
            network_policy: None,
            recovery: Recovery::default(),
            paused: false,
            deletion_protection: false,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    Cluster,
    Sentinel,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Durability {
    Async,
    Replicated,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Recovery {
    /// The name in `status.incident`. The slots that were lost in that incident, and in no other, come back empty
    /// or, with Replicated durability, from the best copy that is left.
    /// An import whose source has lost most of its keys also gives a name for this field, in its message.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_data_loss: Option<String>,
}
