//! Well-formed messages that a node should not act on, and peers that take more than their share.

use std::net::IpAddr;

use slotwise_cluster::wire::{Body, Message};
use slotwise_cluster::{Action, Epoch, LinkId, NodeId, Publication};

use crate::formats::heartbeat;
use crate::network::{Network, TIMEOUT_MS};

const ELSEWHERE: [u8; 4] = [10, 0, 9, 9];

/// Opens a link to a node, and sends these bytes on it.
fn deliver(net: &mut Network, to: usize, from: IpAddr, bytes: &[u8]) -> LinkId {
    let local = net.machines[to].ip;
    net.on(to, |node, now| {
        let link = node.handle_accepted(from, local, now);
        node.handle_data(link, bytes, now);
        link
    })
}

fn actions(net: &mut Network, index: usize) -> Vec<Action> {
    std::iter::from_fn(|| net.on(index, |node, _| node.poll_action())).collect()
}

fn heartbeat_of_node_0(net: &mut Network) -> Message {
    Message::decode(&heartbeat(net)).unwrap()
}

#[test]
fn strangers_meet_adds_nobody_until_it_answers_the_handshake() {
    let mut meet = heartbeat_of_node_0(&mut Network::cluster(3, 1));
    let Body::Pong(content) = meet.body else { panic!("a heartbeat") };
    meet.body = Body::Meet(content);
    let mut net = Network::of(1, |_, _| {});
    meet.header.sender = NodeId::parse(&[b'7'; 40]).unwrap();
    deliver(&mut net, 0, ELSEWHERE.into(), &meet.encode());
    net.throughout(1000, "it is alone", |net| net.node(0).members().count() == 1);
}

#[test]
fn stranger_on_the_address_of_a_node_just_met_is_not_asked_to_meet() {
    for moment in (0..30).step_by(2) {
        let mut net = Network::of(2, |_, _| {});
        net.meet(0, 1);
        net.run(moment);
        if net.node(0).members().count() == 2 {
            net.kill(1);
            net.machines[1].nodes_conf.clear();
            net.start(1);
            net.throughout(2000, "the stranger is alone", |net| net.node(1).info().known_nodes == 1);
        }
    }
}

#[test]
fn gossip_moves_a_node_only_to_where_it_answers() {
    let mut net = Network::cluster(3, 0);
    let (mut rumour, lost, address) = (heartbeat_of_node_0(&mut net), net.id(2), net.machines[2].ip);
    let Body::Pong(content) = &mut rumour.body else { panic!("a heartbeat") };
    content.status = None;
    content.gossip = vec![slotwise_cluster::wire::Gossip {
        id: lost,
        ip: Some(ELSEWHERE.into()),
        ping_sent_secs: 0,
        ..content.gossip[0].clone()
    }];
    net.isolate(&[2]);
    net.until("it is suspected", |net| net.node(1).node(lost).unwrap().is_suspected());
    let gossiper = net.machines[0].ip;
    deliver(&mut net, 1, gossiper, &rumour.encode());
    assert_eq!(net.node(1).node(lost).unwrap().ip, Some(address));

    net.machines[2].ip = ELSEWHERE.into();
    net.heal();
    net.until("it is found there", |net| net.node(1).node(lost).unwrap().ip == Some(ELSEWHERE.into()));
}

#[test]
fn links_of_strangers_are_bounded_in_number_and_in_bytes() {
    let mut net = Network::cluster(3, 0);
    (0..1000).for_each(|_| _ = deliver(&mut net, 1, ELSEWHERE.into(), b""));
    let closed = actions(&mut net, 1).iter().filter(|action| matches!(action, Action::Close { .. })).count();
    assert!(closed > 700, "{closed}");

    let mut unfinished = heartbeat(&mut net);
    unfinished[4..8].copy_from_slice(&(4u32 << 20).to_be_bytes());
    unfinished.resize(3 << 20, 0);
    (0..30).for_each(|_| _ = deliver(&mut net, 1, ELSEWHERE.into(), &unfinished));
    assert!(net.node(1).buffered_bytes() < 40 << 20);

    net.kill(0);
    net.start(0);
    net.until("a member still gets in", Network::is_settled);
}

#[test]
fn member_that_talks_and_never_reads_loses_its_link() {
    let mut net = Network::cluster(3, 0);
    let mut ping = heartbeat_of_node_0(&mut net);
    ping.body = Body::Ping(Default::default());
    let (ip, pings) = (net.machines[0].ip, ping.encode().repeat(100));
    let link = deliver(&mut net, 1, ip, b"");
    let is_closed = (0..2 * TIMEOUT_MS / 500).any(|_| {
        net.now.0 += 500;
        net.on(1, |node, now| node.handle_data(link, &pings, now));
        actions(&mut net, 1).contains(&Action::Close { link })
    });
    assert!(is_closed, "{} bytes wait", net.node(1).buffered_bytes());
}

#[test]
fn burst_of_publications_does_not_close_a_link_that_was_idle() {
    let mut net = Network::cluster(3, 0);
    net.now.0 += 2 * TIMEOUT_MS;
    let big = Publication { sharded: false, channel: b"news".to_vec(), message: vec![0; 5 << 20] };
    net.on(0, |node, now| {
        node.stay(now);
        (0..2).for_each(|_| node.publish(big.clone()));
    });
    assert_eq!(net.node(0).traffic().links_over_limit, 0);
}

#[test]
fn no_epoch_in_a_message_can_end_elections() {
    for epoch in [u64::MAX, u64::MAX - 1, 1 << 63] {
        let mut net = Network::cluster(3, 1);
        let (mut message, ip) = (heartbeat_of_node_0(&mut net), net.machines[0].ip);
        message.header.current_epoch = Epoch(epoch);
        deliver(&mut net, 1, ip, &message.encode());
        net.run(1000);
        for (primary, replica) in [(0, 3), (2, 5)] {
            net.kill(primary);
            net.until("the replica serves", |net| net.is_primary(replica) && net.is_settled());
        }
    }
}
