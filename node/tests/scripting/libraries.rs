//! Libraries are data: they are saved, replicated and moved.

use slotwise_testkit::{Peer, Server, command};

use crate::NODE;

fn library(name: &str, function: &str) -> String {
    format!(
        "#!lua name={name}\nredis.register_function{{function_name = '{function}', flags = {{'no-writes'}}, \
         callback = function() return '{name}' end}}"
    )
}

#[test]
fn libraries_survive_a_restart_from_either_file() {
    for (directives, save) in [("", "SAVE"), ("--appendonly yes", "PING")] {
        let mut node = Server::start(NODE, directives);
        node.client().run(command!["FUNCTION", "LOAD", library("kept", "f")]);
        node.client().run(save);
        node.stop();
        node.restart();
        assert_eq!(node.client().text("FCALL f 0"), "kept");
    }
}

#[test]
fn a_replica_has_its_primarys_libraries_and_no_others() {
    let (primary, replica) = (Server::start(NODE, ""), Server::start(NODE, ""));
    primary.client().run(command!["FUNCTION", "LOAD", library("synced", "f")]);
    replica.client().run(command!["FUNCTION", "LOAD", library("own", "h")]);
    replica.client().ok(command!["REPLICAOF", "127.0.0.1", primary.port()]);
    replica.wait_in_sync_with(&primary);
    primary.client().run(command!["FUNCTION", "LOAD", library("streamed", "g")]);
    replica.wait_in_sync_with(&primary);
    let mut client = replica.client();
    assert_eq!([client.text("FCALL_RO f 0"), client.text("FCALL_RO g 0")], ["synced", "streamed"]);
    assert_eq!(client.error("FCALL_RO h 0"), "ERR Function not found");
}

#[test]
fn a_dump_moves_libraries_to_redis_and_back() {
    let (node, redis) = (Server::start(NODE, ""), Server::start(Peer::Redis72, ""));
    let (mut ours, mut theirs) = (node.client(), redis.client());
    ours.run(command!["FUNCTION", "LOAD", library("travelled", "f")]);
    theirs.ok(command!["FUNCTION", "RESTORE", ours.bytes("FUNCTION DUMP")]);
    ours.ok("FUNCTION FLUSH");
    ours.ok(command!["FUNCTION", "RESTORE", theirs.bytes("FUNCTION DUMP")]);
    assert_eq!(ours.text("FCALL f 0"), "travelled");
}

#[test]
fn a_restore_that_collides_changes_nothing() {
    let node = Server::start(NODE, "");
    let mut client = node.client();
    client.run(command!["FUNCTION", "LOAD", library("a", "f")]);
    client.run(command!["FUNCTION", "LOAD", library("b", "g")]);
    let payload = client.bytes("FUNCTION DUMP");
    client.ok("FUNCTION FLUSH");
    client.run(command!["FUNCTION", "LOAD", library("c", "g")]);
    assert_eq!(client.error(command!["FUNCTION", "RESTORE", payload, "REPLACE"]), "ERR Function g already exists");
    assert_eq!(client.error("FCALL f 0"), "ERR Function not found");
    assert_eq!(client.text("FCALL g 0"), "c");
}
