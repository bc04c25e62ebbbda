//! A replica goes on from where it was whenever that is safe, and only then.

use crate::writes::{overwrite, write};
use crate::*;

#[test]
fn restarted_replica_continues_from_its_snapshot() {
    let primary = Server::start(NODE, "");
    let mut replica = replica_of(&primary, "--save 3600 1");
    write(&primary, 1, 500);
    primary.client().run_all(["SELECT 3", "INCR counter"]);
    replica.wait_in_sync_with(&primary);
    replica.stop();
    primary.client().run_all(["SELECT 3", "INCR counter"]);
    replica.restart();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 1));
}

#[test]
fn restarted_replica_continues_from_its_aof() {
    let primary = Server::start(NODE, "");
    let mut replica = replica_of(&primary, "--appendonly yes");
    let mut client = primary.client();
    write(&primary, 1, 500);
    client.run_all(["SELECT 3", "INCR counter", "WAITAOF 0 1 0"]);
    replica.kill();
    client.run("INCR counter");
    replica.restart();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 1));
}

#[test]
fn replicas_continue_with_a_primary_that_restarted_cleanly() {
    for directives in ["--save 3600 1", "--appendonly yes"] {
        let mut primary = Server::start(NODE, directives);
        let replica = replica_of(&primary, "");
        write(&primary, 1, 500);
        primary.stop();
        primary.restart();
        write(&primary, 2, 500);
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), (0, 1), "{directives}");
    }
}

#[test]
fn siblings_and_the_old_primary_continue_with_a_promoted_replica() {
    let old = Server::start(NODE, "--repl-ping-replica-period 3600");
    let (new, sibling) = (replica_of(&old, ""), replica_of(&old, ""));
    let below = replica_of(&sibling, "");
    write(&old, 1, 500);
    new.wait_in_sync_with(&old);
    new.client().ok("REPLICAOF NO ONE");
    write(&new, 2, 500);
    for server in [&sibling, &old] {
        server.client().ok(command!["REPLICAOF", "127.0.0.1", new.port()]);
    }
    [&sibling, &old, &below].into_iter().for_each(|replica| assert_converges(&new, replica));
    assert_eq!((syncs(&new), syncs(&sibling)), ((0, 2), (1, 1)));
}

#[test]
fn old_primary_that_wrote_on_gets_a_full_sync() {
    let old = Server::start(NODE, "");
    let new = replica_of(&old, "");
    new.client().ok("REPLICAOF NO ONE");
    old.client().ok("SET lost 1");
    write(&new, 1, 500);
    old.client().ok(command!["REPLICAOF", "127.0.0.1", new.port()]);
    assert_converges(&new, &old);
    assert_eq!(syncs(&new), (1, 0));
}

#[test]
fn replica_beyond_the_backlog_gets_a_full_sync() {
    let primary = Server::start(NODE, "--repl-backlog-size 16kb");
    let proxy = Proxy::to(primary.address());
    let replica = follower(NODE, proxy.port(), "");
    replica.wait_in_sync_with(&primary);
    proxy.cut();
    wait_for(&primary, "connected_slaves", "0");
    overwrite(&mut primary.client(), 1, 1);
    proxy.heal();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (2, 0));
}

#[test]
fn replica_that_missed_a_flush_does_not_continue_from_the_file_that_the_flush_saved() {
    let mut primary = Server::start(NODE, "--save 3600 1 --repl-ping-replica-period 3600");
    primary.client().ok("SET a 1");
    let proxy = Proxy::to(primary.address());
    let replica = follower(NODE, proxy.port(), "");
    replica.wait_in_sync_with(&primary);
    proxy.cut();
    wait_for(&primary, "connected_slaves", "0");
    primary.client().ok("FLUSHALL");
    primary.restart();
    proxy.heal();
    assert_converges(&primary, &replica);
}

#[test]
fn transaction_cut_in_half_is_applied_once() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let replica = follower(NODE, listener.local_addr().unwrap().port(), "");
    let answer_psync = |answer: &[u8]| {
        let mut link = Client::from(listener.accept().unwrap().0);
        loop {
            match link.read() {
                Value::Array(words) if words[0] == Value::Bulk(b"PSYNC".into()) => {
                    link.write_raw(answer);
                    return (link, words[2].clone());
                }
                _ => link.write_raw("+OK\r\n"),
            }
        }
    };
    let (incr, multi, exec) = ("*2\r\n$4\r\nINCR\r\n$1\r\nn\r\n", "*1\r\n$5\r\nMULTI\r\n", "*1\r\n$4\r\nEXEC\r\n");
    let snapshot = b"$18\r\nREDIS0011\xff\0\0\0\0\0\0\0\0";
    let full = format!("+FULLRESYNC {} 0\r\n", "a".repeat(40));
    let (link, _) = answer_psync(&[full.as_bytes(), snapshot, [incr, multi, incr].concat().as_bytes()].concat());
    wait_for(&replica, "slave_repl_offset", &incr.len().to_string());
    drop(link);

    let (_link, asked) = answer_psync(["+CONTINUE\r\n", multi, incr, exec].concat().as_bytes());
    assert_eq!(asked, Value::Bulk((incr.len() + 1).to_string().into()));
    wait_for(&replica, "slave_repl_offset", &[incr, multi, incr, exec].concat().len().to_string());
    assert_eq!(replica.client().text("GET n"), "2");
}

#[test]
fn file_that_a_replica_saves_for_a_flush_has_the_offset_after_the_flush() {
    let primary = Server::start(NODE, "--repl-ping-replica-period 3600");
    let mut replica = replica_of(&primary, "--save 3600 1");
    primary.client().run_all(["SET a 1", "FLUSHALL"]);
    replica.wait_in_sync_with(&primary);
    replica.wait_for_log("DB saved on disk");
    let restarted = Setup::new(NODE).files_from(replica.dir()).start();
    assert_eq!(restarted.info().int("master_repl_offset"), primary.info().int("master_repl_offset"));
}

#[test]
fn write_after_a_demotion_in_the_same_transaction_costs_a_full_sync() {
    for write in ["SET stray 1", "FLUSHDB"] {
        let old = Server::start(NODE, "--repl-ping-replica-period 3600");
        old.client().ok("SET a 1");
        let new = replica_of(&old, "");
        new.client().ok("REPLICAOF NO ONE");
        old.client().run_all(["MULTI", &format!("REPLICAOF 127.0.0.1 {}", new.port()), write, "EXEC"]);
        assert_converges(&new, &old);
    }
}

#[test]
fn replica_continues_with_a_primary_that_restarted_twice_meanwhile() {
    for directives in ["--save 3600 1", "--appendonly yes"] {
        let mut primary = Server::start(NODE, &format!("--repl-ping-replica-period 3600 {directives}"));
        let proxy = Proxy::to(primary.address());
        let replica = follower(NODE, proxy.port(), "");
        replica.wait_in_sync_with(&primary);
        primary.client().ok("SET a 1");
        replica.wait_in_sync_with(&primary);
        proxy.cut();
        // Otherwise the shutdown asks it for its offset, and that request is a part of the stream which it lacks.
        wait_for(&primary, "connected_slaves", "0");
        for _ in 0..2 {
            primary.stop();
            primary.restart();
        }
        proxy.heal();
        assert_converges(&primary, &replica);
        assert_eq!(syncs(&primary), (0, 1), "{directives}");
    }
}
