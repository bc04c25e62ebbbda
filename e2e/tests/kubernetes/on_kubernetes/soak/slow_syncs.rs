//! Replicas that take long to get their copy.

use std::env;

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Resource, Shape, Story};
use slotwise_testkit::until_within;

use crate::on_kubernetes::rolling::incarnations;
use crate::on_kubernetes::{KEYS, KUBERNETES, namespace};

/// Replaces a replica with one that takes over a minute to load its copy, as if the shard were huge, and gives its name.
fn begin_slow_sync(cluster: &Resource) -> String {
    cluster.patch(&json!({"config": {"key-load-delay": 2500, "loading-process-events-interval-bytes": 1024}}));
    cluster.wait_ready();
    let replica = cluster.status().replica_of(0);
    let old = cluster.incarnation(&replica);
    cluster.lose(&[&replica]);
    until_within(LONGEST_CHANGE, "the new replica to load", || {
        cluster.incarnation(&replica).is_some_and(|new| Some(new) != old)
            && cluster.ask(&replica, "info persistence").contains("loading:1")
    });
    replica
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn neither_pod_nor_resource_is_ready_while_a_new_replica_loads() {
    let namespace = namespace("slow-replica");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);

    story.change(shape, |_| {
        let replica = begin_slow_sync(&cluster);
        // Several probes and several passes fit in each wait.
        for object in [format!("pod/{replica}"), "rdc/demo".into()] {
            let outcome = namespace.kubectl.try_run(&format!("wait {object} --for=condition=Ready --timeout=8s"));
            assert!(outcome.is_err_and(|error| error.contains("timed out")), "{object} was ready");
        }
        assert!(cluster.status().activity().contains(&replica));
        cluster.patch(&json!({"config": null}));
    });

    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_new_image_waits_for_a_replica_that_is_still_syncing() {
    const NEXT: &str = "lab.local/slotwise:next";
    let namespace = namespace("roll-during-sync");
    let (cluster, kubectl, shape) = (namespace.cluster("demo"), &namespace.kubectl, Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);
    KUBERNETES.lab(&["tag", &env::var("E2E_IMAGE").unwrap(), NEXT]);

    story.change(shape, |_| {
        begin_slow_sync(&cluster);
        let before = incarnations(&cluster);
        cluster.patch(&json!({"image": NEXT}));
        let status = cluster.wait_for("a pass over the new spec", |status| status.0["observedGeneration"] == 3);
        assert!(!status.is("Ready") && status.is("Available"), "{status:?}");
        let restart = kubectl.try_run("wait --for=delete pods --selector slotwise.dev/shard=0 --timeout=8s");
        assert!(restart.is_err() && incarnations(&cluster) == before, "the roll did not wait");
        cluster.patch(&json!({"config": null}));
    });

    let images = kubectl.run("get pods --selector slotwise.dev/cluster --output jsonpath={..spec.containers[0].image}");
    assert_eq!(images, [NEXT; 6].join(" "));
    story.audit();
}
