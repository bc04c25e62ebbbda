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

/// Plays a primary as far as sending `snapshot`.
fn serve_snapshot(listener: TcpListener, snapshot: &[u8]) -> TcpStream {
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
    write!(link, "+FULLRESYNC {} 0\r\n${}\r\n", "a".repeat(40), snapshot.len()).unwrap();
    link.write_all(snapshot).unwrap();
    link
}

#[test]
fn a_damaged_copy_leaves_the_old_data_in_the_files() {
    for mode in ["disabled", "swapdb"] {
        let directives = format!("--appendonly yes --save 1 0 --repl-diskless-load {mode}");
        let mut replica = Server::start(NODE, &directives);
        replica.client().ok("SET old 1");
        until("a save", || replica.info().int("rdb_changes_since_last_save") == 0);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        replica.client().ok(command!["REPLICAOF", "127.0.0.1", listener.local_addr().unwrap().port()]);
        let _link = serve_snapshot(listener, b"REDIS0011\0\x03new\x011\xFFnot-a-crc");
        replica.wait_for_log("CRC error");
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
