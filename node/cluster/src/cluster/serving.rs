//! Whether this node serves, what it says about that, and the view that it gives the command thread.

use std::sync::Arc;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};
use tracing::{info, warn};

use super::Cluster;
use super::handover::{Departure, Handover};
use crate::node::Suspicion;
use crate::time::millis;
use crate::view::Policy;
use crate::wire::{Body, Condition};
use crate::{Endpoint, EndpointKind, Node, PauseId, PrimaryLink, Tenure, Timestamp, Upstream, View};

const SHORTEST_REJOIN: Duration = millis(500);
const LONGEST_REJOIN: Duration = millis(5000);
/// A command may run this long, or four node timeouts if that is more, before its node counts as stuck.
const SHORTEST_STALL: Duration = Duration::from_secs(60);
/// Redis clears the FAIL of a node that answers, so a node that yields keeps saying so.
const YIELD_GAP: Duration = millis(500);

#[derive(Default)]
pub(super) struct Serving {
    pub is_up: bool,
    pub is_cut_off: bool,
    /// When this node last failed to reach a majority, until it is sure that it was not replaced meanwhile.
    isolated: Option<Timestamp>,
    last_yield: Option<Timestamp>,
}

impl Serving {
    pub fn is_rejoining(&self) -> bool {
        self.isolated.is_some()
    }
}

impl Cluster {
    pub(super) fn note_isolation(&mut self) {
        self.serving.isolated = Some(self.now);
    }

    pub(super) fn update_serving(&mut self) {
        // A process that has ended takes part in no majority against us, so only silence or a verdict isolates.
        let is_cut_off = |node: &&Node| match node.health.suspicion {
            Some(Suspicion::Silent) => true,
            Some(Suspicion::Gone) => node.has_failed(),
            None => false,
        };
        let voters = self.slots.owner_count();
        self.serving.is_cut_off =
            voters > 0 && voters - self.troubled_voters().filter(is_cut_off).count() < self.majority();
        if self.serving.is_cut_off {
            self.note_isolation();
        } else if self.serving.isolated.is_some_and(|isolated| self.has_rejoined(isolated)) {
            self.serving.isolated = None;
        }

        let is_covered = !self.settings.require_full_coverage
            || (self.slots.assigned() == Slot::COUNT && !self.troubled_voters().any(Node::has_failed));
        let is_up = voters > 0 && is_covered && self.is_sure_of_role();
        if std::mem::replace(&mut self.serving.is_up, is_up) != is_up {
            info!("Cluster state changed: {}", if is_up { "ok" } else { "fail" });
            self.view_changed = true;
        }
        self.keep_yielding();
    }

    fn is_sure_of_role(&self) -> bool {
        self.recovery.is_none() && !self.serving.is_rejoining() && !self.is_without_tenure()
    }

    /// A primary back from the minority waits for news of a successor, unless its replicas say that there is none.
    fn has_rejoined(&self, isolated: Timestamp) -> bool {
        let waited = self.now.since(isolated);
        let confirms = |node: &Node| node.described_since(isolated) && !node.says(Condition::STANDING);
        !self.slots.has_slots(self.myself)
            || waited >= self.settings.node_timeout.clamp(SHORTEST_REJOIN, LONGEST_REJOIN)
            || (waited >= SHORTEST_REJOIN && self.replicas_of(self.myself).all(confirms))
    }

    fn is_stuck(&self) -> bool {
        self.progress.loaded && self.now.since(self.last_turn) > SHORTEST_STALL.max(self.settings.timeouts(4))
    }

    pub(super) fn is_yielding(&self) -> bool {
        self.is_stuck() || self.must_give_way() || self.recovery.as_ref().is_some_and(|recovery| recovery.yielding)
    }

    /// A node yields by declaring its own failure, which Redis understands too. The usual election follows.
    fn keep_yielding(&mut self) {
        if !self.is_yielding() {
            self.serving.last_yield = None;
        } else if self.serving.last_yield.is_none_or(|last| self.now.since(last) >= YIELD_GAP) {
            if self.serving.last_yield.replace(self.now).is_none() && self.is_stuck() {
                warn!(
                    "The command thread has been stuck for {:.0?}: reporting this node as failed",
                    self.now.since(self.last_turn)
                );
            }
            // The reason goes first, or an earlier answer still on its way would clear the verdict.
            self.announce();
            self.send_announcements();
            self.broadcast(self.message(Body::Fail(self.myself)));
        }
    }

    pub(super) fn condition(&self) -> Condition {
        let (is_replica, link) = (!self.me().is_primary(), self.progress.link);
        let is_serving = self.is_sure_of_role() && !self.is_stuck();
        [
            (Condition::SERVING, is_serving),
            (Condition::LOADING, !self.progress.loaded),
            (Condition::RECOVERING, self.recovery.is_some()),
            (Condition::YIELDING, self.is_yielding()),
            (Condition::LEAVING, self.departure.is_some()),
            (Condition::HAS_KEYS, self.progress.has_keys),
            (Condition::HAS_COPY, self.has_copy()),
            (Condition::LINK_UP, is_replica && link == PrimaryLink::Up),
            (Condition::WAS_LINKED, is_replica && link != PrimaryLink::Never),
            (Condition::FOLLOWED_TO_END, self.has_followed_to_end()),
            (Condition::ELECTABLE, self.is_electable()),
            (Condition::STANDING, self.is_standing()),
            (Condition::CUT_OFF, self.serving.is_cut_off),
            (Condition::SETTLED, matches!(self.tenure(), Tenure::Held { is_settled: true, .. })),
        ]
        .into_iter()
        .filter_map(|(condition, holds)| holds.then_some(condition))
        .collect()
    }

    /// The view, if it has changed since the last call.
    pub fn poll_view(&mut self) -> Option<View> {
        std::mem::take(&mut self.view_changed).then(|| self.view())
    }

    pub fn view(&self) -> View {
        let (me, settings) = (self.me(), &self.settings);
        let mut settled = if self.serving.is_up { self.slots.slots_of(me.id).clone() } else { SlotSet::new() };
        for &slot in self.moves.keys() {
            settled.remove(slot);
        }
        let named = self.slots.owners().map(|(id, _)| id).chain(self.moves.values().map(|open| open.peer()));
        let mut endpoints = std::collections::BTreeMap::new();
        for node in named.filter_map(|id| self.nodes.get(&id)) {
            if node.ip.is_some() || settings.preferred_endpoint != EndpointKind::Ip {
                endpoints.entry(node.id).or_insert_with(|| Endpoint::of(node, settings.preferred_endpoint));
            }
        }
        let upstream = me.primary().map(|id| {
            let primary = self.nodes.get(&id);
            Upstream {
                id,
                ip: primary.and_then(|node| node.ip).filter(|_| self.may_sync_from(id)),
                ports: primary.map(|node| node.ports).unwrap_or_default(),
            }
        });
        let tenure = self.tenure();
        let awaits_record = matches!(tenure, Tenure::Waiting | Tenure::Held { is_settled: false, .. });
        View {
            myself: me.id,
            shard: me.shard,
            upstream,
            is_up: self.serving.is_up,
            recovering: self.recovery.is_some(),
            pause: self.pause().or(self.promotion_pause()).or(awaits_record.then_some(PauseId(0))),
            tenure,
            witness: self.witness(),
            watches_offset: matches!(self.handover, Some(Handover::Taking { .. })),
            may_exit: matches!(self.departure, Some(Departure::Done)),
            policy: Policy {
                reads_when_down: settings.allow_reads_when_down,
                channels_when_down: settings.allow_shard_channels_when_down,
            },
            settled,
            slots: Arc::clone(&self.slots),
            moves: Arc::clone(&self.moves),
            endpoints,
        }
    }
}
