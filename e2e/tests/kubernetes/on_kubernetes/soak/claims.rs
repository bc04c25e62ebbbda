//! Claims that hold the only copy, and what people do around them.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story};
use slotwise_testkit::until_within;

use crate::on_kubernetes::namespace;

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn claims_that_go_with_the_resource_outlive_their_stateful_set() {
    let namespace = namespace("claims-owner");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    Story::begin_with(&cluster, Shape::new(1, 0), 1000, json!({"storage": {"retention": "Delete"}}));
    let data = cluster.dataset();
    for mistake in ["scale statefulset/demo-0 --replicas=0", "delete statefulset/demo-0"] {
        let before = cluster.incarnation("demo-0-0");
        kubectl.run(mistake);
        until_within(LONGEST_CHANGE, "a new pod", || {
            cluster.incarnation("demo-0-0").is_some_and(|it| Some(it) != before)
        });
        cluster.wait_for("the pod to serve", |status| {
            assert_eq!(status.0["incident"], json!(null), "after kubectl {mistake}");
            status.is("Ready")
        });
        cluster.dataset().assert_same(&data);
    }

    cluster.patch(&json!({"paused": true, "storage": {"retention": "Retain"}}));
    cluster.wait_ready();
    kubectl.run("delete rdc/demo --cascade=foreground");
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0}));
    cluster.wait_ready();
    cluster.dataset().assert_same(&data);
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_cluster_that_could_not_use_the_claims_it_finds_leaves_them_alone() {
    let namespace = namespace("claims-found");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    Story::begin(&cluster, Shape::new(1, 0), 1000);
    let data = cluster.dataset();
    for spec in [json!({"mode": "Sentinel"}), json!({"shards": 1, "storage": {"type": "Ephemeral"}})] {
        kubectl.run("delete rdc/demo --cascade=foreground");
        cluster.apply(&spec);
        let status = cluster.wait_for("a verdict", |status| status.is("Degraded") || status.is("Ready"));
        assert_eq!(status.condition("Degraded")["reason"], "UnusableClaims", "{spec}");
    }
    kubectl.run("delete rdc/demo --cascade=foreground");
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0}));
    cluster.wait_ready();
    cluster.dataset().assert_same(&data);
}
