//! The slot of `{q}` moves from node 2 to node 0. Their replicas are nodes 5 and 3.

use slotwise_testkit::{Client, Cluster, Value, command, until};

use crate::replies::words;
use crate::{NO_TIMEOUT, NODE, wait_until_leads};

const SLOT: &str = "11958";
const SOURCE: usize = 2;
const TARGET: usize = 0;
const SOURCE_REPLICA: usize = 5;
const TARGET_REPLICA: usize = 3;

fn start() -> Cluster {
    Cluster::start(NODE, 3, 1, NO_TIMEOUT)
}

fn set_slot(cluster: &Cluster, on: usize, action: &str, node: usize) {
    cluster[on].client().ok(["CLUSTER", "SETSLOT", SLOT, action, &cluster.id(node)]);
}

fn open(cluster: &Cluster) {
    set_slot(cluster, TARGET, "IMPORTING", SOURCE);
    set_slot(cluster, SOURCE, "MIGRATING", TARGET);
}

fn close(cluster: &Cluster, from: usize, to: usize) {
    set_slot(cluster, to, "NODE", to);
    set_slot(cluster, from, "NODE", to);
}

fn migrate(cluster: &Cluster, from: usize, to: usize, key: &str) {
    cluster[from].client().ok(command!["MIGRATE", "127.0.0.1", cluster[to].port(), key, 0, 30_000]);
}

fn redirect(cluster: &Cluster, kind: &str, to: usize) -> Value {
    Value::Error(format!("{kind} {SLOT} 127.0.0.1:{}", cluster[to].port()))
}

fn reader(cluster: &Cluster, index: usize) -> Client {
    let mut client = cluster[index].client();
    client.ok("READONLY");
    client
}

/// `{q}a` has gone over, and `{q}b` has not.
fn half_moved() -> Cluster {
    let cluster = start();
    cluster[SOURCE].client().ok("MSET {q}a 1 {q}b 2");
    open(&cluster);
    migrate(&cluster, SOURCE, TARGET, "{q}a");
    cluster[SOURCE_REPLICA].wait_in_sync_with(&cluster[SOURCE]);
    cluster[TARGET_REPLICA].wait_in_sync_with(&cluster[TARGET]);
    cluster
}

#[test]
fn source_and_its_replica_answer_by_where_the_keys_are() {
    let cluster = half_moved();
    for index in [SOURCE, SOURCE_REPLICA] {
        let mut client = reader(&cluster, index);
        until("the move to be known", || client.call("GET {q}a") == redirect(&cluster, "ASK", TARGET));
        assert_eq!(client.text("GET {q}b"), "2");
        assert!(client.error("MGET {q}a {q}b").starts_with("TRYAGAIN "));
    }
    let mut client = cluster[TARGET].client();
    client.ok("ASKING");
    assert_eq!(client.text("GET {q}a"), "1");
    assert_eq!(client.call("GET {q}a"), redirect(&cluster, "MOVED", SOURCE));

    cluster[SOURCE].client().ok(["CLUSTER", "SETSLOT", SLOT, "STABLE"]);
    let mut client = reader(&cluster, SOURCE_REPLICA);
    until("the move to close on the replica", || !matches!(client.call("GET {q}a"), Value::Error(_)));
}

#[test]
fn failover_on_either_side_strands_no_key() {
    for (killed, source, target) in [(SOURCE, SOURCE_REPLICA, TARGET), (TARGET, SOURCE, TARGET_REPLICA)] {
        let mut cluster = half_moved();
        cluster[killed].kill();
        wait_until_leads(&cluster, killed + 3);
        until("an ASK", || cluster[source].client().call("GET {q}a") == redirect(&cluster, "ASK", target));
        assert_eq!(words(&cluster.client().call("GET {q}a")), "1");
        migrate(&cluster, source, target, "{q}b");
        close(&cluster, source, target);
        assert_eq!(cluster[target].client().texts("MGET {q}a {q}b"), ["1", "2"]);
    }
}

#[test]
fn blocked_clients_and_subscribers_hear_that_their_slot_has_left() {
    let cluster = start();
    cluster[SOURCE].client().ok("XGROUP CREATE {q}s group $ MKSTREAM");
    let (mut popper, mut streamer) = (cluster[SOURCE].client(), cluster[SOURCE].client());
    popper.send("BLPOP {q}l 0");
    streamer.send("XREADGROUP GROUP group me BLOCK 0 STREAMS {q}s >");
    until("both to block", || cluster[SOURCE].info().int("blocked_clients") == 2);
    let mut subscribers = [SOURCE, SOURCE_REPLICA].map(|index| cluster[index].client());
    for subscriber in &mut subscribers {
        assert_eq!(words(&subscriber.call("SSUBSCRIBE {q}c")), "ssubscribe {q}c 1");
    }

    open(&cluster);
    migrate(&cluster, SOURCE, TARGET, "{q}s");
    assert_eq!(streamer.read(), redirect(&cluster, "ASK", TARGET));
    close(&cluster, SOURCE, TARGET);
    assert_eq!(popper.read(), redirect(&cluster, "MOVED", TARGET));
    assert_eq!(popper.text("PING"), "PONG");
    for subscriber in &mut subscribers {
        assert_eq!(words(&subscriber.read()), "sunsubscribe {q}c 0");
    }
}

#[test]
fn keys_of_a_slot_that_was_taken_are_dropped_on_the_primary_and_its_replica() {
    let cluster = start();
    cluster[SOURCE].client().run_all((0..2500).map(|number| command!["SET", format!("{{q}}{number}"), number]));
    cluster[SOURCE].client().ok("SET foo stays");
    cluster[TARGET].client().run("CLUSTER BUMPEPOCH");
    set_slot(&cluster, TARGET, "NODE", TARGET);
    until("the keys to go", || cluster[SOURCE].client().int("DBSIZE") == 1);
    cluster[SOURCE_REPLICA].wait_in_sync_with(&cluster[SOURCE]);
    assert_eq!(cluster[SOURCE_REPLICA].client().int("DBSIZE"), 1);
}

#[test]
fn new_shard_takes_a_slot_and_gives_it_back_after_gossip_has_emptied_it() {
    let mut cluster = Cluster::start(NODE, 1, 0, NO_TIMEOUT);
    let new = cluster.join(Cluster::new_node(NODE, NO_TIMEOUT));
    set_slot(&cluster, new, "IMPORTING", 0);
    set_slot(&cluster, 0, "MIGRATING", new);
    // The ASK is held back for a moment, not for good.
    assert_eq!(cluster[0].client().call("GET {q}a"), redirect(&cluster, "ASK", new));
    close(&cluster, 0, new);

    set_slot(&cluster, 0, "IMPORTING", new);
    set_slot(&cluster, new, "MIGRATING", 0);
    set_slot(&cluster, 0, "NODE", 0);
    until("the emptied node to turn replica", || cluster.myself(new).primary.is_some());
    set_slot(&cluster, new, "NODE", 0);
    cluster.wait_settled();
}

#[test]
fn source_that_restarts_empty_does_not_pass_its_slot_off_as_drained() {
    let mut cluster = Cluster::start(NODE, 3, 1, &format!("{NO_TIMEOUT} --cluster-replica-no-failover yes"));
    cluster[SOURCE].client().ok("SET {q} kept");
    cluster[SOURCE_REPLICA].wait_in_sync_with(&cluster[SOURCE]);
    open(&cluster);
    cluster[SOURCE].restart();
    let listing = cluster[SOURCE].client().call(["CLUSTER", "GETKEYSINSLOT", SLOT, "10"]);
    assert!(matches!(&listing, Value::Error(error) if error.starts_with("CLUSTERDOWN ")), "{listing:?}");
}

#[test]
fn an_ask_towards_a_new_shard_waits_only_on_connections_that_have_not_met_it() {
    let mut cluster = Cluster::start(NODE, 1, 0, NO_TIMEOUT);
    let new = cluster.join(Cluster::new_node(NODE, NO_TIMEOUT));
    let (mut met, mut unmet) = (cluster[0].client(), cluster[0].client());
    // Only an import raises its epoch. Without that, the old owner's next ping could take the slot back.
    cluster[new].client().ok(["CLUSTER", "SETSLOT", "12182", "IMPORTING", &cluster.id(0)]);
    let first_slot = ["CLUSTER", "SETSLOT", "12182", "NODE", &cluster.id(new)];
    [new, 0].iter().for_each(|&index| cluster[index].client().ok(first_slot));
    assert!(met.error("GET foo").starts_with("MOVED 12182 "));

    set_slot(&cluster, new, "IMPORTING", 0);
    set_slot(&cluster, 0, "MIGRATING", new);
    unmet.send("GET {q}a");
    assert_eq!(met.call("GET {q}a"), redirect(&cluster, "ASK", new));
    close(&cluster, 0, new);
    assert_eq!(unmet.read(), redirect(&cluster, "MOVED", new));
}
