//! Each command of `kubectl slotwise`.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use slotwise_e2e::{Application, Deployment, Kubectl, Plugin, Resource};
use slotwise_testkit::until;

use crate::on_kubernetes::namespace;

const KEYS: u64 = 5000;

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn plugin_shows_foretells_and_steers_a_cluster() {
    let namespace = namespace("plugin");
    let (cluster, kubectl) = (namespace.cluster("demo"), &namespace.kubectl);
    let plugin = Plugin::new(kubectl);
    assert!(plugin.exits(2, "status").err.contains("there is no RedisCluster in the namespace plugin"));
    cluster.apply(&json!({"shards": 2}));
    plugin.ok("watch rdc/demo --timeout 5m");
    Application::connect(&cluster.access()).load(KEYS);

    status_agrees_with_kubernetes(&plugin, &cluster, kubectl);
    plan_foretells_the_moves(&plugin, &cluster);
    plan_refuses_what_cannot_be(&plugin);
    cli_follows_redirects(&plugin);
    members_are_promoted_and_replaced(&plugin, &cluster, kubectl);
    check_finds_damage(&plugin, &cluster, kubectl);
    completion_offers_names(&plugin);
}

fn status_agrees_with_kubernetes(plugin: &Plugin, cluster: &Resource, kubectl: &Kubectl) {
    let (report, status) = (plugin.ok("status -o json").json(), cluster.status());
    assert_eq!(report["keys"], KEYS);
    for shard in 0..2 {
        assert_eq!(report["shards"][shard]["slotRanges"], status.0["topology"][shard]["slotRanges"]);
        for member in report["shards"][shard]["members"].as_array().unwrap() {
            let pod = member["pod"].as_str().unwrap();
            let is_primary = pod == status.primary_of(shard);
            assert_eq!(member["role"], if is_primary { "primary" } else { "replica" });
            assert_eq!(member["lagBytes"].is_u64(), !is_primary);
            assert_eq!((&member["worker"], &member["zone"]), (&json!(cluster.worker_of(pod)), &Value::Null));
            assert!(member["dataBytes"].as_u64() > Some(0) && member["maxMemoryBytes"] == 752 << 20, "{member}");
        }
    }
    // Zones take the right to list workers.
    let text = plugin.ok("status demo --as root --as-group system:masters").out;
    let zone = kubectl.get(&format!("node/{}", cluster.worker_of("demo-0-0")))["metadata"]["labels"].take();
    let row = text.lines().find(|line| line.contains("demo-0-0")).unwrap();
    assert!(row.contains(zone["topology.kubernetes.io/zone"].as_str().unwrap_or(" - ")), "{text}");
    assert!(text.contains(&format!(" 4096  {}\n 8192  {}\n", "0".repeat(64), "1".repeat(64))), "{text}");

    kubectl.run("create role reader --verb get,list --resource redisclusters,pods,secrets");
    kubectl.run("create rolebinding reader --role reader --user reader");
    until("the refusal", || plugin.exits(2, "check --as reader").err.contains("pods/portforward"));
}

fn slots(ranges: &Value) -> BTreeSet<u16> {
    let range = |range: &str| {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        first.parse::<u16>().unwrap()..=last.parse().unwrap()
    };
    ranges.as_str().unwrap_or_default().split_whitespace().flat_map(range).collect()
}

fn plan_foretells_the_moves(plugin: &Plugin, cluster: &Resource) {
    let spec = json!({"shards": 3, "rebalance": {"weights": [{"shard": 2, "weight": 2}]}});
    let manifest =
        json!({"apiVersion": "slotwise.dev/v1", "kind": "RedisCluster", "metadata": {"name": "demo"}, "spec": spec});
    let plan = plugin.run_with("plan -f - -o json", &format!("kind: Secret\n---\n{manifest}")).json();
    assert_eq!(plugin.ok(&format!("plan -o json --patch {}", json!({"spec": spec}))).json()["shards"], plan["shards"]);
    assert!(plugin.ok("plan --shards 4").out.contains("Moves: 8192 slots"));
    let before = cluster.status().0;
    assert_eq!(
        (&before["observedGeneration"], &plan["fits"], &plan["podsToAdd"]),
        (&json!(1), &json!(true), &json!(2))
    );

    cluster.apply(&spec);
    let progress = plugin.ok("watch --timeout 5m").out;
    assert!(progress.contains("slots to move") && progress.lines().last().unwrap().contains("#] 100%"), "{progress}");
    let (after, now) = (cluster.status().0, plugin.ok("status -o json").json());
    let mut moved = 0;
    for (shard, foretold) in plan["shards"].as_array().unwrap().iter().enumerate() {
        let [had, has] = [&before, &after].map(|status| slots(&status["topology"][shard]["slotRanges"]));
        assert!(slots(&foretold["gives"]) == &had - &has, "shard {shard}: {foretold}, but it has {after}");
        assert_eq!(foretold["after"]["slots"], has.len());
        let mut members = now["shards"][shard]["members"].as_array().unwrap().iter();
        assert_eq!(foretold["after"]["keys"], members.find(|member| member["role"] == "primary").unwrap()["keys"]);
        moved += (&had - &has).len();
    }
    assert_eq!((moved, &plan["moving"]["slots"]), (8192, &json!(8192)));
    println!("the plan foretold {}, and just those moved", plan["moving"]);
}

fn plan_refuses_what_cannot_be(plugin: &Plugin) {
    assert!(plugin.exits(2, "plan --shards 0").err.contains("spec.shards"));
    assert!(plugin.exits(2, r#"plan -p {"spec":{"shrads":5}}"#).err.contains("shrads"));
    assert!(plugin.exits(2, r#"plan -p {"spec":{"config":{"timeout":"never"}}}"#).err.contains("timeout"));
    assert_eq!(plugin.ok("plan -o json").json()["podsToRestart"], 0);
    assert_eq!(plugin.ok("plan --memory 64Mi -o json").json()["podsToRestart"], 6);
    plugin.ok("cli -- SETRANGE big 40000000 x");
    assert!(plugin.exits(1, "plan --memory 64Mi").out.contains("Fits:  no"));
    assert_eq!(plugin.ok("cli -- DEL big").out, "1\n");
}

fn cli_follows_redirects(plugin: &Plugin) {
    // The keys are in the slots 15495, 3300 and 7365: one in each shard.
    let script = plugin.run_with("cli demo", "SET a \"two words\"\nSET b 2\n\nINCR c\nGET a\nDEL a\nDEL c");
    assert_eq!((script.code, script.out.as_str()), (0, "OK\nOK\n1\ntwo words\n1\n1\n"));
    assert_eq!(plugin.ok("cli -o json -- MGET b {b}none").json(), json!(["2", null]));
    assert!(plugin.exits(1, "cli -- LPUSH b 1").err.contains("WRONGTYPE"));
    assert!(plugin.exits(1, "cli --pod demo-0-0 -- GET a").err.contains("MOVED 15495"));
    let transaction = plugin.run_with("cli --shard 0", "MULTI\nSET a 1\nEXEC\nEXISTS a\nDEL b");
    assert!(transaction.code == 1 && transaction.err.contains("EXECABORT") && transaction.out == "OK\n0\n1\n");
}

fn members_are_promoted_and_replaced(plugin: &Plugin, cluster: &Resource, kubectl: &Kubectl) {
    let replica = cluster.status().replica_of(0);
    assert_eq!(plugin.ok(&format!("promote {replica} --timeout 5m")).out, format!("pod/{replica} promoted\n"));
    assert!(plugin.ok(&format!("cli --pod {replica} -- ROLE")).out.starts_with("master\n"));

    let identity = || {
        let claim = kubectl.get(&format!("pvc/data-{replica}"))["metadata"]["uid"].take();
        (claim, plugin.ok(&format!("cli --pod {replica} -- CLUSTER MYID")).out)
    };
    let old = identity();
    assert_eq!(plugin.ok(&format!("replace pod/{replica} --timeout 5m -o json")).json()["result"], "replaced");
    let new = identity();
    assert!(old.0 != new.0 && old.1 != new.1, "{old:?} and {new:?}");
    assert_eq!(plugin.ok("status -o json").json()["keys"], KEYS);
    assert!(plugin.exits(2, "promote demo-9-9").err.contains("not found"));
}

fn check_finds_damage(plugin: &Plugin, cluster: &Resource, kubectl: &Kubectl) {
    plugin.ok("watch --timeout 5m");
    until("a clean bill", || plugin.run_with("check", "").code == 0);
    kubectl.run("annotate rdc/demo slotwise.dev/paused=true");
    let status = cluster.status();
    assert!(plugin.exits(2, &format!("promote {}", status.replica_of(1))).err.contains("paused"));

    let [source, target] = [1, 0].map(|shard| status.primary_of(shard));
    let on = |pod: &str, command: &str| plugin.ok(&format!("cli --pod {pod} -- {command}")).out;
    on(&target, &format!("CLUSTER SETSLOT 15495 IMPORTING {}", on(&source, "CLUSTER MYID")));
    on(&source, &format!("CLUSTER SETSLOT 15495 MIGRATING {}", on(&target, "CLUSTER MYID")));
    assert!(plugin.exits(1, &format!("cli --pod {source} -- GET a")).err.contains("ASK 15495"));
    assert_eq!(plugin.run_with("cli", "INCR a\nDEL a").out, "1\n1\n");
    on(&source, "CLUSTER DELSLOTS 16383");

    let findings = plugin.exits(1, "check").out;
    assert!(
        findings.contains("no primary serves slots 16383") && findings.contains("15495 are half moved"),
        "{findings}"
    );
    assert!(plugin.ok("status").out.contains(">111111111111!\n"));
    cluster.wait_for("the damage to show", |status| !status.is("Ready"));
    plugin.exits(1, "watch --timeout 1s");
    kubectl.run("annotate rdc/demo slotwise.dev/paused-");
    plugin.ok("watch --timeout 5m");
    until("a clean bill", || plugin.run_with("check -o json", "").json()["passed"] == true);
}

/// As a shell asks: through kubectl, which runs the link.
fn completion_offers_names(plugin: &Plugin) {
    assert_eq!(plugin.complete("p"), ["plan", "promote"]);
    assert_eq!(plugin.complete("status -n plugi"), ["plugin"]);
    assert_eq!(plugin.complete("status -n plugin "), ["demo"]);
    assert_eq!(plugin.complete("promote --namespace=plugin demo-1"), ["demo-1-0", "demo-1-1"]);
    assert_eq!(plugin.complete("plan --sh"), ["--shards"]);
    assert_eq!(plugin.complete("check -o "), ["text", "json"]);
}
