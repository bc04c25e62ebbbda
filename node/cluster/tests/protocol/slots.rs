//! Routing, and slots on the move. Slot 0 starts on node 0, whose replica is node 3.

use slotwise_cluster::{Access, AdminError, Presence, Refusal, SlotChange};

use crate::network::{Network, PORT, TIMEOUT_MS, slot};

const ASKING: Access = Access {
    writes: true,
    channels: false,
    moves_keys: false,
    asking: true,
    replica_reads: false,
    tls: false,
    external: false,
};
const READONLY: Access = Access { writes: false, asking: false, replica_reads: true, ..ASKING };

fn redirect(net: &Network, kind: &str, to: usize) -> String {
    format!("{kind} 0 {}:{PORT}", net.machines[to].ip)
}

fn open_move(net: &mut Network, from: usize, to: usize) {
    let (source, target) = (net.id(from), net.id(to));
    net.set_slot(to, 0, SlotChange::Importing(source.as_bytes()));
    net.set_slot(from, 0, SlotChange::Migrating(target.as_bytes()));
    net.run(10);
}

fn close_move(net: &mut Network, on: usize, owner: usize) {
    let owner = net.id(owner);
    net.set_slot(on, 0, SlotChange::Node(owner.as_bytes()));
}

#[test]
fn only_the_owner_serves_and_its_replica_only_readonly_reads() {
    let net = Network::cluster(3, 1);
    let moved = redirect(&net, "MOVED", 0);
    assert_eq!(net.answer(0, 0, Access::default()), "served");
    assert_eq!(net.answer(1, 0, ASKING), moved);
    assert_eq!(net.answer(3, 0, Access::default()), moved);
    assert_eq!(net.answer(3, 0, READONLY), "served");
    assert_eq!(net.answer(3, 0, Access { writes: true, ..READONLY }), moved);
    assert_eq!(net.answer(3, 0, Access { channels: true, ..Access::default() }), "served");
    assert_eq!(net.answer(4, 0, READONLY), moved);
}

#[test]
fn lost_shard_takes_the_cluster_down_as_far_as_the_settings_say() {
    let mut net = Network::cluster(3, 0);
    net.kill(2);
    net.run(100);
    assert_eq!(net.answer(0, 0, Access::default()), "CLUSTERDOWN The cluster is down");
    net.configure(0, |settings| settings.allow_reads_when_down = true);
    assert_eq!(net.answer(0, 0, Access::default()), "served");
    assert_eq!(net.answer(0, 0, ASKING), "CLUSTERDOWN The cluster is down and only accepts read commands");
    net.configure(0, |settings| settings.require_full_coverage = false);
    assert!(net.takes_writes(0, 0));
}

#[test]
fn moving_slot_is_routed_by_its_keys_on_the_source_and_on_its_replica() {
    let mut net = Network::cluster(3, 1);
    open_move(&mut net, 0, 1);
    for index in [0, 3] {
        let view = net.node(index).view();
        let route = |present, missing| view.route(slot(0), READONLY, || Presence { present, missing });
        assert_eq!((route(2, 0), route(1, 1)), (Ok(()), Err(Refusal::TryAgain)));
        assert_eq!(net.answer(index, 0, READONLY), redirect(&net, "ASK", 1));
    }
    assert_eq!(net.answer(1, 0, ASKING), "served");
    assert_eq!(net.answer(1, 0, Access::default()), redirect(&net, "MOVED", 0));

    net.set_slot(0, 0, SlotChange::Stable);
    net.run(10);
    assert_eq!(net.answer(3, 0, READONLY), "served");
}

#[test]
fn move_survives_the_failover_of_either_end() {
    for (killed, source, target) in [(0, 3, 1), (1, 0, 4)] {
        let mut net = Network::cluster(3, 1);
        open_move(&mut net, 0, 1);
        net.kill(killed);
        net.run(200);
        assert_eq!(net.answer(source, 0, Access::default()), redirect(&net, "ASK", target));
        assert_eq!(net.answer(target, 0, ASKING), "served");
        close_move(&mut net, target, target);
        close_move(&mut net, source, target);
        net.until("all agree", |net| net.is_settled() && net.takes_writes(target, 0));
    }
}

#[test]
fn new_shard_fails_over_in_the_middle_of_its_first_import() {
    let mut net = Network::of(5, |_, _| {}).formed(3, 0);
    let new_primary = net.id(3);
    net.on(4, |node, now| node.replicate(new_primary.as_bytes(), false, now)).unwrap();
    net.run(100);
    open_move(&mut net, 0, 3);
    net.kill(3);
    net.run(200);
    assert_eq!(net.answer(0, 0, Access::default()), redirect(&net, "ASK", 4));
    net.start(3);
    net.until("the old primary follows", |net| net.follows(3, 4));
}

#[test]
fn imported_slot_is_kept_when_its_uninformed_source_takes_a_greater_epoch() {
    let mut net = Network::cluster(3, 0);
    open_move(&mut net, 0, 1);
    net.isolate(&[1]);
    close_move(&mut net, 1, 1);
    for index in [2, 0, 2, 0] {
        net.on(index, |node, now| node.bump_epoch(now));
        net.run(50);
    }
    net.heal();
    net.throughout(TIMEOUT_MS, "the target keeps it", |net| net.node(1).view().serves(slot(0)));
    assert!(net.is_settled());
}

#[test]
fn successor_takes_a_slot_that_its_primary_was_given_as_it_died() {
    let mut net = Network::cluster(3, 1);
    net.cut(1, 4);
    open_move(&mut net, 0, 1);
    close_move(&mut net, 1, 1);
    close_move(&mut net, 0, 1);
    net.run(50);
    net.kill(1);
    net.until("the replica serves it", |net| net.takes_writes(4, 0) && net.is_settled());
}

#[test]
fn target_that_crashed_before_saving_the_end_of_a_move_finishes_it() {
    let mut net = Network::cluster(3, 0);
    open_move(&mut net, 0, 1);
    net.run(100);
    let target = net.id(1);
    close_move(&mut net, 1, 1);
    net.kill(1);
    net.set_slot(0, 0, SlotChange::Node(target.as_bytes()));
    net.start(1);
    net.until("the target serves it", |net| net.takes_writes(1, 0) && net.is_settled());
}

#[test]
fn node_that_gossip_has_already_emptied_accepts_the_end_of_its_last_move() {
    let mut net = Network::of(2, |_, _| {});
    net.on(0, |node, now| node.add_slots(&[slot(0)].into_iter().collect(), now)).unwrap();
    net.meet(0, 1);
    net.run(1000);
    open_move(&mut net, 0, 1);
    close_move(&mut net, 1, 1);
    net.until("the emptied node follows", |net| net.follows(0, 1));
    close_move(&mut net, 0, 1);
    let refused = net.on(0, |node, now| node.set_slot(slot(0), SlotChange::Stable, false, now));
    assert_eq!(refused, Err(AdminError::SetSlotOnReplica));
}

#[test]
fn old_primary_learns_of_its_successor_from_third_nodes() {
    let mut net = Network::cluster(3, 1);
    net.kill(0);
    net.until("the replica leads", |net| net.is_primary(3) && net.is_settled());
    let successor = net.id(3);
    net.kill(3);
    net.start(0);
    net.until("it follows", |net| net.node(0).me().primary() == Some(successor));
}
