//! Composing messages, and deciding when peers hear of a change.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::Cluster;
use crate::link::Link;
use crate::time::millis;
use crate::wire::{
    Body, Condition, Header, Heartbeat, MAX_CONTROL_LEN, MAX_PUBLISH_LEN, Message, MessageFlags, Status,
};
use crate::{Action, LinkId, NodeId, Timestamp};

/// A reshard changes this node's slots hundreds of times a second. The whole cluster need not hear of each.
const ANNOUNCEMENT_GAP: Duration = millis(20);
pub(super) const SHORTEST_PING_INTERVAL: Duration = millis(500);
/// Keeps a node to about ten pings a second, until the node timeout calls for more.
const PING_INTERVAL_PER_PEER: Duration = millis(100);
/// The header counts extensions in 16 bits.
const MOST_BANS_SENT: usize = 1000;
const MOST_UNSENT_TO_STRANGER: usize = 256 << 10;
/// With no `cluster-link-sendbuf-limit`: the biggest message, and room for more behind it.
const MOST_UNSENT_TO_MEMBER: usize = MAX_PUBLISH_LEN + (256 << 20);

/// Why a heartbeat is sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occasion {
    Ping,
    Meet,
    Answer,
    Announcement,
}

/// Collects the need for unasked PONGs, so that many changes share one.
pub(super) struct Announcer {
    pub incarnation: u64,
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
        let public = Condition::SERVING | Condition::LEAVING | Condition::HAS_COPY | Condition::CUT_OFF;
        if changes.intersects(public | (condition & Condition::SETTLED)) {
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
                self.send_heartbeat(link, Some(node), Occasion::Announcement);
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
        // Not before the node has answered on this link, though: its address may be a stranger's by now.
        let is_one_sided = node.was_met && node.is_slotwise && node.status.is_none() && node.contact.answered;
        let introduce = is_one_sided || node.handshake.is_some_and(|handshake| handshake.introduce);
        self.send_heartbeat(link, Some(id), if introduce { Occasion::Meet } else { Occasion::Ping });
    }

    pub(super) fn send_heartbeat(&mut self, link: LinkId, to: Option<NodeId>, occasion: Occasion) {
        self.announcer.sequence += 1;
        // Announcements and greetings go to every node at once. With a tenth of the cluster in each, they would cost
        // the square of its size.
        let is_greeting =
            self.links.get(&link).is_none_or(|link| self.now.since(link.created) < SHORTEST_PING_INTERVAL);
        let gossip = self.gossip_for(to, occasion != Occasion::Announcement && !is_greeting);
        let is_listed = |listed_in| !self.outbox.is_overdue() || self.outbox.is_durable(listed_in);
        let reader = to.and_then(|to| self.nodes.get(&to)).filter(|node| node.is_slotwise && is_listed(node.listed_in));
        let me = self.me();
        let bans = self.banned.iter().map(|(&node, until)| (node, until.since(self.now).as_secs()));
        let heartbeat = Heartbeat {
            gossip,
            hostname: me.hostname.clone(),
            human_name: me.human_name.clone(),
            external: reader.and_then(|_| me.external.clone()),
            shard: Some(me.shard),
            forgotten: bans.filter(|&(_, seconds)| seconds > 0).take(MOST_BANS_SENT).collect(),
            status: reader.map(|_| Box::new(self.status(self.condition()))),
            moves: reader.filter(|node| node.primary() == Some(me.id)).map(|_| (*self.moves).clone()),
            roster: reader.map(|_| self.register.text_to_tell().to_owned()).unwrap_or_default(),
        };
        let body = match occasion {
            Occasion::Ping => Body::Ping(heartbeat),
            Occasion::Meet => Body::Meet(heartbeat),
            Occasion::Answer | Occasion::Announcement => Body::Pong(heartbeat),
        };
        self.send_on([link], self.message(body));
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

    fn is_clogged(&self, link: &Link) -> bool {
        let limit = match link.node {
            Some(_) => self.settings.link_send_limit_bytes.unwrap_or(MOST_UNSENT_TO_MEMBER),
            None => MOST_UNSENT_TO_STRANGER,
        };
        // A member that talks and never reads is not silent, so nothing else would close its link.
        let is_unread = self.now.since(link.last_written) > self.settings.node_timeout;
        link.unsent_bytes > limit || (is_unread && link.unsent_bytes > MAX_CONTROL_LEN)
    }

    pub(super) fn send_on(&mut self, links: impl IntoIterator<Item = LinkId>, mut message: Message) {
        // A node that forgot its vote, or the epoch that it stood in, could do either again after a crash.
        let is_ballot = matches!(message.body, Body::Vote | Body::VoteRequest);
        let is_overdue = self.outbox.is_overdue() && !is_ballot;
        if is_overdue && matches!(message.body, Body::Update { owner, .. } if owner == self.myself) {
            return;
        }
        let goes_ahead = is_overdue && self.fall_back_on_saved_claim(&mut message.header);
        let bytes = Arc::new(message.encode());
        for id in links {
            let Some(link) = self.links.get(&id) else { continue };
            if self.is_clogged(link) {
                warn!(
                    "Closing the cluster bus link with {}: {} bytes wait to be sent",
                    link.peer_ip, link.unsent_bytes
                );
                self.traffic.links_over_limit += 1;
                self.close(id);
                continue;
            }
            self.count_unsent(id, bytes.len());
            self.traffic.count_sent(message.body.kind(), bytes.len());
            let bytes = Arc::clone(&bytes);
            if goes_ahead {
                self.outbox.push(Action::Send { link: id, bytes });
            } else if is_ballot {
                self.outbox.send_when_saved(id, bytes);
            } else {
                self.outbox.send(id, bytes);
            }
        }
        if !goes_ahead && !is_ballot {
            self.claims.note_told(self.outbox.claim_version(), message.header);
        }
    }
}
