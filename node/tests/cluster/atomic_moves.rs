//! Slots 0 to 4000 move in one step from node 0 to node 1. Their replicas are nodes 3 and 4.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use slotwise_resp::Slot;
use slotwise_testkit::{Cluster, Dataset, Peer, Server, Signal, Value, assert_same_data, command, until};

use crate::durability::{DURABLE, wait_until_protected};
use crate::{NO_TIMEOUT, NODE, wait_until_follows, wait_until_leads};

const SOURCE: usize = 0;
const TARGET: usize = 1;
const SOURCE_REPLICA: usize = 3;
const TARGET_REPLICA: usize = 4;
const LAST_SLOT: usize = 4000;
const KEYS: usize = 2000;

fn tags() -> impl Iterator<Item = String> {
    (0..).map(|tag| format!("{{{tag}}}")).filter(|tag| Slot::of_key(tag.as_bytes()).index() <= LAST_SLOT)
}

fn start(directives: &str) -> Cluster {
    let cluster = Cluster::start(NODE, 3, 1, &format!("{NO_TIMEOUT} {directives}"));
    let keys = tags().take(KEYS).enumerate().map(|(number, tag)| match number % 4 {
        0 => command!["SET", tag, number],
        1 => command!["SET", tag, number, "EX", 100_000],
        2 => command!["HSET", tag, "field", number],
        _ => command!["XADD", tag, "1-1", "field", number],
    });
    cluster[SOURCE].client().run_all(keys);
    cluster[SOURCE_REPLICA].wait_in_sync_with(&cluster[SOURCE]);
    if directives.contains(DURABLE) {
        wait_until_protected(&cluster);
    }
    cluster
}

fn begin(cluster: &Cluster, from: usize, to: usize) {
    cluster[from].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 {LAST_SLOT} NODE {}", cluster.id(to)));
}

fn latest_job(server: &Server) -> BTreeMap<String, Value> {
    let jobs = server.client().array("CLUSTER GETSLOTMIGRATIONS");
    let fields = jobs.first().and_then(Value::as_slice).unwrap_or_default().chunks(2);
    fields.map(|pair| (pair[0].as_str().unwrap().to_owned(), pair[1].clone())).collect()
}

#[track_caller]
fn wait_for_state(server: &Server, state: &str) -> BTreeMap<String, Value> {
    until(state, || {
        let job = latest_job(server);
        if job.get("state") == Some(&Value::bulk(state)) { Ok(job) } else { Err(job) }
    })
}

/// No move is left on any node, each key is there once, and each replica equals its primary.
#[track_caller]
fn assert_at_rest(cluster: &Cluster, data: &Dataset) {
    cluster.wait_settled();
    let is_idle =
        |info: slotwise_testkit::Info| info.int("slot_exports_in_progress") + info.int("slot_imports_in_progress") == 0;
    until("every move to end", || cluster.nodes.iter().all(|node| is_idle(node.info())));
    cluster.wait_settled();
    let mut keys = 0;
    for index in 0..cluster.nodes.len() {
        match cluster.myself(index).primary.and_then(|id| (0..cluster.nodes.len()).find(|&it| cluster.id(it) == id)) {
            Some(primary) => {
                cluster[index].wait_in_sync_with(&cluster[primary]);
                assert_same_data(&cluster[index], &cluster[primary]);
            }
            None => keys += cluster[index].client().int("DBSIZE"),
        }
    }
    assert_eq!(keys as usize, data.len());
    cluster.dataset().assert_same(data);
}

/// Starts a move that gets no further than `state`. Gives the node that was frozen for that, if one was.
fn stop_in(cluster: &Cluster, state: &str) -> Option<usize> {
    let frozen = match state {
        "snapshotting" => None,
        "replicating" => Some(TARGET_REPLICA),
        _ => Some(SOURCE_REPLICA),
    };
    match frozen {
        Some(index) => cluster[index].signal(Signal::Stop),
        None => cluster[SOURCE].client().ok("CONFIG SET rdb-key-save-delay 20000"),
    }
    begin(cluster, SOURCE, TARGET);
    wait_for_state(&cluster[SOURCE], state);
    frozen
}

#[test]
fn clients_of_scripts_and_many_keys_see_no_redirect_but_moved_and_lose_no_write() {
    const SCRIPT: &str = "redis.call('INCR', KEYS[2]) return redis.call('INCR', KEYS[1])";
    let cluster = start("--appendonly yes");
    cluster[SOURCE]
        .client()
        .run_all((0..40).map(|field| command!["HSET", tags().nth(2).unwrap(), field, "x".repeat(20_000)]));
    let (is_done, rounds) = (AtomicBool::new(false), AtomicU64::new(0));
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut client, mut counts) = (cluster[SOURCE].client(), [0; 20]);
            let tags: Vec<_> = tags().take(counts.len()).collect();
            let mut call = |request: Vec<Vec<u8>>| loop {
                let reply = client.call(&request);
                let Value::Error(error) = reply else { return reply };
                assert!(error.starts_with("MOVED "), "{error}");
                client = slotwise_testkit::Client::connect(error.rsplit(' ').next().unwrap().parse().unwrap());
            };
            while !is_done.load(Relaxed) {
                for (tag, count) in tags.iter().zip(&mut counts) {
                    *count += 1;
                    let (first, second) = (format!("{tag}a"), format!("{tag}b"));
                    assert_eq!(call(command!["EVAL", SCRIPT, 2, first, second]), Value::Integer(*count));
                    assert_eq!(
                        call(command!["MGET", first, second]),
                        Value::Array(vec![Value::bulk(count.to_string()); 2])
                    );
                    assert_eq!(call(command!["RPUSH", format!("{tag}list"), *count]), Value::Integer(*count));
                }
                rounds.fetch_add(1, Relaxed);
            }
        });
        let outcome = scope.spawn(|| {
            for (from, to) in [(SOURCE, TARGET), (TARGET, SOURCE), (SOURCE, TARGET)] {
                let round = rounds.load(Relaxed);
                until("more writes", || rounds.load(Relaxed) > round + 1 || writer.is_finished());
                cluster[from].client().ok("CONFIG SET rdb-key-save-delay 100");
                begin(&cluster, from, to);
                wait_for_state(&cluster[from], "success");
            }
            writer
        });
        let writer = outcome.join();
        is_done.store(true, Relaxed);
        writer.unwrap().join().unwrap();
    });
    assert_eq!(cluster[SOURCE].client().int("DBSIZE"), 0);
    assert_eq!(cluster[TARGET].client().int("DBSIZE") as usize, KEYS + 60);
    assert_at_rest(&cluster, &cluster.dataset());
}

#[test]
fn the_target_its_replica_and_its_rdb_file_show_nothing_and_a_cancel_leaves_nothing() {
    let cluster = start("");
    let data = cluster.dataset();
    let frozen = stop_in(&cluster, "failover-paused").unwrap();
    wait_for_state(&cluster[TARGET], "failover-requested");
    for index in [TARGET, TARGET_REPLICA] {
        let mut client = cluster[index].client();
        assert_eq!(client.int("DBSIZE"), 0);
        assert_eq!((client.array("KEYS *"), client.call("RANDOMKEY")), (Vec::new(), Value::Null));
        assert_eq!(client.array("SCAN 0")[1], Value::Array(Vec::new()));
        assert!(client.error(["GET", &tags().next().unwrap()]).starts_with("MOVED "));
        client.ok("SAVE");
        assert!(cluster[index].dir().join("dump.rdb").metadata().unwrap().len() < 500);
    }
    assert_eq!(cluster[TARGET].client().error("CLUSTER SETSLOT 1 STABLE"), "ERR Slot import in progress.");
    cluster[SOURCE].client().ok("CLUSTER CANCELSLOTMIGRATIONS");
    wait_for_state(&cluster[SOURCE], "cancelled");
    wait_for_state(&cluster[TARGET], "failed");
    cluster[frozen].signal(Signal::Cont);
    assert_at_rest(&cluster, &data);
    assert_eq!(cluster[SOURCE].client().int("DBSIZE") as usize, KEYS);

    begin(&cluster, SOURCE, TARGET);
    wait_for_state(&cluster[SOURCE], "success");
    assert_at_rest(&cluster, &data);
    assert_eq!(cluster[TARGET].client().int("DBSIZE") as usize, KEYS);
}

#[test]
fn killing_either_end_in_any_phase_loses_and_duplicates_nothing() {
    kill_either_end_in(&["snapshotting", "replicating", "failover-paused"], "--appendonly yes");
}

#[test]
fn killing_either_end_in_any_phase_loses_and_duplicates_nothing_under_replicated_durability() {
    // A frozen replica of the target would leave the in-sync set before the move got to `replicating`.
    kill_either_end_in(&["snapshotting", "failover-paused"], DURABLE);
}

fn kill_either_end_in(states: &[&str], directives: &str) {
    for state in states {
        for killed in [SOURCE, TARGET] {
            let mut cluster = start(&format!("{directives} --cluster-node-timeout 3000"));
            let data = cluster.dataset();
            let frozen = stop_in(&cluster, state);
            cluster[killed].kill();
            frozen.into_iter().for_each(|index| cluster[index].signal(Signal::Cont));
            wait_until_leads(&cluster, killed + 3);
            cluster[killed].restart();
            if killed == TARGET {
                cluster[SOURCE].client().ok("CONFIG SET rdb-key-save-delay 0");
            }
            wait_until_follows(&cluster, killed, killed + 3);
            assert_at_rest(&cluster, &data);
        }
    }
}

/// Starts a move whose target is frozen before it reads the order to take the slots.
fn stop_with_the_slots_on_offer(cluster: &Cluster) {
    let frozen = stop_in(cluster, "failover-paused").unwrap();
    wait_for_state(&cluster[TARGET], "failover-requested");
    until("the seal to be confirmed", || cluster[TARGET].info().int("blocked_clients") == 0);
    // The answer may still wait for the target's replica or disk. It has left once later writes are answered.
    let mut target = cluster[TARGET].client();
    target.ok("SET c 1");
    target.int("DEL c");
    cluster[TARGET].signal(Signal::Stop);
    cluster[frozen].signal(Signal::Cont);
    wait_for_state(&cluster[SOURCE], "failover-granted");
}

#[test]
fn a_source_that_dies_with_the_slots_on_offer_leaves_the_decision_to_its_replica() {
    for target_hears_first in [true, false] {
        let mut cluster = start("--appendonly yes --cluster-node-timeout 3000");
        let data = cluster.dataset();
        stop_with_the_slots_on_offer(&cluster);
        cluster[SOURCE].kill();
        if !target_hears_first {
            cluster[SOURCE_REPLICA].client().ok("CLUSTER FAILOVER TAKEOVER");
            wait_for_state(&cluster[SOURCE_REPLICA], "failover-granted");
        }
        cluster[TARGET].signal(Signal::Cont);
        wait_until_leads(&cluster, SOURCE_REPLICA);
        cluster[SOURCE].restart();
        wait_until_follows(&cluster, SOURCE, SOURCE_REPLICA);
        assert_at_rest(&cluster, &data);
    }
}

#[test]
fn a_target_that_dies_as_it_is_told_to_take_the_slots_is_succeeded_by_its_replica() {
    let mut cluster = start("--appendonly yes");
    let data = cluster.dataset();
    stop_with_the_slots_on_offer(&cluster);
    let mut reader = cluster[SOURCE].client();
    reader.send(["GET", &tags().next().unwrap()]);

    cluster[TARGET].kill();
    assert!(
        matches!(reader.read(), Value::Error(error) if error.ends_with(&cluster[TARGET_REPLICA].port().to_string()))
    );
    cluster[TARGET].restart();
    assert_at_rest(&cluster, &data);
    assert_eq!(cluster[TARGET_REPLICA].client().int("DBSIZE") as usize, KEYS);
}

#[test]
fn a_script_that_only_reads_waits_while_the_slots_are_on_offer() {
    let cluster = start("");
    stop_with_the_slots_on_offer(&cluster);
    let mut reader = cluster[SOURCE].client();
    reader.send(["EVAL_RO", "return redis.call('GET', ARGV[1])", "0", &tags().next().unwrap()]);
    until("the script", || cluster[SOURCE].client().text("CLIENT LIST").contains("cmd=eval_ro"));
    cluster[TARGET].signal(Signal::Cont);
    let reply = reader.read();
    assert!(matches!(&reply, Value::Error(error) if error.contains("non local key")), "{reply:?}");
}

#[test]
fn a_key_that_is_evicted_during_the_hold_is_not_seen_to_go_and_come_back() {
    let cluster = start(DURABLE);
    let frozen = stop_in(&cluster, "failover-paused").unwrap();
    cluster[SOURCE].client().ok("CONFIG SET maxmemory-policy allkeys-random maxmemory 1");
    until("evictions", || cluster[SOURCE].info().int("evicted_keys") > 0);
    cluster[SOURCE].client().ok("CONFIG SET maxmemory 0");
    let mut reader = cluster[SOURCE].client();
    tags().take(KEYS).for_each(|key| reader.send(["EXISTS", &key]));
    until("the reads", || cluster[SOURCE].client().text("CLIENT LIST").contains("cmd=exists"));
    cluster[frozen].signal(Signal::Cont);
    wait_for_state(&cluster[SOURCE], "success");
    assert_eq!(cluster[TARGET].client().int("DBSIZE") as usize, KEYS);
    assert_eq!((0..KEYS).filter(|_| reader.read() == Value::Integer(0)).count(), 0, "keys were seen to be gone");
}

/// As a full sync or a failed disk does, this leaves it with no AOF until its next rewrite.
fn begin_aof_anew(node: &Server) {
    node.client().run_all(["CONFIG SET appendonly no", "CONFIG SET appendonly yes"]);
}

#[test]
fn a_replica_with_an_import_and_no_aof_yet_succeeds_the_target() {
    for is_sealed in [false, true] {
        let mut cluster = start(DURABLE);
        let data = cluster.dataset();
        if is_sealed {
            stop_with_the_slots_on_offer(&cluster);
        } else {
            stop_in(&cluster, "snapshotting");
        }
        wait_for_state(&cluster[TARGET_REPLICA], "occurring-on-primary");
        begin_aof_anew(&cluster[TARGET_REPLICA]);
        cluster[TARGET].kill();
        until("the successor to serve", || cluster[TARGET_REPLICA].info().get("durability_state") == Some("degraded"));
        cluster[TARGET].restart();
        wait_until_follows(&cluster, TARGET, TARGET_REPLICA);
        assert_at_rest(&cluster, &data);
    }
}

#[test]
fn an_aof_that_is_begun_during_a_hold_has_the_hold() {
    let mut cluster = start(DURABLE);
    let data = cluster.dataset();
    stop_with_the_slots_on_offer(&cluster);
    let rewrites = cluster[SOURCE_REPLICA].info().int("aof_rewrites");
    begin_aof_anew(&cluster[SOURCE_REPLICA]);
    until("the rewrite", || {
        let info = cluster[SOURCE_REPLICA].info();
        info.int("aof_rewrites") > rewrites && info.int("aof_rewrite_in_progress") == 0
    });
    cluster[SOURCE_REPLICA].kill();
    cluster[SOURCE_REPLICA].restart();
    assert_eq!(cluster[SOURCE_REPLICA].info().int("slot_exports_in_progress"), 1);
    cluster[TARGET].signal(Signal::Cont);
    assert_at_rest(&cluster, &data);
}

#[test]
fn a_flush_a_full_target_or_a_real_redis_fails_the_move_with_the_cause() {
    let mut cluster = start("");
    let redis = cluster.join(Cluster::new_node(Peer::Redis72, NO_TIMEOUT));
    let cause = |cluster: &Cluster| wait_for_state(&cluster[SOURCE], "failed")["message"].as_str().unwrap().to_owned();
    begin(&cluster, SOURCE, redis);
    assert!(cause(&cluster).contains("unknown command"));

    cluster[TARGET].client().ok("CONFIG SET maxmemory 1");
    begin(&cluster, SOURCE, TARGET);
    assert!(cause(&cluster).contains("OOM "));
    cluster[TARGET].client().ok("CONFIG SET maxmemory 0");
    assert_eq!(cluster[SOURCE].client().int("DBSIZE") as usize, KEYS);

    stop_in(&cluster, "snapshotting");
    cluster[SOURCE].client().ok("FLUSHALL");
    assert_eq!(cause(&cluster), "Data was flushed");
    wait_for_state(&cluster[TARGET], "failed");
}

#[test]
fn the_commands_answer_as_valkey_s_do() {
    let transcript = |cluster: Cluster| {
        let (mut client, ids) = (cluster[0].client(), [cluster.id(0), cluster.id(1)]);
        let requests = [
            "GETSLOTMIGRATIONS",
            "CANCELSLOTMIGRATIONS",
            "MIGRATESLOTS",
            "MIGRATESLOTS SLOTSRANGE 1 2",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE",
            "MIGRATESLOTS SLOTS 1 2 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE NODE THEM a b",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE x",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE 0123456789012345678901234567890123456789",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE US",
            "MIGRATESLOTS SLOTSRANGE 3 2 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 1 20000 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 1 2 3 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 1 5 3 8 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 8000 9000 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 9000 9001 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE THEM SLOTSRANGE 2 3 NODE THEM",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE THEM more",
            "SETSLOT 1 MIGRATING THEM",
            "MIGRATESLOTS SLOTSRANGE 1 2 NODE THEM",
            "SETSLOT 1 STABLE",
            "MIGRATESLOTS SLOTSRANGE 1 2 5 5 NODE THEM",
        ];
        let call =
            |request: &str| client.call(format!("CLUSTER {}", request.replace("US", &ids[0]).replace("THEM", &ids[1])));
        let replies = requests.map(call);
        let jobs = [0, 1].map(|index| {
            let mut job = wait_for_state(&cluster[index], "success");
            assert_eq!([&job["source_node"], &job["target_node"]], ids.each_ref().map(Value::bulk).each_ref());
            let varying =
                ["name", "source_node", "target_node", "create_time", "last_update_time", "last_ack_time", "cow_size"];
            varying.iter().for_each(|field| assert!(job.remove(*field).is_some(), "{field}"));
            job
        });
        (replies, jobs)
    };
    assert_eq!(transcript(Cluster::start(NODE, 2, 0, "")), transcript(Cluster::start(Peer::Valkey9, 2, 0, "")));
}
