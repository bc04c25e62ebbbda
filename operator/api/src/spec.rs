//! What a user can ask for. Every field has a default, and the API server refuses what makes no sense.

use std::collections::BTreeMap;

use k8s_openapi::api::core::v1::{LocalObjectReference, Toleration};
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{DirectiveValue, Quantity, RedisClusterStatus};

pub const MAX_SHARDS: u32 = 500;
pub const MAX_REPLICAS_PER_SHARD: u32 = 5;

/// Directives that follow from the rest of the spec, or that the operator's safety rules rest on.
pub const OWNED_DIRECTIVES: &[&str] = &[
    "aclfile",
    "appenddirname",
    "appendfilename",
    "appendonly",
    "bind",
    "bind-source-addr",
    "cluster-allow-replica-migration",
    "cluster-announce-bus-port",
    "cluster-announce-hostname",
    "cluster-announce-ip",
    "cluster-announce-port",
    "cluster-announce-tls-port",
    "cluster-config-file",
    "cluster-enabled",
    "cluster-port",
    "cluster-replica-no-failover",
    "cluster-replica-validity-factor",
    "cluster-require-full-coverage",
    "cluster-secret",
    "cluster-secret-accept",
    "daemonize",
    "dbfilename",
    "dir",
    "durability",
    "http-port",
    "logfile",
    "masterauth",
    "masteruser",
    "maxmemory",
    "pidfile",
    "port",
    "protected-mode",
    "replicaof",
    "requirepass",
    "tls-cluster",
    "tls-port",
    "tls-replication",
    "unixsocket",
];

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
}]))]
pub struct RedisClusterSpec {
    /// How clients find their data.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "mode cannot be changed"}]))]
    pub mode: Mode,
    /// The number of shards. `kubectl scale` and autoscalers change this field.
    #[schemars(range(min = 1, max = MAX_SHARDS))]
    pub shards: u32,
    /// The number of replicas beside each shard's primary.
    #[schemars(range(max = MAX_REPLICAS_PER_SHARD))]
    pub replicas_per_shard: u32,
    /// The nodes' image. Without it a cluster runs, and keeps, the image of the operator that created it.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = r"^\S+$"))]
    pub image: Option<String>,
    /// What each pod may use. `maxmemory` and the replication buffers follow from the memory limit.
    pub resources: Resources,
    /// Where each member keeps its data.
    pub storage: Storage,
    /// Directives as in redis.conf, such as `maxmemory-policy: allkeys-lru`. Quote "yes" and "no".
    #[schemars(schema_with = "config_schema")]
    pub config: BTreeMap<String, DirectiveValue>,
    /// How clients prove who they are.
    pub auth: Auth,
    /// When a write is acknowledged. Async: before any replica has it.
    pub durability: Durability,
    /// How slots are divided among the shards.
    pub rebalance: Rebalance,
    /// How slots move between shards.
    pub migration: Migration,
    /// Which workers the pods run on.
    pub placement: Placement,
    /// Additions to every pod.
    pub pod_template: PodTemplate,
    /// Consent to a repair that loses data.
    pub recovery: Recovery,
    /// Stops the operator from changing or repairing anything. It still reports, and nodes still fail over.
    pub paused: bool,
    /// Makes the API server refuse to delete this resource.
    pub deletion_protection: bool,
}

impl Default for RedisClusterSpec {
    fn default() -> Self {
        RedisClusterSpec {
            mode: Mode::Cluster,
            shards: 3,
            replicas_per_shard: 1,
            image: None,
            resources: Resources::default(),
            storage: Storage::default(),
            config: BTreeMap::new(),
            auth: Auth::default(),
            durability: Durability::Async,
            rebalance: Rebalance::default(),
            migration: Migration::default(),
            placement: Placement::default(),
            pod_template: PodTemplate::default(),
            recovery: Recovery::default(),
            paused: false,
            deletion_protection: false,
        }
    }
}

fn config_schema(_: &mut SchemaGenerator) -> Schema {
    let refuse = |name| json!({"rule": format!("!('{name}' in self)"), "message": format!("the operator sets {name}")});
    json_schema!({
        "type": "object",
        "maxProperties": 256,
        "additionalProperties": {"x-kubernetes-int-or-string": true},
        "x-kubernetes-validations": OWNED_DIRECTIVES.iter().map(refuse).collect::<Vec<_>>(),
    })
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Mode {
    Cluster,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Durability {
    Async,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [
    {
        "rule": "!quantity(string(self.limits.memory)).isLessThan(quantity('64Mi'))",
        "fieldPath": ".limits.memory",
        "message": "must be at least 64Mi",
    },
    {
        "rule": "!has(self.requests.memory) || !quantity(string(self.requests.memory)).isGreaterThan(quantity(string(self.limits.memory)))",
        "fieldPath": ".requests.memory",
        "message": "must not exceed limits.memory",
    },
    {
        "rule": "!has(self.requests.cpu) || !has(self.limits.cpu) || !quantity(string(self.requests.cpu)).isGreaterThan(quantity(string(self.limits.cpu)))",
        "fieldPath": ".requests.cpu",
        "message": "must not exceed limits.cpu",
    },
]))]
pub struct Resources {
    pub limits: Limits,
    pub requests: Requests,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Limits {
    pub memory: Quantity,
    /// None by default: a throttled node stalls its clients.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Quantity>,
}

impl Default for Limits {
    fn default() -> Self {
        Limits { memory: "1Gi".into(), cpu: None }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Requests {
    /// By default, the memory limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<Quantity>,
    /// By default, the CPU limit if there is one, and otherwise 100m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "self.type == oldSelf.type", "fieldPath": ".type", "message": "cannot be changed"},
    {
        "rule": "has(self.storageClassName) ? has(oldSelf.storageClassName) && self.storageClassName == oldSelf.storageClassName : !has(oldSelf.storageClassName)",
        "fieldPath": ".storageClassName",
        "message": "cannot be changed",
    },
    {
        "rule": "quantity(string(self.size)).isGreaterThan(quantity('0'))",
        "fieldPath": ".size",
        "message": "must be above 0",
    },
]))]
pub struct Storage {
    /// Persistent: a volume claim for each pod, with an append-only file synced every second. Ephemeral: memory only.
    #[serde(rename = "type")]
    pub kind: StorageKind,
    /// The size of each claim. Raising it expands the claims; lowering it affects only new shards.
    pub size: Quantity,
    /// By default, the cluster's default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub storage_class_name: Option<String>,
    /// What happens to the claims when this resource is deleted. With Retain, applying it again finds the data.
    pub retention: Retention,
}

impl Default for Storage {
    fn default() -> Self {
        Storage {
            kind: StorageKind::Persistent,
            size: "4Gi".into(),
            storage_class_name: None,
            retention: Retention::Retain,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum StorageKind {
    Persistent,
    Ephemeral,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Retention {
    Retain,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Auth {
    /// Whether the default user needs the generated password in the Secret NAME-auth.
    #[schemars(extend("x-kubernetes-validations" = [{"rule": "self == oldSelf", "message": "cannot be changed"}]))]
    pub enabled: bool,
}

impl Default for Auth {
    fn default() -> Self {
        Auth { enabled: true }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Rebalance {
    /// What is evened out.
    pub by: BalanceMeasure,
    /// Shards get slots in proportion to their weights. One that is not listed weighs 1, and 0 empties a shard.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = MAX_SHARDS), extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["shard"]))]
    pub weights: Vec<ShardWeight>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum BalanceMeasure {
    #[default]
    Slots,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ShardWeight {
    #[schemars(range(max = MAX_SHARDS - 1))]
    pub shard: u32,
    #[schemars(range(max = 1000))]
    pub weight: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Migration {
    /// Keys: a slot moves key by key, and clients are redirected meanwhile.
    pub method: MigrationMethod,
    /// Starts no further moves. Slots that are half moved are still finished.
    pub paused: bool,
    /// Limits the average rate, as estimated from the memory that the slots take. 0 is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_bytes_per_second: Option<Quantity>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum MigrationMethod {
    #[default]
    Keys,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Placement {
    /// Required: members of a shard share a worker only if there are too few workers. Preferred: also if the others
    /// are full. Different zones are always preferred.
    pub spread: Spread,
    /// Labels that a worker must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// Taints that a worker may have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tolerations: Vec<Toleration>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Spread {
    #[default]
    Required,
    Preferred,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PodTemplate {
    pub metadata: PodMetadata,
    pub spec: PodSettings,
}

/// Keys that start with `slotwise.dev/` are the operator's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PodMetadata {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "user_keys_schema")]
    pub labels: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "user_keys_schema")]
    pub annotations: BTreeMap<String, String>,
}

fn user_keys_schema(_: &mut SchemaGenerator) -> Schema {
    json_schema!({
        "type": "object",
        "maxProperties": 64,
        "additionalProperties": {"type": "string"},
        "x-kubernetes-validations": [{
            "rule": "self.all(key, !key.startsWith('slotwise.dev/'))",
            "message": "keys that start with slotwise.dev/ are the operator's",
        }],
    })
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct PodSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<LocalObjectReference>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase")]
pub struct Recovery {
    /// The name in `status.incident`. The slots that were lost in that incident, and in no other, come back empty.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accept_data_loss: Option<String>,
}
