//! Changes that are taken back, or that meet a fault.

use std::net::SocketAddr;

use serde_json::json;
use slotwise_e2e::{Deployment, Shape, Status, Story};
use slotwise_testkit::{Client, command};

use crate::on_kubernetes::rolling::incarnations;
use crate::on_kubernetes::{KEYS, namespace};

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
    let mut story = Story::begin(&cluster, shape, KEYS);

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

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_scale_in_waits_until_the_data_fits_and_then_spreads_it_evenly() {
    let namespace = namespace("tight");
    let cluster = namespace.cluster("demo");
    // That is a `maxmemory` of 80 MiB.
    let mut story =
        Story::begin_with(&cluster, Shape::new(6, 1), KEYS, json!({"resources": {"limits": {"memory": "128Mi"}}}));
    story.application.add_ballast(240);
    // The ordinals say nothing about the roles in a shard that is to go.
    namespace.kubectl.run("annotate pod/demo-5-1 slotwise.dev/promote=true");
    cluster.wait_for("the promotion", |status| status.0["topology"][5]["primary"] == "demo-5-1");

    story.application.start_writing();
    cluster.scale(3);
    let status = cluster.wait_for("the refusal", |status| status.condition("Degraded")["reason"] == "DataWouldNotFit");
    assert!((0..6).all(|shard| status.0["topology"][shard]["slots"].as_u64() >= Some(2730)), "{status:?}");
    story.application.drop_ballast();
    story.recover(Shape::new(3, 1)).assert_undisturbed();
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_hash_of_millions_of_fields_moves_with_no_failover() {
    const FIELDS: usize = 2_000_000;
    const AT_A_TIME: usize = 50_000;
    // Its slot, 12182, is in the shard that goes.
    const KEY: &str = "foo";
    let namespace = namespace("huge-key");
    let cluster = namespace.cluster("demo");
    let mut story =
        Story::begin_with(&cluster, Shape::new(3, 1), KEYS, json!({"config": {"cluster-node-timeout": 3000}}));
    let primaries = |count| (0..count).map(|shard| cluster.status().primary_of(shard)).collect::<Vec<_>>();
    let before = primaries(3);
    let fill = "for i = ARGV[1], ARGV[2] do redis.call('hset', KEYS[1], i, i) end";
    let address = SocketAddr::new(cluster.ip_of(&before[2]).parse().unwrap(), 6379);
    let mut client = Client::try_connect(address, Some(&cluster.access().password)).unwrap();
    for first in (1..=FIELDS).step_by(AT_A_TIME) {
        client.run(command!["EVAL", fill, 1, KEY, first, first + AT_A_TIME - 1]);
    }

    story.scale(2);

    assert_eq!(primaries(2), before[..2]);
    for primary in &before[..2] {
        let counters = cluster.ask(primary, "cluster info");
        // The members of the removed shard are declared failed when they end, but nobody may have stood for election.
        assert!(!counters.contains("auth-req"), "{counters}");
    }
    assert_eq!(cluster.ask(&before[0], &format!("-c hlen {KEY}")), FIELDS.to_string());
    cluster.ask(&before[0], &format!("-c unlink {KEY}"));
    story.audit();
}
