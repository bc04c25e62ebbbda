//! Clients that come by `cluster-external-port`.

use std::net::SocketAddr;

use slotwise_testkit::{Client, Cluster, Port, Server, until};

use crate::{NODE, wait_until_leads};

/// Gives the node a port for outside clients, and a name that only they are to hear.
fn expose(node: &Server, address: &str) -> (Client, Port) {
    let port = Port::reserve();
    let number = port.number();
    node.client().ok(format!("CONFIG SET cluster-external-port {number} cluster-announce-external-address {address}"));
    (Client::connect(SocketAddr::from(([127, 0, 0, 1], number))), port)
}

#[test]
fn outside_clients_are_given_external_addresses_and_all_others_are_not() {
    let mut cluster = Cluster::start(NODE, 3, 1, "--cluster-announce-hostname localhost");
    let mut outside: Vec<_> =
        (0..6).map(|index| expose(&cluster[index], &format!("n{index}.example:{}", 30000 + index))).collect();
    let (outside, mut inside) = (&mut outside[0].0, cluster[0].client());
    until("the addresses to spread", || outside.text("CLUSTER NODES").matches(".example:").count() == 6);

    // The key is in slot 12182, of the last shard.
    until("the redirect", || outside.error("GET foo") == "MOVED 12182 n2.example:30002");
    assert_eq!(inside.error("GET foo"), format!("MOVED 12182 {}", cluster[2].address()));
    for command in ["CLUSTER SLOTS", "CLUSTER SHARDS", "CLUSTER NODES", &format!("CLUSTER REPLICAS {}", cluster.id(2))]
    {
        let [far, near] = [&mut *outside, &mut inside].map(|it| String::from_utf8(it.call_raw(command)).unwrap());
        assert!(far.contains("n5.example") && far.contains("30005"), "{command}: {far}");
        assert!(!far.contains("127.0.0.1") && !far.contains("localhost"), "{command}: {far}");
        assert!(near.contains("127.0.0.1") && !near.contains(".example"), "{command}: {near}");
    }

    // The key is in slot 3300, of the first.
    cluster[1].client().ok(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster.id(0)));
    inside.ok(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster.id(1)));
    assert_eq!(outside.error("GET b"), "ASK 3300 n1.example:30001");

    cluster[2].kill();
    wait_until_leads(&cluster, 5);
    until("the new primary to be named", || outside.error("GET foo") == "MOVED 12182 n5.example:30005");
    cluster[5].client().ok(["CONFIG", "SET", "cluster-announce-external-address", ""]);
    until("the address to be withdrawn", || outside.error("GET foo") == inside.error("GET foo"));
}

#[test]
fn unusable_external_address_or_port_is_refused_and_the_node_goes_on_listening() {
    let node = Cluster::new_node(NODE, "");
    for address in ["host", "host:0", "host:65536", ":1", "a,b:1", "a b:1", "[::1]:1"] {
        let refusal = node.client().error(["CONFIG", "SET", "cluster-announce-external-address", address]);
        assert!(refusal.contains("HOST:PORT"), "{address}: {refusal}");
    }
    let refusal = node.client().error(format!("CONFIG SET cluster-external-port {}", node.port()));
    assert!(refusal.contains("cluster-external-port"), "{refusal}");
    node.client().ok("CONFIG SET cluster-announce-external-address fd00::1:30000");
}
