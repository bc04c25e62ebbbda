//! What a replica lets its own clients see and do.

use crate::*;

#[test]
fn replica_refuses_writes_unless_told_otherwise() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "");
    let mut client = replica.client();
    assert_eq!(client.error("SET a 1"), "READONLY You can't write against a read only replica.");
    client.run_all(["CONFIG SET replica-read-only no", "SET a 1"]);
    assert_eq!(replica.info().int("master_repl_offset"), primary.info().int("master_repl_offset"));
}

#[test]
fn writable_replica_expires_its_own_keys_and_leaves_the_primarys() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "--replica-read-only no");
    primary.client().run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET theirs 1 PX 1", "WAIT 1 0"]);
    replica.client().ok("SET own 1 PX 1");
    wait_for(&replica, "expired_keys", "1");
    assert_eq!(replica.client().int("DBSIZE"), 1);
}

#[test]
fn failed_command_from_the_primary_ends_only_a_read_only_replica_that_is_set_to_panic() {
    let primary = Server::start(NODE, "");
    let mut strict = replica_of(&primary, "--propagation-error-behavior panic");
    let tolerant = ["", "--propagation-error-behavior panic --replica-read-only no"].map(|it| replica_of(&primary, it));
    primary.client().run_all(["DEBUG REPLICATE NO-SUCH-COMMAND", "SET a 1"]);
    assert!(!strict.wait_for_exit().success());
    for replica in &tolerant {
        assert_converges(&primary, replica);
        assert_eq!(replica.info().int("unexpected_error_replies"), 1);
    }
}

#[test]
fn replica_counts_a_command_that_fails_inside_a_transaction() {
    let primary = Server::start(NODE, "--repl-diskless-sync-delay 0");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {} --replica-read-only no", primary.port()));
    replica.wait_in_sync_with(&primary);
    replica.client().ok("SET list string");
    primary.client().run_all(["MULTI", "RPUSH list a", "SET b 1", "EXEC"]);
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.info().int("unexpected_error_replies"), 1);
    assert!(replica.log().contains("WRONGTYPE"));
}

#[test]
fn replica_that_may_not_be_stale_refuses_reads_while_cut_off() {
    let mut primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "--replica-serve-stale-data no");
    assert_eq!(replica.client().call("GET a"), Value::Null);
    primary.kill();
    wait_for(&replica, "master_link_status", "down");
    assert!(replica.client().error("GET a").starts_with("MASTERDOWN"));
}

#[test]
fn expired_key_is_hidden_while_the_primary_is_frozen_and_deleted_by_it_later() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "");
    primary.client().run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET key value PX 700", "WAIT 1 0"]);
    primary.signal(Signal::Stop);
    let mut client = replica.client();
    until("the key to expire", || client.call("GET key") == Value::Null);
    assert_eq!((client.int("TTL key"), client.int("DBSIZE")), (-2, 1));

    primary.signal(Signal::Cont);
    primary.client().ok("DEBUG SET-ACTIVE-EXPIRE 1");
    until("the primary's DEL", || client.int("DBSIZE") == 0);
}

#[test]
fn replica_logs_in_with_masteruser_and_masterauth() {
    let primary = Setup::new(NODE).password("secret").start();
    primary.client().run_all(["ACL SETUSER copier on >word +psync +replconf +ping", "SET a 1"]);
    let mut replica = follower(NODE, primary.port(), "--masteruser copier --masterauth wrong");
    replica.wait_for_log("Unable to AUTH to MASTER");
    replica.client().ok("CONFIG SET masterauth word");
    assert_converges(&primary, &replica);
}

#[test]
fn role_is_answered_as_by_redis() {
    let [ours, theirs] = [Program::from(NODE), Peer::Redis72.into()].map(|program| {
        let primary = Server::start(&program, "--repl-ping-replica-period 3600");
        let replica = follower(program, primary.port(), "--replica-announce-port 7");
        replica.wait_in_sync_with(&primary);
        primary.client().ok("SET a 1");
        let offset = primary.info().int("master_repl_offset");
        until("the acknowledgement", || primary.info().text("slave0").contains(&format!("online,offset={offset},")));
        let roles = [&primary, &replica].map(|server| String::from_utf8(server.client().call_raw("ROLE")).unwrap());
        roles.concat().replace(&primary.port().to_string(), "PORT")
    });
    assert_eq!(ours, theirs);
}

#[test]
fn blocked_clients_of_a_demoted_primary_are_released() {
    let (server, other) = (Server::start(NODE, ""), Server::start(NODE, ""));
    let mut client = server.client();
    client.send("BLPOP list 0");
    wait_for(&server, "blocked_clients", "1");
    server.client().ok(command!["REPLICAOF", "127.0.0.1", other.port()]);
    assert!(matches!(client.read(), Value::Error(text) if text.starts_with("UNBLOCKED")));
}

#[test]
fn paused_replica_leaves_the_stream_with_its_primary() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "");
    replica.client().ok("CLIENT PAUSE 600000 WRITE");
    writes::overwrite(&mut primary.client(), 1, 60);
    until("the replica to fill its buffer", || replica.info().int("slave_read_repl_offset") > 8 << 20);
    assert!(primary.info().int("mem_total_replication_buffers") > 10 << 20);
    replica.client().ok("CLIENT UNPAUSE");
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 0));
}

#[test]
fn silent_link_is_given_up_and_made_again() {
    let primary = Server::start(NODE, "--repl-ping-replica-period 1");
    let proxy = Proxy::to(primary.address());
    let replica = follower(NODE, proxy.port(), "");
    replica.wait_in_sync_with(&primary);
    proxy.stall();
    for (server, field, value) in [(&replica, "master_link_status", "down"), (&primary, "connected_slaves", "0")] {
        server.client().ok("CONFIG SET repl-timeout 1");
        wait_for(server, field, value);
        server.client().ok("CONFIG SET repl-timeout 60");
    }
    primary.client().ok("SET a 1");
    proxy.heal();
    assert_converges(&primary, &replica);
}
