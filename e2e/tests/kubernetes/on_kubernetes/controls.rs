//! The fields and annotations by which a user steers, guards and ends a cluster.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Status};
use slotwise_testkit::until_within;

use super::namespace;

fn says(status: &Status, words: &str) -> bool {
    status.is("Degraded") && status.activity().contains(words)
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_promotion_waits_out_a_pause_and_a_protected_cluster_outlives_a_delete() {
    let namespace = namespace("controls");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    cluster.apply(&json!({"shards": 1, "deletionProtection": true, "storage": {"retention": "Delete"}}));
    cluster.wait_ready();

    let replica = cluster.status().replica_of(0);
    kubectl.run("annotate rdc/demo slotwise.dev/paused=true");
    kubectl.run(&format!("annotate pod/{replica} slotwise.dev/promote=true"));
    cluster.wait_for("the pause to show", |status| status.condition("Progressing")["reason"] == "Paused");
    assert_eq!(cluster.status().replica_of(0), replica);
    kubectl.run("annotate rdc/demo slotwise.dev/paused-");
    cluster.wait_for("the promotion", |status| status.is("Ready") && status.primary_of(0) == replica);
    let selector = kubectl.get("rdc/demo --subresource scale")["status"]["selector"].take();
    let selected = kubectl.names(&format!("pods --selector {}", selector.as_str().unwrap()));
    assert!(selected.len() == 1 && selected[0].ends_with(&replica), "{selected:?}");

    let refusal = kubectl.try_run("delete rdc/demo").expect_err("a protected cluster was deleted");
    assert!(refusal.contains("spec.deletionProtection"), "{refusal}");
    cluster.patch(&json!({"deletionProtection": false}));
    kubectl.run("delete rdc/demo");
    until_within(LONGEST_CHANGE, "the claims to go", || kubectl.names("persistentvolumeclaims").is_empty());
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn what_cannot_be_done_is_reported_while_the_cluster_serves() {
    let namespace = namespace("obstacles");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    kubectl.run("create service clusterip demo --tcp 80");
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0}));
    cluster.wait_for("the clash of names", |status| says(status, "Service demo exists") && status.is("Available"));
    assert_eq!(kubectl.get("service/demo")["spec"]["ports"][0]["port"], 80);
    kubectl.run("delete service/demo");
    cluster.wait_ready();
    let first = cluster.incarnation("demo-0-0");

    for (mistake, complaint, revert) in [
        (json!({"config": {"tcp-backlog": "many"}}), "tcp-backlog", json!({"config": null})),
        // Neither the lab's storage class nor kind's can expand a volume.
        (json!({"storage": {"size": "8Gi"}}), "cannot expand", json!({"storage": null})),
    ] {
        cluster.patch(&mistake);
        assert!(cluster.wait_for(complaint, |status| says(status, complaint)).is("Available"));
        cluster.patch(&revert);
        cluster.wait_ready();
    }

    let password = cluster.access().password;
    kubectl.run("delete secret/demo-auth");
    until_within(LONGEST_CHANGE, "the Secret to be restored", || kubectl.try_get("secret/demo-auth"));
    assert_eq!((cluster.access().password, cluster.incarnation("demo-0-0")), (password, first));
}
