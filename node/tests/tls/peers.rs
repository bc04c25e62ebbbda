//! Replication, the bus and MIGRATE over TLS, among our nodes and real Redis.

use std::process::Command;

use slotwise_resp::Slot;
use slotwise_testkit::{Cluster, Peer, Port, Program, Server, assert_same_data, command, python, until};

use crate::{NODE, Pki};

const MEMBER: &str = "--cluster-enabled yes --tls-cluster yes --tls-replication yes --cluster-node-timeout 3000 \
    --cluster-announce-hostname localhost --cluster-preferred-endpoint-type hostname";

/// It checks that the certificate covers each name that it is sent to.
const VERIFYING_CLIENT: &str = "
import sys, redis
client = redis.RedisCluster(host='localhost', port=int(sys.argv[1]), ssl=True, ssl_check_hostname=True,
    ssl_ca_certs='ca.crt', ssl_certfile='tls.crt', ssl_keyfile='tls.key')
for key in 'abc':
    client.set(key, key * 100_000)
    assert client.get(key) == key.encode() * 100_000
";

fn following(port: &Port) -> String {
    format!("--tls-replication yes --replicaof 127.0.0.1 {}", port.number())
}

#[test]
fn replication_works_in_both_directions_with_redis() {
    let (pki, ours, theirs) = (Pki::new(), Program::from(NODE), Program::from(Peer::Redis72));
    for (above, below) in [(&ours, &theirs), (&theirs, &ours), (&ours, &ours)] {
        let (primary, port) = pki.start(above, "--rdbcompression no");
        primary.client().ok("DEBUG POPULATE 2000 key 4000");
        let (replica, replica_port) = pki.start(below, &following(&port));
        replica.wait_in_sync_with(&primary);
        primary.client().ok(command!["SET", "streamed", "x".repeat(8 << 20)]);
        replica.wait_in_sync_with(&primary);
        assert_same_data(&primary, &replica);
        assert!(primary.info().get("slave0").unwrap().contains(&format!("port={},", replica_port.number())));
    }
}

#[test]
fn a_replica_does_not_follow_a_primary_with_a_foreign_certificate() {
    let foreign = Pki::new();
    let (_primary, port) = foreign.start(NODE, "--tls-auth-clients no");
    let pki = Pki::new();
    let (mut replica, _port) = pki.start(NODE, &following(&port));
    replica.wait_for_log("invalid peer certificate: UnknownIssuer");
    assert_eq!(replica.info().get("master_link_status"), Some("down"));
}

#[test]
fn a_cluster_with_redis_in_it_redirects_moves_keys_and_fails_over() {
    let pki = Pki::new();
    let (ours, theirs) = (Program::from(NODE), Program::from(Peer::Redis72));
    let (nodes, ports): (Vec<Server>, Vec<Port>) =
        [&ours, &theirs, &ours, &ours].into_iter().map(|program| pki.start(program, MEMBER)).unzip();
    let mut cluster = Cluster::form(nodes, 3);
    let over_tls = |node: usize, arguments: &str| pki.cli(&ports[node], Some(&pki), arguments);
    assert_eq!(cluster[3].info().int("master_port"), i64::from(ports[0].number()));

    // `b` is in the first shard and `a` in the last.
    let slot = Slot::of_key(b"a").number();
    assert_eq!(over_tls(0, "GET a"), format!("MOVED {slot} localhost:{}", ports[2].number()));
    assert_eq!(cluster[0].client().error("GET a"), format!("MOVED {slot} localhost:{}", cluster[2].port()));
    let (secure, plain) = (ports[1].number().to_string(), cluster[1].port().to_string());
    let has = |reply: &str, port: &str| reply.split(['\n', ':', '@']).any(|word| word == port);
    for listing in ["CLUSTER SLOTS", "CLUSTER NODES"] {
        let reply = over_tls(0, listing);
        assert!(has(&reply, &secure) && !has(&reply, &plain), "{reply}");
    }
    assert!(over_tls(0, "CLUSTER SHARDS").contains(&format!("port\n{plain}\ntls-port\n{secure}\n")));
    let mut client = Command::new(python());
    client.args(["-c", VERIFYING_CLIENT, &ports[0].number().to_string()]).current_dir(pki.folder.path());
    assert!(client.status().unwrap().success());

    for (from, to) in [(2, 1), (1, 0)] {
        cluster[to].client().ok(command!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster.id(from)]);
        cluster[from].client().ok(command!["CLUSTER", "SETSLOT", slot, "MIGRATING", cluster.id(to)]);
        cluster[from].client().ok(command!["MIGRATE", "127.0.0.1", ports[to].number(), "a", 0, 60_000]);
        assert_eq!(over_tls(from, "GET a"), format!("ASK {slot} localhost:{}", ports[to].number()));
        [to, from]
            .into_iter()
            .for_each(|node| cluster[node].client().ok(command!["CLUSTER", "SETSLOT", slot, "NODE", cluster.id(to)]));
        cluster.wait_settled();
    }
    cluster[3].wait_in_sync_with(&cluster[0]);
    cluster[0].kill();
    until("the replica to take over", || over_tls(2, "-c STRLEN a") == "100000");
}

#[test]
fn the_bus_refuses_plain_text_and_foreign_certificates() {
    let (pki, foreign) = (Pki::new(), Pki::new());
    // The stranger trusts us, so only our check stands in its way.
    foreign.write("ca.crt", &pki.authority.certificate);
    let (mut node, _port) = pki.start(NODE, &format!("{MEMBER} --tls-auth-clients no --loglevel debug"));
    let (stranger, _stranger_port) = foreign.start(NODE, MEMBER);
    for (visitor, cause) in [(stranger, "UnknownIssuer"), (Cluster::new_node(NODE, ""), "corrupt message")] {
        visitor.client().ok(command!["CLUSTER", "MEET", "127.0.0.1", node.port()]);
        node.wait_for_log(cause);
        assert_eq!(node.client().cluster_info().int("cluster_known_nodes"), 1);
    }
}
