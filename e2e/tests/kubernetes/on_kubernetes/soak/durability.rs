//! `spec.durability: Replicated`. No loss is excused here.

use serde_json::json;
use slotwise_e2e::{Deployment, Shape, Status, Story};

use crate::on_kubernetes::{KEYS, KUBERNETES, Restore, namespace_with_the_workers};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn replicated_durability_loses_nothing_to_a_cut_worker_a_kill_a_reshard_or_a_roll() {
    let namespace = namespace_with_the_workers("durable");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let spec = json!({"durability": "Replicated", "config": {"cluster-node-timeout": 5000}});
    let mut story = Story::begin_with(&cluster, shape, KEYS, spec);
    let refusal = namespace.kubectl.try_run("scale rdc/demo --replicas=2").expect_err("two shards can't elect");
    assert!(refusal.contains("Replicated"), "{refusal}");

    let (primary, replica) = (cluster.status().primary_of(0), cluster.status().replica_of(0));
    assert!(cluster.ask(&primary, "info replication").contains("durability_state:ok"));
    let worker = cluster.worker_of(&primary);
    story.application.start_writing();
    {
        let _restore = Restore(|| KUBERNETES.lab(&["heal", &worker]));
        KUBERNETES.lab(&["cut", &worker]);
        let taken_over = |status: &Status| status.0["topology"][0]["primary"] == replica;
        assert!(cluster.wait_for("the failover", |status| taken_over(status) && status.is("Available")).is("Degraded"));
        assert!(cluster.ask(&replica, "info replication").contains("durability_state:degraded"));
    }
    story.recover(shape);
    story.audit();

    let primary = cluster.status().primary_of(1);
    story.outlive(&[&primary], |_| cluster.kill(&primary));
    story.scale(4);
    let roll = json!({"podTemplate": {"metadata": {"annotations": {"rolled": "yes"}}}});
    story.change(Shape::new(4, 1), |_| cluster.patch(&roll));
    story.audit();
}
