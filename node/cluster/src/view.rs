//! The command thread's picture of the cluster, and the routing of commands by it.

use std::collections::BTreeMap;
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use slotwise_resp::{Slot, SlotSet};

use crate::{EndpointKind, ExternalAddress, Member, Move, Node, NodeId, PauseId, Ports, ShardId, SlotMap};

/// Never changes. The command thread swaps it for a newer one between commands.
#[derive(Clone, Debug)]
pub struct View {
    pub myself: NodeId,
    pub shard: ShardId,
    /// `None` on a primary.
    pub upstream: Option<Upstream>,
    /// `cluster_state:ok`
    pub is_up: bool,
    /// A restarted primary may hold less than its replicas, so none of them may sync from it yet.
    pub recovering: bool,
    /// Writes must wait, for a handover, or for a promotion or a record to be saved. Confirm it in
    /// [`crate::Progress::paused`].
    pub pause: Option<PauseId>,
    pub tenure: Tenure,
    pub witness: Option<Witness>,
    /// The protocol is waiting for an offset: wake the bus whenever that moves.
    pub watches_offset: bool,
    /// After [`crate::Cluster::leave`], there is nothing left to wait for.
    pub may_exit: bool,
    pub(crate) policy: Policy,
    /// The slots that this node serves with no further question.
    pub(crate) settled: SlotSet,
    pub(crate) slots: Arc<SlotMap>,
    pub(crate) moves: Arc<BTreeMap<Slot, Move>>,
    /// Of every node that a redirect can name.
    pub(crate) endpoints: BTreeMap<NodeId, Endpoint>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub reads_when_down: bool,
    pub channels_when_down: bool,
}

/// Where a primary stands under `durability replicated`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenure {
    /// It makes no promise, or it is a replica.
    Unguarded,
    /// It must neither serve nor feed a replica.
    Waiting,
    Held {
        term: u64,
        /// Its latest record is, with the members that were last proposed.
        is_committed: bool,
        /// It has a committed record with its present slots and moves, and so may serve.
        is_settled: bool,
    },
}

/// In whose name a replica confirms its primary's replies, and in which term.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness {
    pub member: Member,
    pub term: u64,
}

/// A replica's primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Upstream {
    pub id: NodeId,
    /// `None` while we know of no address at which it can be found, or while it must not be copied.
    pub ip: Option<IpAddr>,
    pub ports: Ports,
}

/// Where clients are told to find a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub ports: Ports,
    pub external: Option<ExternalAddress>,
}

impl Endpoint {
    pub fn of(node: &Node, kind: EndpointKind) -> Endpoint {
        let host = match kind {
            EndpointKind::Ip => node.ip.map(|ip| ip.to_string()).unwrap_or_default(),
            EndpointKind::Hostname if node.hostname.is_empty() => "?".to_owned(),
            EndpointKind::Hostname => node.hostname.clone(),
            EndpointKind::Unknown => String::new(),
        };
        Endpoint { host, ports: node.ports, external: node.external.clone() }
    }
}

/// What a command wants with its slot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub writes: bool,
    /// It names shard channels, not keys.
    pub channels: bool,
    /// MIGRATE, which works on whatever part of a moving slot is here.
    pub moves_keys: bool,
    /// The client sent ASKING.
    pub asking: bool,
    /// The client sent READONLY, and this node has a complete copy to read from.
    pub replica_reads: bool,
    /// The client needs TLS ports in redirects.
    pub tls: bool,
    /// The client came by the external port, and needs external addresses in redirects.
    pub external: bool,
}

/// How many of a command's distinct keys are on this node.
#[derive(Clone, Copy, Debug, Default)]
pub struct Presence {
    pub present: usize,
    pub missing: usize,
}

/// Why a command does not run here. It displays as the error reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal<'a> {
    Moved { slot: Slot, host: &'a str, port: u16 },
    Ask { slot: Slot, host: &'a str, port: u16 },
    CrossSlot,
    TryAgain,
    Unserved,
    Down,
    DownForWrites,
}

impl fmt::Display for Refusal<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Refusal::Moved { slot, host, port } => write!(f, "MOVED {slot} {host}:{port}"),
            Refusal::Ask { slot, host, port } => write!(f, "ASK {slot} {host}:{port}"),
            Refusal::CrossSlot => f.write_str("CROSSSLOT Keys in request don't hash to the same slot"),
            Refusal::TryAgain => f.write_str("TRYAGAIN Multiple keys request during rehashing of slot"),
            Refusal::Unserved => f.write_str("CLUSTERDOWN Hash slot not served"),
            Refusal::Down => f.write_str("CLUSTERDOWN The cluster is down"),
            Refusal::DownForWrites => f.write_str("CLUSTERDOWN The cluster is down and only accepts read commands"),
        }
    }
}

impl View {
    /// The common case, in one bit test: the cluster is up, and the slot is this node's and is not moving.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.settled.contains(slot)
    }

    /// Decides whether a command on `slot` runs here. `presence` is called only for a slot that is moving.
    pub fn route(&self, slot: Slot, access: Access, presence: impl FnOnce() -> Presence) -> Result<(), Refusal<'_>> {
        if self.serves(slot) {
            return Ok(());
        }
        let owner = self.slots.owner(slot).ok_or(Refusal::Unserved)?;
        self.check_up(access)?;
        let is_primary = self.upstream.is_none();
        let may_answer = is_primary || (!access.writes && (access.replica_reads || access.channels));
        let is_local = may_answer && owner == self.shard_primary();
        match self.moves.get(&slot) {
            Some(_) if is_primary && access.moves_keys => Ok(()),
            Some(&Move::MigratingTo(target)) if is_local && !access.channels => match presence() {
                Presence { missing: 0, .. } => Ok(()),
                Presence { present: 0, .. } => {
                    let (host, port) = self.address(target, access)?;
                    Err(Refusal::Ask { slot, host, port })
                }
                _ => Err(Refusal::TryAgain),
            },
            Some(Move::ImportingFrom(_)) if is_primary && access.asking => match presence() {
                Presence { present, missing } if !access.channels && missing > 0 && present + missing > 1 => {
                    Err(Refusal::TryAgain)
                }
                _ => Ok(()),
            },
            _ if is_local => Ok(()),
            _ => {
                let (host, port) = self.address(owner, access)?;
                Err(Refusal::Moved { slot, host, port })
            }
        }
    }

    fn check_up(&self, access: Access) -> Result<(), Refusal<'static>> {
        if self.is_up || (access.channels && self.policy.channels_when_down) {
            Ok(())
        } else if access.channels || self.recovering || !self.policy.reads_when_down {
            Err(Refusal::Down)
        } else if access.writes {
            Err(Refusal::DownForWrites)
        } else {
            Ok(())
        }
    }

    /// A node with no address cannot be named: clients would take an empty host for this one.
    fn address(&self, node: NodeId, access: Access) -> Result<(&str, u16), Refusal<'static>> {
        let endpoint = self.endpoints.get(&node).ok_or(Refusal::Unserved)?;
        Ok(match endpoint.external.as_ref().filter(|_| access.external) {
            Some(external) => (&external.host, external.port),
            None => (&endpoint.host, endpoint.ports.client(access.tls)),
        })
    }

    /// This node, or the primary that it replicates.
    pub fn shard_primary(&self) -> NodeId {
        self.upstream.map_or(self.myself, |upstream| upstream.id)
    }

    pub fn shard_slots(&self) -> &SlotSet {
        self.slots.slots_of(self.shard_primary())
    }

    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.slots.owner(slot)
    }

    pub fn has_slots(&self, node: NodeId) -> bool {
        self.slots.has_slots(node)
    }

    /// Every node that has slots, with the first of them.
    pub fn owners(&self) -> impl Iterator<Item = (NodeId, Slot)> {
        self.slots.owners().filter_map(|(owner, _)| Some((owner, self.slots.slots_of(owner).iter().next()?)))
    }

    pub fn moving_slots(&self) -> impl ExactSizeIterator<Item = Slot> {
        self.moves.keys().copied()
    }

    pub fn open_move(&self, slot: Slot) -> Option<Move> {
        self.moves.get(&slot).copied()
    }
}
