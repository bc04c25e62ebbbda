//! `spec.rebalance` and `spec.autoscale` in the planner's terms. They fail only for what the CRD's own rules refuse.

use std::time::Duration;

use anyhow::ensure;
use slotwise_api::{BalanceMeasure, MAX_SHARDS, Rebalance, RedisClusterSpec, RedisClusterStatus};
use slotwise_plan::{Autoscale, Evening, Measure};

pub(super) fn evening(spec: &RedisClusterSpec) -> anyhow::Result<Option<Evening>> {
    let Rebalance { by, tolerance_percent, cooldown_seconds, .. } = spec.rebalance;
    ensure!((1..=100).contains(&tolerance_percent), "spec.rebalance.tolerancePercent must be from 1 to 100");
    ensure!((1..=86400).contains(&cooldown_seconds), "spec.rebalance.cooldownSeconds must be from 1 to 86400");
    let measure = match by {
        BalanceMeasure::Slots => return Ok(None),
        BalanceMeasure::Memory => Measure::Memory,
        BalanceMeasure::Load => Measure::Load,
    };
    Ok(Some(Evening { measure, tolerance_percent, cooldown: Duration::from_secs(cooldown_seconds.into()) }))
}

pub(super) fn autoscale(spec: &RedisClusterSpec) -> anyhow::Result<Option<Autoscale>> {
    let Some(rule) = &spec.autoscale else { return Ok(None) };
    ensure!(spec.rebalance.by == BalanceMeasure::Memory, "spec.autoscale needs spec.rebalance.by: Memory");
    ensure!(
        (spec.shards..=MAX_SHARDS).contains(&rule.max_shards),
        "spec.autoscale.maxShards must be from spec.shards to {MAX_SHARDS}"
    );
    ensure!(
        (10..=85).contains(&rule.target_memory_percent),
        "spec.autoscale.targetMemoryPercent must be from 10 to 85"
    );
    Ok(Some(Autoscale {
        min_shards: spec.shards,
        max_shards: rule.max_shards,
        target_memory_percent: rule.target_memory_percent,
        scale_in_delay: Duration::from_secs(rule.scale_in_delay_seconds.into()),
    }))
}

/// Until a number has been chosen, the shards that exist stay.
pub(super) fn chosen_shards(rule: Autoscale, status: &RedisClusterStatus) -> u32 {
    status.autoscale.map_or(status.shards, |chosen| chosen.shards).clamp(rule.min_shards, rule.max_shards)
}
