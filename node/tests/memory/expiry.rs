//! Keys whose time has passed.

use slotwise_testkit::*;

use crate::NODE;

#[test]
fn keys_expire_in_every_database_though_nobody_asks_for_them() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    for db in [0, 7, 15] {
        client.ok(command!["SELECT", db]);
        client.run_all((0..3000).map(|number| command!["SET", number, "x", "PX", 1 + number % 50]));
        client.run_all(["SET lasting x", "SET later x EX 1000"]);
    }
    until("active expiry", || client.info().int("expired_keys") == 9000);
    assert!(client.info().text("db7").starts_with("keys=2,expires=1,avg_ttl=9"));
}

#[test]
fn no_command_sees_an_expired_key_that_is_still_stored() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    for (command, reply) in [
        ("GET k", "$-1\r\n"),
        ("TTL k", ":-2\r\n"),
        ("PERSIST k", ":0\r\n"),
        ("DEL k", ":0\r\n"),
        ("KEYS *", "*0\r\n"),
        ("SCAN 0", "*2\r\n$1\r\n0\r\n*0\r\n"),
        ("RANDOMKEY", "$-1\r\n"),
        ("RENAME k other", "-ERR no such key\r\n"),
        ("INCR k", ":1\r\n"),
        ("LPUSH k item", ":1\r\n"),
    ] {
        client.ok("SET k 41 PXAT 1");
        assert_eq!(client.int("DBSIZE"), 1);
        assert_eq!(String::from_utf8_lossy(&client.call_raw(command)), reply, "{command}");
    }
    assert_eq!(client.int("TTL k"), -1);
}

#[test]
fn a_writable_replica_expires_its_own_keys_and_leaves_the_rest_to_its_primary() {
    let primary = Server::start(NODE, "");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {} --replica-read-only no", primary.port()));
    replica.wait_in_sync_with(&primary);
    primary.client().run_all(["DEBUG SET-ACTIVE-EXPIRE 0", "SET theirs x PXAT 1"]);
    replica.wait_in_sync_with(&primary);
    let mut client = replica.client();
    client.run_all(["MULTI", "SET kept x PX 1", "PERSIST kept", "SET own x PX 1", "RENAME own renamed", "EXEC"]);
    until("the replica's own key to expire", || client.info().int("expired_keys") == 1);
    assert_eq!((client.int("DBSIZE"), client.texts("KEYS *")), (2, vec!["kept".to_owned()]));
}
