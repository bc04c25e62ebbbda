//! Things that die.

use std::time::Instant;

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story, nodes};
use slotwise_testkit::until_within;

use super::{KEYS, KUBERNETES, namespace};

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_shard_outlives_its_primarys_deleted_pod_and_killed_process() {
    let namespace = namespace("primaries");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(3, 1), 20_000);

    let primary = cluster.status().primary_of(0);
    story.outlive(&[&primary], |_| drop(namespace.kubectl.run(&format!("delete pod/{primary}")))).assert_undisturbed();
    story.audit();

    story.kill_primary(1);
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_reshard_finishes_though_the_operator_is_killed_in_the_middle() {
    let namespace = namespace("operator-killed");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(2, 1), 50_000);
    let access = cluster.access();
    let slots_of_new_shard = || {
        let owners = nodes(&access).ok()?.into_iter().map(|node| node.slots.len()).filter(|&slots| slots > 0);
        Some(owners.collect::<Vec<_>>()).filter(|owners| owners.len() == 3)?.into_iter().min()
    };

    story.change(Shape::new(3, 1), |cluster| {
        // Slow enough that the kill can't come too late.
        cluster.apply(&json!({"shards": 3, "replicasPerShard": 1, "migration": {"maxBytesPerSecond": 50_000}}));
        until_within(LONGEST_CHANGE, "the move to be well under way", || slots_of_new_shard() > Some(1000));
        KUBERNETES.kill_operator();
        let moved = until_within(LONGEST_CHANGE, "a count of the slots", slots_of_new_shard);
        assert!(moved < 5461, "the reshard was over before the kill");
        cluster.apply(&Shape::new(3, 1).spec());
    });

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_cluster_whose_pods_are_all_deleted_at_once_comes_back_whole() {
    let namespace = namespace("all-pods");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(3, 1), KEYS);
    let addresses = || cluster.members().iter().map(|member| cluster.ip_of(member)).collect::<Vec<_>>();
    let old = addresses();

    story.outlive(&cluster.members(), |_| drop(namespace.kubectl.run("delete pods --selector slotwise.dev/cluster")));

    assert!(addresses().iter().all(|address| !old.contains(address)));
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn primaries_that_come_back_empty_never_wipe_their_replicas() {
    let namespace = namespace("ephemeral");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin_with(&cluster, Shape::new(3, 1), KEYS, json!({"storage": {"type": "Ephemeral"}}));

    story.kill_primary(0);
    story.audit();
    let majority = [1, 2].map(|shard| cluster.status().primary_of(shard));
    story.outlive(&majority, |application| application.allow_for(|| majority.iter().for_each(|pod| cluster.kill(pod))));
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn unserved_slots_turn_ready_and_available_false_with_the_reason() {
    let namespace = namespace("unserved");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);
    // Or the operator would have mended it before anyone could look.
    cluster.patch(&json!({"paused": true}));
    let status = cluster.wait_for("the pause", |status| status.0["observedGeneration"] == 2);
    story.application.start_writing();

    cluster.ask(&status.primary_of(0), "cluster delslotsrange 100 199");
    let start = Instant::now();
    let status = cluster.wait_for("the status to notice", |status| !status.is("Available"));
    println!("    not Available {:.1} s later", start.elapsed().as_secs_f64());
    let available = status.condition("Available");
    assert!(!status.is("Ready") && available["reason"] == "SlotsUnserved", "{status:?}");
    assert!(available["message"].as_str().unwrap().contains("100-199"), "{status:?}");

    cluster.patch(&json!({"paused": false}));
    story.recover(shape);
    story.audit();
}
