//! A full sync ends whatever is written meanwhile, and risks nothing until it has.

use crate::writes::{meanwhile, overwrite, write};
use crate::*;

const SMALL_LIMIT: &str = "--client-output-buffer-limit 'replica 2mb 0 0'";

/// A primary whose snapshot can't end until [`finish_snapshot`], and a replica that is receiving it.
fn stuck_in_sync(primary: &Server, replica: &Server) {
    primary.client().run_all((0..1000).map(|key| command!["SET", key, key]));
    primary.client().ok("CONFIG SET rdb-key-save-delay 100000");
    replica.client().ok(command!["REPLICAOF", "127.0.0.1", primary.port()]);
    wait_for(replica, "master_sync_in_progress", "1");
}

fn finish_snapshot(primary: &Server) {
    primary.client().ok("CONFIG SET rdb-key-save-delay 0");
}

#[test]
fn sync_ends_in_bounded_memory_though_writes_far_exceed_the_buffer_limit() {
    for program in [Program::from(NODE), Peer::Redis72.into()] {
        let (primary, replica) = (Server::start(NODE, SMALL_LIMIT), Server::start(program, ""));
        stuck_in_sync(&primary, &replica);
        let mut writer = primary.client();
        for round in 0..20 {
            overwrite(&mut writer, round, 5);
            writer.run("INCR rounds");
            let held = primary.info().int("mem_total_replication_buffers");
            assert!(held < 50 << 20, "{held} bytes of the stream are in memory");
        }
        meanwhile(
            |round| write(&primary, round, 50),
            || {
                finish_snapshot(&primary);
                replica.wait_in_sync_with(&primary);
            },
        );
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), (1, 0));
    }
}

#[test]
fn replica_that_is_slower_than_the_writers_still_gains_on_them() {
    let primary = Server::start(NODE, SMALL_LIMIT);
    let mut link = primary.client();
    assert!(link.text("PSYNC ? -1").starts_with("FULLRESYNC"));
    wait_for(&primary, "rdb_bgsave_in_progress", "0");
    let mut writer = primary.client();
    overwrite(&mut writer, 1, 40);
    let (mut observer, mut received) = (primary.client(), 0);
    meanwhile(
        |round| overwrite(&mut writer, round, 1),
        || {
            // A round trip for each small read makes this end the slower one on any machine.
            while observer.info().int("master_repl_offset") - received > 30 << 20 {
                assert!(received < 200 << 20, "the gap does not close");
                link.send("REPLCONF ACK 0");
                received += link.read_raw(64 * 1024).len() as i64;
            }
            drop(link);
        },
    );
}

#[test]
fn value_larger_than_the_buffer_limit_reaches_a_replica_that_stays() {
    let primary = Server::start(NODE, SMALL_LIMIT);
    let replica = replica_of(&primary, "");
    for megabytes in [3, 30] {
        primary.client().ok(command!["SET", "big", vec![b'x'; megabytes << 20]]);
        replica.wait_in_sync_with(&primary);
        assert_eq!(replica.client().int("STRLEN big"), (megabytes << 20) as i64);
    }
    assert_eq!(syncs(&primary), (1, 0));
}

#[test]
fn replica_that_stops_reading_is_dropped_at_the_buffer_limit() {
    let primary = Server::start(NODE, SMALL_LIMIT);
    let replica = replica_of(&primary, "");
    primary.client().run_all(["SET a 1", "WAIT 1 0"]);
    replica.signal(Signal::Stop);
    until("the replica to be dropped", || {
        overwrite(&mut primary.client(), 1, 1);
        primary.info().int("connected_slaves") == 0
    });
    replica.signal(Signal::Cont);
    assert_converges(&primary, &replica);
}

#[test]
fn replica_keeps_its_old_data_on_disk_until_the_new_copy_is_whole() {
    for directives in ["", "--appendonly yes"] {
        let (mut primary, mut replica) = (Server::start(NODE, ""), Server::start(NODE, directives));
        write(&replica, 1, 500);
        replica.client().ok("SAVE");
        let old = Dataset::of(&replica);
        stuck_in_sync(&primary, &replica);
        replica.kill();
        primary.kill();
        replica.restart();
        Dataset::of(&replica).assert_same(&old);
    }
}

#[test]
fn sync_that_breaks_off_starts_again() {
    let (primary, replica) = (Server::start(NODE, ""), Server::start(NODE, ""));
    stuck_in_sync(&primary, &replica);
    assert_eq!(primary.client().int("CLIENT KILL TYPE replica"), 1);
    finish_snapshot(&primary);
    assert_converges(&primary, &replica);
    assert_eq!(replica.info().int("slave_has_copy"), 1);
    assert_eq!(syncs(&primary), (2, 0));
}

#[test]
fn replicas_that_wait_together_share_one_snapshot() {
    let primary = Server::start(NODE, "--repl-diskless-sync-delay 3600 --repl-diskless-sync-max-replicas 3");
    write(&primary, 1, 2000);
    let replicas = [Program::from(NODE), NODE.into(), Peer::Redis72.into()].map(|it| follower(it, primary.port(), ""));
    replicas.iter().for_each(|replica| assert_converges(&primary, replica));
    assert_eq!(primary.log().matches("Starting a snapshot for").count(), 1);
}
