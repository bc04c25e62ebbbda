//! Balance by memory and by load, and `spec.autoscale`. The figures come from `INFO`, which the planner does not go by.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use slotwise_e2e::{Deployment, Plugin, Resource};
use slotwise_testkit::{Client, ClusterClient, Info, command, until};

use crate::on_kubernetes::{Restore, namespace};

const COOLDOWN: Duration = Duration::from_secs(10);

fn address(cluster: &Resource, member: &str) -> SocketAddr {
    SocketAddr::new(cluster.ip_of(member).parse().unwrap(), 6379)
}

fn client(cluster: &Resource) -> ClusterClient {
    ClusterClient::new([address(cluster, "demo-0-0")], Some(&cluster.access().password))
}

fn primaries(cluster: &Resource) -> Vec<Client> {
    let (status, password) = (cluster.status(), cluster.access().password);
    let connect = |shard| Client::try_connect(address(cluster, &status.primary_of(shard)), Some(&password)).unwrap();
    (0..status.0["shards"].as_u64().unwrap() as usize).map(connect).collect()
}

fn figures(primaries: &mut [Client], field: &str) -> Vec<f64> {
    primaries.iter_mut().map(|primary| Info::parse(&primary.text("INFO")).int(field) as f64).collect()
}

/// How far the farthest is from the mean, as a part of it.
fn skew(figures: &[f64]) -> f64 {
    let mean = figures.iter().sum::<f64>() / figures.len() as f64;
    let skew = figures.iter().map(|figure| (figure / mean - 1.0).abs()).fold(0.0, f64::max);
    println!("    {figures:?}: {:.1}% from the mean", 100.0 * skew);
    skew
}

/// 3,000 keys, two thirds of them in the first of three equal shards.
fn skewed_keys(node: &mut Client) -> Vec<String> {
    let names: Vec<String> = (0..9000).map(|number| format!("key:{number}")).collect();
    let slots = node.pipeline(names.iter().map(|name| command!["CLUSTER", "KEYSLOT", name]));
    let in_shard = |shard| names.iter().zip(&slots).filter(move |(_, slot)| slot.as_integer().unwrap() / 5462 == shard);
    in_shard(0)
        .take(2000)
        .chain(in_shard(1).take(500))
        .chain(in_shard(2).take(500))
        .map(|(name, _)| name.clone())
        .collect()
}

fn rebalance(by: &str) -> Value {
    json!({"rebalance": {"by": by, "cooldownSeconds": COOLDOWN.as_secs()}})
}

fn wait_until_even(cluster: &Resource) {
    cluster.wait_for("the balance", |status| {
        status.is("Ready") && status.0["balance"]["imbalancePercent"].as_u64().is_some_and(|percent| percent <= 10)
    });
}

fn slot_maps(primaries: &mut [Client]) -> Vec<slotwise_testkit::Value> {
    primaries.iter_mut().map(|primary| primary.call("CLUSTER SLOTS")).collect()
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn skewed_memory_is_evened_out_and_a_slot_too_big_for_that_is_named() {
    let namespace = namespace("by-memory");
    let (cluster, plugin) = (namespace.cluster("demo"), Plugin::new(&namespace.kubectl));
    let refusal = cluster.try_apply(&json!({"autoscale": {"maxShards": 5}})).unwrap_err();
    assert!(refusal.contains("needs spec.rebalance.by: Memory"), "{refusal}");
    cluster.apply(&json!({"replicasPerShard": 0}));
    cluster.wait_ready();
    let (mut nodes, mut client, value) = (primaries(&cluster), client(&cluster), "v".repeat(20_000));
    let keys = skewed_keys(&mut nodes[0]);
    keys.iter().for_each(|key| client.ok(command!["SET", key, value]));
    assert!(skew(&figures(&mut nodes, "used_memory_dataset")) > 0.9);

    let proposal = r#"plan -p {"spec":{"rebalance":{"by":"Memory"}}}"#;
    println!("{}", plugin.ok(proposal).out);
    let foretold = plugin.ok(&format!("{proposal} -o json")).json();
    let percent = |when: &str| foretold["imbalance"][when].as_u64().unwrap();
    assert!(percent("beforePercent") == 100 && percent("afterPercent") <= 3, "{foretold}");
    cluster.patch(&rebalance("Memory"));
    wait_until_even(&cluster);
    assert!(skew(&figures(&mut nodes, "used_memory_dataset")) < 0.1);
    assert_eq!(foretold["shards"][0]["after"]["keys"], nodes[0].int("DBSIZE"));

    (0..60).for_each(|number| client.ok(command!["SET", format!("{{b}}{number}"), "v".repeat(1 << 20)]));
    cluster.wait_for("the slot's name", |status| status.0["balance"]["hotSlots"] == json!([3300]));
    until("the Event", || namespace.kubectl.run("get events --field-selector reason=HotSlot").contains("slot 3300"));
    assert_eq!(plugin.ok("top -o json").json()["biggest"][0]["slot"], 3300);
    keys.iter().for_each(|key| assert_eq!(client.call(["STRLEN", key]).as_integer(), Some(20_000)));
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn skewed_load_is_evened_out_and_then_nothing_moves() {
    let namespace = namespace("by-load");
    let (cluster, plugin) = (namespace.cluster("demo"), Plugin::new(&namespace.kubectl));
    cluster.apply(&json!({"replicasPerShard": 0, "migration": {"method": "Atomic"}}));
    cluster.wait_ready();
    let (mut nodes, mut client, is_done) = (primaries(&cluster), client(&cluster), AtomicBool::new(false));
    let keys = skewed_keys(&mut nodes[0]);
    keys.iter().for_each(|key| client.ok(["SET", key, "1"]));
    let mut readers = primaries(&cluster);
    let skew_over = |nodes: &mut [Client], span| {
        let before = figures(nodes, "keyspace_hits");
        thread::sleep(span);
        skew(&figures(nodes, "keyspace_hits").iter().zip(before).map(|(now, then)| now - then).collect::<Vec<_>>())
    };
    thread::scope(|scope| {
        let _stop = Restore(|| is_done.store(true, Relaxed));
        scope.spawn(|| {
            let mut random = fastrand::Rng::with_seed(1);
            while !is_done.load(Relaxed) {
                // Every primary gets the whole pipeline, and serves its part, so that the rate does not hang on latency.
                let reads: Vec<_> = (0..300).map(|_| command!["GET", keys[random.usize(..keys.len())]]).collect();
                readers.iter_mut().for_each(|reader| _ = reader.pipeline(&reads));
                thread::sleep(Duration::from_millis(100));
            }
        });
        assert!(skew_over(&mut nodes, COOLDOWN / 2) > 0.9);
        let top = plugin.ok("top").out;
        assert!(top.contains("HOTTEST"), "{top}");
        println!("{top}");
        cluster.patch(&rebalance("Load"));
        wait_until_even(&cluster);
        // The slots that seemed busiest were in part only lucky, so one more round may follow.
        thread::sleep(2 * COOLDOWN);
        wait_until_even(&cluster);
        let settled = slot_maps(&mut nodes);
        assert!(skew_over(&mut nodes, 4 * COOLDOWN) < 0.1);
        assert_eq!(slot_maps(&mut nodes), settled);
    });
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_cluster_that_is_filled_steadily_grows_with_no_eviction_and_no_refusal() {
    // Two shards have a `maxmemory` of 160 MiB together.
    const KEYS: u32 = 7000;
    const INTERVAL: Duration = Duration::from_millis(25);
    let namespace = namespace("by-itself");
    let cluster = namespace.cluster("demo");
    cluster.apply(&json!({
        "shards": 2,
        "resources": {"limits": {"memory": "128Mi"}},
        "config": {"maxmemory-policy": "allkeys-lru"},
        "rebalance": {"by": "Memory"},
        "autoscale": {"maxShards": 6, "targetMemoryPercent": 55},
    }));
    cluster.wait_ready();
    let (mut client, value, start) = (client(&cluster), "v".repeat(25_000), Instant::now());
    for number in 0..KEYS {
        client.ok(command!["SET", format!("key:{number}"), value]);
        thread::sleep((INTERVAL * number).saturating_sub(start.elapsed()));
    }
    cluster.wait_for("the growth to end", |status| {
        let chosen = &status.0["autoscale"]["shards"];
        status.is("Ready") && status.0["shards"] == *chosen && chosen.as_u64() >= Some(4)
    });
    let mut nodes = primaries(&cluster);
    println!("{}", namespace.kubectl.run("get events --field-selector reason=Autoscaling"));
    skew(&figures(&mut nodes, "used_memory"));
    assert_eq!(figures(&mut nodes, "evicted_keys").iter().sum::<f64>(), 0.0);
    assert_eq!(nodes.iter_mut().map(|node| node.int("DBSIZE")).sum::<i64>(), i64::from(KEYS));
    assert_eq!(namespace.kubectl.get("rdc/demo")["spec"]["shards"], 2);
}
