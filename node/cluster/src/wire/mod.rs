//! The messages of the cluster bus, in the `RCmb` format of Redis 7.2.
//!
//! Our additions are ping extensions, such as [`Status`] and the open slot moves. Redis warns about those that it does
//! not know, so they go only to peers that set [`MessageFlags::SLOTWISE`], in a byte that Redis leaves unused.

mod decode;
mod encode;

use std::collections::BTreeMap;
use std::net::IpAddr;

use bitflags::bitflags;
use slotwise_resp::{Slot, SlotSet};

pub use decode::{WireError, frame_len};

use crate::{Epoch, ExternalAddress, History, Move, NodeId, ShardId};

pub(crate) const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const IP_LEN: usize = 46;
const RESERVED_LEN: usize = 30;
const EXTENSION_HEADER_LEN: usize = 8;

/// Room for gossip about thousands of nodes, with a move open on every slot.
pub(crate) const MAX_CONTROL_LEN: usize = 4 << 20;
/// A channel and a message of 512 MiB each.
pub(crate) const MAX_PUBLISH_LEN: usize = HEADER_LEN + 8 + (1 << 30);

mod extension {
    pub const HOSTNAME: u16 = 0;
    pub const HUMAN_NAME: u16 = 1;
    pub const FORGOTTEN: u16 = 2;
    pub const SHARD: u16 = 3;
    pub const STATUS: u16 = 0x5301;
    pub const MOVES: u16 = 0x5302;
    pub const ROSTER: u16 = 0x5303;
    pub const EXTERNAL: u16 = 0x5310;
}

#[derive(Clone, Debug, PartialEq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// The sender's description of itself, which opens every message.
#[derive(Clone, Debug, PartialEq)]
pub struct Header {
    pub sender: NodeId,
    pub current_epoch: Epoch,
    /// A replica gives its primary's epoch and slots.
    pub config_epoch: Epoch,
    pub slots: SlotSet,
    pub offset: u64,
    pub primary: Option<NodeId>,
    /// Set only if it is to be used instead of the link's address.
    pub ip: Option<IpAddr>,
    /// The main client port, the other one, and the bus port.
    pub ports: [u16; 3],
    pub node_flags: NodeFlags,
    pub cluster_up: bool,
    pub flags: MessageFlags,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Body {
    Ping(Heartbeat),
    Pong(Heartbeat),
    /// A ping that asks a stranger to adopt the sender.
    Meet(Heartbeat),
    Fail(NodeId),
    Publish {
        sharded: bool,
        channel: Vec<u8>,
        message: Vec<u8>,
    },
    VoteRequest,
    Vote,
    /// Corrects a peer whose claim on slots is out of date.
    Update {
        owner: NodeId,
        epoch: Epoch,
        slots: Box<SlotSet>,
    },
    /// A replica asks its primary to pause for a manual failover.
    PauseRequest,
    /// A Redis module's message, or a kind from a later version.
    Other(u16),
}

/// The names of message kinds in `CLUSTER INFO`, by their number on the wire.
pub const KIND_NAMES: [&str; 11] =
    ["ping", "pong", "meet", "fail", "publish", "auth-req", "auth-ack", "update", "mfstart", "module", "publishshard"];

mod kind {
    pub const PING: u16 = 0;
    pub const PONG: u16 = 1;
    pub const MEET: u16 = 2;
    pub const FAIL: u16 = 3;
    pub const PUBLISH: u16 = 4;
    pub const VOTE_REQUEST: u16 = 5;
    pub const VOTE: u16 = 6;
    pub const UPDATE: u16 = 7;
    pub const PAUSE_REQUEST: u16 = 8;
    pub const MODULE: u16 = 9;
    pub const PUBLISH_SHARD: u16 = 10;
}

impl Body {
    /// Its number on the wire.
    pub fn kind(&self) -> u16 {
        match self {
            Body::Ping(_) => kind::PING,
            Body::Pong(_) => kind::PONG,
            Body::Meet(_) => kind::MEET,
            Body::Fail(_) => kind::FAIL,
            Body::Publish { sharded: false, .. } => kind::PUBLISH,
            Body::Publish { sharded: true, .. } => kind::PUBLISH_SHARD,
            Body::VoteRequest => kind::VOTE_REQUEST,
            Body::Vote => kind::VOTE,
            Body::Update { .. } => kind::UPDATE,
            Body::PauseRequest => kind::PAUSE_REQUEST,
            Body::Other(kind) => *kind,
        }
    }
}

/// What PING, PONG and MEET carry.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub hostname: String,
    pub human_name: String,
    pub external: Option<ExternalAddress>,
    pub shard: Option<ShardId>,
    /// Nodes under `CLUSTER FORGET`'s ban, with the seconds that it has left.
    pub forgotten: Vec<(NodeId, u64)>,
    pub status: Option<Box<Status>>,
    /// From a primary to its replicas: all of its open moves.
    pub moves: Option<BTreeMap<Slot, Move>>,
    /// The text of [`crate::Save::roster`] that the sender last saved.
    pub roster: String,
}

/// The sender's opinion of a third node.
#[derive(Clone, Debug, PartialEq)]
pub struct Gossip {
    pub id: NodeId,
    pub ping_sent_secs: u32,
    pub pong_received_secs: u32,
    pub ip: Option<IpAddr>,
    pub ports: [u16; 3],
    pub flags: NodeFlags,
}

/// What one of our nodes says about itself beyond Redis's header. Later versions may add fields at its end.
#[derive(Clone, Debug, PartialEq)]
pub struct Status {
    /// Drawn anew by each process.
    pub incarnation: u64,
    /// Two links join each pair of nodes, so a heartbeat can overtake an earlier one. This orders them.
    pub sequence: u64,
    pub condition: Condition,
    pub history: History,
    /// The replica that a leaving primary asks to take over.
    pub successor: Option<NodeId>,
}

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct NodeFlags: u16 {
        const PRIMARY = 1;
        const REPLICA = 1 << 1;
        const SUSPECTED = 1 << 2;
        const FAILED = 1 << 3;
        const MYSELF = 1 << 4;
        const HANDSHAKE = 1 << 5;
        const NO_ADDRESS = 1 << 6;
        const NO_FAILOVER = 1 << 9;
    }

    /// The header's last four bytes but the first, which is the cluster's state.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct MessageFlags: u32 {
        /// The sender has paused its writes, so its offset is final.
        const PAUSED = 1 << 16;
        /// Asks for a vote although the primary has not failed.
        const FORCE_VOTE = 1 << 17;
        const EXTENSIONS = 1 << 18;
        const SLOTWISE = 1 << 7;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Condition: u32 {
        /// It reaches a majority, and nothing else keeps it from serving its slots.
        const SERVING = 1;
        const LOADING = 1 << 1;
        /// A restarted primary that is still comparing its data with its replicas'.
        const RECOVERING = 1 << 2;
        /// A primary that wants a replica to take its place.
        const YIELDING = 1 << 3;
        const LEAVING = 1 << 4;
        const HAS_KEYS = 1 << 5;
        const HAS_COPY = 1 << 6;
        const LINK_UP = 1 << 7;
        /// Its copy came from a live link in this process, not from a file.
        const WAS_LINKED = 1 << 8;
        /// A replica that would stand if its primary failed.
        const ELECTABLE = 1 << 9;
        /// A replica that has asked for votes and may yet get them.
        const STANDING = 1 << 10;
        /// Its link lasted until its primary stopped serving, a moment ago, so no file can be far ahead of its copy.
        const FOLLOWED_TO_END = 1 << 11;
        /// It does not reach a majority.
        const CUT_OFF = 1 << 12;
        /// Under `durability replicated`: a committed record has the slots that it claims.
        const SETTLED = 1 << 13;
    }
}
