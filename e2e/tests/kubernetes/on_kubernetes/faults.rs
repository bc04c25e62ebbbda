//! Things that die.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story, nodes};
use slotwise_testkit::until_within;

use super::{KUBERNETES, namespace};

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
    let mut story = Story::begin(&cluster, Shape::new(3, 1), 20_000);

    story.outlive(&cluster.members(), |_| drop(namespace.kubectl.run("delete pods --selector slotwise.dev/cluster")));

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn primaries_that_come_back_empty_never_wipe_their_replicas() {
    let namespace = namespace("ephemeral");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin_with(&cluster, Shape::new(3, 1), 20_000, json!({"storage": {"type": "Ephemeral"}}));

    story.kill_primary(0);
    story.audit();

    // Two of three, so that no majority is left to vote.
    let majority = [1, 2].map(|shard| cluster.status().primary_of(shard));
    story.outlive(&majority, |application| application.allow_for(|| majority.iter().for_each(|pod| cluster.kill(pod))));
    story.audit();
}
