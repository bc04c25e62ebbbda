//! Reading the cluster's state, for `CLUSTER` subcommands and for nodes.conf.

use super::Cluster;
use crate::nodes_conf::{Line, Style};
use crate::wire::KIND_NAMES;
use crate::{Direction, Epoch, Node, NodeId, SlotMap, Timestamp};

/// Messages by their kind, in the order of [`KIND_NAMES`].
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub sent: [u64; KIND_NAMES.len()],
    pub received: [u64; KIND_NAMES.len()],
    pub sent_bytes: u64,
    pub received_bytes: u64,
    pub links_over_limit: u64,
}

impl Traffic {
    pub(super) fn count_sent(&mut self, kind: u16, bytes: usize) {
        self.sent_bytes += bytes as u64;
        if let Some(count) = self.sent.get_mut(usize::from(kind)) {
            *count += 1;
        }
    }

    pub(super) fn count_received(&mut self, kind: u16, bytes: usize) {
        self.received_bytes += bytes as u64;
        if let Some(count) = self.received.get_mut(usize::from(kind)) {
            *count += 1;
        }
    }
}

#[derive(Clone, Debug)]
pub struct Info {
    pub is_up: bool,
    pub slots_assigned: usize,
    pub slots_suspected: usize,
    pub slots_failed: usize,
    pub known_nodes: usize,
    /// The number of primaries with slots.
    pub size: usize,
    pub current_epoch: Epoch,
    /// A replica gives its primary's.
    pub my_epoch: Epoch,
    pub last_vote_epoch: Epoch,
}

#[derive(Clone, Debug)]
pub struct LinkInfo {
    pub direction: Direction,
    pub node: NodeId,
    pub created: Timestamp,
    pub unsent_bytes: usize,
}

impl Cluster {
    /// A member. Nodes in handshake have no real id yet.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(&id).filter(|node| !node.in_handshake())
    }

    /// Every member, this node included.
    pub fn members(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| !node.in_handshake())
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(move |node| node.primary() == Some(primary))
    }

    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    pub fn slot_map(&self) -> &SlotMap {
        &self.slots
    }

    pub fn failure_reports(&self, node: &Node) -> usize {
        node.health.reports.len()
    }

    pub fn traffic(&self) -> &Traffic {
        &self.traffic
    }

    pub fn reset_traffic(&mut self) {
        self.traffic = Traffic::default();
    }

    pub fn info(&self) -> Info {
        let slots_of = |wanted: fn(&Node) -> bool| {
            self.troubled().filter(|node| wanted(node)).map(|node| self.slots.count_of(node.id)).sum()
        };
        Info {
            is_up: self.serving.is_up,
            slots_assigned: self.slots.assigned(),
            slots_suspected: slots_of(|node| node.is_suspected() && !node.has_failed()),
            slots_failed: slots_of(Node::has_failed),
            known_nodes: self.nodes.len(),
            size: self.slots.owner_count(),
            current_epoch: self.current_epoch,
            my_epoch: self.shard_primary().config_epoch,
            last_vote_epoch: self.last_vote_epoch,
        }
    }

    pub fn links(&self) -> impl Iterator<Item = LinkInfo> {
        self.links.values().filter_map(|link| {
            let (direction, created, unsent_bytes) = (link.direction, link.created, link.unsent_bytes);
            Some(LinkInfo { direction, node: link.node?, created, unsent_bytes })
        })
    }

    /// The bytes that wait in links, in either direction.
    pub fn buffered_bytes(&self) -> usize {
        self.links.values().map(|link| link.unsent_bytes + link.partial.capacity()).sum()
    }

    /// `CLUSTER NODES`, with TLS ports or plain ones.
    pub fn describe_all(&self, tls: bool) -> String {
        self.nodes.values().map(|node| self.describe(node, tls) + "\n").collect()
    }

    /// One line of `CLUSTER NODES`.
    pub fn describe(&self, node: &Node, tls: bool) -> String {
        self.line(node, Style::Reply { tls }).to_string()
    }

    /// The same with its external address, if it has one.
    pub fn describe_external(&self, node: &Node) -> Option<String> {
        node.external.as_ref().map(|_| self.line(node, Style::External).to_string())
    }

    pub(super) fn nodes_conf(&self) -> String {
        let nodes: String = self.members().map(|node| format!("{}\n", self.line(node, Style::File))).collect();
        format!("{nodes}vars currentEpoch {} lastVoteEpoch {}\n", self.current_epoch, self.last_vote_epoch)
    }

    fn line<'a>(&'a self, node: &'a Node, style: Style) -> Line<'a> {
        let is_myself = node.id == self.myself;
        // Tools try to close every open slot that they see, and a replica would refuse them.
        let shows_moves = is_myself && (node.is_primary() || style == Style::File);
        Line {
            node,
            is_myself,
            connected: is_myself || node.contact.answered,
            epoch: node.primary().and_then(|id| self.nodes.get(&id)).unwrap_or(node).config_epoch,
            slots: self.slots.slots_of(node.id),
            moves: shows_moves.then_some(&self.moves),
            style,
        }
    }
}
