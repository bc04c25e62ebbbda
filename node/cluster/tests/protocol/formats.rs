//! Messages and nodes.conf as bytes. That Redis reads and writes the same is tested with Redis itself, in the binary's tests.

use slotwise_cluster::wire::{Body, Message};
use slotwise_cluster::{Action, Cluster, NodesConf, Settings, Timestamp};

use crate::network::{Network, PORT};

const A: &str = "529d090b826c7c6872cbf5e303d1940c838c3cbf";
const B: &str = "97e101a7e21e52ae16a4ccba183ad1087b1d47a2";
const SHARD: &str = "269545b095c534628d2a44316e9d6e0f89ed518f";

fn file() -> String {
    format!(
        "{A} :6379@16379,,tls-port=0,shard-id={SHARD} myself,master - 0 0 7 connected 0-99 101 [5->-{B}]\n\
         {B} fd00::2:7612@17612,b.example,tls-port=8612,nodename=b,shard-id={SHARD} slave {A} 0 0 7 disconnected\n\
         vars currentEpoch 9 lastVoteEpoch 8\n"
    )
}

#[test]
fn nodes_conf_is_written_as_it_was_read() {
    let saved = NodesConf::parse(file().as_bytes(), false).unwrap();
    let node = Cluster::new(Settings::for_port(PORT), saved, [0; 32], Timestamp(1));
    assert_eq!(node.snapshot().text, file());
}

#[test]
fn damaged_nodes_conf_is_refused_with_its_line() {
    for (from, to, expected) in [
        ("0-99", "0-16384", "line 1: \"16384\" is not a valid slot"),
        ("0-99", "99-0", "line 1: \"99-0\" is not a valid slot range"),
        ("slave", "slav", "line 2: \"slav\" is not a valid flag"),
        ("7 disconnected", "7 disconnected 101", "line 2: slot 101 has two owners"),
        (" 0 0 7 disconnected", "", "line 2: a node needs 8 fields, and there are 4"),
        ("myself,", "", "line 3: the file ends, and no node has the flag \"myself\""),
        ("vars currentEpoch 9 lastVoteEpoch 8\n", "", "line 2: the file ends before its \"vars\" line"),
        ("lastVoteEpoch 8\n", "lastVoteEpoch 8", "line 3: the file ends in the middle of a line"),
        (" lastVoteEpoch 8", "", "line 3: lastVoteEpoch is missing"),
    ] {
        assert_eq!(NodesConf::parse(file().replace(from, to).as_bytes(), false).unwrap_err().to_string(), expected);
    }
}

/// A heartbeat of node 0's, with gossip and every kind of extension of ours.
pub fn heartbeat(net: &mut Network) -> Vec<u8> {
    net.configure(0, |settings| (settings.hostname, settings.human_name) = ("a.example".into(), "a".into()));
    let sent = std::iter::from_fn(|| net.on(0, |node, _| node.poll_action())).filter_map(|action| match action {
        Action::Send { bytes, .. } => Some(bytes.to_vec()),
        _ => None,
    });
    sent.max_by_key(Vec::len).unwrap()
}

#[test]
fn message_is_encoded_as_it_was_decoded() {
    let bytes = heartbeat(&mut Network::cluster(3, 1));
    let message = Message::decode(&bytes).unwrap();
    assert!(matches!(&message.body, Body::Pong(sent) if sent.gossip.len() == 4 && sent.moves.is_some()));
    assert_eq!(message.encode(), bytes);
}

#[test]
fn stranger_that_asks_and_never_reads_loses_its_link() {
    let mut ping = Message::decode(&heartbeat(&mut Network::cluster(3, 1))).unwrap();
    ping.body = Body::Ping(Default::default());
    let (mut node, now) = (Cluster::new(Settings::for_port(PORT), None, [0; 32], Timestamp(1)), Timestamp(2));
    let link = node.handle_accepted([10, 0, 0, 1].into(), [10, 0, 0, 2].into(), now);
    node.handle_data(link, &ping.encode().repeat(2000), now);
    assert!(std::iter::from_fn(|| node.poll_action()).any(|action| action == Action::Close { link }));
    assert_eq!(node.buffered_bytes(), 0);
}

#[test]
fn damaged_message_closes_its_link_and_changes_nothing() {
    let mut net = Network::cluster(3, 1);
    let (sound, ip) = (heartbeat(&mut net), net.machines[0].ip);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut refused = 0;
    for _ in 0..3000 {
        let mut bytes = sound.clone();
        for _ in 0..rng.usize(1..4) {
            let at = if rng.bool() { rng.usize(..80) } else { rng.usize(2128..bytes.len()) };
            bytes[at] = rng.u8(..);
        }
        if Message::decode(&bytes).is_ok() {
            continue;
        }
        net.on(1, |node, now| {
            let (before, link) = (node.describe_all(false), node.handle_accepted(ip, ip, now));
            node.handle_data(link, &bytes, now);
            refused += std::iter::from_fn(|| node.poll_action()).filter(|done| *done == Action::Close { link }).count();
            assert_eq!(node.describe_all(false), before);
        });
    }
    assert!(refused > 1000, "{refused}");
}

#[test]
fn answer_under_the_made_up_id_of_a_handshake_is_dropped() {
    let mut pong = Message::decode(&heartbeat(&mut Network::cluster(3, 1))).unwrap();
    let (mut node, now) = (Cluster::new(Settings::for_port(PORT), None, [0; 32], Timestamp(1)), Timestamp(2));
    node.meet([10, 0, 0, 1].into(), PORT, PORT + 10_000, now);
    let dialled = |action| if let Action::Connect { link, .. } = action { Some(link) } else { None };
    let link = std::iter::from_fn(|| node.poll_action()).find_map(dialled).unwrap();
    node.handle_connected(link, now);
    let nodes = node.describe_all(false);
    let stand_in = nodes.lines().find(|line| line.contains("handshake")).unwrap();
    pong.header.sender = slotwise_cluster::NodeId::parse(&stand_in.as_bytes()[..40]).unwrap();
    node.handle_data(link, &pong.encode(), now);
    assert_eq!(node.describe_all(false).lines().count(), 1);
}
