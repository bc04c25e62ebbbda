//! How slots are divided, and how they move.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{MAX_SHARDS, Quantity};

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
    /// Keys: a slot moves key by key, and clients are redirected meanwhile. Atomic: slots are copied out of sight, and
    /// change hands in one step.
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
    Atomic,
}
