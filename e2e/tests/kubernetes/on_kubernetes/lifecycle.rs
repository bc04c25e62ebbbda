//! Applying and deleting the resource.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story, assert_whole};
use slotwise_testkit::until_within;

use super::namespace;

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_bad_spec_is_refused_at_apply_naming_the_field() {
    let namespace = namespace("refusals");
    let too_many: serde_json::Map<_, _> = (0..257).map(|number| (format!("directive-{number}"), json!(1))).collect();
    for (spec, field) in [
        (json!({"config": too_many}), "at most 256"),
        (json!({"shards": 0}), "spec.shards"),
        (json!({"shards": "three"}), "spec.shards"),
        (json!({"replicasPerShard": -1}), "spec.replicasPerShard"),
        (json!({"auth": {"passwordGeneration": 202612251200_u64}}), "spec.auth.passwordGeneration"),
        (json!({"storage": {"type": "Ephemeral", "storageClassName": "fast"}}), "spec.storage.storageClassName"),
        (json!({"shardz": 3}), "spec.shardz"),
        (json!({"storage": {"type": "Floppy"}}), "spec.storage.type"),
        (json!({"storage": {"size": "big"}}), "spec.storage.size"),
        (json!({"resources": {"limits": {"memory": "plenty"}}}), "spec.resources"),
        (json!({"shards": 501}), "spec.shards"),
        (json!({"replicasPerShard": 6}), "spec.replicasPerShard"),
        (json!({"config": {"port": "7000"}}), "the operator sets port"),
        (json!({"config": {"appendonly": true}}), "the operator sets appendonly"),
        (json!({"durability": "Replicated", "shards": 2}), "spec.durability"),
        (json!({"durability": "Replicated", "rebalance": {"weights": [{"shard": 0, "weight": 0}]}}), "spec.durability"),
        (json!({"durability": "Replicated", "replicasPerShard": 0}), "spec.durability"),
        (json!({"durability": "Replicated", "storage": {"type": "Ephemeral"}}), "spec.durability"),
    ] {
        let refusal = namespace.cluster("bad").try_apply(&spec).expect_err(&format!("{spec} was accepted"));
        assert!(refusal.contains(field), "the refusal of {spec} does not name {field}: {refusal}");
    }
    let refusal = namespace.cluster(&"n".repeat(41)).try_apply(&json!({})).expect_err("its pods could not be named");
    assert!(refusal.contains("at most 40"), "{refusal}");

    let balanced = |class| {
        let spec = json!({"paused": true, "externalAccess": {"type": "LoadBalancer", "loadBalancerClass": class}});
        namespace.cluster("balanced").try_apply(&spec)
    };
    balanced("one").unwrap();
    assert!(balanced("other").unwrap_err().contains("spec.externalAccess.loadBalancerClass"));
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn config_values_reach_the_node_as_the_yaml_meant_them() {
    let namespace = namespace("yaml");
    let cluster = namespace.cluster("demo");
    let manifest = r#"
apiVersion: slotwise.dev/v1
kind: RedisCluster
metadata: {name: demo}
spec:
  shards: 1
  replicasPerShard: 0
  config:
    lazyfree-lazy-user-del: yes
    lazyfree-lazy-expire: true
    rdbchecksum: no
    timeout: 100
    tcp-backlog: "100"
    latency-tracking-info-percentiles: 99.9
    syslog-ident: "a\nport 1 \"b\" 'c'"
"#;
    slotwise_e2e::try_run(&mut namespace.kubectl.command("apply --filename -"), manifest).unwrap();
    cluster.wait_ready();
    let value = |name| cluster.ask("demo-0-0", &format!("config get {name}")).split_once('\n').unwrap().1.to_owned();
    assert_eq!(["lazyfree-lazy-user-del", "lazyfree-lazy-expire", "rdbchecksum"].map(value), ["yes", "yes", "no"]);
    assert_eq!(["timeout", "tcp-backlog", "latency-tracking-info-percentiles"].map(value), ["100", "100", "99.9"]);
    assert_eq!(value("syslog-ident"), "a\nport 1 \"b\" 'c'");

    cluster.patch(&json!({"config": {"save": [900, 1]}}));
    cluster.wait_for("a refusal", |status| status.condition("Degraded").to_string().contains("save takes one value"));
    cluster.patch(&json!({"config": {"save": null, "lazyfree-lazy-expire": false, "proc-title-template": "d\n\"e\""}}));
    cluster.wait_ready();
    assert_eq!(["lazyfree-lazy-expire", "proc-title-template"].map(value), ["no", "d\n\"e\""]);
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn deleting_keeps_only_the_claims_and_applying_again_finds_the_data() {
    let namespace = namespace("reapply");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let shape = Shape::new(3, 1);
    let mut story = Story::begin(&cluster, shape, 20_000);

    kubectl.run("delete rdc/demo");
    until_within(LONGEST_CHANGE, "what the operator made to go", || {
        let left = kubectl.names("all,secrets,configmaps,poddisruptionbudgets --selector slotwise.dev/cluster=demo");
        if left.is_empty() { Ok(()) } else { Err(left) }
    });
    assert_eq!(kubectl.names("persistentvolumeclaims").len(), shape.members());

    cluster.apply(&json!({}));
    cluster.wait_ready();
    kubectl.run("wait pods --selector slotwise.dev/cluster=demo --for=condition=Ready --timeout=0");
    assert_whole(&cluster.access(), shape);
    story.application.use_password(&cluster.access().password);
    story.audit();
}
