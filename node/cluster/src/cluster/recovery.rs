//! A primary that has restarted may hold less than its replicas, or nothing. It serves neither clients nor replicas
//! until it has compared, and gives its place to a replica that is ahead.

use std::time::Duration;

use tracing::{info, warn};

use super::Cluster;
use crate::node::Suspicion;
use crate::time::millis;
use crate::wire::Condition;
use crate::{Node, NodeId, PrimaryLink, Timestamp};

/// A load that takes longer than this is slower than a failover.
const QUICK_LOAD: Duration = millis(500);
/// A primary's last heartbeat may arrive this long after its replication link has closed.
const LAST_WORDS: Duration = millis(500);
const SHORTEST_WAIT: Duration = millis(2000);

pub(super) struct Recovery {
    started: Timestamp,
    loaded: Option<Timestamp>,
    pub yielding: bool,
    /// A replica has been seen to hold more than this node.
    was_outrun: bool,
    witnesses: Witnesses,
}

/// Whose word counts. Every message is weighed, so they are picked out again only when nodes.conf changes.
struct Witnesses {
    version: u64,
    replicas: Vec<NodeId>,
    /// The file may be from just before a spare node became our replica, and that node may have the only copy.
    spares: Vec<NodeId>,
    /// The voters that have answered, this node included.
    informants: usize,
}

impl Cluster {
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub(super) fn begin_recovery(&mut self) {
        if self.me().is_primary() && self.shard_holds_data() && self.peers().next().is_some() {
            let (started, witnesses) = (self.now, self.witnesses());
            self.recovery = Some(Recovery { started, loaded: None, yielding: false, was_outrun: false, witnesses });
        }
    }

    fn witnesses(&self) -> Witnesses {
        let is_spare = |node: &&Node| node.primary().is_none() && !self.slots.has_slots(node.id);
        let has_answered = |node: &&Node| node.id == self.myself || node.health.pong_received.is_some();
        Witnesses {
            version: self.outbox.version(),
            replicas: self.replicas_of(self.myself).map(|node| node.id).collect(),
            spares: self.peers().filter(is_spare).map(|node| node.id).collect(),
            informants: self.voters().filter(has_answered).count(),
        }
    }

    /// A node has answered this process for the first time.
    pub(super) fn note_informant(&mut self, id: NodeId) {
        if let Some(recovery) = &mut self.recovery {
            recovery.witnesses.informants += usize::from(self.slots.has_slots(id));
        }
    }

    pub(super) fn continue_recovery(&mut self) {
        let Some(mut recovery) = self.recovery.take() else { return };
        if self.record().is_some() {
            // The record knows who has the data. Recovery ends when this node's tenure begins.
            self.recovery = Some(Recovery { yielding: false, ..recovery });
            return;
        }
        if self.progress.loaded {
            recovery.loaded.get_or_insert(self.now);
        }
        if recovery.witnesses.version != self.outbox.version() {
            recovery.witnesses = self.witnesses();
        }
        let Recovery { started, loaded, yielding: was_yielding, was_outrun, ref witnesses } = recovery;
        let replicas = || witnesses.replicas.iter().map(|id| &self.nodes[id]);
        let present = || replicas().filter(|node| node.described_since(started) && !node.is_suspected());
        let is_willing = |node: &&Node| node.has_copy() && !node.no_failover && !node.says(Condition::LEAVING);
        // An election that we have called may be under way, so we do not change our mind while one can win it.
        let yielding = present().filter(is_willing).any(|node| match loaded {
            _ if was_yielding => true,
            Some(_) => self.is_behind(node),
            None => {
                self.now.since(started) > QUICK_LOAD && (node.says(Condition::FOLLOWED_TO_END) || !node.is_slotwise)
            }
        });

        let is_empty = self.is_blank();
        // One that is ahead and will not stand keeps its data all the same, and one that stops has a timeout to return.
        let awaited = || {
            replicas().filter(|node| node.described_since(started) && node.health.suspicion != Some(Suspicion::Silent))
        };
        let is_outrun = loaded.is_some() && awaited().any(|node| self.is_behind(node));
        let would_wipe = is_outrun || ((is_empty || was_outrun) && awaited().any(|node| node.says(Condition::LOADING)));
        let may_be_replaced = present().any(|node| node.says(Condition::STANDING));
        let has_compared = replicas().all(|node| {
            (node.described_since(started) && !node.says(Condition::LOADING)) || (node.has_failed() && !is_empty)
        });
        let is_accounted_for = |node: &Node| node.described_since(started) || node.is_suspected() || node.has_failed();
        let spares = || witnesses.spares.iter().map(|id| &self.nodes[id]);
        let has_compared = has_compared && (!is_empty || spares().all(is_accounted_for));
        let is_informed = witnesses.informants >= self.majority();
        let timed_out = loaded.is_some_and(|at| self.now.since(at) > self.settings.node_timeout.max(SHORTEST_WAIT));
        let may_resume = loaded.is_some() && !yielding && !would_wipe && !may_be_replaced;

        if may_resume && (has_compared && is_informed || timed_out) || !self.shard_holds_data() {
            info!("No reachable replica is ahead of this node: resuming as a primary");
            self.view_changed = true;
            return;
        }
        if yielding && !was_yielding {
            warn!("A replica has data that this node lacks since its restart: asking it to take over");
        } else if is_outrun && !was_outrun && !yielding {
            warn!(
                "A replica has data that this node lacks since its restart, and is leaving or has \
                 cluster-replica-no-failover set: waiting for it to return, or for CLUSTER FAILOVER FORCE there"
            );
        }
        self.recovery = Some(Recovery { yielding, was_outrun: was_outrun || is_outrun, ..recovery });
    }

    /// A loading primary can't compare offsets yet, so it yields only to a replica that can't have missed much.
    pub(super) fn has_followed_to_end(&self) -> bool {
        self.my_primary().is_some_and(|primary| match self.progress.link {
            PrimaryLink::Never => false,
            PrimaryLink::Up => true,
            PrimaryLink::DownSince(since) => {
                let served_on = primary.health.served.is_some_and(|served| served.since(since) > LAST_WORDS);
                !served_on && self.now.since(since) <= self.settings.node_timeout
            }
        })
    }

    /// Nothing came back from the files, not even an empty dataset with an offset.
    pub(super) fn is_blank(&self) -> bool {
        !self.progress.has_keys && self.progress.offset == 0
    }

    fn is_behind(&self, replica: &Node) -> bool {
        let is_further = replica.offset > self.progress.offset;
        let Some(status) = &replica.status else { return is_further };
        if !replica.has_copy() {
            false
        } else if self.is_blank() {
            replica.says(Condition::HAS_KEYS)
        } else if status.history.meets(&self.progress.history) {
            is_further
        } else {
            // The files name no history in common. A replica that followed us to the end is known to be current.
            replica.says(Condition::WAS_LINKED) && replica.offset > 0
        }
    }
}
