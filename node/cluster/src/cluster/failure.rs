//! Failure detection: from one node's suspicion (PFAIL) to the majority's verdict (FAIL), and back.

use std::time::Duration;

use tracing::{debug, info, warn};

use super::send::SHORTEST_PING_INTERVAL;
use super::{Cluster, TICK};
use crate::node::Suspicion;
use crate::wire::{Body, Condition};
use crate::{Node, NodeId};

/// A suspicion goes at once to the suspect's replicas and to this many voters. Any one of them can reach the verdict.
const COLLECTORS: usize = 3;

impl Cluster {
    /// If this process was frozen, its peers' answers are waiting unread. That time must not count against them.
    pub(super) fn excuse_own_pause(&mut self) {
        let pause = self.now.since(self.last_tick).saturating_sub(TICK);
        if pause < TICK {
            return;
        }
        for sent in self.nodes.values_mut().filter_map(|node| node.health.ping_sent.as_mut()) {
            *sent = self.now.min(*sent + pause);
        }
        // Peers time our silence from before the pause began, so they need less than a whole timeout of it.
        if pause > self.ping_patience() / 4 * 3 && self.slots.owner_count() > 1 {
            warn!("This process was paused for {pause:.1?}: checking that it has not been replaced");
            self.note_isolation();
        }
    }

    /// The silence began before the ping that found it, by up to the interval between pings. So the ping is given
    /// that much less than the timeout.
    pub(super) fn ping_patience(&self) -> Duration {
        let (interval, timeout) = (self.ping_interval(), self.settings.node_timeout);
        timeout - interval.min(if interval > SHORTEST_PING_INTERVAL { timeout / 2 } else { timeout / 10 })
    }

    pub(super) fn expire_reports(&mut self) {
        let (now, report_life) = (self.now, self.settings.timeouts(2));
        for node in self.nodes.values_mut() {
            node.health.reports.retain(|_, reported| now.since(*reported) <= report_life);
        }
    }

    pub(super) fn detect_failures(&mut self) {
        let (now, timeout, ping_patience) = (self.now, self.settings.node_timeout, self.ping_patience());
        let silent = self.peer_ids(|Node { health, .. }| {
            health.ping_sent.is_some_and(|sent| {
                let last_alive = health.heard.max(health.pong_received).unwrap_or(sent);
                now.since(sent) > ping_patience && now.since(last_alive) > timeout
            }) && health.suspicion != Some(Suspicion::Silent)
        });
        for id in silent {
            self.suspect(id, Suspicion::Silent);
        }
        for id in self.troubled.clone() {
            self.judge(id);
        }
    }

    /// Nothing listens at the node's address, or another node does. That counts only if we saw its link close: a
    /// node that we have never reached may just be slower to start.
    pub(super) fn note_process_ended(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        if self.settings.fast_failover && node.contact.dropped && !node.is_suspected() {
            self.suspect(id, Suspicion::Gone);
        }
    }

    fn suspect(&mut self, id: NodeId, suspicion: Suspicion) {
        self.troubled.insert(id);
        let node = self.node_mut(id);
        if node.health.suspicion.replace(suspicion).is_some() {
            return;
        }
        match suspicion {
            Suspicion::Gone => info!("Suspecting node {node}: its process has ended"),
            Suspicion::Silent => info!("Suspecting node {node}: it has been silent for cluster-node-timeout"),
        }
        if self.slots.has_slots(self.myself) {
            let voters = self.peer_ids(|node| node.is_healthy() && self.slots.has_slots(node.id));
            self.announce_to(voters.into_iter().take(COLLECTORS));
            self.announce_to(self.peer_ids(|node| node.primary() == Some(id)));
        }
        self.judge(id);
    }

    pub(super) fn note_report(&mut self, id: NodeId, reporter: NodeId, accuses: bool) {
        let now = self.now;
        let reports = &mut self.node_mut(id).health.reports;
        if !accuses {
            reports.remove(&reporter);
        } else if reports.insert(reporter, now).is_none() {
            let (reporter, node) = (&self.nodes[&reporter], &self.nodes[&id]);
            debug!("Node {reporter} reported node {node} as not reachable.");
            self.judge(id);
        }
    }

    /// Whether the grounds for a node's FAIL still hold. The mark itself stays for as long as we don't reach the node.
    pub(super) fn is_verdict_current(&self, node: &Node) -> bool {
        self.accusers(node) >= self.majority() || (node.says(Condition::YIELDING) && !node.is_suspected())
    }

    fn accusers(&self, node: &Node) -> usize {
        let others = node.health.reports.keys().filter(|&&reporter| self.slots.has_slots(reporter)).count();
        others + usize::from(node.is_suspected() && self.slots.has_slots(self.myself))
    }

    fn judge(&mut self, id: NodeId) {
        let node = &self.nodes[&id];
        if node.is_suspected() && !node.has_failed() && self.accusers(node) >= self.majority() {
            warn!("Node {node} has failed: a majority of primaries cannot reach it");
            self.mark_failed(id);
            self.broadcast(self.message(Body::Fail(id)));
        }
    }

    pub(super) fn receive_verdict(&mut self, sender: NodeId, id: NodeId) {
        if id != self.myself && self.node(id).is_some_and(|node| !node.has_failed()) {
            warn!("Node {} has failed, says node {}", self.nodes[&id], self.nodes[&sender]);
            self.mark_failed(id);
        }
    }

    fn mark_failed(&mut self, id: NodeId) {
        self.troubled.insert(id);
        self.node_mut(id).health.failed_since = Some(self.now);
        self.changed();
    }

    /// The node has answered a ping.
    pub(super) fn note_answer(&mut self, id: NodeId) {
        let now = self.now;
        let Node { health, contact, .. } = self.node_mut(id);
        let is_first = health.pong_received.replace(now).is_none();
        health.ping_sent = None;
        (contact.dropped, contact.dials, contact.next_dial) = (false, 0, now);
        let was_suspected = health.suspicion.take().is_some();
        if is_first {
            self.note_informant(id);
        }
        let node = &self.nodes[&id];
        if node.health.failed_since.is_some_and(|since| self.is_cleared(node, now.since(since))) {
            info!("Node {node} is back");
            self.node_mut(id).health.failed_since = None;
            self.changed();
        } else if !was_suspected {
            return;
        }
        if self.nodes[&id].is_healthy() {
            self.troubled.remove(&id);
        }
        if self.slots.has_slots(self.myself) {
            self.announce_to(self.peer_ids(|node| node.primary() == Some(id)));
        }
    }

    fn is_cleared(&self, node: &Node, failed_for: Duration) -> bool {
        if node.says(Condition::YIELDING) {
            false
        } else if !self.slots.has_slots(node.id) {
            true
        } else if self.me().primary() == Some(node.id) && self.accusers(node) >= self.majority() {
            // We reach our primary and the majority does not. Only we can give them one that they reach.
            false
        } else {
            // A Redis node does not say whether it is fit to serve, so its replicas are given time to replace it.
            node.says(Condition::SERVING) || (!node.is_slotwise && failed_for > self.settings.timeouts(2))
        }
    }
}
