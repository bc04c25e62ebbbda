//! From Redis into a cluster, into a bucket, and into a cluster of another shape.

use serde_json::json;
use slotwise_e2e::{Bucket, Deployment, Plugin, Shape, Story};
use slotwise_testkit::{Dataset, Peer, Server, samples};

use super::namespace;

#[test]
#[ignore = "needs Kubernetes: `make test` runs it"]
fn a_backup_of_three_shards_under_load_restores_into_five() {
    const LOADED: usize = 20_000;
    let namespace = namespace("backups");
    let kubectl = &namespace.kubectl;
    kubectl.run("label namespace backups pod-security.kubernetes.io/enforce=restricted");
    let (bucket, plugin) = (Bucket::start(kubectl), Plugin::new(kubectl));

    let redis = Server::start(Peer::Redis72, "");
    samples::fill(&mut redis.client(), 1);
    redis.client().run_all(["SELECT 11", "FLUSHDB"]);
    let restore = bucket.take_dump_of(&redis);
    let three = namespace.cluster("three");
    let mut spec = json!({"restore": restore, "backup": {"s3": bucket.place("kept/$(HOME)")}, "tls": {}});
    kubectl.run("create priorityclass backups --value 10 --preemption-policy Never");
    spec["podTemplate"] = json!({"spec": {"priorityClassName": "backups"}});
    let mut story = Story::begin_with(&three, Shape::new(3, 1), LOADED as u64, spec);

    story.application.start_writing();
    let five = namespace.cluster("five");
    five.apply(&json!({"shards": 5, "replicasPerShard": 0, "restore": {"backup": "busy"}}));
    let told = plugin.ok("backup three --name busy --timeout 5m").out;
    let backup = bucket.wait_for_backup("busy", "Completed");
    let traffic = story.application.stop_writing();
    traffic.assert_undisturbed();
    println!("{} writes meanwhile; {backup}", traffic.acknowledged);
    assert!(told.starts_with(&format!("redisbackup/busy completed: {} keys", backup["keys"])), "{told}");
    kubectl.run("wait redisbackup/busy --for=condition=Complete --timeout=0");
    three.wait_for("the backup to show", |status| status.is("BackedUp") && status.0["backup"]["lastBackup"] == "busy");
    let classes = "get pods --selector slotwise.dev/job-of=three --output jsonpath={..priorityClassName}";
    assert_eq!(kubectl.run(classes), "backups backups");
    bucket.request_backup("deep", json!({"cluster": "three", "s3": bucket.place(&"x".repeat(800))}));
    assert_eq!(bucket.wait_for_backup("deep", "Failed")["reason"], "InvalidStorage");

    five.wait_ready();
    let (files, restored) = (bucket.dataset(&backup), five.dataset());
    restored.assert_same(&files);
    assert_eq!((&backup["shards"], &backup["keys"]), (&json!(3), &json!(files.len())));
    let original = Dataset::of(&redis);
    let differences = original.differences(&restored);
    assert_eq!(differences.iter().find(|difference| !difference.ends_with("only on the right")), None);
    assert!(differences.len() > LOADED, "it has none of the writes that were made while it waited to start");
    println!("{} keys are equal in the files and in five shards", restored.len());

    assert!(plugin.exits(1, "backup five --timeout 5m").err.contains("spec.backup.s3"));
    let change = || kubectl.try_run(r#"patch rdc/five --type merge --patch {"spec":{"restore":{"backup":"other"}}}"#);
    assert!(change().unwrap_err().contains("once it is completed"));
    five.patch(&json!({"restore": null}));
    assert!(change().unwrap_err().contains("only when the cluster is created"));
    kubectl.run("delete priorityclass/backups");
}
