//! Where members sit, and workers that are drained, cut off or lost.

use std::collections::BTreeSet;

use serde_json::json;
use slotwise_e2e::{Deployment, Kubectl, LONGEST_CHANGE, Shape, Status, Story, assert_whole};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KEYS, KUBERNETES, Restore, namespace, namespace_with_the_workers};

fn drain(kubectl: &Kubectl, worker: &str, seconds: u32) -> Result<String, String> {
    kubectl.try_run(&format!("drain {worker} --timeout={seconds}s --pod-selector slotwise.dev/cluster=demo"))
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_drain_costs_nothing_and_the_last_member_of_a_shard_is_not_evicted() {
    let namespace = namespace_with_the_workers("drain");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let mut story = Story::begin(&cluster, Shape::new(3, 1), KEYS);
    let (primary, replica) = (cluster.status().primary_of(0), cluster.status().replica_of(0));
    let [first, second] = [&primary, &replica].map(|member| cluster.worker_of(member));
    let survivor = cluster.incarnation(&replica);

    let traffic = story.outlive(&[&primary], |_| {
        let _restore = Restore(|| drop(kubectl.try_run(&format!("uncordon {first} {second}"))));
        drain(kubectl, &first, 120).expect("one worker can be drained");
        // The evicted pods wait for their local volumes, so their shards stay one member short.
        let refusal = drain(kubectl, &second, 10).expect_err("both members of a shard were evicted");
        assert!(refusal.contains("disruption budget"), "{refusal}");
        assert_eq!(cluster.incarnation(&replica), survivor);
    });

    traffic.assert_undisturbed();
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_primary_on_a_worker_that_is_cut_off_is_replaced_and_later_rejoins() {
    let namespace = namespace_with_the_workers("cut");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);
    let (primary, replica) = (cluster.status().primary_of(0), cluster.status().replica_of(0));
    let worker = cluster.worker_of(&primary);

    story.application.start_writing();
    {
        let _restore = Restore(|| KUBERNETES.lab(&["heal", &worker]));
        story.application.allow_for(|| KUBERNETES.lab(&["cut", &worker]));
        let taken_over = |status: &Status| status.0["topology"][0]["primary"] == replica;
        assert!(!cluster.wait_for("the failover", |status| taken_over(status) && status.is("Available")).is("Ready"));
    }
    story.recover(shape);

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn members_lost_with_their_worker_and_its_volumes_are_replaced_elsewhere() {
    let namespace = namespace_with_the_workers("burnt");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);
    let worker = cluster.worker_of(&cluster.status().primary_of(0));
    let lost: Vec<_> = cluster.members().into_iter().filter(|member| cluster.worker_of(member) == worker).collect();

    let _restore = Restore(|| KUBERNETES.lab(&["rebuild", &worker]));
    story.outlive(&lost, |application| {
        application.allow_for(|| KUBERNETES.lab(&["destroy", &worker]));
        // As a cloud's controller does once the machine is gone.
        namespace.kubectl.run(&format!("delete node/{worker}"));
    });

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn primaries_that_crowd_one_worker_are_spread_again() {
    let namespace = namespace("crowded");
    // Every worker then has a member of every shard.
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 2));
    let mut story = Story::begin(&cluster, shape, KEYS);
    let workers = |status: &Status| -> BTreeSet<_> {
        (0..3)
            .filter_map(|shard| status.0["topology"][shard]["primary"].as_str())
            .map(|pod| cluster.worker_of(pod))
            .collect()
    };

    story.change(shape, |_| {
        let crowded = cluster.worker_of("demo-0-0");
        for member in cluster.members().iter().filter(|member| cluster.worker_of(member) == crowded) {
            let leads = || cluster.ask(member, "role").starts_with("master");
            if !leads() {
                cluster.ask(member, "cluster failover");
                until_within(LONGEST_CHANGE, "the failover", leads);
            }
        }
        cluster.wait_for("the primaries to share a worker", |status| workers(status).len() == 1);
        cluster.wait_for("the primaries to be spread", |status| workers(status).len() == 3);
    });

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn two_clusters_stay_apart_when_a_pod_of_one_gets_an_address_of_the_other() {
    let namespace = namespace_with_the_workers("neighbours");
    let ([red, blue], shape) = (["red", "blue"].map(|name| namespace.cluster(name)), Shape::new(3, 1));
    let mut stories = [&red, &blue].map(|cluster| Story::begin(cluster, shape, KEYS));
    let (worker, address) = (red.worker_of("red-0-1"), red.ip_of("red-0-1"));
    let heir = blue.members().into_iter().find(|member| blue.worker_of(member) == worker).unwrap();

    // With its pod kept away, red's nodes go on dialling the old address.
    stories[0].application.start_writing();
    red.patch(&json!({"paused": true}));
    red.wait_for("the pause", |status| status.0["observedGeneration"] == 2);
    namespace.kubectl.run("scale statefulset/red-0 --replicas=1");
    namespace.kubectl.run("wait --for=delete pod/red-0-1 --timeout=5m");
    KUBERNETES.lab(&["offer", &worker, &address]);
    stories[1].outlive(&[&heir], |_| drop(namespace.kubectl.run(&format!("delete pod/{heir}")))).assert_undisturbed();
    assert_eq!(blue.ip_of(&heir), address);
    until_within(LONGEST_CHANGE, "red to have dialled blue's pod", || {
        namespace.kubectl.run(&format!("logs {heir}")).contains("secret")
    });

    assert_eq!(red.ask("red-1-0", "cluster nodes").lines().count(), shape.members());
    assert_whole(&blue.access(), shape);
    red.patch(&json!({"paused": false}));
    stories[0].recover(shape).assert_undisturbed();
    stories.iter_mut().for_each(Story::audit);
}
