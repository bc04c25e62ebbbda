//! What a restore and an import have in common: both meet a pause, and a cluster that is too small.

use serde_json::{Value, json};
use slotwise_e2e::{Bucket, Deployment, Kubectl, Plugin, Resource, Status};
use slotwise_testkit::{ClusterClient, Dataset, Peer, Server, Setup, Signal, command, samples, until};

use crate::on_kubernetes::namespace;

/// Pods can reach it.
fn redis_with(kubectl: &Kubectl, keys: usize, value_bytes: usize) -> Server {
    let reachable = format!("--bind 127.0.0.1 {} --protected-mode no", kubectl.own_address());
    let (redis, value) = (Setup::new(Peer::Redis72).directives(&reachable).start(), "v".repeat(value_bytes));
    redis.client().run_all((0..keys).map(|key| command!["SET", key, value]));
    redis
}

fn import_of(redis: &Server, kubectl: &Kubectl) -> Value {
    json!({"host": kubectl.own_address(), "port": redis.port()})
}

/// Changes the spec, and gives the first status that has judged the change.
fn change(cluster: &Resource, kubectl: &Kubectl, spec: &Value) -> Status {
    cluster.patch(spec);
    let generation = kubectl.get("rdc/demo")["metadata"]["generation"].take();
    cluster.wait_for("the change to be seen", |status| status.0["observedGeneration"] == generation)
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_restore_that_ends_in_a_pause_is_not_available_until_it_has_clients() {
    let namespace = namespace("paused-restore");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let (redis, bucket) = (redis_with(kubectl, 100, 10), Bucket::start(kubectl));
    let restore = bucket.take_dump_of(&redis);
    bucket.server.signal(Signal::Stop);
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0, "restore": restore}));
    cluster.wait_for("the restore to run", |status| status.0["restore"]["phase"] == "Running");
    change(&cluster, kubectl, &json!({"paused": true}));
    bucket.server.signal(Signal::Cont);

    let ended = cluster.wait_for("the restore to end", |status| status.0["restore"]["phase"] == "Completed");
    assert_eq!(ended.0["formed"], true, "a loss of the data would pass for a new cluster");
    let later = change(&cluster, kubectl, &json!({"restore": null}));
    assert!(!later.is("Available") && !later.is("Ready") && later.activity().contains("paused"), "{}", later.0);

    cluster.patch(&json!({"paused": false}));
    cluster.wait_ready();
    cluster.dataset().assert_same(&Dataset::of(&redis));
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_pause_holds_a_cutover_that_has_begun() {
    let namespace = namespace("paused-import");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let redis = redis_with(kubectl, 100, 10);
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0, "import": import_of(&redis, kubectl)}));
    cluster.wait_for("the copy", |status| status.0["import"]["phase"] == "Serving");
    let ours = || cluster.ask("demo-0-0", "info replication");
    samples::write_during(ClusterClient::new([redis.address()], None), || {
        cluster.patch(&json!({"import": {"cutover": true}}));
        until("the node to be told", || ours().contains("import_phase:cutover"));
        change(&cluster, kubectl, &json!({"paused": true}));
    });

    until("the Job to find nothing left to do", || ours().contains(r#""stage":"Done""#));
    let held = change(&cluster, kubectl, &json!({"config": {"hz": 11}}));
    assert!(held.0["import"]["reason"] == "WaitingForResume" && !held.is("Ready"), "{}", held.0);
    redis.client().ok("SET late 1");
    cluster.patch(&json!({"paused": false}));
    cluster.wait_ready();
    cluster.dataset().assert_same(&Dataset::of(&redis));
    Plugin::new(kubectl).ok("cli -- SET late 2");
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn autoscaling_makes_room_for_data_that_did_not_fit() {
    let namespace = namespace("room");
    let kubectl = &namespace.kubectl;
    // 100 MB, while one shard has a `maxmemory` of 80 MiB.
    let (redis, bucket) = (redis_with(kubectl, 4000, 25_000), Bucket::start(kubectl));
    let mut import = import_of(&redis, kubectl);
    import["cutover"] = json!(true);
    let clusters = [("restore", bucket.take_dump_of(&redis)), ("import", import)].map(|(field, source)| {
        let cluster = namespace.cluster(field);
        cluster.apply(&json!({
            "shards": 1,
            "replicasPerShard": 0,
            "resources": {"limits": {"memory": "128Mi"}},
            "rebalance": {"by": "Memory"},
            "autoscale": {"maxShards": 2},
            field: source,
        }));
        (field, cluster)
    });
    for (field, cluster) in clusters {
        cluster.wait_ready();
        let Status(status) = cluster.status();
        assert!(status["shards"] == 2 && status[field]["attempts"].as_u64() > Some(1), "{status}");
        let keys = |shard| cluster.ask(&format!("{field}-{shard}-0"), "dbsize").parse::<u32>().unwrap();
        assert_eq!(keys(0) + keys(1), 4000);
    }
}
