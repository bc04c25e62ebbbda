//! What this node knows about one member of the cluster, itself included.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use crate::cluster::Statement;
use crate::wire::{Condition, NodeFlags, Status};
use crate::{Epoch, ExternalAddress, LinkId, NodeId, ShardId, Timestamp};

/// Zero means that the port is not in use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ports {
    pub tcp: u16,
    pub tls: u16,
    pub bus: u16,
}

impl Ports {
    /// How far above the client port the bus listens, unless told otherwise.
    pub const BUS_OFFSET: u16 = 10_000;

    pub fn client(self, tls: bool) -> u16 {
        if tls { self.tls } else { self.tcp }
    }

    /// Messages carry the port of the bus's own kind first, and the other kind second.
    pub(crate) fn from_wire([main, other, bus]: [u16; 3], tls: bool) -> Ports {
        if tls { Ports { tls: main, tcp: other, bus } } else { Ports { tcp: main, tls: other, bus } }
    }

    pub(crate) fn to_wire(self, tls: bool) -> [u16; 3] {
        [self.client(tls), self.client(!tls), self.bus]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// Gossip tells that a node is a replica, but not whose.
    Replica(Option<NodeId>),
}

#[derive(Clone, Debug)]
pub struct Node {
    pub id: NodeId,
    pub shard: ShardId,
    pub role: Role,
    pub config_epoch: Epoch,
    /// `None` for a peer whose last address turned out to be another node's, and for this node until a peer dials it.
    pub ip: Option<IpAddr>,
    pub ports: Ports,
    pub hostname: String,
    pub human_name: String,
    /// Not kept in nodes.conf, where Redis would refuse it.
    pub external: Option<ExternalAddress>,
    pub offset: u64,
    pub no_failover: bool,
    /// Until its first answer a node that we meet has a made-up id.
    pub(crate) handshake: Option<Handshake>,
    /// This process met it by a handshake.
    pub(crate) was_met: bool,
    /// The first version of nodes.conf that lists it.
    pub(crate) listed_in: u64,
    /// Whether it understands our additions to the protocol.
    pub(crate) is_slotwise: bool,
    pub(crate) status: Option<Status>,
    /// The roster that came with its status.
    pub(crate) statement: Option<Arc<Statement>>,
    /// Whether it said that the cluster is up.
    pub(crate) sees_cluster_up: bool,
    pub(crate) health: Health,
    pub(crate) contact: Contact,
    /// The replica of this node that we last voted for, and when.
    pub(crate) backed: Option<(NodeId, Timestamp)>,
    /// A primary that was set up without replicas does not attract spare ones.
    pub(crate) wants_replicas: bool,
    pub(crate) orphaned_since: Option<Timestamp>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Handshake {
    pub started: Timestamp,
    /// We greet with MEET, which asks the other side to adopt us.
    pub introduce: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Health {
    /// When the oldest unanswered ping was sent, or would have been if there were a link.
    pub ping_sent: Option<Timestamp>,
    pub pong_received: Option<Timestamp>,
    /// The last message of any kind.
    pub heard: Option<Timestamp>,
    /// The last message that described the node's role and state.
    pub described: Option<Timestamp>,
    /// The last message in which it said that it serves.
    pub served: Option<Timestamp>,
    /// This node's own opinion: PFAIL.
    pub suspicion: Option<Suspicion>,
    /// The majority's opinion: FAIL.
    pub failed_since: Option<Timestamp>,
    /// The voters that suspect it, and when each last said so.
    pub reports: BTreeMap<NodeId, Timestamp>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Suspicion {
    /// Its process has ended: a link closed, and the address refuses us or is another node's.
    Gone,
    /// It has said nothing for the node timeout.
    Silent,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    /// The node itself has answered on the outbound link.
    pub answered: bool,
    /// A link that worked was closed from the other side, and no answer has come since.
    pub dropped: bool,
    /// Dials since the last answer.
    pub dials: u32,
    pub next_dial: Timestamp,
    /// Where its hostname points, or where gossip puts it. That becomes the node's address only if the node answers there.
    pub lead: Option<SocketAddr>,
    pub next_lookup: Timestamp,
}

impl Node {
    pub(crate) fn new(id: NodeId, ip: Option<IpAddr>, ports: Ports) -> Node {
        Node {
            id,
            shard: ShardId::placeholder(id),
            role: Role::Primary,
            config_epoch: Epoch(0),
            ip,
            ports,
            hostname: String::new(),
            human_name: String::new(),
            external: None,
            offset: 0,
            no_failover: false,
            handshake: None,
            was_met: false,
            listed_in: 0,
            is_slotwise: false,
            status: None,
            statement: None,
            sees_cluster_up: false,
            health: Health::default(),
            contact: Contact::default(),
            backed: None,
            wants_replicas: false,
            orphaned_since: None,
        }
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    /// The node that it replicates.
    pub fn primary(&self) -> Option<NodeId> {
        match self.role {
            Role::Primary => None,
            Role::Replica(primary) => primary,
        }
    }

    pub(crate) fn bus_address(&self) -> Option<SocketAddr> {
        self.ip.map(|ip| SocketAddr::new(ip, self.ports.bus))
    }

    pub fn in_handshake(&self) -> bool {
        self.handshake.is_some()
    }

    /// PFAIL: this node cannot reach it.
    pub fn is_suspected(&self) -> bool {
        self.health.suspicion.is_some()
    }

    /// FAIL: a majority could not reach it, or it gave itself up.
    pub fn has_failed(&self) -> bool {
        self.health.failed_since.is_some()
    }

    pub(crate) fn is_answering(&self) -> bool {
        self.contact.answered && !self.is_suspected()
    }

    pub(crate) fn is_healthy(&self) -> bool {
        !self.is_suspected() && !self.has_failed()
    }

    /// Whether a replica holds a complete copy. Redis shows that it has none by an offset of zero.
    pub fn has_copy(&self) -> bool {
        self.status.as_ref().map_or(self.offset > 0, |status| status.condition.contains(Condition::HAS_COPY))
    }

    /// Never true of a Redis node.
    pub(crate) fn says(&self, condition: Condition) -> bool {
        self.status.as_ref().is_some_and(|status| status.condition.contains(condition))
    }

    /// It has said itself that it is in another shard.
    pub(crate) fn has_left(&self, shard: ShardId) -> bool {
        self.shard != shard && self.health.described.is_some()
    }

    pub(crate) fn described_since(&self, time: Timestamp) -> bool {
        self.health.described.is_some_and(|described| described >= time)
    }

    pub(crate) fn flags(&self, is_myself: bool) -> NodeFlags {
        if self.in_handshake() {
            return NodeFlags::HANDSHAKE;
        }
        let mut flags = if self.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA };
        flags.set(NodeFlags::MYSELF, is_myself);
        flags.set(NodeFlags::SUSPECTED, self.is_suspected() && !self.has_failed());
        flags.set(NodeFlags::FAILED, self.has_failed());
        flags.set(NodeFlags::NO_ADDRESS, self.ip.is_none() && !is_myself);
        flags.set(NodeFlags::NO_FAILOVER, self.no_failover);
        flags
    }
}

/// How logs name a node.
impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match [&self.human_name, &self.hostname].into_iter().find(|name| !name.is_empty()) {
            Some(name) => write!(f, "{} ({name})", self.id),
            None => self.id.fmt(f),
        }
    }
}

/// Whether a name from a peer can stand in a line of nodes.conf, a reply or a log without changing its structure.
pub(crate) fn is_plain_name(name: &str) -> bool {
    name.len() < 256 && !name.chars().any(|c| c.is_control() || matches!(c, ' ' | ',' | '=' | '"' | '\'' | '\\'))
}
