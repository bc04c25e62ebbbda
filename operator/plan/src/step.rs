//! What the planner can decide to do.

use std::net::SocketAddr;
use std::time::Duration;

use slotwise_resp::SlotSet;

use crate::observe::NodeId;
use crate::platform::{Change, MemberId};

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub action: Action,
    /// One word for the kind of work, as Events and conditions want it.
    pub reason: &'static str,
    /// What is done and why, for the user.
    pub message: String,
}

impl Step {
    pub(crate) fn new(reason: &'static str, message: String, action: Action) -> Step {
        Step { action, reason, message }
    }

    /// Labels follow the cluster. They are no news, and no reason to call it unsettled.
    pub fn is_routine(&self) -> bool {
        matches!(self.action, Action::Platform(Change::Label { .. }))
    }
}

/// Every action can be repeated, and can be cut short between any two commands.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Platform(Change),
    /// Gives a node slots that have no owner. `epoch` is for a node that has none yet and knows nobody.
    Assign {
        member: MemberId,
        slots: SlotSet,
        epoch: Option<u64>,
    },
    /// Tells a node the addresses and bus ports of peers that it does not know, or looks for elsewhere.
    Meet {
        member: MemberId,
        peers: Vec<(SocketAddr, u16)>,
    },
    Replicate {
        member: MemberId,
        primary: NodeId,
    },
    Failover {
        member: MemberId,
        kind: Failover,
    },
    /// Makes a node's claim to its slots outrank all others.
    BumpEpoch {
        member: MemberId,
    },
    Forget {
        ghost: NodeId,
        members: Vec<MemberId>,
    },
    /// Moves slots with their keys, then leaves them alone for `rest`.
    Move {
        transfers: Vec<Transfer>,
        rest: Duration,
    },
    /// Clears the marks of a move that has no keys to bring along.
    Close {
        member: MemberId,
        slots: SlotSet,
    },
    Configure {
        member: MemberId,
        directives: Vec<(String, String)>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failover {
    /// The primary stops writes until the replica has them all.
    Handover,
    /// The primary is gone, and the others vote.
    Force,
    /// The primary is gone, and too few are left to vote.
    Takeover,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Transfer {
    pub from: MemberId,
    pub to: MemberId,
    pub slots: SlotSet,
    pub method: Method,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// `stride` slots are open at a time.
    Keys { stride: usize },
    /// The step only starts the move.
    Atomic,
}
