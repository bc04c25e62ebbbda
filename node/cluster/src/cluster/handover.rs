//! Changing primaries without losing a write: `CLUSTER FAILOVER`, and a primary that is asked to stop.
//!
//! The replica asks its primary to pause. The primary stops its writes and gives its final offset. Once the replica
//! has reached that offset it stands, asking for votes although its primary has not failed.

use std::cmp::Reverse;
use std::time::Duration;

use tracing::{info, warn};

use super::Cluster;
use crate::time::millis;
use crate::wire::{Body, Condition, Header, MessageFlags};
use crate::{Node, NodeId, PauseId, Timestamp};

const TAKING_TIME: Duration = millis(5000);
/// Twice the replica's time, so that the replica has given up before writes resume.
const GIVING_TIME: Duration = millis(10_000);
/// How long a primary that has handed over stays to redirect its clients.
const LINGER: Duration = millis(250);
/// Time for the news that this node is leaving to be sent.
const FAREWELL: Duration = millis(10);

pub(super) enum Handover {
    Giving { to: NodeId, pause: PauseId, until: Timestamp, confirmed: bool },
    Taking { step: Step, until: Timestamp },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Step {
    AwaitingPause,
    CatchingUpTo(u64),
    Ready,
}

pub(super) enum Departure {
    HandingOver { successor: Option<NodeId>, until: Timestamp },
    Lingering { until: Timestamp },
    Done,
}

impl Cluster {
    /// The process has been asked to stop. It may once [`crate::View::may_exit`] says so.
    pub fn leave(&mut self, now: Timestamp) {
        self.advance(now);
        if self.departure.is_none() {
            self.departure = Some(Departure::HandingOver { successor: None, until: self.now + TAKING_TIME });
            self.handover.take_if(|handover| matches!(handover, Handover::Taking { .. }));
            self.settle();
        }
    }

    /// The process is not going to stop after all.
    pub fn stay(&mut self, now: Timestamp) {
        self.advance(now);
        self.departure = None;
        self.view_changed = true;
        self.settle();
    }

    pub(super) fn successor(&self) -> Option<NodeId> {
        match self.departure {
            Some(Departure::HandingOver { successor, .. }) => successor,
            _ => None,
        }
    }

    pub(super) fn continue_departure(&mut self) {
        match self.departure {
            Some(Departure::HandingOver { successor, until }) => match self.choose_successor(successor) {
                Some(chosen) if self.now < until => {
                    if successor != Some(chosen) {
                        info!("Handing over to node {} before stopping", self.nodes[&chosen]);
                        self.departure = Some(Departure::HandingOver { successor: Some(chosen), until });
                        self.announce_to([chosen]);
                    }
                }
                _ => {
                    let handed_over = successor.is_some() && !self.me().is_primary();
                    if !handed_over
                        && self.slots.has_slots(self.myself)
                        && self.replicas_of(self.myself).next().is_some()
                    {
                        warn!("Stopping without a handover: no replica in sync could be elected in time");
                    }
                    let until = self.now + if handed_over { LINGER } else { FAREWELL };
                    self.departure = Some(Departure::Lingering { until });
                    self.wake_at(until);
                }
            },
            Some(Departure::Lingering { until }) if self.now < until => self.wake_at(until),
            Some(Departure::Lingering { .. }) => {
                self.departure = Some(Departure::Done);
                self.view_changed = true;
            }
            Some(Departure::Done) | None => {}
        }
    }

    /// Stays with the present choice while that is fit, and otherwise takes the replica with the most data.
    fn choose_successor(&self, present: Option<NodeId>) -> Option<NodeId> {
        let lost = self.troubled_voters().filter(|voter| voter.is_suspected()).count();
        let can_elect = self.slots.owner_count() - lost >= self.majority();
        if !self.me().is_primary() || !self.shard_holds_data() || self.recovery.is_some() || !can_elect {
            return None;
        }
        let is_fit = |node: &&Node| node.is_healthy() && node.says(Condition::ELECTABLE | Condition::LINK_UP);
        let fit = self.replicas_of(self.myself).filter(is_fit);
        fit.max_by_key(|node| (Some(node.id) == present, node.offset, Reverse(node.id))).map(|node| node.id)
    }

    pub(super) fn start_taking_over(&mut self, step: Step) {
        self.handover = Some(Handover::Taking { step, until: self.now + TAKING_TIME });
        self.candidacy = None;
        self.view_changed = true;
        if step == Step::AwaitingPause {
            self.send_to(self.me().primary(), self.message(Body::PauseRequest));
        }
    }

    pub(super) fn receive_pause_request(&mut self, replica: NodeId) {
        if !self.me().is_primary() || self.nodes[&replica].primary() != Some(self.myself) {
            return;
        }
        info!("Pausing writes, for node {} to take over", self.nodes[&replica]);
        let pause = self.pause().unwrap_or_else(|| PauseId(self.rng.u64(..)));
        self.handover = Some(Handover::Giving { to: replica, pause, until: self.now + GIVING_TIME, confirmed: false });
        self.view_changed = true;
    }

    /// Reads a heartbeat from this replica's primary.
    pub(super) fn note_primary_pause(&mut self, header: &Header) {
        let is_chosen = self.nodes[&header.sender].status.as_ref().is_some_and(|s| s.successor == Some(self.myself));
        let is_electable = self.is_electable();
        match &mut self.handover {
            Some(Handover::Taking { step, .. })
                if *step != Step::Ready && header.flags.contains(MessageFlags::PAUSED) =>
            {
                *step = Step::CatchingUpTo(header.offset);
            }
            None if is_chosen && is_electable => {
                info!("The primary is stopping, and asks this node to take over");
                self.start_taking_over(Step::AwaitingPause);
            }
            _ => {}
        }
    }

    pub(super) fn continue_handover(&mut self) {
        let (is_paused, has_copy) = (self.is_paused(), self.has_copy());
        match &mut self.handover {
            // A primary that is leaving never resumes: its successor might still win.
            Some(Handover::Giving { until, .. } | Handover::Taking { until, .. })
                if *until <= self.now && self.departure.is_none() =>
            {
                warn!("The manual failover timed out");
                self.handover = None;
                self.view_changed = true;
            }
            Some(Handover::Giving { to, confirmed, .. }) if is_paused && !*confirmed => {
                *confirmed = true;
                let replica = *to;
                self.announce_to([replica]);
            }
            Some(Handover::Taking { step, .. }) => {
                if matches!(*step, Step::CatchingUpTo(offset) if has_copy && self.progress.offset >= offset) {
                    *step = Step::Ready;
                }
            }
            _ => {}
        }
    }

    pub(super) fn is_giving_to(&self, replica: NodeId) -> bool {
        matches!(self.handover, Some(Handover::Giving { to, .. }) if to == replica)
            && !self.nodes.get(&replica).is_none_or(Node::is_suspected)
    }

    pub(super) fn pause(&self) -> Option<PauseId> {
        match self.handover {
            Some(Handover::Giving { pause, .. }) => Some(pause),
            _ => None,
        }
    }

    /// Whether the command thread has confirmed the pause, which makes its offset final.
    pub(super) fn is_paused(&self) -> bool {
        self.pause().is_some() && self.pause() == self.progress.paused
    }

    pub(super) fn is_ready_to_take_over(&self) -> bool {
        matches!(self.handover, Some(Handover::Taking { step: Step::Ready, .. }))
    }
}
