//! The operator's own second day: a new release of it, and the loss of its worker.

use std::time::Instant;

use serde_json::json;
use slotwise_e2e::{Deployment, LONGEST_CHANGE, Resource, Shape, Story};
use slotwise_testkit::until_within;

use crate::on_kubernetes::{KUBERNETES, Restore, namespace_with_the_workers};

const IMAGE: &str = "lab.local/slotwise";

fn runs_only(cluster: &Resource, tag: &str) -> bool {
    cluster.runs_only(&format!("{IMAGE}:{tag}"))
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_new_operator_upgrades_only_the_clusters_that_opted_in_and_those_in_turn() {
    let namespace = namespace_with_the_workers("upgrade");
    let kubectl = &namespace.kubectl;
    let [kept, first, second] = ["kept", "first", "second"].map(|name| namespace.cluster(name));
    kept.apply(&json!({"shards": 1}));
    second.apply(&json!({"shards": 1, "imagePolicy": "FollowOperator"}));
    let mut story = Story::begin_with(&first, Shape::new(1, 1), 10_000, json!({"imagePolicy": "FollowOperator"}));
    [&kept, &second].iter().for_each(|cluster| cluster.wait_ready());

    KUBERNETES.lab(&["tag", &format!("{IMAGE}:test"), &format!("{IMAGE}:next")]);
    let _restore = Restore(|| KUBERNETES.upgrade("image.tag=test,concurrentUpgrades=2,replicas=2"));
    story.application.start_writing();
    KUBERNETES.upgrade("image.tag=next,concurrentUpgrades=1");
    until_within(LONGEST_CHANGE, "both upgrades", || {
        let upgrading = kubectl.run("get rdc --output jsonpath={..status.upgradingFrom}");
        assert!(upgrading.split_whitespace().count() <= 1, "two clusters are upgraded at once");
        upgrading.is_empty() && runs_only(&first, "next") && runs_only(&second, "next")
    });
    story.recover(Shape::new(1, 1)).assert_undisturbed();
    story.audit();

    // Neither the loss of a pod nor that of the status, as in a restore from a backup, brings the new image.
    KUBERNETES.upgrade("replicas=0");
    KUBERNETES.operator.run("wait pods --all --for=delete --timeout=2m");
    kubectl.run(r#"patch rdc/kept --subresource status --type merge --patch {"status":null}"#);
    KUBERNETES.upgrade("replicas=2");
    kept.wait_ready();
    let before = kept.incarnation("kept-0-1");
    kubectl.run("delete pod/kept-0-1");
    until_within(LONGEST_CHANGE, "a new pod", || kept.incarnation("kept-0-1").is_some_and(|now| Some(now) != before));
    kept.wait_ready();
    assert!(runs_only(&kept, "test"));
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn removing_the_image_from_the_spec_is_no_downgrade() {
    let namespace = namespace_with_the_workers("image");
    let cluster = namespace.cluster("demo");
    cluster.apply(&json!({"shards": 1}));
    cluster.wait_ready();

    KUBERNETES.lab(&["tag", &format!("{IMAGE}:test"), &format!("{IMAGE}:chosen")]);
    for image in [json!(format!("{IMAGE}:chosen")), json!(null)] {
        cluster.patch(&json!({"image": image}));
        cluster.wait_ready();
        assert!(runs_only(&cluster, "chosen"), "with image: {image}");
    }
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn the_standby_takes_over_from_a_leader_whose_worker_is_cut_off() {
    let namespace = namespace_with_the_workers("lease");
    let (cluster, operator) = (namespace.cluster("demo"), &KUBERNETES.operator);
    let lost = until_within(LONGEST_CHANGE, "a leader", || KUBERNETES.leading_worker());
    let leader = operator.run("get leases --output jsonpath={..holderIdentity}");
    let other = if lost == "worker1" { "worker2" } else { "worker1" };
    let placement = json!({"nodeSelector": {"kubernetes.io/hostname": other}});
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0, "placement": placement}));
    cluster.wait_ready();
    {
        let _restore = Restore(|| KUBERNETES.lab(&["heal", &lost]));
        KUBERNETES.lab(&["cut", &lost]);
        let cut_at = Instant::now();
        cluster.patch(&json!({"config": {"slowlog-max-len": 77}}));
        cluster.wait_ready();
        println!("    the change was made {} s after the cut", cut_at.elapsed().as_secs());
        assert_ne!(KUBERNETES.leading_worker(), Some(lost.clone()));
        assert_eq!(cluster.ask("demo-0-0", "config get slowlog-max-len"), "slowlog-max-len\n77");
    }
    // It could not be told, and has ended by itself. Kubernetes may have replaced its pod meanwhile.
    until_within(LONGEST_CHANGE, "the old leader to have ended", || {
        let restarts = format!("get pod/{leader} --ignore-not-found --output jsonpath={{..restartCount}}");
        operator.run(&restarts) != "0"
    });
    operator.run("rollout status deployment --timeout=5m");
}

/// No driver in the lab grows a volume, so the test answers as one would.
#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_grown_size_reaches_the_claims_and_the_status_follows_their_driver() {
    let namespace = namespace_with_the_workers("expansion");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    cluster.apply(&json!({"shards": 1, "replicasPerShard": 0}));
    cluster.wait_ready();
    let allow = |on: bool| {
        drop(kubectl.run(&format!("patch storageclass/local --patch {}", json!({"allowVolumeExpansion": on}))))
    };
    let report = |status| {
        kubectl.run(&format!(
            "patch pvc/data-demo-0-0 --subresource status --type merge --patch {}",
            json!({"status": status})
        ))
    };
    allow(true);
    let _restore = Restore(|| allow(false));

    cluster.patch(&json!({"storage": {"size": "200Gi"}}));
    let status = cluster.wait_for("the request", |status| status.activity().contains("waiting for the"));
    assert!(status.is("Progressing") && !status.is("Degraded"));
    assert_eq!(kubectl.get("pvc/data-demo-0-0")["spec"]["resources"]["requests"]["storage"], "200Gi");
    report(json!({"conditions": [{"type": "ControllerResizeError", "status": "True", "message": "QuotaExceeded"}]}));
    cluster.wait_for("the refusal", |status| status.is("Degraded") && status.activity().contains("QuotaExceeded"));
    report(json!({"conditions": null, "capacity": {"storage": "200Gi"}}));
    cluster.wait_ready();
}
