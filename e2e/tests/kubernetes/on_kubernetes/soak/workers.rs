//! Workers that are drained or cut off.

use slotwise_e2e::{Deployment, Kubectl, Shape, Story, wait_whole};

use crate::on_kubernetes::{KUBERNETES, namespace_with_the_workers};

/// Gives the worker back to the tests that follow, even if this one fails.
struct Restore<F: FnMut()>(F);

impl<F: FnMut()> Drop for Restore<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

fn drain(kubectl: &Kubectl, worker: &str, seconds: u32) -> Result<String, String> {
    kubectl.try_run(&format!("drain {worker} --timeout={seconds}s --pod-selector slotwise.dev/cluster=demo"))
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_drain_costs_nothing_and_the_last_member_of_a_shard_is_not_evicted() {
    let namespace = namespace_with_the_workers("drain");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let mut story = Story::begin(&cluster, Shape::new(3, 1), 20_000);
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
    let mut story = Story::begin(&cluster, shape, 20_000);
    let (primary, replica) = (cluster.status().primary_of(0), cluster.status().replica_of(0));
    let worker = cluster.worker_of(&primary);

    story.application.start_writing();
    {
        let _restore = Restore(|| KUBERNETES.do_to_worker("heal", &worker));
        story.application.allow_for(|| KUBERNETES.do_to_worker("cut", &worker));
        let taken_over = |status: &slotwise_e2e::Status| status.0["topology"][0]["primary"] == replica;
        assert!(!cluster.wait_for("the failover", |status| taken_over(status) && status.is("Available")).is("Ready"));
    }
    wait_whole(|| cluster.access(), shape);
    cluster.wait_ready();
    story.application.stop_writing();

    story.audit();
}
