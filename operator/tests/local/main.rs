//! The whole loop, on real nodes as local processes.

mod atomic_moves;
mod balancing;
mod mover;
mod operator;

use std::fs;

use serde_json::json;
use slotwise_api::RedisClusterStatus;
use slotwise_resp::Slot;
use slotwise_testkit::{NodeLine, until};

use operator::{Operator, is_ready};

#[test]
fn scales_out_and_in_under_writes_though_the_operator_is_killed_in_mid_move() {
    let mut operator = Operator::start(json!({"shards": 2}));
    let keys = operator.under_writes(|operator| {
        let weights = json!([{"shard": 0, "weight": 8}, {"shard": 1, "weight": 8}]);
        operator.change(json!({"shards": 3, "rebalance": {"weights": weights}}));
        let ranges = operator.wait_ready().topology.remove(2).slot_ranges;
        operator.change(json!({"shards": 2}));
        let mut source = operator.node("demo-2-0");
        let is_draining = |view: String| {
            view.contains('[') || !view.lines().any(|line| line.contains("myself") && line.contains(&ranges))
        };
        until("the move to be under way", || is_draining(source.text("CLUSTER NODES")));
        operator.kill();
        operator.resume();
        operator.wait_ready();
    });
    operator.assert_whole(&[8192, 8192], keys);
}

#[test]
fn scales_out_and_in_by_atomic_moves_though_the_operator_is_killed_in_one() {
    let mut operator = Operator::start(json!({"shards": 2, "migration": {"method": "Atomic"}}));
    let keys = operator.under_writes(|operator| {
        operator.change(json!({"shards": 3}));
        operator.wait_ready();
        let mut source = operator.node("demo-2-0");
        source.ok("CONFIG SET rdb-key-save-delay 1000000");
        let slot = NodeLine::parse_all(&source.text("CLUSTER NODES")).into_iter().find(|line| line.has_flag("myself"));
        let first = slot.and_then(|line| line.slots.iter().next());
        let slow_key =
            (0..).map(|number| format!("slow:{number}")).find(|key| Some(Slot::of_key(key.as_bytes())) == first);
        source.run_all((0..100).map(|number| format!("SET {{{}}}{number} 1", slow_key.as_ref().unwrap())));

        operator.change(json!({"shards": 2}));
        until("the move to be under way", || source.info().int("slot_exports_in_progress") == 1);
        operator.kill();
        operator.resume();
        source.ok("CONFIG SET rdb-key-save-delay 0");
        operator.wait_ready();
    });
    operator.assert_whole(&[8192, 8192], keys);
    let count = |member| operator.node(member).int("DBSIZE") as usize;
    assert_eq!(count("demo-0-0") + count("demo-1-0"), keys + 100);
    for member in operator.members() {
        let errors = operator.node(&member).text("INFO errorstats");
        assert!(!errors.contains("ASK") && !errors.contains("TRYAGAIN"), "{member}: {errors}");
    }
}

#[test]
fn half_moved_and_unowned_slots_are_repaired() {
    let mut operator = Operator::start(json!({"shards": 2, "replicasPerShard": 0}));
    operator.load(300);
    operator.kill();

    let (mut first, mut second) = (operator.node("demo-0-0"), operator.node("demo-1-0"));
    let [first_id, second_id] = [&mut first, &mut second].map(|node| node.text("CLUSTER MYID"));
    let keys = (0..300).map(|key| format!("key:{key}"));
    let mut ours = keys.map(|key| (Slot::of_key(key.as_bytes()), key)).filter(|(slot, _)| slot.index() < 8192);
    let [(moved, key), (marked, _), (dropped, _)] = std::array::from_fn(|_| ours.next().unwrap());
    let (address, password) = (operator.read("demo-1-0/address").replace(':', " "), operator.read("password"));
    second.ok(format!("CLUSTER SETSLOT {moved} IMPORTING {first_id}"));
    first.ok(format!("MIGRATE {address} {key} 0 5000 AUTH {password}"));
    first.ok(format!("CLUSTER SETSLOT {marked} MIGRATING {second_id}"));
    first.ok(format!("CLUSTER DELSLOTS {dropped}"));

    operator.resume();
    operator.assert_whole(&[8192, 8192], 300);
}

#[test]
fn lost_majority_heals_and_a_lost_shard_waits_for_consent() {
    let mut operator = Operator::start(json!({"shards": 2}));
    operator.load(300);
    operator.kill();
    operator.destroy("demo-0-0");
    operator.destroy("demo-1-0");
    operator.resume();
    operator.assert_whole(&[8192, 8192], 300);

    let survivors = operator.node("demo-0-1").int("DBSIZE");
    operator.kill();
    operator.destroy("demo-1-0");
    operator.destroy("demo-1-1");
    operator.resume();
    let status = operator.wait_for("an incident", |status| status.incident.is_some());
    assert!(status.condition("Degraded").unwrap().message.contains("8192-16383"));
    operator.change(json!({"recovery": {"acceptDataLoss": status.incident}}));
    operator.assert_whole(&[8192, 8192], 0);
    assert_eq!(operator.node("demo-0-1").int("DBSIZE"), survivors);
}

#[test]
fn shard_without_replicas_is_rolled_and_replaced_under_writes() {
    let mut operator = Operator::start(json!({"shards": 1, "replicasPerShard": 0, "storage": {"type": "Ephemeral"}}));
    let keys = operator.under_writes(|operator| {
        operator.change(json!({"resources": {"limits": {"memory": "512Mi"}}}));
        operator.wait_ready();
    });
    operator.assert_whole(&[16384], keys);
    assert_eq!(operator.node("demo-0-0").info().int("maxmemory"), 368 << 20);

    let identity = operator.node("demo-0-0").text("CLUSTER MYID");
    fs::write(operator.path("demo-0-0/replace"), "").unwrap();
    operator.wait_for("the replacement to start", |status| !is_ready(status));
    operator.assert_whole(&[16384], keys);
    assert_ne!(operator.node("demo-0-0").text("CLUSTER MYID"), identity);
}

#[test]
fn config_applies_live_and_a_stopped_cluster_finds_its_data() {
    let mut operator = Operator::start(json!({"shards": 1}));
    operator.load(300);
    let pid = operator.read("demo-0-1/pid");
    let policy = |operator: &Operator| operator.node("demo-0-1").texts("CONFIG GET maxmemory-policy").remove(1);

    operator.change(json!({"config": {"maxmemory-policy": "allkeys-lru"}}));
    operator.wait_ready();
    operator.change(json!({"config": {"maxmemory-policy": "sometimes"}}));
    operator.wait_for("a refusal", |status| status.condition("Degraded").unwrap().reason == "InvalidConfig");
    assert_eq!(policy(&operator), "allkeys-lru");
    operator.change(json!({"config": {}}));
    operator.wait_ready();
    assert_eq!((policy(&operator).as_str(), operator.read("demo-0-1/pid")), ("noeviction", pid));

    operator.stop();
    operator.resume();
    operator.assert_whole(&[16384], 300);
}

#[test]
fn slot_that_fills_its_target_in_mid_move_arrives_once_the_memory_is_raised() {
    slot_arrives_once_the_memory_is_raised("Keys", "shard 0 is full");
}

#[test]
fn atomic_move_that_lacks_room_is_reported_and_lets_the_roll_bring_it() {
    slot_arrives_once_the_memory_is_raised("Atomic", "shard 0 has no room");
}

fn slot_arrives_once_the_memory_is_raised(method: &str, complaint: &str) {
    let memory = |limit| json!({"resources": {"limits": {"memory": limit}}});
    let mut operator = Operator::start(
        json!({"shards": 2, "storage": {"type": "Ephemeral"}, "resources": memory("64Mi")["resources"]}),
    );
    // Each shard is more than half full, and all of the second one's data is in the first slot that it will give away.
    let tag_in = |slot: usize| (0..).find(|tag| Slot::of_key(format!("{tag}").as_bytes()).index() == slot).unwrap();
    let keys = [0, 8192].map(tag_in).into_iter().flat_map(|tag| (0..300).map(move |key| format!("{{{tag}}}{key}")));
    let (keys, value): (Vec<_>, _) = (keys.collect(), "v".repeat(60_000));
    let mut client = operator.client();
    keys.iter().for_each(|key| client.ok(format!("SET {key} {value}")));

    let weights = json!([{"shard": 0, "weight": 101}, {"shard": 1, "weight": 100}]);
    operator.change(json!({"rebalance": {"weights": weights}, "migration": {"method": method}}));
    let status = operator
        .wait_for("the target to be full", |status| status.condition("Degraded").unwrap().message.contains(complaint));
    assert_eq!(status.condition("Available").unwrap().status, "True");
    operator.change(memory("128Mi"));
    operator.assert_whole(&[8233, 8151], 0);
    let mut client = operator.client();
    keys.iter().for_each(|key| assert_eq!(client.call(format!("STRLEN {key}")).as_integer(), Some(60_000), "{key}"));
}

#[test]
fn client_that_never_reads_is_dropped_before_it_outgrows_the_memory_limit() {
    let resources = json!({"limits": {"memory": "64Mi"}});
    let operator = Operator::start(json!({"shards": 1, "replicasPerShard": 0, "resources": resources}));
    let (mut node, mut hoarder) = (operator.node("demo-0-0"), operator.node("demo-0-0"));
    node.ok(format!("SET big {}", "v".repeat(1 << 20)));
    hoarder.write_raw("GET big\r\n".repeat(100));
    until("the client to be dropped", || node.info().int("evicted_clients") == 1);
}

#[test]
fn slow_reshard_shows_its_progress_and_the_time_left_until_it_is_paused() {
    let mut operator = Operator::start(json!({"shards": 2, "replicasPerShard": 0}));
    operator.load(5000);
    operator.change(json!({"shards": 1, "migration": {"maxBytesPerSecond": "4k"}}));
    let progress = |status: &RedisClusterStatus| status.progress.clone().map(|it| (it.slots_to_move, it.seconds_left));
    operator.wait_for("an estimate", |status| matches!(progress(status), Some((1..8192, Some(1..)))));
    operator.change(json!({"migration": {"paused": true}}));
    operator.wait_for("the estimate to go", |status| matches!(progress(status), Some((1.., None))));
    operator.change(json!({"migration": {}}));
    operator.assert_whole(&[16384], 5000);
}

#[test]
fn documented_health_check_for_argo_cd_follows_the_status() {
    let script =
        include_str!("../../../docs/kubernetes.md").split("```lua").nth(1).unwrap().split("```").next().unwrap();
    let script = format!("local obj = cjson.decode(ARGV[1]) return (function() {script} end)().status");
    let health = |operator: &Operator, generation: i64, status: RedisClusterStatus| {
        let resource = json!({"metadata": {"generation": generation}, "status": status}).to_string();
        operator.node("demo-0-0").text(["EVAL", &script, "0", &resource])
    };
    let mut operator = Operator::start(json!({"shards": 1, "replicasPerShard": 0}));
    assert_eq!(health(&operator, 1, RedisClusterStatus::default()), "Progressing");
    assert_eq!(health(&operator, 1, operator.wait_ready()), "Healthy");
    assert_eq!(health(&operator, 2, operator.wait_ready()), "Progressing");
    operator.change(json!({"shards": 2, "paused": true}));
    assert_eq!(health(&operator, 2, operator.wait_for("the pause", |_| true)), "Suspended");
    operator.change(json!({"config": {"timeout": "never"}}));
    assert_eq!(health(&operator, 3, operator.wait_for("the refusal", |_| true)), "Degraded");
}

#[test]
fn an_edit_to_sentinel_mode_is_refused_and_the_nodes_serve_on() {
    let mut operator = Operator::start(json!({"shards": 1, "replicasPerShard": 0}));
    operator.change(json!({"mode": "Sentinel"}));
    until("the refusal", || operator.read("status.json").contains("spec.mode Sentinel needs Kubernetes"));
    operator.client().ok("SET key value");
    operator.change(json!({"mode": "Cluster"}));
    operator.wait_ready();
}
