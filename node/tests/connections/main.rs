//! What a connection can do, whatever the data: the protocol, transactions, blocking, pub/sub, tracking, limits.

mod big_keys;
mod blocking;
mod clients;
mod limits;
mod migrate;
mod monitoring;
mod process;
mod protocol;
mod pubsub;
mod statistics;
mod systemd;
mod tracking;
mod transactions;

use slotwise_testkit::{Client, Peer, Server, until};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// Runs a test on a real Redis, which shows that it expects the right thing, and then on our node.
fn on_both(directives: &str, test: impl Fn(&Server)) {
    eprintln!("on Redis 7.2");
    test(&Server::start(Peer::Redis72, directives));
    eprintln!("on the node");
    test(&Server::start(NODE, directives));
}

/// Sends commands, a line each, and expects these bytes. `|` stands for CRLF in them.
#[track_caller]
fn check(client: &mut Client, commands: &str, replies: &str) {
    commands.lines().for_each(|command| client.send(command.trim()));
    client.expect_raw(replies.replace('|', "\r\n"));
}

#[track_caller]
fn wait_for_blocked(server: &Server, clients: i64) {
    until("clients to block", || server.info().int("blocked_clients") == clients);
}
