//! Moving in from real servers that run beside Kubernetes, and back out.

use std::net::SocketAddr;

use serde_json::{Value, json};
use slotwise_e2e::{Deployment, Kubectl, Plugin, Resource, Status};
use slotwise_testkit::{Cluster, ClusterClient, Dataset, Peer, Setup, command, samples, until};

use crate::on_kubernetes::{KUBERNETES, namespace, namespace_with_the_workers};

const PASSWORD: &str = "word-of-the-source";

/// Pods can reach it, with the password in the Secret `old`.
fn source(peer: Peer, kubectl: &Kubectl) -> Setup {
    Setup::new(peer).password(PASSWORD).directives(&format!("--bind 127.0.0.1 {}", kubectl.own_address()))
}

fn set_password(kubectl: &Kubectl, password: &str) {
    let data = json!({"password": password});
    kubectl.apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "old"}, "stringData": data}));
}

fn import_of(address: SocketAddr, kubectl: &Kubectl) -> Value {
    json!({"host": kubectl.own_address(), "port": address.port(), "passwordSecret": {"name": "old"}})
}

#[track_caller]
fn wait_for_import(cluster: &Resource, phase: &str, reason: &str, after_attempt: u64) -> Status {
    let status = cluster.wait_for(&format!("the import to be {phase}, {reason}"), |status| {
        let import = &status.0["import"];
        assert!(!status.is("Ready"), "ready before the cutover: {}", status.0);
        assert!(import["phase"] == "Serving" || !status.is("Available"), "serving a part: {}", status.0);
        import["phase"] == phase && import["reason"] == reason && import["attempts"].as_u64() > Some(after_attempt)
    });
    println!("{}", status.0["import"]);
    status
}

fn attempts(status: &Status) -> u64 {
    status.0["import"]["attempts"].as_u64().unwrap()
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_redis_cluster_under_writes_moves_into_five_shards_through_every_death() {
    let namespace = namespace_with_the_workers("import-cluster");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    kubectl.run("label namespace import-cluster pod-security.kubernetes.io/enforce=restricted");
    let mode =
        format!("--cluster-enabled yes --cluster-node-timeout 5000 --cluster-announce-ip {}", kubectl.own_address());
    let mut redis =
        Cluster::form((0..6).map(|_| source(Peer::Redis72, kubectl).directives(&mode).start()).collect(), 3);
    samples::fill_cluster(&mut redis.client(), 1);
    redis.client().ok("SET greeting hello");
    set_password(kubectl, PASSWORD);
    let plugin = Plugin::new(kubectl);

    let writes = samples::write_during(redis.client(), || {
        cluster.apply(&json!({"shards": 5, "import": import_of(redis[0].address(), kubectl)}));
        let first = wait_for_import(&cluster, "Serving", "WaitingForCutover", 0);
        until("reads to be served", || plugin.run_with("cli -- GET greeting", "").out == "hello\n");
        assert!(plugin.exits(1, "cli -- SET greeting bye").err.contains("READONLY"));
        assert!(cluster.status().is("Available") && first.0["import"]["progress"]["sourceKeys"].as_u64() > Some(200));

        println!("\nKilling a primary of the source, and the operator");
        redis[1].kill();
        wait_for_import(&cluster, "Serving", "SourceUnreachable", 0);
        KUBERNETES.kill_operator();
        let mut last = attempts(&wait_for_import(&cluster, "Serving", "WaitingForCutover", 0));
        println!("\nKilling a primary of ours, and then the Job");
        cluster.kill(&cluster.status().primary_of(2));
        last = attempts(&wait_for_import(&cluster, "Serving", "WaitingForCutover", last));
        kubectl.run("delete pods --selector slotwise.dev/job-of --field-selector status.phase=Running");
        wait_for_import(&cluster, "Serving", "WaitingForCutover", last);

        assert!(plugin.exits(1, "cutover --timeout 1s").err.contains("goes on waiting"));
        wait_for_import(&cluster, "Serving", "WaitingForWriters", 0);
        let back = kubectl.try_run(r#"patch rdc/demo --type merge --patch {"spec":{"import":{"cutover":false}}}"#);
        assert!(back.unwrap_err().contains("cannot be taken back"));
    });
    assert!(plugin.ok("cutover --timeout 5m").out.contains("cut over: imported"));
    let imported = cluster.dataset();
    imported.assert_same(&redis.dataset());
    println!("{} keys are equal after {writes} writes", imported.len());
    plugin.ok("cli -- SET greeting bye");

    cluster.patch(&json!({"import": null}));
    cluster.wait_ready();
    let again = cluster.try_apply(&json!({"shards": 5, "import": import_of(redis[0].address(), kubectl)}));
    assert!(again.unwrap_err().contains("only when the cluster is created"));
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_single_valkey_moves_in_past_bad_input_and_moves_out_again() {
    let namespace = namespace("import-single");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let (valkey, plugin) = (source(Peer::Valkey9, kubectl).start(), Plugin::new(kubectl));
    let mut client = valkey.client();
    samples::fill(&mut client, 2);
    let import = import_of(valkey.address(), kubectl);
    cluster.apply(&json!({"shards": 5, "replicasPerShard": 0, "import": import}));
    wait_for_import(&cluster, "Failed", "CredentialsMissing", 0);
    set_password(kubectl, PASSWORD);
    let stopped = wait_for_import(&cluster, "Failed", "UnsupportedData", 0);
    assert!(stopped.is("Degraded") && stopped.activity().contains("key \"elsewhere\" is in database 11"));
    assert!(plugin.exits(1, "cli -- GET noise").err.contains("LOADING"));

    client.run_all(["SELECT 11", "FLUSHDB", "SELECT 0"]);
    let writes = samples::write_during(ClusterClient::new([valkey.address()], Some(PASSWORD)), || {
        cluster.patch(&json!({"import": {"username": "default"}}));
        let first = attempts(&wait_for_import(&cluster, "Serving", "WaitingForCutover", 0));
        println!("\nLosing a shard with its volume");
        cluster.lose(&["demo-3-0"]);
        wait_for_import(&cluster, "Serving", "WaitingForCutover", first);
    });
    plugin.ok("cutover --timeout 5m");
    let imported = cluster.dataset();
    imported.assert_same(&Dataset::of(&valkey));
    println!("{} keys are equal after {writes} writes", imported.len());

    println!("\nMoving a shard out to a real Redis");
    plugin.ok("cli -- SET b newer");
    let follow = format!("--replicaof {} 6379", cluster.ip_of("demo-1-0"));
    let redis = Setup::new(Peer::Redis72).password(&cluster.access().password).directives(&follow).start();
    until("Redis to have the shard", || redis.client().call(command!["GET", "b"]).as_str() == Some("newer"));
    assert_eq!(redis.client().int("DBSIZE").to_string(), cluster.ask("demo-1-0", "dbsize"));
    drop(redis);

    println!("\nApplying it again, on the volumes that it leaves");
    kubectl.run("delete rdc/demo --cascade=foreground");
    cluster.apply(&json!({"shards": 5, "replicasPerShard": 0, "import": import}));
    cluster.wait_for("the refusal", |status| status.0["import"]["reason"] == "ClusterNotEmpty");
    cluster.patch(&json!({"import": null}));
    cluster.wait_ready();
    assert_eq!(cluster.dataset().len(), imported.len() + 1);
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_scan_serves_its_copy_and_an_import_can_be_given_up() {
    let namespace = namespace("import-scan");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let redis = source(Peer::Redis72, kubectl).directives("--rename-command PSYNC ''").start();
    redis.client().run_all((0..1000).map(|key| command!["SET", key, key]));
    set_password(kubectl, PASSWORD);
    cluster
        .apply(&json!({"shards": 1, "replicasPerShard": 0, "tls": {}, "import": import_of(redis.address(), kubectl)}));
    assert!(wait_for_import(&cluster, "Failed", "SourceRefused", 0).activity().contains("method Scan"));
    cluster.patch(&json!({"import": {"method": "Scan"}}));
    assert!(wait_for_import(&cluster, "Serving", "WaitingForCutover", 0).activity().contains("follows no writes"));

    cluster.patch(&json!({"import": null}));
    cluster.wait_ready();
    assert_eq!(cluster.status().0["import"]["phase"], "Abandoned");
    assert_eq!(Plugin::new(kubectl).run_with("cli", "INCR 999\nDBSIZE").out, "1000\n1000\n");
}
