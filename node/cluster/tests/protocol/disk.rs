//! Nodes whose nodes.conf is slow to write, or cannot be written. Node 3 replicates node 0.

use slotwise_cluster::{FailoverMode, SlotChange};

use crate::network::{Network, TIMEOUT_MS, slot};

fn nobody_is_suspected(net: &Network) -> bool {
    net.running().all(|node| node.members().all(|member| !member.is_suspected() && !member.has_failed()))
}

#[test]
fn node_that_cannot_save_a_claim_stays_on_the_bus_and_keeps_the_claim_to_itself() {
    for fails in [true, false] {
        let mut net = Network::of(3, |_, settings| settings.node_timeout /= 5).formed(3, 0);
        net.on(1, |node, now| node.bump_epoch(now));
        net.run(100);
        (net.machines[0].disk_failing, net.machines[0].disk_stalled) = (fails, !fails);
        let (id, source, epoch) = (net.id(0), net.id(2), net.node(0).me().config_epoch);
        net.set_slot(0, 16_383, SlotChange::Importing(source.as_bytes()));
        net.set_slot(0, 16_383, SlotChange::Node(id.as_bytes()));
        assert!(net.node(0).me().config_epoch > epoch);
        net.throughout(TIMEOUT_MS / 2, "it is heard, under its old epoch", |net| {
            nobody_is_suspected(net) && net.node(1).node(id).unwrap().config_epoch == epoch
        });
        (net.machines[0].disk_failing, net.machines[0].disk_stalled) = (false, false);
        net.until("the claim is heard", |net| net.node(1).slot_map().owner(slot(16_383)) == Some(id));
    }
}

#[test]
fn winner_takes_no_write_until_its_claim_is_saved() {
    let mut net = Network::cluster(3, 1);
    net.kill(0);
    net.until("the replica has won", |net| net.is_primary(3));
    net.machines[3].disk_stalled = true;
    net.throughout(1000, "writes wait", |net| !net.takes_writes(3, 0));
    net.machines[3].disk_stalled = false;
    assert!(net.until("it serves", |net| net.takes_writes(3, 0) && net.is_settled()) < 100);
}

#[test]
fn promotion_that_cannot_be_saved_is_given_up_and_never_announced() {
    let mut net = Network::cluster(3, 1);
    net.machines[3].disk_failing = true;
    net.on(3, |node, now| node.failover(FailoverMode::Takeover, now)).unwrap();
    net.throughout(1000, "it takes no write", |net| !net.takes_writes(3, 0));
    net.machines[3].disk_failing = false;
    net.throughout(3000, "the primary stays", |net| net.takes_writes(0, 0));
    assert!(net.follows(3, 0) && net.is_settled());
}
