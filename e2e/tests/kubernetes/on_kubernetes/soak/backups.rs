//! Backups and restores beside slot moves, deaths and bad input, and on a schedule.

use serde_json::{Value, json};
use slotwise_e2e::{Bucket, Deployment, Kubectl, LONGEST_CHANGE, Shape, Status, Story};
use slotwise_testkit::{Port, S3Server, Signal, until_within};

use crate::on_kubernetes::{KUBERNETES, namespace, namespace_with_the_workers};

const KEYS: u64 = 20_000;

fn restore_is(phase: &str, reason: &str) -> impl Fn(&Status) -> bool {
    move |status| {
        let restore = &status.0["restore"];
        assert!(!status.is("Ready") || restore["phase"] == "Completed", "ready before it is whole: {}", status.0);
        restore["phase"] == phase && restore["reason"].as_str().unwrap_or_default() == reason
    }
}

fn running_job_pod(kubectl: &Kubectl) -> String {
    until_within(LONGEST_CHANGE, "a Job's pod to run", || {
        kubectl.names("pods --selector slotwise.dev/job-of --field-selector status.phase=Running").pop()
    })
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_backup_and_slot_moves_take_turns_and_a_restore_outlives_every_death() {
    let namespace = namespace_with_the_workers("backup-faults");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let bucket = Bucket::start(kubectl);
    let spec = json!({"backup": {"s3": bucket.place("")}, "migration": {"maxBytesPerSecond": "10Ki"}});
    Story::begin_with(&cluster, Shape::new(2, 0), KEYS, spec);
    let original = cluster.dataset();

    println!("\nScaling, and killing the operator, while a backup hangs");
    bucket.server.signal(Signal::Stop);
    bucket.request_backup("before", json!({"cluster": "demo"}));
    bucket.wait_for_backup("before", "Running");
    KUBERNETES.kill_operator();
    cluster.scale(3);
    let held = cluster.wait_for("the moves to be held", |status| status.condition("Progressing")["reason"] == "Held");
    assert_eq!(held.0["topology"][2]["slots"], 0);
    kubectl.run(&format!("delete {}", running_job_pod(kubectl)));
    bucket.server.signal(Signal::Cont);
    let before = bucket.wait_for_backup("before", "Completed");
    assert!(before["shards"] == 2 && before["attempts"].as_u64() > Some(1), "{before}");
    bucket.dataset(&before).assert_same(&original);

    println!("\nBacking up between two batches of moves");
    cluster.wait_for("slots to move", |status| status.0["topology"][2]["slots"].as_u64() > Some(0));
    bucket.request_backup("between", json!({"cluster": "demo"}));
    let between = bucket.wait_for_backup("between", "Completed");
    assert!(between["shards"] == 3 && cluster.status().0["progress"]["slotsToMove"].as_u64() > Some(0), "{between}");
    bucket.dataset(&between).assert_same(&original);
    kubectl.run("delete rdc/demo");

    println!("\nRestoring while the Job, the operator and a shard die");
    bucket.server.signal(Signal::Stop);
    let copy = namespace.cluster("copy");
    copy.apply(&json!({"shards": 2, "replicasPerShard": 0, "restore": {"s3": between["s3"]}}));
    copy.wait_for("the restore to run", restore_is("Running", ""));
    kubectl.run(&format!("delete {}", running_job_pod(kubectl)));
    copy.ask("copy-1-0", "client pause 600000 write");
    bucket.server.signal(Signal::Cont);
    until_within(LONGEST_CHANGE, "a part to be loaded", || copy.ask("copy-0-0", "dbsize") != "0");
    let served =
        kubectl.run("get endpointslices --selector kubernetes.io/service-name=copy --output jsonpath={..addresses}");
    assert_eq!(served, "", "clients could read a part of the data");
    KUBERNETES.kill_operator();
    copy.lose(&["copy-0-0"]);
    copy.ask("copy-1-0", "client unpause");
    println!("{}", copy.wait_for("the restore to end", restore_is("Completed", "")).0["restore"]);
    copy.wait_ready();
    copy.dataset().assert_same(&original);

    println!("\nApplying it again, on the volumes that it leaves");
    copy.ask("copy-0-0", "set {b}newer yes");
    kubectl.run("delete rdc/copy --cascade=foreground");
    copy.apply(&json!({"shards": 2, "replicasPerShard": 0, "restore": {"backup": "before"}}));
    copy.wait_for("the refusal", restore_is("Refused", "ClusterNotEmpty"));
    copy.patch(&json!({"restore": null}));
    copy.wait_ready();
    assert_eq!(copy.dataset().len(), original.len() + 1);
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn what_stops_a_backup_or_a_restore_shows_in_the_status() {
    let namespace = namespace("backup-input");
    let (cluster, bucket, closed) = (namespace.cluster("demo"), Bucket::start(&namespace.kubectl), Port::reserve());
    bucket.request_backup("early", json!({"cluster": "demo", "s3": bucket.place("")}));
    assert_eq!(bucket.wait_for_backup("early", "Pending")["reason"], "ClusterNotFound");
    Story::begin(&cluster, Shape::new(1, 0), 1000);
    bucket.wait_for_backup("early", "Completed");

    bucket.set_secret("wrong", "not-the-key");
    let changed = |field: &str, value: &str| {
        let mut place = bucket.place("");
        if field == "serviceAccountName" {
            place["credentialsSecret"] = Value::Null;
        }
        place[field] = json!(value);
        place
    };
    let nowhere = format!("http://{}:{}", bucket.server.address().ip(), closed.number());
    for (name, s3, reason, cause) in [
        ("no-place", Value::Null, "NoStorage", "spec.backup.s3"),
        ("no-secret", changed("credentialsSecret", "absent"), "CredentialsMissing", "AWS_ACCESS_KEY_ID"),
        ("no-identity", changed("serviceAccountName", "default"), "CredentialsMissing", "no workload identity"),
        ("wrong-key", changed("credentialsSecret", "wrong"), "AccessDenied", "SignatureDoesNotMatch"),
        ("unreachable", changed("endpoint", &nowhere), "BucketUnreachable", "Connection refused"),
    ] {
        bucket.request_backup(name, json!({"cluster": "demo", "s3": s3}));
        let failed = bucket.wait_for_backup(name, "Failed");
        println!("{name}: {} {}", failed["reason"], failed["message"]);
        assert!(failed["reason"] == reason && failed["message"].as_str().unwrap().contains(cause), "{failed}");
        let status = cluster.wait_for("the failure to show", |status| status.condition("BackedUp")["reason"] == reason);
        assert!(status.is("Ready") && status.0["backup"]["lastBackup"] == "early");
    }

    let [damaged, sound] = ["damaged", "sound"].map(|name| {
        bucket.request_backup(name, json!({"cluster": "demo", "s3": bucket.place("")}));
        bucket.wait_for_backup(name, "Completed")
    });
    let folder = damaged["s3"]["prefix"].as_str().unwrap();
    let file = format!("{folder}/{}", bucket.server.list(folder).pop().unwrap());
    bucket.server.put(&file, &bucket.server.get(&file)[..5000]);
    let copy = namespace.cluster("copy");
    copy.apply(&json!({"shards": 1, "replicasPerShard": 0, "restore": {"backup": "wrong-key"}}));
    copy.wait_for("the failed backup to be refused", restore_is("Pending", "BackupIncomplete"));
    copy.patch(&json!({"restore": {"backup": "damaged"}}));
    let status = copy.wait_for("the damage to show", restore_is("Failed", "BackupDamaged"));
    println!("{}", status.condition("Degraded"));
    assert!(status.is("Degraded") && status.activity().contains("unexpected end of file"), "{}", status.0);

    let mut locked = sound["s3"].clone();
    locked["credentialsSecret"] = json!("wrong");
    copy.patch(&json!({"restore": {"backup": null, "s3": locked}}));
    copy.wait_for("the wrong key to show", restore_is("Failed", "AccessDenied"));
    bucket.set_secret("wrong", S3Server::SECRET_KEY);
    copy.wait_ready();
    copy.dataset().assert_same(&cluster.dataset());
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn a_schedule_keeps_its_newest_good_backup_through_a_failure() {
    let namespace = namespace("backup-schedule");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let bucket = Bucket::start(kubectl);
    let backup = json!({"s3": bucket.place(""), "schedule": "nightly", "retention": {"count": 1}});
    Story::begin_with(&cluster, Shape::new(1, 0), 1000, json!({"backup": backup}));
    assert_eq!(cluster.status().condition("BackedUp")["reason"], "InvalidSchedule");

    cluster.patch(&json!({"backup": {"schedule": "* * * * *"}}));
    let completed = || {
        let status = cluster.wait_for("a scheduled backup", |status| status.is("BackedUp"));
        let name = status.0["backup"]["lastBackup"].as_str().unwrap().to_owned();
        (bucket.wait_for_backup(&name, "Completed"), format!("redisbackup.slotwise.dev/{name}"))
    };
    let (first, first_name) = completed();
    bucket.set_secret("s3", "not-the-key");
    cluster.wait_for("one to fail", |status| status.condition("BackedUp")["reason"] == "AccessDenied");
    assert_eq!(bucket.dataset(&first).len(), 1000);

    bucket.set_secret("s3", S3Server::SECRET_KEY);
    let (second, second_name) = completed();
    cluster.patch(&json!({"backup": {"schedule": null}}));
    until_within(LONGEST_CHANGE, "the first to expire", || !kubectl.names("redisbackups").contains(&first_name));
    assert!(kubectl.names("redisbackups").contains(&second_name));
    assert_eq!(bucket.server.list(first["s3"]["prefix"].as_str().unwrap()), [""; 0]);
    assert_eq!(bucket.dataset(&second).len(), 1000);
    println!("{}", kubectl.run("get redisbackups --output wide"));
}
