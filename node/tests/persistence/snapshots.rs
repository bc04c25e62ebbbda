//! The RDB file: what it holds, and when it is written and read.

use std::fs;

use fastrand::Rng;
use slotwise_testkit::*;

use crate::{NODE, data, wait_for_background_work};

#[test]
fn a_background_save_holds_the_data_of_its_first_moment() {
    for upheaval in ["PING", "FLUSHDB ASYNC", "SWAPDB 0 11"] {
        let server = Server::start(NODE, "--rdb-key-save-delay 1000000000");
        let (mut client, rng) = (server.client(), &mut Rng::with_seed(1));
        data::fill(&mut client, 1);
        // Big enough to be frozen and written in slices.
        client.run_all((0..3000).map(|field| command!["HSET", "hash:big", field, "v".repeat(100)]));
        let before = Dataset::of(&server);
        client.run("BGSAVE");
        client.run_all((0..1000).map(|_| data::random_write(rng)));
        client.run(upheaval);
        assert_eq!(client.info().int("rdb_bgsave_in_progress"), 1);
        client.ok("CONFIG SET rdb-key-save-delay 0");
        while client.info().int("rdb_bgsave_in_progress") == 1 {
            client.run_all((0..5).map(|_| data::random_write(rng)));
        }
        assert!(client.info().int("rdb_changes_since_last_save") > 0);
        Dataset::of(&Setup::new(Peer::Redis72).files_from(server.dir()).start()).assert_same(&before);
    }
}

#[test]
fn a_save_point_saves_and_so_does_shutdown() {
    let mut server = Server::start(NODE, "--save 1 2");
    server.client().run_all(["SET a 1", "SET b 2"]);
    until("the save point", || server.info().int("rdb_changes_since_last_save") == 0);
    server.kill();
    server.restart();
    server.client().ok("SET c 3");
    server.stop();
    server.restart();
    assert_eq!(server.client().texts("MGET a b c"), ["1", "2", "3"]);
}

#[test]
fn flushall_reaches_the_file_at_once() {
    let mut server = Server::start(NODE, "--save 3600 1");
    server.client().run_all(["SET a 1", "SAVE", "FLUSHALL"]);
    server.kill();
    server.restart();
    assert_eq!(server.client().int("DBSIZE"), 0);
}

#[test]
fn a_save_in_a_transaction_waits_for_its_end() {
    let mut server = Server::start(NODE, "");
    server.client().run_all(["MULTI", "SET a 1", "BGSAVE", "SET b 2", "EXEC"]);
    server.wait_for_log("DB saved on disk");
    server.kill();
    server.restart();
    assert_eq!(server.client().int("DBSIZE"), 2);
}

#[test]
fn a_loading_node_says_so_and_never_saves_its_half_of_the_data() {
    let mut server = Server::start(NODE, "--save 3600 1");
    server.client().run_all((0..20_000).map(|key| command!["SET", key, key]));
    server.stop();
    let file = fs::read(server.dir().join("dump.rdb")).unwrap();

    let slowly = "--save 3600 1 --key-load-delay 3000 --loading-process-events-interval-bytes 1024";
    let mut loading = Setup::new(NODE).file("dump.rdb", &file).directives(slowly).spawn();
    loading.wait_for_log("Loading RDB produced by");
    assert!(loading.client().error("GET 1").starts_with("LOADING"));
    let info = loading.info();
    assert_eq!((info.int("loading"), info.int("loading_total_bytes")), (1, file.len() as i64));
    assert!((1..file.len() as i64).contains(&info.int("loading_loaded_bytes")));
    loading.stop();
    assert_eq!(fs::read(loading.dir().join("dump.rdb")).unwrap(), file);
}

#[test]
fn keys_that_expired_on_disk_are_not_loaded() {
    let mut server = Server::start(NODE, "");
    server.client().run_all([
        "DEBUG SET-ACTIVE-EXPIRE 0",
        "SET short 1 PX 1",
        "SET long 1 EX 1000",
        "DEBUG SLEEP 0.01",
        "SAVE",
    ]);
    server.kill();
    server.restart();
    let info = server.info();
    assert_eq!((info.int("rdb_last_load_keys_loaded"), info.int("rdb_last_load_keys_expired")), (1, 1));
}

#[test]
fn what_eviction_knows_of_a_key_survives_a_reload() {
    let server = Server::start(NODE, "--maxmemory-policy allkeys-lfu --lfu-decay-time 0");
    let mut client = server.client();
    client.ok("SET key value");
    let payload = client.bytes("DUMP key");
    client.ok(command!["RESTORE", "hot", 0, payload, "FREQ", 99]);
    client.ok("DEBUG RELOAD");
    assert_eq!(client.int("OBJECT FREQ hot"), 99);
}

#[test]
fn a_failed_save_stops_writes_and_shutdown_until_one_succeeds() {
    let server = Server::start(NODE, "--save 3600 1");
    let (mut client, obstacle) = (server.client(), server.dir().join("dump.rdb"));
    client.ok("SET a 1");
    fs::create_dir(&obstacle).unwrap();
    client.run("BGSAVE");
    wait_for_background_work(&server);
    let refusal = client.error("SET a 2");
    assert!(refusal.starts_with("MISCONF") && refusal.contains("Is a directory"), "{refusal}");
    assert_eq!(client.text("GET a"), "1");
    assert!(client.error("SHUTDOWN").contains("Errors trying to SHUTDOWN"));
    assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 1, "the draft was left behind");

    fs::remove_dir(&obstacle).unwrap();
    client.ok("SAVE");
    client.ok("SET a 2");
}

#[test]
fn restore_answers_as_redis_does() {
    let servers = [Server::start(NODE, ""), Server::start(Peer::Redis72, "")];
    let [mut ours, mut oracle] = servers.each_ref().map(Server::client);
    oracle.ok("SET source value");
    let payload = oracle.bytes("DUMP source");
    for line in [
        "key -1",
        "key x",
        "key 0 FREQ 256",
        "key 0 IDLETIME -1",
        "key 0 FREQ 1 IDLETIME 1",
        "key 0 FREQ",
        "key 0 what",
        "key 1 ABSTTL",
        "key 0",
        "key 0",
        "key -1",
        "key 100000 REPLACE",
        "key 1 ABSTTL REPLACE",
        "key 0 IDLETIME 5",
    ] {
        let mut request: Vec<&[u8]> = ["RESTORE"].into_iter().chain(line.split(' ')).map(str::as_bytes).collect();
        request.insert(3, &payload);
        assert_eq!(ours.call(&request), oracle.call(&request), "{line}");
        assert_eq!(ours.call("DUMP key"), oracle.call("DUMP key"), "{line}");
    }
    assert_eq!(ours.call("RESTORE other 0 nonsense"), oracle.call("RESTORE other 0 nonsense"));
}

#[test]
fn a_save_follows_a_change_of_the_directory() {
    let server = Server::start(NODE, "--enable-protected-configs yes --rdb-key-save-delay 1000000000");
    let (mut client, new) = (server.client(), server.dir().join("new"));
    fs::create_dir(&new).unwrap();
    client.run_all(["MSET a 1 b 2", "BGSAVE"]);
    client.ok(command!["CONFIG", "SET", "dir", new.to_str().unwrap(), "rdb-key-save-delay", 0]);
    until("the save", || server.info().int("rdb_changes_since_last_save") == 0);
    assert_eq!(fs::read_dir(server.dir()).unwrap().count(), 1, "a file was left behind");
    assert_same_data(&server, &Setup::new(NODE).files_from(&new).start());
}
