//! What a change of users does to connections.

use slotwise_testkit::{Client, Server, Setup, Value};

use crate::NODE;

#[test]
fn requirepass_keeps_strangers_out_and_can_be_changed() {
    let node = Setup::new(NODE).password("old").start();
    let mut stranger = Client::connect(node.address());
    assert_eq!(stranger.error("GET k"), "NOAUTH Authentication required.");
    let mut admin = node.client();
    admin.ok("CONFIG SET requirepass new");
    assert!(stranger.error("AUTH old").starts_with("WRONGPASS"));
    stranger.ok("AUTH new");
    assert_eq!(admin.text("PING"), "PONG");
    assert_eq!(admin.info().int("acl_access_denied_auth"), 1);
}

#[test]
fn a_deleted_users_connections_are_closed() {
    let node = Server::start(NODE, "--user u on nopass +@all");
    let (mut admin, mut user) = (node.client(), node.client());
    user.ok("AUTH u any");
    assert_eq!(admin.int("ACL DELUSER u nobody"), 1);
    assert_eq!(user.read_until_closed(), b"");
}

#[test]
fn a_subscriber_is_closed_only_when_it_loses_a_channel_that_it_hears() {
    let node = Server::start(NODE, "--user u on nopass +@all &a &b");
    let (mut admin, mut subscriber) = (node.client(), node.client());
    subscriber.ok("AUTH u any");
    subscriber.run("SUBSCRIBE a");
    admin.ok("ACL SETUSER u resetchannels &a");
    assert_eq!(admin.int("PUBLISH a m"), 1);
    assert_eq!(subscriber.read().as_slice().unwrap()[2], Value::bulk("m"));
    admin.ok("ACL SETUSER u resetchannels &b");
    assert_eq!(subscriber.read_until_closed(), b"");
}

#[test]
fn sort_patterns_need_one_selector_that_allows_sort_and_reads_every_key() {
    let node = Server::start(NODE, "--user u on nopass +acl (+sort ~list) (+get ~*)");
    let mut client = node.client();
    client.ok("AUTH u any");
    assert!(client.error("SORT list GET secret*").contains("insufficient ACL permissions"));
    client.ok("ACL SETUSER u (+sort %R~*)");
    assert_eq!(client.array("SORT list GET secret*"), []);
}
