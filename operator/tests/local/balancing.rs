//! Balance and autoscaling by memory.

use serde_json::json;
use slotwise_api::RedisClusterStatus;
use slotwise_resp::Slot;

use crate::operator::{Operator, is_ready};

#[test]
fn skewed_data_grows_the_cluster_is_evened_out_and_gives_the_shard_back() {
    let mut operator = Operator::start(json!({
        "shards": 1,
        "replicasPerShard": 0,
        "resources": {"limits": {"memory": "64Mi"}},
        "storage": {"type": "Ephemeral"},
        "rebalance": {"by": "Memory", "cooldownSeconds": 1},
        "autoscale": {"maxShards": 2, "targetMemoryPercent": 50, "scaleInDelaySeconds": 1},
    }));
    operator.load(300);
    let is_low = |key: &String| Slot::of_key(key.as_bytes()).index() < 200;
    let keys: Vec<String> = (0..).map(|number| format!("big:{number}")).filter(is_low).take(300).collect();
    let (mut client, value) = (operator.client(), "v".repeat(60_000));
    keys.iter().for_each(|key| client.ok(format!("SET {key} {value}")));

    let chosen = |status: &RedisClusterStatus| status.autoscale.map(|chosen| chosen.shards);
    operator.wait_for("a second shard", |status| chosen(status) == Some(2));
    operator.kill();
    operator.resume();
    let is_even = |status: &RedisClusterStatus| status.balance.as_ref().is_some_and(|it| it.imbalance_percent <= 10);
    operator.wait_for("the balance", |status| status.shards == 2 && is_ready(status) && is_even(status));
    for member in ["demo-0-0", "demo-1-0"] {
        let bytes = operator.node(member).info().int("used_memory_dataset");
        assert!((8_000_000..12_000_000).contains(&bytes), "{member} has {bytes}");
    }

    keys.iter().for_each(|key| assert_eq!(client.call(format!("DEL {key}")).as_integer(), Some(1)));
    operator.wait_for("the shard to go", |status| chosen(status) == Some(1) && status.shards == 1);
    operator.assert_whole(&[16384], 300);
}
