//! Lost volumes, and damage done by hand.

use serde_json::json;
use slotwise_e2e::{Deployment, Shape, Story};

use crate::on_kubernetes::{KEYS, namespace};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn no_member_is_special_and_any_can_be_replaced() {
    let namespace = namespace("replace");
    let cluster = namespace.cluster("demo");
    let mut story = Story::begin(&cluster, Shape::new(3, 1), 100_000);

    story.outlive(&["demo-0-0"], |_| cluster.lose(&["demo-0-0"])).assert_undisturbed();

    let primary = cluster.status().primary_of(1);
    let old_id = cluster.ask(&primary, "cluster myid");
    let replace = format!("annotate pod/{primary} slotwise.dev/replace=true");
    story.outlive(&[&primary], |_| drop(namespace.kubectl.run(&replace))).assert_undisturbed();
    assert_ne!(cluster.ask(&primary, "cluster myid"), old_id);
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_slot_left_in_mid_move_by_hand_is_closed_with_all_its_keys() {
    let namespace = namespace("open-slot");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, 100_000);
    cluster.patch(&json!({"paused": true}));
    let status = cluster.wait_for("the pause", |status| status.0["observedGeneration"] == 2);

    let [source, target] = [0, 1].map(|shard| status.primary_of(shard));
    let [source_id, target_id] = [&source, &target].map(|member| cluster.ask(member, "cluster myid"));
    let (ip, password) = (cluster.ip_of(&target), cluster.access().password);
    story.application.start_writing();
    for (slot, is_importing, is_migrating) in [(7, true, true), (8, false, true), (9, true, false)] {
        if is_importing {
            cluster.ask(&target, &format!("cluster setslot {slot} importing {source_id}"));
        }
        if is_migrating {
            cluster.ask(&source, &format!("cluster setslot {slot} migrating {target_id}"));
        }
        if is_importing {
            let key = cluster.ask(&source, &format!("cluster getkeysinslot {slot} 1"));
            assert_eq!(cluster.ask(&source, &format!("migrate {ip} 6379 {key} 0 5000 auth {password}")), "OK");
        }
    }

    cluster.patch(&json!({"paused": false}));
    story.recover(shape);
    story.audit();
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_shard_with_no_copy_left_is_reported_and_waits_for_the_users_word() {
    let namespace = namespace("data-loss");
    let (cluster, shape) = (namespace.cluster("demo"), Shape::new(3, 1));
    let mut story = Story::begin(&cluster, shape, KEYS);
    let slots = cluster.status().0["topology"][1]["slotRanges"].as_str().unwrap().to_owned();
    let others = || ["0-0", "0-1", "2-0", "2-1"].map(|member| cluster.incarnation(&format!("demo-{member}")));
    let untouched = others();

    story.application.start_writing();
    cluster.lose(&["demo-1-0", "demo-1-1"]);

    let status = cluster.wait_for("the incident", |status| status.0["incident"].is_string());
    assert!(status.is("Degraded") && !status.is("Available") && !status.is("Ready"), "{status:?}");
    assert!(status.activity().contains(&slots), "{status:?}");

    story.application.give_up(&slots);
    cluster.patch(&json!({"recovery": {"acceptDataLoss": status.0["incident"]}}));
    story.recover(shape);
    assert_eq!(others(), untouched);
    story.audit();
}
