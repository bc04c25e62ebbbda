//! Our nodes and Redis 7.2's in one cluster.

use slotwise_testkit::{Cluster, Peer, Program, Value, until};

use crate::load::Load;
use crate::redis_cli::manage;
use crate::replies::words;
use crate::{NODE, wait_until_follows, wait_until_leads};

/// Each primary's replica is of the other kind. Nodes 0, 2 and 4 are ours.
fn mixed() -> Cluster {
    let program = |index: usize| if index.is_multiple_of(2) { Program::from(NODE) } else { Peer::Redis72.into() };
    Cluster::form((0..6).map(|index| Cluster::new_node(program(index), "--cluster-node-timeout 2000")).collect(), 3)
}

#[test]
fn mixed_cluster_reshards_and_carries_pub_sub_without_a_warning_from_redis() {
    let cluster = mixed();
    let load = Load::start(&cluster, "key");
    for (from, to) in [(0, 1), (1, 2)] {
        let (entry, from, to) = (cluster[0].address(), cluster.id(from), cluster.id(to));
        manage(&format!("reshard {entry} --cluster-from {from} --cluster-to {to} --cluster-slots 100"));
        cluster.wait_settled();
    }
    assert_eq!(load.finish(&cluster), [""; 0]);

    for (publisher, subscriber, prefix, channel) in
        [(0, 1, "", "c"), (1, 2, "", "c"), (0, 3, "s", "b"), (1, 4, "s", "c")]
    {
        let mut listener = cluster[subscriber].client();
        listener.run([format!("{prefix}subscribe").as_str(), channel]);
        cluster[publisher].client().run([format!("{prefix}publish").as_str(), channel, "hello"]);
        assert_eq!(words(&listener.read()), format!("{prefix}message {channel} hello"));
    }
    assert_eq!(cluster[3].client().text("CLUSTER MYSHARDID"), cluster[0].client().text("CLUSTER MYSHARDID"));
    assert!(!cluster[1].log().contains("extension") && !cluster[3].log().contains("extension"));
}

#[test]
fn each_kind_replaces_the_other_when_it_dies() {
    let mut cluster = mixed();
    for (primary, key) in [(0, "b"), (1, "c")] {
        cluster.client().ok(["SET", key, "kept"]);
        cluster[primary + 3].wait_in_sync_with(&cluster[primary]);
        cluster[primary].kill();
        wait_until_leads(&cluster, primary + 3);
        assert_eq!(cluster.client().call(["GET", key]), Value::Bulk(b"kept".into()));
        cluster[primary].restart();
        wait_until_follows(&cluster, primary, primary + 3);
        cluster.wait_settled();
    }
}

#[test]
fn redis_nodes_are_replaced_one_by_one_under_load_and_back_again() {
    let mut cluster = Cluster::start(Peer::Redis72, 3, 1, "--cluster-node-timeout 2000");
    let load = Load::start(&cluster, "key");
    let wait_until_linked = |cluster: &Cluster, index: usize| {
        until("the link", || cluster[index].info().get("master_link_status") == Some("up"));
        cluster.wait_settled();
    };
    for primary in 0..3 {
        // Each takes over the files of the Redis that it replaces.
        cluster[primary + 3].restart_as(NODE);
        wait_until_linked(&cluster, primary + 3);
        cluster[primary + 3].client().ok("CLUSTER FAILOVER");
        wait_until_linked(&cluster, primary);
        cluster[primary].restart_as(NODE);
        wait_until_linked(&cluster, primary);
    }
    cluster[0].restart_as(Peer::Redis72);
    wait_until_linked(&cluster, 0);
    cluster[0].client().ok("CLUSTER FAILOVER");
    wait_until_linked(&cluster, 3);
    load.finish(&cluster);
}
