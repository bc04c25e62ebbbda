//! Where members sit, and workers that are drained, cut off or lost.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use slotwise_e2e::{Deployment, Kubectl, LONGEST_CHANGE, Shape, Status, Story, assert_whole};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KEYS, KUBERNETES, Restore, namespace, namespace_with_the_workers};

const ZONE: &str = "topology.kubernetes.io/zone";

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
fn a_blank_pod_is_no_copy_so_its_sibling_is_not_evicted() {
    let namespace = namespace_with_the_workers("blank");
    let (cluster, kubectl, shape) = (namespace.cluster("demo"), &namespace.kubectl, Shape::new(3, 1));
    let mut story = Story::begin_with(&cluster, shape, KEYS, json!({"storage": {"type": "Ephemeral"}}));
    // So that the new pod stays blank.
    cluster.patch(&json!({"paused": true}));
    let status = cluster.wait_for("the pause", |status| status.0["observedGeneration"] == 2);
    let (primary, replica) = (status.primary_of(0), status.replica_of(0));

    let traffic = story.outlive(&[&replica], |_| {
        kubectl.run(&format!("delete pod/{replica}"));
        until_within(LONGEST_CHANGE, "the new pod to run", || cluster.incarnation(&replica));
        let worker = cluster.worker_of(&primary);
        let only_it = format!("--pod-selector statefulset.kubernetes.io/pod-name={primary}");
        let _restore = Restore(|| drop(kubectl.try_run(&format!("uncordon {worker}"))));
        let refusal = kubectl.try_run(&format!("drain {worker} --timeout=10s --delete-emptydir-data {only_it}"));
        assert!(refusal.as_ref().is_err_and(|refusal| refusal.contains("disruption budget")), "{refusal:?}");
        cluster.patch(&json!({"paused": false}));
    });

    traffic.assert_undisturbed();
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn replicas_take_over_from_a_lost_majority_of_primaries() {
    let namespace = namespace("majority");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin_with(&cluster, Shape::new(3, 1), KEYS, json!({"storage": {"type": "Ephemeral"}}));
    let majority = [1, 2].map(|shard| cluster.status().primary_of(shard));
    let places = majority.each_ref().map(|pod| (cluster.worker_of(pod), cluster.incarnation(pod).unwrap()));

    story.outlive(&majority, |application| {
        // Frozen, they neither hand over nor vote for each other's replica, and their successors have no vote.
        let freeze = |(worker, process): &(String, String)| KUBERNETES.lab(&["kill", worker, process, "STOP"]);
        application.allow_for(|| places.iter().for_each(freeze));
        namespace.kubectl.run(&format!("delete pod {} --grace-period=1", majority.join(" ")));
    });

    assert!(!namespace.kubectl.names("events --field-selector reason=FailingOver").is_empty());
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn the_members_of_a_shard_sit_in_different_zones() {
    let namespace = namespace_with_the_workers("zones");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let zone_of = |worker: &str| kubectl.get(&format!("node/{worker}"))["metadata"]["labels"][ZONE].take();
    let move_to = |zone: &Value| format!("label node/worker2 --overwrite {ZONE}={}", zone.as_str().unwrap());
    let own_zone = zone_of("worker2");
    let _restore = Restore(|| drop(kubectl.try_run(&move_to(&own_zone))));
    kubectl.run(&move_to(&zone_of("worker1")));

    let mut story = Story::begin(&cluster, Shape::new(3, 1), KEYS);
    story.scale(5);

    for shard in 0..5 {
        let [one, other] = [0, 1].map(|index| zone_of(&cluster.worker_of(&format!("demo-{shard}-{index}"))));
        assert_ne!(one, other, "shard {shard}");
    }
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
