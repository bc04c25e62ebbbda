//! Changes that are taken back, or that meet a fault.

use serde_json::json;
use slotwise_e2e::{Deployment, Shape, Status, Story};

use crate::on_kubernetes::namespace;
use crate::on_kubernetes::rolling::incarnations;

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_scale_in_can_be_taken_back_in_mid_move_and_after_it() {
    let namespace = namespace("second-thoughts");
    let (cluster, five) = (namespace.cluster("demo"), Shape::new(5, 1));
    let mut story = Story::begin(&cluster, five, 100_000);
    let slots_of = |status: &Status, shard: usize| status.0["topology"][shard]["slots"].as_u64();

    story.change(five, |_| {
        cluster.patch(&json!({"shards": 3, "migration": {"maxBytesPerSecond": 50_000}}));
        let draining = |status: &Status| [3, 4].iter().any(|&shard| matches!(slots_of(status, shard), Some(1..3200)));
        cluster.wait_for("a half-drained shard", draining);
        cluster.patch(&json!({"shards": 5, "migration": null}));
    });

    let retired_id = cluster.ask("demo-4-0", "cluster myid");
    story.scale(3);
    story.scale(5);
    assert_ne!(cluster.ask("demo-4-0", "cluster myid"), retired_id);
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_roll_that_cannot_work_stops_at_one_replica_and_reverting_recovers() {
    let namespace = namespace("bad-roll");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, 20_000);

    for (mistake, revert) in [
        (json!({"resources": {"limits": {"memory": "10Ti"}}}), json!({"resources": null})),
        (json!({"image": "lab.local/no-such-image:1"}), json!({"image": null})),
    ] {
        let before = incarnations(&cluster);
        story.change(shape, |_| {
            cluster.patch(&mistake);
            let stuck = |status: &Status| status.is("Degraded") && incarnations(&cluster).contains(&None);
            assert!(cluster.wait_for("the roll to get stuck", stuck).is("Available"));
            cluster.patch(&revert);
        });
        assert_eq!(incarnations(&cluster).iter().filter(|now| !before.contains(now)).count(), 1);
    }
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_member_lost_during_a_roll_is_repaired_and_the_roll_ends() {
    let namespace = namespace("roll-and-repair");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, 100_000);
    let replica = cluster.status().replica_of(2);

    story.change(shape, |_| {
        cluster.patch(&json!({"podTemplate": {"metadata": {"annotations": {"round": "2"}}}}));
        cluster.wait_for("the roll to begin", |status| status.0["progress"]["podsToRestart"].as_u64() > Some(0));
        cluster.lose(&[&replica]);
    });

    let rounds = namespace.kubectl.run("get pods --output jsonpath={.items[*].metadata.annotations.round}");
    assert_eq!(rounds, "2 2 2 2 2 2");
    story.audit();
}
