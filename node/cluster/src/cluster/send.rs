//! Composing messages, and deciding when peers hear of a change.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::Cluster;
use crate::time::millis;
use crate::wire::{Body, Condition, Header, Heartbeat, MAX_CONTROL_LEN, Message, MessageFlags, Status};
use crate::{LinkId, NodeId, Timestamp};

/// A reshard changes this node's slots hundreds of times a second. The whole cluster need not hear of each.
const ANNOUNCEMENT_GAP: Duration = millis(20);
const SHORTEST_PING_INTERVAL: Duration = millis(500);
/// Keeps a node to about ten pings a second, until the node timeout calls for more.
const PING_INTERVAL_PER_PEER: Duration = millis(100);
/// The header counts extensions in 16 bits.
const MOST_BANS_SENT: usize = 1000;

/// Collects the need for unasked PONGs, so that many changes share one.
pub(super) struct Announcer {
    incarnation: u64,
    sequence: u64,
    /// What peers were last told.
    condition: Condition,
    to_all: Option<Timestamp>,
    last_to_all: Timestamp,
    to_some: BTreeSet<NodeId>,
}

impl Announcer {
    pub fn new(incarnation: u64) -> Announcer {
        let (condition, to_some) = (Condition::empty(), BTreeSet::new());
        Announcer { incarnation, sequence: 0, condition, to_all: None, last_to_all: Timestamp(0), to_some }
    }

    pub fn due(&self) -> Option<Timestamp> {
        if self.to_some.is_empty() { self.to_all } else { Some(Timestamp(0)) }
    }
}

impl Cluster {
    pub(super) fn announce(&mut self) {
        self.announcer.to_all = Some(self.now);
    }

    /// This node's replicas hear at once, as one of them may have to take over in the next moment.
    pub(super) fn announce_soon(&mut self) {
        self.announcer.to_all.get_or_insert(self.announcer.last_to_all + ANNOUNCEMENT_GAP);
        self.announce_to(self.shard_peers());
    }

    pub(super) fn announce_to(&mut self, nodes: impl IntoIterator<Item = NodeId>) {
        self.announcer.to_some.extend(nodes);
    }

    pub(super) fn announce_condition(&mut self) {
        let condition = self.condition();
        let changes = condition ^ std::mem::replace(&mut self.announcer.condition, condition);
        if changes.intersects(Condition::SERVING | Condition::LEAVING | Condition::HAS_COPY) {
            self.announce();
        } else if !changes.difference(Condition::HAS_KEYS).is_empty() {
            self.announce_to(self.shard_peers());
        }
        self.me_mut().status = Some(self.status(condition));
    }

    pub(super) fn send_announcements(&mut self) {
        let mut audience = std::mem::take(&mut self.announcer.to_some);
        if self.announcer.to_all.take_if(|due| *due <= self.now).is_some() {
            self.announcer.last_to_all = self.now;
            audience = self.peer_ids(|_| true);
        }
        for node in audience {
            if let Some(link) = self.link_to(node) {
                self.send_heartbeat(link, Some(node), Body::Pong);
            }
        }
    }

    pub(super) fn ping_interval(&self) -> Duration {
        let by_size = SHORTEST_PING_INTERVAL.max(PING_INTERVAL_PER_PEER * (self.nodes.len() as u32 - 1));
        self.settings.ping_interval.unwrap_or(by_size.min(self.settings.node_timeout / 2))
    }

    pub(super) fn ping_peers(&mut self) {
        let (interval, shard) = (self.ping_interval(), self.me().shard);
        let due = self.peer_ids(|node| {
            let interval = if node.shard == shard { interval.min(SHORTEST_PING_INTERVAL) } else { interval };
            node.health.ping_sent.is_none() && node.health.pong_received.is_none_or(|at| self.now.since(at) >= interval)
        });
        for node in due {
            self.ping(node);
        }
    }

    pub(super) fn ping(&mut self, id: NodeId) {
        let Some(link) = self.link_to(id) else { return };
        let now = self.now;
        let node = self.node_mut(id);
        node.health.ping_sent.get_or_insert(now);
        // One side of a meeting always knows the other first, and the other may crash or time out before it catches
        // up. Our nodes give their status only to members that they have on disk, so we ask until we get it.
        let is_one_sided = node.was_met && node.is_slotwise && node.status.is_none();
        let introduce = is_one_sided || node.handshake.is_some_and(|handshake| handshake.introduce);
        self.send_heartbeat(link, Some(id), if introduce { Body::Meet } else { Body::Ping });
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, to: Option<NodeId>, kind: fn(Heartbeat) -> Body) {
        self.announcer.sequence += 1;
        let gossip = self.gossip_for(to);
        let (me, reader) = (self.me(), to.and_then(|to| self.nodes.get(&to)).filter(|node| node.is_slotwise));
        let bans = self.banned.iter().map(|(&node, until)| (node, until.since(self.now).as_secs()));
        let heartbeat = Heartbeat {
            gossip,
            hostname: me.hostname.clone(),
            human_name: me.human_name.clone(),
            shard: Some(me.shard),
            forgotten: bans.filter(|&(_, seconds)| seconds > 0).take(MOST_BANS_SENT).collect(),
            status: reader.map(|_| Box::new(self.status(self.condition()))),
            moves: reader.filter(|node| node.primary() == Some(me.id)).map(|_| (*self.moves).clone()),
        };
        self.send_on([link], self.message(kind(heartbeat)));
    }

    fn status(&self, condition: Condition) -> Status {
        let Announcer { incarnation, sequence, .. } = self.announcer;
        Status { incarnation, sequence, condition, history: self.progress.history, successor: self.successor() }
    }

    pub(super) fn message(&self, body: Body) -> Message {
        let (me, primary) = (self.me(), self.shard_primary());
        let mut flags = MessageFlags::SLOTWISE;
        flags.set(MessageFlags::EXTENSIONS, matches!(body, Body::Ping(_) | Body::Pong(_) | Body::Meet(_)));
        flags.set(MessageFlags::PAUSED, self.is_paused());
        let header = Header {
            sender: me.id,
            current_epoch: self.current_epoch,
            config_epoch: primary.config_epoch,
            slots: self.slots.slots_of(primary.id).clone(),
            offset: self.progress.offset,
            primary: me.primary(),
            ip: self.settings.announce_ip,
            ports: me.ports.to_wire(self.settings.tls),
            node_flags: me.flags(true),
            cluster_up: self.serving.is_up,
            flags,
        };
        Message { header, body }
    }

    pub(super) fn link_to(&self, node: NodeId) -> Option<LinkId> {
        self.nodes.get(&node)?.contact.outbound.filter(|link| self.links[link].is_open())
    }

    /// Nodes with no link miss the message.
    pub(super) fn send_to(&mut self, nodes: impl IntoIterator<Item = NodeId>, message: Message) {
        let links: Vec<_> = nodes.into_iter().filter_map(|node| self.link_to(node)).collect();
        if !links.is_empty() {
            self.send_on(links, message);
        }
    }

    pub(super) fn broadcast(&mut self, message: Message) {
        self.send_to(self.peer_ids(|_| true), message);
    }

    pub(super) fn send_on(&mut self, links: impl IntoIterator<Item = LinkId>, message: Message) {
        let bytes = Arc::new(message.encode());
        for id in links {
            let Some(link) = self.links.get_mut(&id) else { continue };
            // A member that stops reading loses its link by the timeout. A stranger can go on asking.
            let limit = if link.node.is_some() { self.settings.link_send_limit_bytes } else { Some(MAX_CONTROL_LEN) };
            if limit.is_some_and(|limit| link.unsent_bytes > limit) {
                warn!(
                    "Closing the cluster bus link with {}: {} bytes wait to be sent",
                    link.peer_ip, link.unsent_bytes
                );
                self.traffic.links_over_limit += 1;
                self.close(id);
                continue;
            }
            link.unsent_bytes += bytes.len();
            self.traffic.count_sent(message.body.kind(), bytes.len());
            match message.body {
                // A node that forgot its vote, or the epoch that it stood in, could do either again after a crash.
                Body::Vote | Body::VoteRequest => self.outbox.send_when_saved(id, Arc::clone(&bytes)),
                _ => self.outbox.send(id, Arc::clone(&bytes)),
            }
        }
    }
}
