//! The user's own Secrets: missing, wrong, renewed, and from another authority. And the operator's, in all their uses.

use serde_json::json;
use slotwise_e2e::{Bucket, Deployment, LONGEST_CHANGE, Plugin, Shape, Story, assert_whole, wait_whole};
use slotwise_testkit::until_within;

use crate::on_kubernetes::security::{Certificate, hostnames, put_secret, server_field, while_newcomers_connect};
use crate::on_kubernetes::{KUBERNETES, namespace, namespace_with_the_workers};

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn bad_secrets_are_reported_and_good_ones_followed_while_the_cluster_goes_on() {
    let namespace = namespace_with_the_workers("own-secrets");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let shape = Shape::new(2, 1);
    let complains = |cause: &str| {
        cluster.wait_for(cause, |status| status.is("Degraded") && status.activity().contains(cause));
    };
    let put_certificate = |authority: &str, own: &Certificate, key: &Certificate| {
        put_secret(kubectl, "tls", json!({"ca.crt": authority, "tls.crt": own.own, "tls.key": key.key}));
    };
    let users = |rules: &str| json!({"users": [{"name": "app", "passwordSecret": {"name": "app"}, "rules": rules}]});
    let spec = json!({"shards": 2, "tls": {"secretName": "tls"}, "auth": users("~app:* +ping +acl|whoami")});
    assert!(cluster.try_apply(&json!({"auth": users("+get >hunter2")})).unwrap_err().contains("no password"));

    cluster.apply(&spec);
    complains("Secret tls does not exist");
    assert!(cluster.members().is_empty());
    let (first, second) = (Certificate::new("own-secrets"), Certificate::new("own-secrets"));
    let both = format!("{}{}", first.authority, second.authority);
    put_certificate(&first.authority, &first, &first);
    complains("Secret app does not exist");
    put_secret(kubectl, "app", json!({"password": "of-the-app"}));
    let mut story = Story::begin_with(&cluster, shape, 5_000, spec);
    let as_app = |command: &str| {
        let ask = |pod: &String| {
            cluster.access().redis_cli(&format!("-h {} --user app --pass of-the-app -e {command}", cluster.ip_of(pod)))
        };
        cluster.members().iter().map(ask).collect::<Result<String, _>>()
    };
    assert_eq!(as_app("acl whoami").unwrap(), "app\n".repeat(4));
    assert!(as_app("dbsize").unwrap_err().contains("NOPERM"));

    println!("\nWith an expired certificate, a wrong key, a bad rule and no Secret, a pod still restarts");
    let expired =
        Certificate::with("own-secrets", &["-not_before", "20200101000000Z", "-not_after", "20210101000000Z"]);
    put_certificate(&expired.authority, &expired, &expired);
    complains("the certificate expired at 2021-01-01");
    put_certificate(&first.authority, &first, &second);
    complains("the key does not belong to the certificate");
    cluster.patch(&json!({"auth": users("+dbsiez")}));
    complains("+dbsiez");
    kubectl.run("delete secret/tls");
    KUBERNETES.kill_operator();
    let replica = cluster.status().replica_of(0);
    kubectl.run(&format!("delete pod/{replica}"));
    wait_whole(|| cluster.access(), shape);
    as_app("ping").unwrap();
    cluster.patch(&json!({"auth": users("+dbsize")}));
    complains("Secret tls does not exist");
    put_certificate(&first.authority, &first, &first);
    cluster.wait_ready();
    as_app("dbsize").unwrap();

    println!("\nChanging to another authority in one go, for clients that trust both");
    let (mut trusting, before) = (cluster.access(), server_field(&cluster, "tls_cert_sha256"));
    trusting.authority = Some(both);
    while_newcomers_connect(&trusting, &hostnames(&cluster, kubectl), || {
        put_certificate(&second.authority, &second, &second);
        cluster.wait_for("the old authority to go", |status| {
            status.is("Ready") && kubectl.secret("demo-auth", "ca.crt").as_ref() == Some(&second.authority)
        });
        cluster.wait_ready();
    });
    assert!(server_field(&cluster, "tls_cert_sha256").iter().all(|new| !before.contains(new)));

    println!("\nLosing the operator's own Secret while it does not run");
    let (old, bus) = (cluster.access(), kubectl.secret("demo-config", "cluster-secret"));
    let replicas = KUBERNETES.operator.run("get deployments --output jsonpath={.items[0].spec.replicas}");
    KUBERNETES.operator.run("scale deployments --all --replicas=0");
    until_within(LONGEST_CHANGE, "the operator to stop", || KUBERNETES.operator.names("pods").is_empty());
    kubectl.run("delete secret/demo-config");
    cluster.patch(&json!({"auth": {"passwordGeneration": 1}}));
    KUBERNETES.operator.run(&format!("scale deployments --all --replicas={replicas}"));
    cluster.wait_ready();
    assert_ne!(kubectl.secret("demo-config", "cluster-secret"), bus);
    assert_eq!(cluster.access().password, old.password);

    cluster
        .patch(&json!({"auth": {"passwordGeneration": 2, "users": null}, "tls": {"clientCertificates": "Required"}}));
    cluster.wait_ready();
    assert!(old.redis_cli(&format!("-h {} -e ping", old.host)).is_err());
    cluster.patch(&json!({"tls": {"clientCertificates": "Ignored"}}));
    cluster.wait_ready();
    assert_ne!(cluster.access().password, old.password);
    assert!(as_app("ping").unwrap_err().contains("WRONGPASS"));
    story.application.trust(&second.authority);
    story.scale(3);
    story.audit();

    // Here because it takes a client on another machine.
    cluster.ask(&replica, "config set protected-mode yes");
    cluster.ask(&replica, "acl setuser default nopass");
    let answer = cluster.access().redis_cli(&format!("-h {} -e ping", cluster.ip_of(&replica)));
    assert!(answer.unwrap_err().contains("DENIED"));
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn moves_jobs_and_the_plugin_get_by_with_their_own_users_and_certificates() {
    let namespace = namespace("least-rights");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let (bucket, plugin) = (Bucket::start(kubectl), Plugin::new(kubectl));
    let spec = json!({"tls": {}, "backup": {"s3": bucket.place("kept")}});
    let mut story = Story::begin_with(&cluster, Shape::new(1, 1), 2_000, spec);
    let has_run = |shard, command: &str| {
        cluster.ask(&cluster.status().primary_of(shard), "info commandstats").contains(&format!("cmdstat_{command}:"))
    };

    // One in each half of the slots.
    ["a", "b"].iter().for_each(|key| drop(plugin.ok(&format!("cli -- SETRANGE {key} 5000000 x"))));
    story.scale(2);
    assert!(has_run(1, "import|restore"), "no key came in chunks");
    cluster.patch(&json!({"migration": {"method": "Atomic"}}));
    story.scale(1);
    assert!(has_run(0, "import|take"), "no slot moved atomically");

    cluster.patch(&json!({"tls": {"clientCertificates": "Required"}}));
    cluster.wait_ready();
    plugin.ok("check");
    bucket.request_backup("first", json!({"cluster": "demo"}));
    let keys = bucket.wait_for_backup("first", "Completed")["keys"].take();
    let copy = namespace.cluster("copy");
    copy.apply(&json!({"shards": 1, "tls": {"clientCertificates": "Required"}, "restore": {"backup": "first"}}));
    copy.wait_for("the keys", |status| status.is("Ready") && status.0["keys"] == keys);

    ["a", "b"].iter().for_each(|key| assert_eq!(plugin.ok(&format!("cli demo -- DEL {key}")).out, "1\n"));
    cluster.patch(&json!({"tls": {"clientCertificates": "Ignored"}}));
    cluster.wait_ready();
    assert_whole(&cluster.access(), Shape::new(1, 1));
    story.audit();
}
