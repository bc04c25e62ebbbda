//! Links: dialling, authenticating, cutting the stream into messages, and finding a peer that has moved.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tracing::{debug, warn};

use super::Cluster;
use crate::auth::{Auth, AuthError};
use crate::link::Link;
use crate::time::millis;
use crate::wire::{self, Body, Condition, Message, WireError};
use crate::{Action, CloseReason, Direction, LinkId, NodeId, Timestamp};

const FIRST_REDIAL_GAP: Duration = millis(5);
const LONGEST_REDIAL_GAP: Duration = millis(500);
/// Also how long an address gets to answer before we try where the hostname points.
const LOOKUP_GAP: Duration = millis(1000);
const COMPLAINT_GAP: Duration = millis(5000);
/// Beyond one for each member, as those may all dial at once.
const MOST_STRANGER_LINKS: usize = 256;
/// What the unfinished messages of all strangers may hold together.
const MOST_STRANGER_BYTES: usize = 32 << 20;

/// Faults that `DEBUG` injects.
#[derive(Default)]
pub(super) struct Faults {
    dropped_kind: Option<u16>,
    close_on_drop: bool,
}

#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error(transparent)]
    Auth(#[from] AuthError),
    #[error(transparent)]
    Wire(#[from] WireError),
    #[error("too many bytes wait in unfinished messages from unknown nodes")]
    Crowded,
}

impl Cluster {
    pub fn handle_accepted(&mut self, peer_ip: IpAddr, local_ip: IpAddr, now: Timestamp) -> LinkId {
        self.advance(now);
        let link = Link::new(Direction::Inbound, peer_ip.to_canonical(), self.now);
        let id = self.add_link(Link { local_ip: Some(local_ip.to_canonical()), ..link });
        self.stranger_links.insert(id);
        // The oldest goes, so that links which never speak cannot keep a member out.
        if self.stranger_links.len() > MOST_STRANGER_LINKS + self.nodes.len()
            && let Some(&oldest) = self.stranger_links.first()
        {
            self.close(oldest);
        }
        id
    }

    pub fn handle_connected(&mut self, id: LinkId, now: Timestamp) {
        self.advance(now);
        let Some(link) = self.links.get_mut(&id) else { return };
        let (auth, hello) = Auth::dial(&self.settings.secrets, &mut self.entropy);
        link.auth = Some(auth);
        match hello {
            Some(hello) => self.send_unframed(id, hello),
            None => self.greet(id),
        }
    }

    pub fn handle_data(&mut self, id: LinkId, data: &[u8], now: Timestamp) {
        self.advance(now);
        let Some(link) = self.links.get_mut(&id) else { return };
        link.last_read = self.now;
        let (peer_ip, mut buffer) = (link.peer_ip, std::mem::take(&mut link.partial));
        buffer.extend_from_slice(data);
        match self.consume(id, &buffer) {
            Ok(used) => {
                if let Some(link) = self.links.get_mut(&id) {
                    link.partial = if used == 0 { buffer } else { buffer[used..].to_vec() };
                }
            }
            Err(error) => {
                if self.now >= self.next_complaint {
                    self.next_complaint = self.now + COMPLAINT_GAP;
                    warn!("Closing a cluster bus link with {peer_ip}: {error}");
                }
                self.close(id);
            }
        }
        self.settle();
    }

    pub fn handle_written(&mut self, id: LinkId, bytes: usize) {
        if let Some(link) = self.links.get_mut(&id) {
            (link.unsent_bytes, link.last_written) = (link.unsent_bytes.saturating_sub(bytes), self.now);
        }
    }

    pub fn handle_closed(&mut self, id: LinkId, reason: CloseReason, now: Timestamp) {
        self.advance(now);
        self.outbox.drop_held(id);
        let peer = self.links.get(&id).and_then(|link| self.nodes.get(&link.node?));
        let had_answered = peer.is_some_and(|node| node.contact.answered);
        let Some(link) = self.remove_link(id) else { return };
        let Some(peer) = link.node.filter(|_| link.direction == Direction::Outbound) else { return };
        let Some(node) = self.nodes.get_mut(&peer) else { return };
        debug!("The link to node {node} closed: {reason:?}");
        node.contact.dropped |= had_answered && reason == CloseReason::ClosedByPeer;
        // A pod's address vanishes with it, so a node that said it was leaving may never get to refuse us.
        let refused = reason == CloseReason::Refused && node.bus_address() == link.dialled;
        if refused || node.says(Condition::LEAVING) {
            self.note_process_ended(peer);
        }
        self.settle();
    }

    pub fn handle_resolved(&mut self, id: NodeId, addresses: &[IpAddr], now: Timestamp) {
        self.advance(now);
        let Some(node) = self.nodes.get(&id) else { return };
        let others: Vec<_> = addresses.iter().map(IpAddr::to_canonical).filter(|&ip| Some(ip) != node.ip).collect();
        if let Some(&ip) = self.rng.choice(&others) {
            self.follow_lead(id, SocketAddr::new(ip, node.ports.bus));
        }
    }

    /// Dials a node where it is said to be. That becomes its address only if it answers there.
    pub(super) fn follow_lead(&mut self, id: NodeId, lead: SocketAddr) {
        let node = &self.nodes[&id];
        let link = node.contact.outbound.and_then(|link| self.links.get(&link));
        if node.is_answering() || [node.bus_address(), link.and_then(|link| link.dialled)].contains(&Some(lead)) {
            return;
        }
        let has_had_its_chance = link.is_none_or(|link| self.now.since(link.created) >= LOOKUP_GAP);
        self.node_mut(id).contact.lead = Some(lead);
        if has_had_its_chance {
            self.redial(id);
        }
    }

    /// `DEBUG DROP-CLUSTER-PACKET-FILTER`: ignores messages of one kind.
    pub fn drop_messages(&mut self, kind: Option<u16>) {
        self.faults.dropped_kind = kind;
    }

    /// `DEBUG CLOSE-CLUSTER-LINK-ON-PACKET-DROP`
    pub fn close_links_on_drop(&mut self, close: bool) {
        self.faults.close_on_drop = close;
    }

    /// `DEBUG CLUSTERLINK KILL`: closes the links with one node or all, in one direction or both.
    pub fn kill_links(&mut self, node: Option<NodeId>, direction: Option<Direction>) {
        let chosen = |link: &Link| {
            node.is_none_or(|node| link.node == Some(node)) && direction.is_none_or(|way| link.direction == way)
        };
        for id in self.links.iter().filter(|(_, link)| chosen(link)).map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    /// Handles the whole frames at the start of `input`, and gives their length.
    fn consume(&mut self, id: LinkId, input: &[u8]) -> Result<usize, LinkError> {
        let mut used = 0;
        while let Some(link) = self.links.get_mut(&id) {
            let rest = &input[used..];
            let Some(auth) = &mut link.auth else { break };
            if !auth.is_open() {
                let Some(step) = auth.advance(rest, &self.settings.secrets, &mut self.entropy)? else { break };
                used += step.used_bytes;
                match step.answer {
                    Some(answer) => self.send_unframed(id, answer),
                    None => self.greet(id),
                }
                continue;
            }
            let Some(len) = wire::frame_len(rest)? else { break };
            if len > wire::MAX_CONTROL_LEN {
                // Only a member may make us buffer this much, and while it does so it is not silent.
                let node = link.node.and_then(|node| self.nodes.get_mut(&node)).ok_or(WireError::Length(len))?;
                node.health.heard = Some(self.now);
            }
            let Some(frame) = rest.get(..len) else {
                if self.stranger_links.contains(&id) && self.stranger_bytes() + rest.len() > MOST_STRANGER_BYTES {
                    return Err(LinkError::Crowded);
                }
                break;
            };
            used += len;
            let message = Message::decode(frame)?;
            self.check_epochs(&message)?;
            self.traffic.count_received(message.body.kind(), len);
            if self.faults.dropped_kind != Some(message.body.kind()) {
                self.receive(id, message);
            } else if self.faults.close_on_drop {
                self.close(id);
            }
        }
        Ok(used)
    }

    fn stranger_bytes(&self) -> usize {
        self.stranger_links.iter().map(|id| self.links[id].partial.len()).sum()
    }

    fn check_epochs(&self, Message { header, body }: &Message) -> Result<(), WireError> {
        let mut greatest = header.current_epoch.max(header.config_epoch);
        if let Body::Update { epoch, .. } = body {
            greatest = greatest.max(*epoch);
        }
        if greatest.is_plausible(self.current_epoch) { Ok(()) } else { Err(WireError::Field("epoch")) }
    }

    fn send_unframed(&mut self, id: LinkId, bytes: Vec<u8>) {
        self.count_unsent(id, bytes.len());
        self.outbox.push(Action::Send { link: id, bytes: Arc::new(bytes) });
    }

    pub(super) fn count_unsent(&mut self, id: LinkId, bytes: usize) {
        let Some(link) = self.links.get_mut(&id) else { return };
        if link.unsent_bytes == 0 {
            link.last_written = self.now;
        }
        link.unsent_bytes += bytes;
    }

    /// The dialer speaks first.
    fn greet(&mut self, id: LinkId) {
        if let Some(&Link { direction: Direction::Outbound, node: Some(node), .. }) = self.links.get(&id) {
            self.ping(node);
        }
    }

    fn add_link(&mut self, link: Link) -> LinkId {
        self.links_made += 1;
        self.links.insert(LinkId(self.links_made), link);
        LinkId(self.links_made)
    }

    fn remove_link(&mut self, id: LinkId) -> Option<Link> {
        let link = self.links.remove(&id)?;
        self.stranger_links.remove(&id);
        if let Some(node) = link.node.and_then(|node| self.nodes.get_mut(&node)) {
            node.contact.inbound.take_if(|inbound| *inbound == id);
            if node.contact.outbound.take_if(|outbound| *outbound == id).is_some() {
                node.contact.answered = false;
                let next_dial = node.contact.next_dial;
                self.wake_at(next_dial);
            }
        }
        Some(link)
    }

    pub(super) fn close(&mut self, id: LinkId) {
        if self.remove_link(id).is_some() {
            self.outbox.push(Action::Close { link: id });
        }
    }

    /// Gives up the present link to a node, and dials without delay.
    pub(super) fn redial(&mut self, id: NodeId) {
        if let Some(link) = self.nodes[&id].contact.outbound {
            self.close(link);
        }
        self.dial(id);
    }

    pub(super) fn dial(&mut self, id: NodeId) {
        let now = self.now;
        let node = self.node_mut(id);
        // A node that cannot be dialled must come under suspicion like one that does not answer.
        node.health.ping_sent.get_or_insert(now);
        let Some(address) = node.contact.lead.take().or(node.bus_address()) else { return };
        node.contact.next_dial = now + LONGEST_REDIAL_GAP.min(FIRST_REDIAL_GAP * (1 << node.contact.dials.min(10)));
        node.contact.dials = node.contact.dials.saturating_add(1);
        let link = Link::new(Direction::Outbound, address.ip(), now);
        let link = self.add_link(Link { node: Some(id), dialled: Some(address), ..link });
        self.node_mut(id).contact.outbound = Some(link);
        self.outbox.push(Action::Connect { link, address });
    }

    pub(super) fn close_stale_links(&mut self) {
        let patience = (self.ping_patience() / 2).max(LOOKUP_GAP / 2);
        let stale = self.links.iter().filter(|(_, link)| self.is_stale(link, patience));
        for id in stale.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
    }

    pub(super) fn tend_links(&mut self) {
        let now = self.now;
        let unlinked = self.nodes.values().filter(|node| node.id != self.myself && node.contact.outbound.is_none());
        for (id, next_dial) in unlinked.map(|node| (node.id, node.contact.next_dial)).collect::<Vec<_>>() {
            if next_dial <= now { self.dial(id) } else { self.wake_at(next_dial) }
        }
        for node in self.nodes.values_mut() {
            let is_lost = node.health.ping_sent.is_some_and(|sent| now.since(sent) >= LOOKUP_GAP / 2);
            if is_lost && !node.hostname.is_empty() && node.contact.next_lookup <= now {
                node.contact.next_lookup = now + LOOKUP_GAP;
                self.outbox.push(Action::Resolve { node: node.id, hostname: node.hostname.clone() });
            }
        }
    }

    /// The fault may lie with the connection and not the node, so a new one gets its chance before the node timeout.
    fn is_stale(&self, link: &Link, patience: Duration) -> bool {
        let quiet = self.now.since(link.last_read);
        let is_abandoned = quiet > self.settings.timeouts(2).max(LOOKUP_GAP * 2);
        match (link.direction, link.node.and_then(|node| self.nodes.get(&node))) {
            (Direction::Outbound, Some(node)) => {
                quiet > patience && node.health.ping_sent.is_some_and(|sent| self.now.since(sent) > patience)
            }
            // In a big cluster a peer may have no need to ping us for a long time.
            (Direction::Inbound, Some(node)) => node.is_suspected() && is_abandoned,
            (_, None) => is_abandoned,
        }
    }
}
