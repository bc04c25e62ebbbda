//! The AOF's life: turning it on and off, and rewriting it.

use std::fs;

use fastrand::Rng;
use slotwise_testkit::*;

use crate::{MANIFEST, NODE, data, wait_for_background_work};

#[track_caller]
fn assert_survives_a_kill(server: &mut Server) {
    let before = Dataset::of(server);
    server.kill();
    server.restart_with("--appendonly yes");
    Dataset::of(server).assert_same(&before);
}

fn aof_files(server: &Server) -> Vec<String> {
    let entries = fs::read_dir(server.dir().join("appendonlydir")).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn an_aof_turned_on_under_writes_has_them_all() {
    let mut server = Server::start(NODE, "");
    let (mut client, rng) = (server.client(), &mut Rng::with_seed(1));
    data::fill(&mut client, 1);
    for setting in ["yes", "no", "yes"] {
        client.ok(["CONFIG", "SET", "appendonly", setting]);
        client.run_all((0..500).map(|_| data::random_write(rng)));
    }
    wait_for_background_work(&server);
    client.ok("SET last 1");
    assert_eq!(aof_files(&server).len(), 3, "{:?}", aof_files(&server));
    assert_survives_a_kill(&mut server);
}

#[test]
fn shutdown_finishes_the_first_rewrite() {
    let mut server = Server::start(NODE, "--rdb-key-save-delay 1000000000");
    server.client().run_all(["MSET a 1 b 2", "CONFIG SET appendonly yes", "SET c 3"]);
    server.stop();
    server.restart_with("--appendonly yes");
    assert_eq!(server.client().int("DBSIZE"), 3);
}

#[test]
fn a_first_start_with_the_aof_keeps_the_data_of_the_rdb_file() {
    let mut server = Server::start(NODE, "");
    server.client().run_all(["SET a 1", "SAVE"]);
    assert_survives_a_kill(&mut server);
    wait_for_background_work(&server);
    fs::remove_file(server.dir().join("dump.rdb")).unwrap();
    assert_survives_a_kill(&mut server);
}

#[test]
fn growth_starts_a_rewrite_that_leaves_only_its_own_files() {
    let mut server = Server::start(NODE, "--appendonly yes --auto-aof-rewrite-min-size 10kb");
    server.client().run_all((0..500).map(|_| "INCR counter"));
    until("a rewrite", || server.info().int("aof_rewrites") == 1);
    wait_for_background_work(&server);
    assert_eq!(
        aof_files(&server),
        ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"]
    );
    assert!(server.info().int("aof_current_size") < 5000);
    assert_survives_a_kill(&mut server);
}

#[test]
fn a_failed_rewrite_costs_nothing() {
    for obstacle in ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "temp-appendonly.aof.manifest"] {
        let mut server = Server::start(NODE, "--appendonly yes");
        fs::create_dir(server.dir().join("appendonlydir").join(obstacle)).unwrap();
        server.client().run_all(["INCR counter", "BGREWRITEAOF", "INCR counter"]);
        wait_for_background_work(&server);
        assert_eq!(server.info().text("aof_last_bgrewrite_status"), "err", "{obstacle}");
        assert_eq!(server.client().int("INCR counter"), 3);
        assert_survives_a_kill(&mut server);
    }
}

#[test]
fn replay_sees_keys_as_they_were_even_if_they_have_expired_since() {
    let commands = ["SET a 1", "PEXPIREAT a 1000", "INCR a", "PERSIST a"];
    let mut file = Vec::new();
    commands.iter().for_each(|line| slotwise_resp::encode_command(&mut file, &Vec::from_iter(line.split(' '))));
    let setup = Setup::new(NODE).file("appendonlydir/x", file).file(MANIFEST, "file x seq 1 type i\n");
    assert_eq!(setup.directives("--appendonly yes").start().client().text("GET a"), "2");
}

#[test]
fn a_stream_whose_counts_have_passed_the_largest_integer_is_rebuilt_whole() {
    let server = Server::start(NODE, "--appendonly yes --aof-use-rdb-preamble no");
    let mut client = server.client();
    let script = "XADD s 1-1 a b; XADD s 2-1 a b; XSETID s 2-1 ENTRIESADDED MAX; XGROUP CREATE s g 1-1 ENTRIESREAD MAX; \
                  XREADGROUP GROUP g c STREAMS s >; XCLAIM s g c 0 2-1 RETRYCOUNT MAX; XCLAIM s g c 0 2-1; \
                  XADD s 3-1 a b; XTRIM s MINID 2; XSETID s 9-9; BGREWRITEAOF; DEBUG LOADAOF";
    client.run_all(script.replace("MAX", &i64::MAX.to_string()).split("; "));
    assert_eq!(client.text("XADD s 9-* a b"), "9-10");
    assert_eq!(client.int("XACK s g 2-1"), 1);
}

#[test]
fn the_directory_changes_only_while_the_aof_is_off() {
    let server = Server::start(NODE, "--appendonly yes --enable-protected-configs yes");
    let (mut client, new) = (server.client(), server.dir().join("new"));
    fs::create_dir(&new).unwrap();
    let change = || command!["CONFIG", "SET", "dir", new.to_str().unwrap()];
    client.ok("SET a 1");
    assert!(client.error(change()).contains("turn appendonly off"));

    client.ok("CONFIG SET appendonly no");
    client.ok(change());
    client.ok("CONFIG SET appendonly yes");
    wait_for_background_work(&server);
    assert_same_data(&server, &Setup::new(NODE).files_from(&new).directives("--appendonly yes").start());
}

#[test]
fn a_shutdown_starts_no_first_rewrite_in_the_middle_of_a_script() {
    let mut server = Server::start(NODE, "--busy-reply-threshold 1 --rdb-key-save-delay 1000000000");
    let (mut stuck, mut client) = (server.client(), server.client());
    client.run_all(["MSET a 1 b 2", "BGSAVE", "CONFIG SET appendonly yes"]);
    stuck.send(["EVAL", "redis.call('SET', 'half', 1) while true do end", "0"]);
    until("the script to be busy", || client.call("PING").as_str() != Some("PONG"));
    client.send("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
    server.restart_with("--appendonly yes");
    assert_eq!(server.client().int("EXISTS half"), 0);
}
