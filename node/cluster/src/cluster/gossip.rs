//! What nodes tell each other about third nodes.

use std::net::SocketAddr;
use std::time::Duration;

use super::Cluster;
use crate::wire::{Gossip, NodeFlags};
use crate::{Node, NodeId, Ports, Role, ShardId, Timestamp};

/// A small cluster is described whole in every heartbeat.
const FEWEST_ENTRIES: usize = 10;
/// How long a node's address may go unanswered before we look where another node says that it is.
const LOST_AFTER: Duration = Duration::from_secs(1);

impl Cluster {
    /// Every node that the reader needs to know about now, and others at random: a tenth of the cluster if `is_full`.
    pub(super) fn gossip_for(&mut self, reader: Option<NodeId>, is_full: bool) -> Vec<Gossip> {
        let count = self.nodes.len();
        let mut positions: Vec<u16> = (0..count as u16).collect();
        let mut rng = self.rng.fork();
        let shuffled = (0..count).map(|drawn| positions.swap_remove(rng.usize(..count - drawn)));
        let readers_primary = reader.and_then(|reader| self.nodes.get(&self.nodes.get(&reader)?.primary()?));
        let is_third = |node: &&Node| node.id != self.myself && Some(node.id) != reader && !node.in_handshake();
        let suspects = self.troubled().filter(|node| node.is_suspected());
        let urgent = suspects.chain(readers_primary.filter(|node| !node.is_suspected())).filter(is_third);
        let is_urgent = |node: &Node| node.is_suspected() || readers_primary.is_some_and(|it| it.id == node.id);
        let rest = shuffled.map(|at| self.nodes.at(at.into())).filter(|node| is_third(node) && !is_urgent(node));
        let wanted = if is_full { FEWEST_ENTRIES.max(count / 10) } else { FEWEST_ENTRIES };
        let seconds = |time: Option<Timestamp>| (time.unwrap_or_default().0 / 1000) as u32;
        let entry = |node: &Node| Gossip {
            id: node.id,
            ping_sent_secs: seconds(node.health.ping_sent),
            pong_received_secs: seconds(node.health.pong_received),
            ip: node.ip,
            ports: node.ports.to_wire(self.settings.tls),
            flags: node.flags(false),
        };
        urgent.chain(rest.take(wanted)).map(entry).collect()
    }

    pub(super) fn absorb_gossip(&mut self, sender: NodeId, entries: &[Gossip]) {
        let (sender_votes, my_shard) = (self.slots.has_slots(sender), self.me().shard);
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
                self.absorb_sighting(gossip, my_shard);
            }
        }
    }

    /// A member vouches for a node that we don't know. One that it cannot reach may be a ghost, and has to wait.
    fn adopt(&mut self, gossip: &Gossip) {
        let doubtful = NodeFlags::NO_ADDRESS | NodeFlags::HANDSHAKE | NodeFlags::SUSPECTED | NodeFlags::FAILED;
        let is_new = !self.nodes.contains_key(&gossip.id) && !self.banned.contains_key(&gossip.id);
        if is_new && gossip.ip.is_some() && !gossip.flags.intersects(doubtful) {
            let mut node = Node::new(gossip.id, gossip.ip, Ports::from_wire(gossip.ports, self.settings.tls));
            if gossip.flags.contains(NodeFlags::REPLICA) {
                node.role = Role::Replica(None);
            }
            self.claim_changed();
            self.add_node(Node { listed_in: self.outbox.version(), ..node });
        }
    }

    /// The sender finds the node healthy.
    fn absorb_sighting(&mut self, gossip: &Gossip, my_shard: ShardId) {
        let now = self.now;
        let node = self.node_mut(gossip.id);
        if node.is_answering() {
            // Another node's recent answer saves us a ping, which is what keeps a big cluster's traffic down.
            let answered = Timestamp(u64::from(gossip.pong_received_secs) * 1000);
            let undisputed = node.health.reports.is_empty() && !node.has_failed();
            // While our own ping is out, an earlier answer still tells when the silence began.
            if undisputed && answered <= node.health.ping_sent.unwrap_or(now) && node.shard != my_shard {
                node.health.pong_received = node.health.pong_received.max(Some(answered));
            }
        } else if let Some(ip) = gossip.ip
            && gossip.ping_sent_secs == 0
            && (node.ip.is_none() || node.health.ping_sent.is_some_and(|sent| now.since(sent) > LOST_AFTER))
        {
            self.follow_lead(gossip.id, SocketAddr::new(ip, Ports::from_wire(gossip.ports, self.settings.tls).bus));
        }
    }
}
