//! Who gets into a cluster, how its nodes find each other again, and what they refuse to start from.

use std::fs;
use std::net::SocketAddr;

use slotwise_testkit::{Client, Cluster, Peer, Setup, Value, command, until};

use crate::{NO_TIMEOUT, NODE};

#[test]
fn cluster_whose_nodes_all_return_on_new_addresses_heals_by_hostname() {
    let old = "--bind 127.0.0.1 127.0.0.2 --cluster-announce-ip 127.0.0.2 --cluster-announce-hostname localhost";
    let mut cluster = Cluster::start(NODE, 3, 1, &format!("{old} --appendonly yes --appendfsync always"));
    cluster.client().ok("SET foo kept");
    for index in 0..6 {
        let is_old =
            |address: Option<SocketAddr>| address.is_some_and(|address| address.ip().to_string() == "127.0.0.2");
        until("the announced addresses", || cluster.view(index).iter().all(|node| is_old(node.address)));
        cluster[index].client().ok("CLUSTER SAVECONFIG");
    }
    cluster.nodes.iter_mut().for_each(|node| node.kill());
    cluster.nodes.iter_mut().for_each(|node| node.restart_with("--bind 127.0.0.1 --cluster-announce-ip 127.0.0.1"));
    cluster.wait_settled();
    assert_eq!(cluster.client().call("GET foo"), Value::Bulk(b"kept".into()));
}

#[test]
fn replica_follows_its_primary_to_a_new_address() {
    let mut cluster = Cluster::start(NODE, 1, 1, NO_TIMEOUT);
    cluster[0].restart_on_new_port();
    cluster.wait_settled();
    cluster.client().ok("SET foo moved");
    cluster[1].wait_in_sync_with(&cluster[0]);
}

#[test]
fn nodes_meet_over_ipv6() {
    let cluster = Cluster { nodes: (0..2).map(|_| Cluster::new_node(NODE, "--bind 127.0.0.1 -::1")).collect() };
    if Client::try_connect(SocketAddr::new(std::net::Ipv6Addr::LOCALHOST.into(), cluster[1].port()), None).is_err() {
        return eprintln!("this machine has no IPv6 loopback address");
    }
    cluster[1].client().ok("CLUSTER ADDSLOTSRANGE 0 16383");
    cluster[0].client().ok(command!["CLUSTER", "MEET", "::1", cluster[1].port()]);
    cluster.wait_settled();
    assert_eq!(cluster[0].client().error("GET foo"), format!("MOVED 12182 ::1:{}", cluster[1].port()));
}

#[test]
fn only_a_node_with_the_secret_gets_in() {
    let mut cluster = Cluster::start(NODE, 1, 0, "--cluster-secret right");
    for (directives, cause) in [("--cluster-secret wrong", "another cluster-secret"), ("", "no cluster-secret")] {
        cluster[0].restart();
        let outsider = Cluster::new_node(NODE, directives);
        outsider.client().ok(command!["CLUSTER", "MEET", "127.0.0.1", cluster[0].port()]);
        cluster[0].wait_for_log(cause);
        assert_eq!(cluster.view(0).len(), 1);
    }
    cluster.join(Cluster::new_node(NODE, "--cluster-secret right"));
    assert!(!cluster[0].log().contains("right"));
}

#[test]
fn secret_is_turned_on_in_a_running_cluster() {
    let mut cluster = Cluster::start(NODE, 2, 1, NO_TIMEOUT);
    for (secret, accepted) in [("", "new"), ("new", "\"\""), ("new", "")] {
        for index in 0..4 {
            cluster[index].client().ok(["CONFIG", "SET", "cluster-secret", secret, "cluster-secret-accept", accepted]);
            cluster.wait_settled();
        }
    }
    cluster.join(Cluster::new_node(NODE, "--cluster-secret new"));
}

#[test]
fn malformed_bus_message_closes_its_link_alone() {
    let cluster = Cluster::start(NODE, 2, 0, "");
    let zeroed = [b"RCmb\0\0\x08\xd0\0\x01".as_slice(), &[0; 2246]].concat();
    for bytes in [b"PING\r\n".as_slice(), b"RCmb\xff\xff\xff\xff", b"RCmb\0\0\0\x08", &zeroed] {
        let mut link = Client::connect(SocketAddr::from(([127, 0, 0, 1], cluster[0].bus_port())));
        link.write_raw(bytes);
        assert_eq!(link.read_until_closed(), b"");
    }
    cluster.wait_settled();
}

#[test]
fn damaged_nodes_conf_stops_the_start_and_is_left_as_it_is() {
    let mut node = Cluster::new_node(NODE, "");
    node.kill();
    let damaged =
        fs::read_to_string(node.dir().join("nodes.conf")).unwrap().replace("currentEpoch 0", "currentEpoch x");
    fs::write(node.dir().join("nodes.conf"), &damaged).unwrap();
    node.respawn();
    assert!(!node.wait_for_exit().success());
    assert!(node.log().contains("nodes.conf line 2: \"x\" is not a valid epoch"), "{}", node.log());
    assert_eq!(fs::read_to_string(node.dir().join("nodes.conf")).unwrap(), damaged);
}

#[test]
fn two_nodes_cannot_share_a_nodes_conf() {
    let first = Cluster::new_node(NODE, "");
    first.client().ok("CLUSTER SAVECONFIG");
    let shared = format!("--cluster-enabled yes --cluster-config-file {}", first.dir().join("nodes.conf").display());
    assert!(Setup::new(NODE).directives(&shared).refused().contains("another node is using it"));
}

#[test]
fn redis_cannot_take_the_nodes_conf_of_a_running_node() {
    let first = Cluster::new_node(NODE, "");
    first.client().ok("CLUSTER SAVECONFIG");
    let shared = format!("--cluster-enabled yes --cluster-config-file {}", first.dir().join("nodes.conf").display());
    assert!(
        Setup::new(Peer::Redis72)
            .directives(&shared)
            .refused()
            .contains("already used by a different Redis Cluster node")
    );
}
