//! Each side is the other's replica, under random writes.

use crate::writes::{meanwhile, write};
use crate::*;

fn check_pair(primary: impl Into<Program>, replica: impl Into<Program>, directives: &str) {
    let primary = Server::start(primary, &format!("--repl-backlog-size 64mb {directives}"));
    write(&primary, 1, 3000);
    let proxy = Proxy::to(primary.address());
    let replica = meanwhile(
        |round| write(&primary, 100 + round, 50),
        || {
            let replica = follower(replica, proxy.port(), directives);
            replica.wait_in_sync_with(&primary);
            replica
        },
    );
    write(&primary, 2, 3000);
    assert_converges(&primary, &replica);

    proxy.cut();
    wait_for(&replica, "master_link_status", "down");
    write(&primary, 3, 3000);
    proxy.heal();
    assert_converges(&primary, &replica);
    assert_eq!(syncs(&primary), (1, 1));
}

#[test]
fn we_follow_redis() {
    check_pair(Peer::Redis72, NODE, "");
}

#[test]
fn we_follow_redis_that_syncs_from_a_file() {
    check_pair(Peer::Redis72, NODE, "--repl-diskless-sync no");
}

#[test]
fn redis_follows_us() {
    check_pair(NODE, Peer::Redis72, "");
}

#[test]
fn redis_follows_us_when_the_length_comes_first() {
    check_pair(NODE, Peer::Redis72, "--repl-diskless-sync no");
}

#[test]
fn we_follow_ourselves() {
    check_pair(NODE, NODE, "--appendonly yes");
}

#[test]
fn chain_carries_one_stream_through_both_kinds_of_server() {
    let head = Server::start(NODE, "");
    let mut chain = vec![head];
    for program in [Program::from(NODE), Peer::Redis72.into(), NODE.into(), NODE.into()] {
        write(&chain[0], chain.len() as u64, 500);
        // A snapshot in mid-chain must say which database the stream has selected, as no SELECT can be added to it.
        chain[0].client().run_all(["SELECT 5", "INCR counter"]);
        let last = &chain[chain.len() - 1];
        let next = follower(program, last.port(), "");
        next.wait_in_sync_with(&chain[0]);
        chain[0].client().run_all(["SELECT 5", "INCR counter"]);
        chain.push(next);
    }
    chain[1..].iter().for_each(|replica| assert_converges(&chain[0], replica));
}

#[test]
fn redis_cli_fetches_a_snapshot() {
    let server = Server::start(NODE, "");
    write(&server, 1, 1000);
    let copy = Setup::new(Peer::Redis72);
    let mut cli = std::process::Command::new(Peer::Redis72.tool("redis-cli"));
    let output =
        cli.args(["-p", &server.port().to_string(), "--rdb"]).arg(copy.dir().join("dump.rdb")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_same_data(&server, &copy.start());
}
