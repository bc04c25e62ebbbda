//! Snapshots on their way to a slow replica, and copies that arrive damaged.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};

use slotwise_testkit::*;

use crate::{NODE, wait_for_background_work};

const KEYS: usize = 400;
const VALUE_BYTES: usize = 100_000;

#[test]
fn a_snapshot_behind_a_stalled_replica_spills_and_stays_exact() {
    let primary = Server::start(NODE, "--rdbcompression no");
    let mut client = primary.client();
    client.run_all((0..KEYS).map(|key| command!["SETRANGE", key, VALUE_BYTES - 3, format!("{key:03}")]));
    let proxy = Proxy::to(primary.address());
    client.ok("CONFIG SET rdb-key-save-delay 1000000000");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", proxy.port()));
    until("the snapshot to start", || primary.info().int("rdb_bgsave_in_progress") == 1);
    proxy.stall();
    client.ok("CONFIG SET rdb-key-save-delay 0");

    // Each old value must be kept for the replica: the new one depends on it.
    for key in 0..KEYS {
        client.int(command!["APPEND", key, "!"]);
        assert!(client.info().int("current_save_buffer_bytes") < 20 << 20);
    }
    proxy.heal();
    replica.wait_in_sync_with(&primary);
    let mut copy = replica.client();
    for key in 0..KEYS {
        assert_eq!(copy.text(command!["GETRANGE", key, VALUE_BYTES - 3, -1]), format!("{key:03}!"));
    }
    assert_eq!(primary.info().int("sync_full"), 1);
}

/// Plays the primary of `replica` as far as announcing a snapshot.
fn announce_snapshot(replica: &Server, bytes: usize) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    replica.client().ok(command!["REPLICAOF", "127.0.0.1", listener.local_addr().unwrap().port()]);
    let (mut link, _) = listener.accept().unwrap();
    link.set_read_timeout(Some(PATIENCE)).unwrap();
    for line in BufReader::new(link.try_clone().unwrap()).lines() {
        match line.unwrap().as_str() {
            "PING" => link.write_all(b"+PONG\r\n").unwrap(),
            "REPLCONF" => link.write_all(b"+OK\r\n").unwrap(),
            "PSYNC" => break,
            _ => {}
        }
    }
    link.set_nodelay(true).unwrap();
    write!(link, "+FULLRESYNC {} 0\r\n${bytes}\r\n", "a".repeat(40)).unwrap();
    link
}

fn fail_a_sync(replica: &mut Server) {
    let snapshot = b"REDIS0011\0\x03new\x011\xFFnot-a-crc";
    let mut link = announce_snapshot(replica, snapshot.len());
    link.write_all(snapshot).unwrap();
    replica.wait_for_log("CRC error");
}

#[test]
fn a_damaged_copy_leaves_the_old_data_in_the_files() {
    for mode in ["disabled", "swapdb"] {
        let directives = format!("--appendonly yes --save 1 0 --repl-diskless-load {mode}");
        let mut replica = Server::start(NODE, &directives);
        replica.client().ok("SET old 1");
        until("a save", || replica.info().int("rdb_changes_since_last_save") == 0);
        fail_a_sync(&mut replica);
        assert_eq!(replica.client().int("EXISTS new"), 0);
        replica.stop();

        for directives in ["--appendonly yes", "--appendonly no"] {
            let restarted = Setup::new(NODE).files_from(replica.dir()).directives(directives).start();
            assert_eq!(restarted.client().texts("KEYS *"), ["old"], "{mode} {directives}");
        }
    }
}

#[test]
fn a_replicas_aof_follows_its_new_data_and_redis_reads_it() {
    let (primary, replica) = (Server::start(NODE, ""), Server::start(NODE, "--appendonly yes"));
    primary.client().ok("SET before 1");
    replica.client().run_all(["SET old 1", &format!("REPLICAOF 127.0.0.1 {}", primary.port())]);
    replica.wait_in_sync_with(&primary);
    primary.client().ok("SET after 1");
    replica.wait_in_sync_with(&primary);
    wait_for_background_work(&replica);
    until("the AOF to be written", || replica.info().int("aof_buffer_length") == 0);

    let increment = std::fs::read_to_string(replica.dir().join("appendonlydir/appendonly.aof.2.incr.aof")).unwrap();
    assert!(increment.contains(&format!("#REPL-ID:{}\r\n", primary.info().text("master_replid"))), "{increment}");
    crate::peers::assert_valid("redis-check-aof", &replica.dir().join(crate::MANIFEST));
    assert_same_data(
        &primary,
        &Setup::new(Peer::Redis72).files_from(replica.dir()).directives("--appendonly yes").start(),
    );
}

#[test]
fn a_replica_that_a_failed_sync_left_empty_refuses_to_save_over_its_files() {
    let mut replica = Server::start(NODE, "--appendonly yes");
    replica.client().run_all(["SET old 1", "SAVE"]);
    fail_a_sync(&mut replica);
    for command in ["SAVE", "BGSAVE", "BGREWRITEAOF"] {
        assert!(replica.client().error(command).contains("full sync"), "{command}");
    }
}

#[test]
fn a_node_that_was_promoted_after_a_failed_sync_saves_as_a_replica_again() {
    let mut node = Server::start(NODE, "--save 3600 1");
    fail_a_sync(&mut node);
    node.client().run_all(["REPLICAOF NO ONE", "SET a 1"]);
    let other = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", node.port()));
    other.wait_in_sync_with(&node);
    node.client().ok("FAILOVER");
    until("the roles to swap", || node.info().get("master_link_status") == Some("up"));
    node.stop();
    assert_eq!(Setup::new(NODE).files_from(node.dir()).start().client().texts("KEYS *"), ["a"]);
}

#[test]
fn a_promotion_just_as_the_copy_is_swapped_in_does_not_give_it_the_old_history() {
    let primary = Server::start(NODE, "");
    let node = Server::start(NODE, &format!("--repl-diskless-load swapdb --replicaof 127.0.0.1 {}", primary.port()));
    node.wait_in_sync_with(&primary);
    let snapshot = b"REDIS0011\0\x03new\x011\xFF\0\0\0\0\0\0\0\0";
    let mut link = announce_snapshot(&node, snapshot.len());
    let mut client = node.client();
    client.run("INFO server");
    until("the load to start", || node.info().int("loading") == 1);

    // Both are there when it wakes, so one turn has them.
    node.signal(Signal::Stop);
    link.write_all(snapshot).unwrap();
    client.send("REPLICAOF NO ONE");
    node.signal(Signal::Cont);
    client.read();
    until("the copy to be loaded", || client.info().int("loading") == 0);
    client.ok("REPLICAOF NO ONE");
    assert_eq!(client.texts("KEYS *"), ["new"]);
    assert_ne!(client.info().text("master_replid2"), primary.info().text("master_replid"));
}

#[test]
fn the_aof_cannot_be_switched_while_a_copy_loads_beside_the_old_data() {
    let replica = Server::start(NODE, "--repl-diskless-load swapdb");
    replica.client().ok("SAVE");
    let snapshot = std::fs::read(replica.dir().join("dump.rdb")).unwrap();
    let mut first = announce_snapshot(&replica, snapshot.len());
    first.write_all(&snapshot).unwrap();
    until("the first copy", || replica.info().text("master_link_status") == "up");
    let mut second = announce_snapshot(&replica, snapshot.len());
    second.write_all(&snapshot[..9]).unwrap();
    until("the load", || replica.info().int("async_loading") == 1);
    assert!(replica.client().error("CONFIG SET appendonly yes").starts_with("LOADING"));
}

#[test]
fn a_full_sync_ends_a_rewrite_that_was_asked_for_with_the_aof_off() {
    let (primary, mut replica) = (Server::start(NODE, ""), Server::start(NODE, "--rdb-key-save-delay 1000000000"));
    replica.client().run_all(["MSET a 1 b 2", "BGREWRITEAOF", &format!("REPLICAOF 127.0.0.1 {}", primary.port())]);
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.info().int("aof_rewrite_in_progress"), 0);
    replica.stop();
}

#[test]
fn a_full_sync_is_begun_again_after_a_shutdown_that_failed() {
    let primary = Server::start(NODE, "--rdb-key-save-delay 1000000000");
    primary.client().ok("MSET a 1 b 2");
    let replica = Server::start(NODE, "");
    let in_the_way = replica.dir().join("dump.rdb");
    std::fs::create_dir(&in_the_way).unwrap();
    replica.client().ok(command!["REPLICAOF", "127.0.0.1", primary.port()]);
    until("the transfer to start", || replica.info().int("master_sync_in_progress") == 1);
    replica.client().error("SHUTDOWN SAVE");

    std::fs::remove_dir(in_the_way).unwrap();
    primary.client().ok("CONFIG SET rdb-key-save-delay 0");
    replica.wait_in_sync_with(&primary);
    assert_same_data(&primary, &replica);
}
