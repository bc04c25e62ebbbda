//! One connection of the bus. Each pair of nodes has two: a node asks on the one that it dialled, and answers on the other.

use std::net::{IpAddr, SocketAddr};

use crate::auth::Auth;
use crate::{NodeId, Timestamp};

/// Never used twice by one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Outbound,
    Inbound,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CloseReason {
    /// The host is there, and nothing listens on the port.
    Refused,
    /// The other side closed or reset the connection.
    ClosedByPeer,
    /// Anything that says nothing about the peer's process, such as an unreachable network.
    Other,
}

pub(crate) struct Link {
    pub direction: Direction,
    /// An inbound link has none until a known node speaks on it.
    pub node: Option<NodeId>,
    pub peer_ip: IpAddr,
    /// The address at which an inbound link reached this node.
    pub local_ip: Option<IpAddr>,
    /// `None` while connecting.
    pub auth: Option<Auth>,
    /// Where an outbound link goes: the node's address, or a lead.
    pub dialled: Option<SocketAddr>,
    pub created: Timestamp,
    pub last_read: Timestamp,
    /// When bytes last left, or began to wait.
    pub last_written: Timestamp,
    /// The start of a message whose end has not arrived.
    pub partial: Vec<u8>,
    pub unsent_bytes: usize,
}

impl Link {
    pub fn new(direction: Direction, peer_ip: IpAddr, now: Timestamp) -> Link {
        Link {
            direction,
            node: None,
            peer_ip,
            local_ip: None,
            auth: (direction == Direction::Inbound).then_some(Auth::Listening),
            dialled: None,
            created: now,
            last_read: now,
            last_written: now,
            partial: Vec::new(),
            unsent_bytes: 0,
        }
    }

    pub fn is_open(&self) -> bool {
        self.auth.as_ref().is_some_and(Auth::is_open)
    }
}
