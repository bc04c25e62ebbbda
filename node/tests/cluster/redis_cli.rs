//! The real `redis-cli --cluster`, with the figures that it gives on Redis.

use std::process::Command;

use slotwise_resp::Slot;
use slotwise_testkit::{Cluster, Peer, command, until};

use crate::NODE;

#[track_caller]
pub fn manage(line: &str) -> String {
    let mut tool = Command::new(Peer::Redis72.tool("redis-cli"));
    let output = tool.arg("--cluster").args(line.split(' ')).arg("--cluster-yes").output().expect("redis-cli runs");
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success(),
        "redis-cli --cluster {line}: {}",
        &text[text.floor_char_boundary(text.len().saturating_sub(2000))..]
    );
    text
}

fn key_counts(cluster: &Cluster) -> Vec<i64> {
    cluster.nodes.iter().map(|node| node.client().int("DBSIZE")).collect()
}

#[test]
fn creates_checks_reshards_rebalances_and_changes_a_cluster() {
    let mut cluster = Cluster { nodes: (0..3).map(|_| Cluster::new_node(NODE, "")).collect() };
    let addresses: Vec<_> = cluster.nodes.iter().map(|node| node.address().to_string()).collect();
    let entry = &addresses[0];
    manage(&format!("create {}", addresses.join(" ")));
    cluster.wait_settled();
    for (key, slot) in [("hello", 866), ("{foo}1", 12182), ("{user100}.name", 8831)] {
        assert_eq!(cluster[0].client().int(["CLUSTER", "KEYSLOT", key]), slot);
    }

    let keys: Vec<_> = (0..100_000).map(|number| format!("foo{number}")).chain(["{user100}.name".into()]).collect();
    for index in 0..3 {
        let slots = cluster.myself(index).slots;
        let own = keys.iter().filter(|key| slots.contains(Slot::of_key(key.as_bytes())));
        cluster[index].client().run_all(own.map(|key| command!["SET", key.as_str(), 1]));
    }
    assert_eq!(key_counts(&cluster), [33327, 33370, 33304]);

    manage(&format!("reshard {entry} --cluster-from all --cluster-to {} --cluster-slots 1000", cluster.id(0)));
    assert_eq!(key_counts(&cluster), [39418, 30316, 30267]);
    cluster.wait_settled();
    assert!(manage(&format!("check {entry}")).contains("All 16384 slots covered"));

    manage(&format!("rebalance {entry}"));
    cluster.wait_settled();
    assert!((0..3).all(|index| cluster.myself(index).slots.len().abs_diff(Slot::COUNT / 3) <= 1));
    assert_eq!(key_counts(&cluster).iter().sum::<i64>(), 100_001);

    cluster.nodes.push(Cluster::new_node(NODE, ""));
    manage(&format!("add-node {} {entry} --cluster-slave --cluster-master-id {}", cluster[3].address(), cluster.id(1)));
    cluster.wait_settled();
    cluster[3].wait_in_sync_with(&cluster[1]);
    manage(&format!("del-node {entry} {}", cluster.id(3)));
    until("the node to be gone", || (0..3).all(|index| cluster.view(index).len() == 3));
    assert_eq!((cluster.view(3).len(), cluster[3].client().int("DBSIZE")), (1, 0));
    assert!(manage(&format!("check {entry}")).contains("All nodes agree"));
}
