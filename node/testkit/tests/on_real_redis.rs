//! The kit itself, against real servers: other tests are only as good as these parts.

use slotwise_testkit::*;

#[test]
fn every_peer_starts_and_keeps_its_files_over_a_restart() {
    for peer in Peer::ALL {
        let mut server = Setup::new(peer).password("two words").directives("--save 60 1").start();
        server.client().ok(command!["SET", b"\xff", 42]);
        server.stop();
        server.restart();
        assert_eq!(server.client().call_raw(command!["GET", b"\xff"]), b"$2\r\n42\r\n", "{}", peer.name());
    }
}

#[test]
fn a_refused_start_gives_the_log() {
    assert!(Setup::new(Peer::Redis72).config("maxmemroy 1\n").refused().contains("maxmemroy"));
}

#[test]
fn datasets_differ_by_any_part_of_any_type() {
    let [left, right] = [(); 2].map(|()| Server::start(Peer::Redis72, ""));
    let (mut to_left, mut to_right) = (left.client(), right.client());
    for change in [
        "SET string 1",
        "PEXPIREAT string 99999999999999",
        "RPUSH list a b",
        "LSET list 1 c",
        "SADD set a b",
        "HSET hash a 1",
        "HSET hash a 2",
        "ZADD zset 0.1 a",
        "ZADD zset inf a",
        "XADD stream 1-1 a 1",
        "XGROUP CREATE stream group 0",
        "XREADGROUP GROUP group reader STREAMS stream >",
        "XACK stream group 1-1",
        "XSETID stream 5-0",
        "MOVE list 3",
    ] {
        to_left.run(change);
        assert!(!Dataset::of(&left).differences(&Dataset::of(&right)).is_empty(), "{change} went unnoticed");
        to_right.run(change);
        assert_same_data(&left, &right);
    }
}

#[test]
fn a_cut_proxy_breaks_replication_until_it_heals() {
    let primary = Server::start(Peer::Redis72, "");
    let proxy = Proxy::to(primary.address());
    let replica = Server::start(Peer::Redis72, &format!("--replicaof 127.0.0.1 {}", proxy.port()));
    replica.wait_in_sync_with(&primary);

    proxy.cut();
    until("the link to break", || replica.info().text("master_link_status") == "down");
    primary.client().run_all((0..5000).map(|i| command!["SET", i, i]));
    assert!(Dataset::of(&replica).is_empty());

    proxy.heal();
    replica.wait_in_sync_with(&primary);
    assert_eq!(Dataset::of(&replica).len(), 5000);
}

#[test]
fn a_cluster_forms_and_its_client_follows_a_failover() {
    let mut cluster = Cluster::start(Peer::Redis72, 3, 1, "--cluster-node-timeout 2000");
    assert_eq!([0, 1, 2].map(|index| cluster.myself(index).slots.len()), [5461, 5462, 5461]);
    let mut client = cluster.client();
    (0..100).for_each(|i| client.ok(command!["SET", format!("key{i}"), i]));

    let primary = cluster.primary_of("key7");
    cluster[primary + 3].wait_in_sync_with(&cluster[primary]);
    cluster[primary].kill();

    assert_eq!(client.call("GET key7"), Value::bulk("7"));
    assert_eq!(cluster.dataset().len(), 100);
}
