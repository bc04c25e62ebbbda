//! What nodes tell each other about third nodes.

use std::time::Duration;

use super::Cluster;
use crate::wire::{Gossip, NodeFlags};
use crate::{Node, NodeId, Ports, Role, Timestamp};

/// A small cluster is described whole in every heartbeat.
const FEWEST_ENTRIES: usize = 10;
/// How long a node's address may go unanswered before we take another node's word for where it is.
const LOST_AFTER: Duration = Duration::from_secs(1);

impl Cluster {
    /// A random tenth of the cluster, and every node that the reader needs to know about now.
    pub(super) fn gossip_for(&mut self, reader: Option<NodeId>) -> Vec<Gossip> {
        let readers_primary = reader.and_then(|reader| self.nodes.get(&reader)?.primary());
        let (mut urgent, mut rest): (Vec<_>, Vec<_>) = (self.nodes.values())
            .filter(|node| node.id != self.myself && Some(node.id) != reader && !node.in_handshake())
            .partition(|node| node.is_suspected() || Some(node.id) == readers_primary);
        for _ in 0..FEWEST_ENTRIES.max(self.nodes.len() / 10).min(rest.len()) {
            urgent.push(rest.swap_remove(self.rng.usize(..rest.len())));
        }
        let seconds = |time: Option<Timestamp>| (time.unwrap_or_default().0 / 1000) as u32;
        let entry = |node: &Node| Gossip {
            id: node.id,
            ping_sent_secs: seconds(node.health.ping_sent),
            pong_received_secs: seconds(node.health.pong_received),
            ip: node.ip,
            ports: node.ports.to_wire(self.settings.tls),
            flags: node.flags(false),
        };
        urgent.into_iter().map(entry).collect()
    }

    pub(super) fn absorb_gossip(&mut self, sender: NodeId, entries: &[Gossip]) {
        let sender_votes = self.slots.has_slots(sender);
        for gossip in entries {
            if gossip.id == self.myself || gossip.id == sender {
                continue;
            }
            if self.node(gossip.id).is_none() {
                self.adopt(gossip);
                continue;
            }
            let accused = gossip.flags.intersects(NodeFlags::SUSPECTED | NodeFlags::FAILED);
            self.note_report(gossip.id, sender, accused && sender_votes);
            if !accused {
                self.absorb_sighting(gossip);
            }
        }
    }

    /// A member vouches for a node that we don't know. One that it cannot reach may be a ghost, and has to wait.
    pub(super) fn adopt(&mut self, gossip: &Gossip) {
        let doubtful = NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE | NodeFlags::SUSPECTED | NodeFlags::FAILED;
        let is_new = !self.nodes.contains_key(&gossip.id) && !self.banned.contains_key(&gossip.id);
        if is_new && gossip.ip.is_some() && !gossip.flags.intersects(doubtful) {
            let mut node = Node::new(gossip.id, gossip.ip, Ports::from_wire(gossip.ports, self.settings.tls));
            if gossip.flags.contains(NodeFlags::REPLICA) {
                node.role = Role::Replica(None);
            }
            self.add_node(node);
            self.claim_changed();
        }
    }

    /// The sender finds the node healthy.
    fn absorb_sighting(&mut self, gossip: &Gossip) {
        let (now, my_shard, is_answering) = (self.now, self.me().shard, self.is_answering(gossip.id));
        let ports = Ports::from_wire(gossip.ports, self.settings.tls);
        let node = self.node_mut(gossip.id);
        if is_answering {
            // Another node's recent answer saves us a ping, which is what keeps a big cluster's traffic down.
            let answered = Timestamp(u64::from(gossip.pong_received_secs) * 1000);
            let undisputed = node.health.ping_sent.is_none() && node.health.reports.is_empty() && !node.has_failed();
            if undisputed && answered <= now && node.shard != my_shard {
                node.health.pong_received = node.health.pong_received.max(Some(answered));
            }
        } else if let Some(ip) = gossip.ip
            && gossip.ping_sent_secs == 0
            && (node.ip, node.ports.bus) != (Some(ip), ports.bus)
            && (node.ip.is_none() || node.health.ping_sent.is_some_and(|sent| now.since(sent) > LOST_AFTER))
        {
            self.relocate(gossip.id, ip, ports);
        }
    }
}
