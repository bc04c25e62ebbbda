//! What depends on a cloud or a registry, with the test in their place.

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Shape, Story};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KUBERNETES, Restore, namespace, namespace_with_the_workers};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn load_balancers_are_awaited_and_announced_even_by_a_pod_that_starts_unattended() {
    let namespace = namespace("balancers");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let access =
        json!({"type": "LoadBalancer", "sourceRanges": ["192.0.2.0/24"], "annotations": {"scheme": "internal"}});
    cluster.apply(&json!({"shards": 2, "replicasPerShard": 0, "externalAccess": access}));
    cluster.wait_for("the wait", |status| status.condition("Ready")["reason"] == "WaitingForAddress");
    let service = kubectl.get("service/demo-1-0-external");
    assert_eq!(service["spec"]["loadBalancerSourceRanges"], access["sourceRanges"]);
    assert_eq!(service["metadata"]["annotations"], access["annotations"]);

    for (name, ingress) in [
        ("demo", json!({"hostname": "demo.example"})),
        ("demo-0-0", json!({"hostname": "zero.example"})),
        ("demo-1-0", json!({"ip": "192.0.2.1"})),
    ] {
        let status = json!({"status": {"loadBalancer": {"ingress": [ingress]}}});
        kubectl.run(&format!("patch service/{name}-external --subresource status --type merge --patch {status}"));
    }
    cluster.wait_ready();
    assert_eq!(cluster.status().0["externalAddresses"], json!(["demo.example:6379"]));

    kubectl.run("annotate rdc/demo slotwise.dev/paused=true");
    kubectl.run("delete pods --selector slotwise.dev/cluster=demo");
    until_within(LONGEST_CHANGE, "the external addresses", || {
        let view = cluster.access().redis_cli(&format!(
            "-h {} -p 6380 cluster nodes",
            kubectl.try_run("get pod/demo-0-0 --output jsonpath={.status.podIP}")?
        ))?;
        if view.contains(" zero.example:6379@") && view.contains(" 192.0.2.1:6379@") { Ok(()) } else { Err(view) }
    });
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_sidecar_that_cannot_start_stops_the_roll_at_one_replica_and_reverting_recovers() {
    let namespace = namespace("sidecar");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(2, 1));
    let mut story = Story::begin(&cluster, shape, 10_000);
    let image = cluster.image_of("demo-0-0").unwrap();
    let failing = json!({"name": "helper", "image": image, "args": ["--no-such-directive", "1"]});
    story.change(shape, |_| {
        cluster.patch(&json!({"podTemplate": {"spec": {"sidecars": [failing]}}}));
        let status = cluster.wait_for("the cause", |status| status.activity().contains("in container helper"));
        assert!(status.is("Available") && status.0["progress"]["podsToRestart"] == 3, "{status:?}");
        cluster.patch(&json!({"podTemplate": null}));
    });
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn the_chart_takes_a_digest_and_can_leave_user_ids_to_the_platform() {
    let namespace = namespace_with_the_workers("chart");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let id = KUBERNETES.operator.run("get pods --output jsonpath={.items[0].status.containerStatuses[0].imageID}");
    let digest = &id[id.find("sha256:").unwrap()..];
    KUBERNETES.lab(&["tag", "lab.local/slotwise:test", &format!("lab.local/slotwise@{digest}")]);
    let _restore = Restore(|| KUBERNETES.upgrade("image.digest=,platformUserIds=false"));
    KUBERNETES.upgrade(&format!("image.digest={digest},platformUserIds=true"));

    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0}));
    let pod = until_within(LONGEST_CHANGE, "a pod", || kubectl.try_get("pod/demo-0-0"));
    assert!(
        !pod["spec"].to_string().contains("65532")
            && !KUBERNETES.operator.get("deployments").to_string().contains("65532")
    );
    // What OpenShift would add.
    cluster.patch(&json!({"podTemplate": {"spec": {"securityContext": {"fsGroup": 1_000_650_000}}}}));
    cluster.wait_ready();
    assert!(cluster.image_of("demo-0-0").unwrap().ends_with(digest));
}
