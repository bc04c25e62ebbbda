//! Work for the driver, and the rule that orders it: persist, then send.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::time::millis;
use crate::{LinkId, NodeId, Timestamp};

/// A reshard changes the file thousands of times, and no message waits for those changes.
const SAVE_GAP: Duration = millis(50);
const RETRY_GAP: Duration = millis(1000);
/// How long every message may wait for a claim to be saved.
const LONGEST_SILENCE: Duration = millis(250);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Answer with `handle_connected` or `handle_closed`.
    Connect { link: LinkId, address: SocketAddr },
    /// Report the bytes with `handle_written` as they leave.
    Send { link: LinkId, bytes: Arc<Vec<u8>> },
    /// Needs no answer.
    Close { link: LinkId },
    /// Answer with `handle_resolved`, or not at all if the lookup fails.
    Resolve { node: NodeId, hostname: String },
}

/// The new content of nodes.conf. Answer with `handle_saved` once it is durable, or with `handle_save_failed`.
#[derive(Clone, Debug)]
pub struct Save {
    /// Grows with each change. A save must never replace one of a greater version.
    pub version: u64,
    pub text: String,
    /// What `durability replicated` must remember, for a file of its own. That is written first, if it has changed.
    pub roster: String,
}

#[derive(Default)]
pub(crate) struct Outbox {
    ready: VecDeque<Action>,
    /// Messages, each with the version that must be durable before it leaves.
    held: VecDeque<(u64, LinkId, Arc<Vec<u8>>)>,
    version: u64,
    /// The version with this node's latest claim, which every message's header repeats.
    claim_version: u64,
    /// The latest version that a peer is waiting to hear of.
    urgent_version: u64,
    durable_version: u64,
    /// Since when a claim has waited to be saved.
    claim_waiting: Option<Timestamp>,
    overdue: bool,
    saving: bool,
    failing: bool,
    next_save: Timestamp,
}

impl Outbox {
    pub fn push(&mut self, action: Action) {
        if let Action::Close { link } = action {
            self.drop_held(link);
        }
        self.ready.push_back(action);
    }

    pub fn pop(&mut self) -> Option<Action> {
        self.ready.pop_front()
    }

    pub fn is_empty(&self) -> bool {
        self.ready.is_empty()
    }

    pub fn drop_held(&mut self, link: LinkId) {
        self.held.retain(|(_, held_for, _)| *held_for != link);
    }

    /// Notes a change to nodes.conf.
    pub fn changed(&mut self) {
        self.version += 1;
    }

    /// Notes a change that is to be saved at once, and holds no message back.
    pub fn changed_urgently(&mut self) {
        self.changed();
        self.urgent_version = self.version;
    }

    /// Notes a change that no peer may hear of unless it would survive a crash.
    pub fn claim_changed(&mut self) {
        self.changed();
        self.claim_version = self.version;
    }

    pub fn claim_version(&self) -> u64 {
        self.claim_version
    }

    pub fn is_durable(&self, version: u64) -> bool {
        version <= self.durable_version
    }

    pub fn is_failing(&self) -> bool {
        self.failing
    }

    /// Whether a claim has waited so long that the node must speak without it.
    pub fn is_overdue(&self) -> bool {
        self.overdue
    }

    pub fn watch_claim(&mut self, now: Timestamp) {
        let is_waiting = !self.is_durable(self.claim_version);
        self.claim_waiting = is_waiting.then(|| self.claim_waiting.unwrap_or(now));
        self.overdue = self.claim_waiting.is_some_and(|since| self.failing || now.since(since) >= LONGEST_SILENCE);
    }

    pub fn send(&mut self, link: LinkId, bytes: Arc<Vec<u8>>) {
        self.send_after(self.claim_version, link, bytes);
    }

    /// Sends once every change so far is durable. Other messages pass it, so a slow disk does not look like silence.
    pub fn send_when_saved(&mut self, link: LinkId, bytes: Arc<Vec<u8>>) {
        self.send_after(self.version, link, bytes);
    }

    fn send_after(&mut self, version: u64, link: LinkId, bytes: Arc<Vec<u8>>) {
        if self.is_durable(version) {
            self.ready.push_back(Action::Send { link, bytes });
        } else {
            self.held.push_back((version, link, bytes));
        }
    }

    pub fn save_due(&self) -> Option<Timestamp> {
        let awaited = !self.held.is_empty() || !self.is_durable(self.claim_version.max(self.urgent_version));
        (self.version > self.durable_version && !self.saving).then_some(if awaited && !self.failing {
            Timestamp(0)
        } else {
            self.next_save
        })
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn begin_save(&mut self) {
        self.saving = true;
    }

    pub fn saved(&mut self, version: u64, now: Timestamp) {
        (self.saving, self.failing, self.next_save) = (false, false, now + SAVE_GAP);
        self.durable_version = self.durable_version.max(version);
        self.watch_claim(now);
        for (version, link, bytes) in std::mem::take(&mut self.held) {
            self.send_after(version, link, bytes);
        }
    }

    pub fn save_failed(&mut self, now: Timestamp) {
        (self.saving, self.failing, self.next_save) = (false, true, now + RETRY_GAP);
    }
}
