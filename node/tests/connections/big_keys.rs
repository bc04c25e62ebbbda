//! MIGRATE of values that go in chunks.

use slotwise_testkit::{Client, Dataset, Peer, Server, Signal, Value, assert_same_data, command, until};

use crate::NODE;

const KEYS: &str = "string hash set sorted list stream small";

fn with_big_keys() -> Server {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    let mut random = fastrand::Rng::with_seed(1);
    let mut noise = |len: usize| (0..len).map(|_| random.alphanumeric()).collect::<String>();
    client.ok(command!["SET", "string", noise(3 << 20)]);
    for number in 0..30 {
        let element = noise(50_000);
        client.run_all([
            command!["HSET", "hash", number, element],
            command!["SADD", "set", element],
            command!["ZADD", "sorted", number, element],
            command!["RPUSH", "list", element],
            command!["XADD", "stream", "*", "field", element],
        ]);
    }
    client.run_all([
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group me COUNT 2 STREAMS stream >",
        "SET small 1",
    ]);
    server
}

fn migrate(source: &Server, target: &Server, rest: &str) -> Value {
    source.client().call(format!("MIGRATE 127.0.0.1 {} '' {rest}", target.port()))
}

fn replica_of(program: impl Into<slotwise_testkit::Program>, primary: &Server, directives: &str) -> Server {
    let replica = Server::start(program, &format!("--replicaof 127.0.0.1 {} {directives}", primary.port()));
    replica.wait_in_sync_with(primary);
    replica
}

fn calls(server: &Server, command: &str) -> Option<String> {
    let stats = slotwise_testkit::Info::parse(&server.client().text("INFO commandstats"));
    stats.get(&format!("cmdstat_{command}")).and_then(|line| line.split(',').next()).map(str::to_owned)
}

#[test]
fn values_past_the_limit_of_a_request_reach_the_target_its_replica_and_its_aof() {
    let (source, mut target) = (with_big_keys(), Server::start(NODE, "--proto-max-bulk-len 1mb --appendonly yes"));
    let replica = replica_of(NODE, &target, "");
    let before = Dataset::of(&source);
    assert_eq!(migrate(&source, &target, &format!("0 60000 KEYS {KEYS}")), Value::Status("OK".into()));
    assert_eq!(source.client().int("DBSIZE"), 0);
    assert_eq!(calls(&target, "restore").as_deref(), Some("calls=1"));
    replica.wait_in_sync_with(&target);
    Dataset::of(&replica).assert_same(&before);
    drop(replica);
    target.stop();
    target.restart();
    Dataset::of(&target).assert_same(&before);
}

#[test]
fn a_big_key_keeps_its_expiry_and_replaces_only_when_told_to() {
    let (source, target) = (with_big_keys(), Server::start(NODE, ""));
    source.client().run("EXPIRE hash 1000");
    target.client().run_all(["SELECT 3", "SET hash taken"]);
    let refusal = "ERR Target instance replied with error: BUSYKEY Target key name already exists.";
    assert_eq!(migrate(&source, &target, "3 60000 KEYS hash list"), Value::Error(refusal.into()));
    assert_eq!(source.client().int("EXISTS hash list"), 1);
    assert_eq!(migrate(&source, &target, "3 60000 REPLACE KEYS hash"), Value::Status("OK".into()));
    let mut client = target.client();
    client.ok("SELECT 3");
    assert_eq!((client.int("HLEN hash"), client.int("LLEN list")), (30, 30));
    assert!((900..=1000).contains(&client.int("TTL hash")));
}

#[test]
fn a_target_that_fills_up_on_the_way_keeps_nothing() {
    let (source, mut target) = (with_big_keys(), Server::start(NODE, "--appendonly yes"));
    let replica = replica_of(NODE, &target, "");
    source.client().run("SETRANGE string 40000000 end");
    let used = target.info().int("used_memory");
    target.client().ok(command!["CONFIG", "SET", "maxmemory", used + (8 << 20)]);
    let before = Dataset::of(&source);
    let refusal = migrate(&source, &target, "0 60000 KEYS string");
    assert!(matches!(&refusal, Value::Error(error) if error.contains("OOM")), "{refusal:?}");
    Dataset::of(&source).assert_same(&before);
    until("the replica to drop its part", || calls(&replica, "import|close").is_some());
    until("the memory to be freed", || target.info().int("used_memory") < used + (4 << 20));
    assert_eq!(replica.client().int("DBSIZE"), 0);
    target.kill();
    target.restart();
    assert_eq!(target.client().int("DBSIZE"), 0);
}

/// Plays a source that has sent the start of a file with the key `k`, and gives the rest of that file.
fn half_imported(target: &Server) -> (Client, usize, Vec<u8>) {
    let donor = Server::start(NODE, "");
    donor.client().run_all(["SET k whole", "SAVE"]);
    let mut file = std::fs::read(donor.dir().join("dump.rdb")).unwrap();
    let rest = file.split_off(file.len() - 12);
    let mut feeder = target.client();
    feeder.run_all([command!["IMPORT", "KEY", "job", "k"], command!["IMPORT", "DATA", "job", 0, file]]);
    (feeder, file.len(), rest)
}

#[test]
fn a_rewrite_and_a_new_replica_wait_for_an_open_import_and_so_miss_none_of_it() {
    let mut target = Server::start(NODE, "--appendonly yes --repl-diskless-sync-delay 0");
    let (mut feeder, offset, rest) = half_imported(&target);
    assert_eq!(target.client().text("BGREWRITEAOF"), "Background append only file rewriting scheduled");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", target.port()));
    until("the replica to ask", || target.info().int("connected_slaves") == 1);
    assert!(target.client().error(command!["IMPORT", "DATA", "job", offset, rest]).starts_with("NOIMPORT "));
    feeder.run_all([command!["IMPORT", "DATA", "job", offset, rest], command!["IMPORT", "RESTORE", "job", "k", 0]]);
    replica.wait_in_sync_with(&target);
    assert_same_data(&target, &replica);
    until("the rewrite", || target.info().int("aof_rewrites") == 1);
    drop(replica);
    target.stop();
    target.restart();
    assert_eq!(target.client().text("GET k"), "whole");
}

#[test]
fn half_an_import_is_dropped_after_a_crash_a_promotion_or_a_bad_chunk() {
    let mut target = Server::start(NODE, "--appendonly yes");
    let replica = replica_of(NODE, &target, "--appendonly yes");
    let (mut feeder, offset, rest) = half_imported(&target);
    assert!(feeder.error(command!["IMPORT", "DATA", "job", offset + 1, rest]).contains("came at offset"));
    assert!(feeder.error("IMPORT RESTORE job k 0").starts_with("NOIMPORT "));
    let (mut feeder, ..) = half_imported(&target);
    assert_eq!(feeder.error("IMPORT RESTORE job k 0"), "ERR The import does not hold the whole of that key");

    let _open = half_imported(&target);
    replica.wait_in_sync_with(&target);
    target.kill();
    replica.client().ok("REPLICAOF NO ONE");
    target.restart();
    for server in [&target, &replica] {
        server.client().run("BGREWRITEAOF");
        until("a rewrite, which an open import would hold up", || {
            calls(server, "bgrewriteaof").is_some() && server.info().int("aof_rewrite_scheduled") == 0
        });
        assert_eq!(server.client().int("DBSIZE"), 0);
    }
}

#[test]
fn a_real_redis_behind_the_target_gets_the_key_too() {
    let (source, target) =
        (with_big_keys(), Server::start(NODE, "--repl-diskless-sync-delay 0 --repl-backlog-size 16mb"));
    let redis = replica_of(Peer::Redis72, &target, "");
    assert_eq!(migrate(&source, &target, "0 60000 KEYS hash"), Value::Status("OK".into()));
    assert_eq!(calls(&target, "restore").as_deref(), Some("calls=1"));
    redis.wait_in_sync_with(&target);

    // While it is away, a key goes in chunks, which it could not take from the backlog.
    redis.signal(Signal::Stop);
    target.client().run("CLIENT KILL TYPE replica");
    source.client().run(command!["MIGRATE", "localhost", target.port(), "list", 0, 60_000]);
    assert_eq!(calls(&target, "import|restore").as_deref(), Some("calls=1"));
    redis.signal(Signal::Cont);
    redis.wait_in_sync_with(&target);
    assert_same_data(&target, &redis);
}
