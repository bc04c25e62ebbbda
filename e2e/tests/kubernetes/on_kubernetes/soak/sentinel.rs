//! Sentinel mode: losses, changes of shape, and all that it shares with a cluster.

use serde_json::json;
use slotwise_e2e::{Bucket, Deployment, Knock, LONGEST_CHANGE, Plugin};
use slotwise_testkit::{Info, until_within};

use crate::on_kubernetes::namespace;
use crate::on_kubernetes::sentinel::{ask, renew};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn under_sentinels_an_empty_primary_wipes_nothing_and_a_total_loss_waits_for_consent() {
    let namespace = namespace("sentinel-losses");
    let cluster = namespace.cluster("demo");
    cluster.apply(&json!({"mode": "Sentinel", "storage": {"type": "Ephemeral"}}));
    cluster.wait_ready();
    ask(&cluster, "", "-n 3 set kept yes");

    let status = cluster.status();
    let (primary, replica) = (status.primary_of(0), status.replica_of(0));
    renew(&cluster, std::slice::from_ref(&primary), || cluster.kill(&primary));
    cluster.wait_for("the replica to lead", |status| status.0["topology"][0]["primary"] == replica);

    // New sentinels start from a config that names the first primary.
    let sentinels = &cluster.members()[2..];
    renew(&cluster, sentinels, || _ = namespace.kubectl.run("delete pods --selector slotwise.dev/shard=sentinel"));
    assert_eq!(cluster.status().primary_of(0), replica);
    assert_eq!([ask(&cluster, "", "-n 3 get kept"), cluster.ask(&primary, "-n 3 get kept")], ["yes", "yes"]);

    namespace.kubectl.run("delete pods --selector slotwise.dev/shard=0 --grace-period=1");
    let lost = cluster.wait_for("the loss", |status| status.0["incident"].is_string());
    cluster.patch(&json!({"recovery": {"acceptDataLoss": lost.0["incident"]}}));
    cluster.wait_ready();
    assert_eq!(ask(&cluster, "", "-n 3 dbsize"), "0");
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn under_sentinels_members_are_added_promoted_replaced_and_removed() {
    let namespace = namespace("sentinel-members");
    let cluster = namespace.cluster("demo");
    cluster.apply(&json!({"mode": "Sentinel", "replicasPerShard": 0}));
    cluster.wait_ready();
    ask(&cluster, "", "set kept yes");
    cluster.patch(&json!({"replicasPerShard": 2}));
    cluster.wait_ready();

    namespace.kubectl.run("annotate pod/demo-0-2 slotwise.dev/promote=true");
    cluster.wait_for("the promotion", |status| status.0["topology"][0]["primary"] == "demo-0-2");
    let replaced = ["demo-0-2", "demo-sentinel-1"].map(String::from);
    renew(&cluster, &replaced, || {
        _ = namespace.kubectl.run("annotate pods demo-0-2 demo-sentinel-1 slotwise.dev/replace=true")
    });

    cluster.patch(&json!({"replicasPerShard": 1}));
    cluster.wait_ready();
    for sentinel in &cluster.members()[2..] {
        let info = cluster.ask(sentinel, "-p 26379 info sentinel");
        assert!(info.ends_with("slaves=1,sentinels=3"), "{info}");
    }
    assert_eq!(ask(&cluster, "", "get kept"), "yes");
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn under_sentinels_tls_and_every_secret_change_and_a_failover_still_works() {
    let namespace = namespace("sentinel-secrets");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    cluster.apply(&json!({"mode": "Sentinel", "tls": {}, "networkPolicy": {}}));
    cluster.wait_ready();
    ask(&cluster, "", "set kept yes");
    let (old, members) = (cluster.access(), cluster.members());
    let services = [("demo", 6379), ("demo-replicas", 6379), ("demo-sentinel", 26379)];
    let ping = |password: &str, is_tls: bool| {
        services.map(|(service, port)| {
            let (host, send) =
                (format!("{service}.sentinel-secrets.svc"), format!("AUTH {password}\r\nPING\r\nQUIT\r\n"));
            let authority = old.authority.as_deref().filter(|_| is_tls);
            old.knock(&Knock { authority, ..Knock::plain(&host, port, &send) }).contains("+PONG")
        })
    };
    ask(&cluster, "-replicas", "ping");
    assert_eq!(
        [ping(&old.password, true), ping("wrong", true), ping(&old.password, false)],
        [[true; 3], [false; 3], [false; 3]]
    );
    let admitted = kubectl.run("get networkpolicy/demo --output jsonpath={.spec.ingress[2].ports[*].port}");
    assert_eq!(admitted, "6379 6380 26379");

    let port = |member: &str| if member.contains("sentinel") { 26379 } else { 6379 };
    let field = |name: &str| {
        let info = |member: &String| Info::parse(&cluster.ask(member, &format!("-p {} info server", port(member))));
        members.iter().map(|member| info(member).text(name).to_owned()).collect::<Vec<_>>()
    };
    let sentinels_password = || kubectl.secret("demo-access", "sentinel-password").unwrap();
    let (processes, certificates, password) = (field("run_id"), field("tls_cert_sha256"), sentinels_password());
    let auth = json!({"internalGeneration": 1, "passwordGeneration": 1, "oldPasswordLifetime": "0s"});
    cluster.patch(&json!({"auth": auth, "tls": {"duration": "48h", "clientCertificates": "Optional"}}));
    cluster.wait_ready();
    assert_eq!(field("run_id"), processes);
    assert!(field("tls_cert_sha256").iter().all(|new| !certificates.contains(new)));
    assert_ne!(sentinels_password(), password);
    assert_eq!([ping(&cluster.access().password, true), ping(&old.password, true)], [[true; 3], [false; 3]]);

    // Frozen, so that only the sentinels can tell, and only with their new password can they act.
    let status = cluster.status();
    let (primary, replica) = (status.primary_of(0), status.replica_of(0));
    cluster.ask(&primary, "client pause 20000 all");
    cluster.wait_for("the failover", |status| status.0["topology"][0]["primary"] == replica);
    cluster.wait_ready();

    for member in &members {
        let denials = cluster.ask(member, &format!("-p {} acl log", port(member)));
        assert!(!["command", "channel"].iter().any(|it| denials.contains(&format!("reason\n{it}"))), "{denials}");
    }

    // Pods that start have their secrets from files.
    let changes = json!({"config": {"tls-protocols": "TLSv1.3"}, "podTemplate": {"metadata": {"labels": {"a": "b"}}}});
    renew(&cluster, &members, || cluster.patch(&changes));
    assert_eq!(ask(&cluster, "", "get kept"), "yes");
    let logs: String = members.iter().map(|member| kubectl.run(&format!("logs {member}"))).collect();
    assert!(!logs.contains(&sentinels_password()) && !logs.contains("NOPERM"), "{logs}");
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn under_sentinels_backups_restores_metrics_and_the_plugin_work() {
    let namespace = namespace("sentinel-tools");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let (bucket, plugin) = (Bucket::start(kubectl), Plugin::new(kubectl));
    cluster.apply(&json!({"mode": "Sentinel", "backup": {"s3": bucket.place("kept")}}));
    plugin.ok("watch demo --timeout 5m");
    ask(&cluster, "", "-n 3 rpush jobs a b");
    plugin.ok("cli demo -- set kept yes");

    let (report, replica) = (plugin.ok("status demo -o json").json(), cluster.status().replica_of(0));
    assert_eq!([&report["keys"], &report["shards"][0]["slots"]], [2, 0]);
    assert!(report["sentinels"][2]["pod"] == "demo-sentinel-2" && report["sentinels"][2]["problem"].is_null());
    plugin.ok("status demo");
    plugin.ok("check demo");
    assert!(plugin.ok("cli demo --pod demo-sentinel-0 -- sentinel ckquorum demo").out.contains("OK 3 usable"));
    let forecast = plugin.ok("plan demo --replicas-per-shard 2 -o json").json();
    assert_eq!([&forecast["podsToAdd"], &forecast["podsToRemove"], &forecast["moving"]["slots"]], [1, 0, 0]);
    plugin.ok(&format!("promote {replica} --timeout 5m"));

    for (pod, series) in
        [("demo-sentinel-1", "redis_sentinel_master_sentinels{"), (&replica, "redis_db_keys{db=\"db3\"} 1")]
    {
        let page = kubectl.run(&format!("get --raw /api/v1/namespaces/sentinel-tools/pods/{pod}:9121/proxy/metrics"));
        assert!(page.contains(series) && page.contains("redis_up 1"), "{page}");
    }

    bucket.request_backup("one", json!({"cluster": "demo"}));
    let backup = bucket.wait_for_backup("one", "Completed");
    let copy = namespace.cluster("copy");
    copy.apply(&json!({"mode": "Sentinel", "storage": {"type": "Ephemeral"}, "restore": {"backup": "one"}}));
    copy.wait_ready();
    copy.dataset().assert_same(&bucket.dataset(&backup));
    assert_eq!([ask(&copy, "", "-n 3 lrange jobs 0 -1"), ask(&copy, "-replicas", "get kept")], ["a\nb", "yes"]);

    cluster.patch(&json!({"paused": true}));
    cluster.ask("demo-sentinel-2", "-p 26379 sentinel remove demo");
    until_within(LONGEST_CHANGE, "the finding", || plugin.exits(1, "check demo").out.contains("demo-sentinel-2: "));
}
