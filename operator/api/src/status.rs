//! What the operator reports.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{BackupSummary, ImportStatus, RestoreStatus};

pub const READY: &str = "Ready";
pub const AVAILABLE: &str = "Available";
pub const PROGRESSING: &str = "Progressing";
pub const DEGRADED: &str = "Degraded";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
// Flux and Helm take a resource that has no status for one that is ready.
#[schemars(extend("default" = {"observedGeneration": 0}))]
#[schemars(transform = crate::integers::as_int64)]
pub struct RedisClusterStatus {
    /// The generation of the spec that this status judges.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Ready: the spec is reached and every replica is in sync. Available: every slot is served. Progressing: a change
    /// is under way. Degraded: something is broken, or needs a person. BackedUp: the last backup is complete.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The number of shards that exist, with or without slots.
    #[serde(default)]
    pub shards: u32,
    /// Selects the primaries' pods, for autoscalers.
    #[serde(default)]
    pub selector: String,
    /// The number of keys in all shards.
    #[serde(default)]
    pub keys: u64,
    /// Each shard's members and data.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub topology: Vec<ShardStatus>,
    /// Where a client outside Kubernetes can make its first connection, as HOST:PORT. Any of them will do.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub external_addresses: Vec<String>,
    /// What is left of a running change.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<Progress>,
    /// How even the shards are, while `spec.rebalance.by` is Memory or Load and there is enough of it to tell.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<BalanceStatus>,
    /// What `spec.autoscale` has decided.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub autoscale: Option<AutoscaleStatus>,
    /// Names a loss of data. To accept it, copy it to `spec.recovery.acceptDataLoss`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub incident: Option<String>,
    /// The last complete backup, and the next one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub backup: Option<BackupSummary>,
    /// How far `spec.restore` has come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreStatus>,
    /// How far `spec.import` has come.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub import: Option<ImportStatus>,
    /// The cluster has served all its slots at least once.
    #[serde(default)]
    pub formed: bool,
    /// The image that nodes run unless `spec.image` is set. It is the operator's when the cluster is created, then the
    /// last `spec.image` with which the cluster was ready. Otherwise it changes only as `spec.imagePolicy` allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub default_image: Option<String>,
    /// The image before the operator's, until the cluster is ready with the new one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub upgrading_from: Option<String>,
    /// When the certificate and replaced passwords stop working.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credentials: Option<CredentialsStatus>,
    /// The last valid `spec.config`, which stays in force while the spec has an invalid one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub config: BTreeMap<String, String>,
    /// Directives that have left `spec.config`, and are being set back to their defaults.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub resetting: Vec<String>,
}

impl RedisClusterStatus {
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.type_ == kind)
    }

    /// The condition, if it is true.
    pub fn holding(&self, kind: &str) -> Option<&Condition> {
        self.condition(kind).filter(|condition| condition.status == "True")
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ShardStatus {
    /// The shard's number, from 0.
    pub shard: u32,
    /// The primary's pod, if the shard has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub primary: Option<String>,
    /// The pods of the replicas that are in sync.
    pub replicas: Vec<String>,
    /// The number of slots.
    pub slots: u32,
    /// Such as "0-5460 9000".
    pub slot_ranges: String,
    /// The number of keys.
    pub keys: u64,
    /// The memory that the data takes, rounded up to a mebibyte.
    pub memory_bytes: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Progress {
    /// Slots that have yet to change shards.
    pub slots_to_move: u32,
    /// Pods that have yet to be rolled.
    pub pods_to_restart: u32,
    /// An estimate for the slots, at the pace so far.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct BalanceStatus {
    /// How far the shard that is farthest from its share is from it.
    pub imbalance_percent: u32,
    /// Slots that by themselves are more than a shard's share, so that no move helps.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub hot_slots: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AutoscaleStatus {
    /// The chosen number of shards.
    pub shards: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CredentialsStatus {
    /// When the nodes' certificate expires.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate_expiry_time: Option<Time>,
    /// When the last of the passwords that have been replaced stops working.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub old_passwords_expiry_time: Option<Time>,
}
