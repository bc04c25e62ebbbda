//! Nodes with `sentinel-managed`, as the operator runs them.

use std::net::Ipv4Addr;

use slotwise_testkit::{Client, Port, Server, Signal, Value, until};

use crate::{Deployment, NODE, field, sentinel};

const EPHEMERAL: &str = "--sentinel-managed yes";
const PERSISTENT: &str = "--sentinel-managed yes --appendonly yes --appendfsync always";

#[test]
fn a_primary_that_restarts_empty_wipes_nothing() {
    let mut deployment = Deployment::ours(&[EPHEMERAL; 2]);
    deployment.nodes[0].restart();
    assert_eq!(deployment.successor_of(0), 1);
    deployment.wait_until_all_follow(1);
}

#[test]
fn after_all_have_restarted_the_primary_resumes_with_what_only_it_has() {
    let mut deployment = Deployment::ours(&[PERSISTENT; 2]);
    deployment.nodes[1].kill();
    deployment.nodes[0].client().ok("SET later yes");
    deployment.nodes[0].kill();
    deployment.sentinels.iter_mut().for_each(Server::restart);
    deployment.nodes[1].restart();
    until("agreement that it is down", || field(&deployment.sentinels[0], "flags").contains("o_down"));
    deployment.nodes[0].restart();
    deployment.wait_until_all_follow(0);
    assert_eq!(deployment.nodes[1].client().text("GET later"), "yes");
}

#[test]
fn a_lone_primary_resumes_though_its_files_hold_no_key() {
    let mut node = Server::start(NODE, &format!("{PERSISTENT} --repl-backlog-ttl 1"));
    node.client().ok("REPLICAOF NO ONE");
    node.client().run_all(["RPUSH jobs a", "LPOP jobs"]);
    until("the time for which a backlog is kept", || node.info().int("uptime_in_seconds") > 2);
    node.client().run_all(["RPUSH jobs b", "LPOP jobs"]);
    node.restart();
    assert_eq!(node.info().int("sentinel_managed_copy"), 1);
    sentinel(NODE, &node, 1, "").wait_for_log("+promoted-slave");
    assert_eq!(node.info().text("role"), "master");
}

#[test]
fn a_primary_that_is_stopped_hands_over_and_loses_no_write() {
    let mut deployment = Deployment::ours(&[EPHEMERAL; 2]);
    let (mut client, mut acknowledged) = (deployment.nodes[0].client(), 0);
    while let Ok(Value::Integer(count)) = client.try_call("INCR count") {
        acknowledged = count;
        if count == 100 {
            deployment.nodes[0].signal(Signal::Term);
        }
    }
    assert_eq!(deployment.nodes[1].info().text("role"), "master", "it took over before any sentinel said so");
    assert!(deployment.nodes[0].wait_for_exit().success());
    assert_eq!(deployment.successor_of(0), 1);
    assert_eq!(deployment.nodes[1].client().text("GET count"), acknowledged.to_string());
}

#[test]
fn a_handover_ends_though_its_shutdown_is_called_off() {
    let mut primary = Server::start(NODE, EPHEMERAL);
    let mut client = primary.client();
    client.ok("REPLICAOF NO ONE");
    let mut replica = Server::start(NODE, &format!("{EPHEMERAL} --replicaof 127.0.0.1 {}", primary.port()));
    replica.wait_in_sync_with(&primary);
    replica.signal(Signal::Stop);
    client.ok("SET a 1");
    primary.signal(Signal::Term);
    until("the handover", || primary.info().text("master_failover_state") == "waiting-for-sync");
    client.ok("SHUTDOWN ABORT");
    replica.kill();
    client.ok("SET a 2");
    assert!(primary.is_running());
}

#[test]
fn the_primary_port_never_leads_to_a_replica() {
    let port = Port::reserve();
    let node = Server::start(NODE, &format!("{EPHEMERAL} --primary-port {}", port.number()));
    let connect = || Client::connect((Ipv4Addr::LOCALHOST, port.number()).into());
    assert!(connect().try_call("PING").is_err());

    node.client().ok("REPLICAOF NO ONE");
    let mut blocked = connect();
    blocked.send("BLPOP jobs 0");
    until("the client to block", || node.info().int("blocked_clients") == 1);
    let primary = Server::start(NODE, "");
    node.client().ok(&*format!("REPLICAOF 127.0.0.1 {}", primary.port()));
    assert_eq!(blocked.read_until_closed(), b"");
    assert!(connect().try_call("PING").is_err());
}

#[test]
fn a_replica_does_not_sync_from_a_node_that_has_another_name() {
    let stranger = Server::start(NODE, &format!("{EPHEMERAL} --replica-announce-ip somebody-else"));
    stranger.client().ok("REPLICAOF NO ONE");
    let mut replica = Server::start(NODE, &format!("{EPHEMERAL} --replicaof localhost {}", stranger.port()));
    replica.wait_for_log("the name leads to another node");
    assert_eq!(stranger.info().int("sync_full"), 0);
    stranger.client().ok("CONFIG SET replica-announce-ip localhost");
    replica.wait_in_sync_with(&stranger);
}
