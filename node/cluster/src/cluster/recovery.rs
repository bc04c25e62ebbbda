//! A primary that has restarted may hold less than its replicas, or nothing. It serves neither clients nor replicas
//! until it has compared, and gives its place to a replica that is ahead.

use std::time::Duration;

use tracing::{info, warn};

use super::Cluster;
use crate::time::millis;
use crate::wire::Condition;
use crate::{Node, PrimaryLink, Timestamp};

/// A load that takes longer than this is slower than a failover.
const QUICK_LOAD: Duration = millis(500);
/// A primary's last heartbeat may arrive this long after its replication link has closed.
const LAST_WORDS: Duration = millis(500);
const SHORTEST_WAIT: Duration = millis(2000);

pub(super) struct Recovery {
    started: Timestamp,
    loaded: Option<Timestamp>,
    pub yielding: bool,
}

impl Cluster {
    pub fn is_recovering(&self) -> bool {
        self.recovery.is_some()
    }

    pub(super) fn begin_recovery(&mut self) {
        if self.me().is_primary() && self.shard_holds_data() && self.peers().next().is_some() {
            self.recovery = Some(Recovery { started: self.now, loaded: None, yielding: false });
        }
    }

    pub(super) fn continue_recovery(&mut self) {
        let Some(recovery) = &mut self.recovery else { return };
        if self.progress.loaded {
            recovery.loaded.get_or_insert(self.now);
        }
        let Recovery { started, loaded, yielding: was_yielding } = *recovery;
        let replicas = || self.replicas_of(self.myself);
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
        let would_wipe = is_empty && present().any(|node| self.is_behind(node) || node.says(Condition::LOADING));
        let may_be_replaced = present().any(|node| node.says(Condition::STANDING));
        let has_compared = replicas().all(|node| {
            (node.described_since(started) && !node.says(Condition::LOADING)) || (node.has_failed() && !is_empty)
        });
        // The file may be from just before a spare node became our replica, and that node may have the only copy.
        let is_spare =
            |node: &&Node| node.primary().is_none() && !node.in_handshake() && !self.slots.has_slots(node.id);
        let is_accounted_for = |node: &Node| node.described_since(started) || node.is_suspected() || node.has_failed();
        let has_compared = has_compared && (!is_empty || self.peers().filter(is_spare).all(is_accounted_for));
        let informants = self.voters().filter(|node| node.id == self.myself || node.health.pong_received.is_some());
        let is_informed = informants.count() >= self.majority();
        let timed_out = loaded.is_some_and(|at| self.now.since(at) > self.settings.node_timeout.max(SHORTEST_WAIT));
        let may_resume = loaded.is_some() && !yielding && !would_wipe && !may_be_replaced;

        if may_resume && (has_compared && is_informed || timed_out) || !self.shard_holds_data() {
            info!("No reachable replica is ahead of this node: resuming as a primary");
            self.recovery = None;
            self.view_changed = true;
        } else if yielding != was_yielding {
            if yielding {
                warn!("A replica has data that this node lacks since its restart: asking it to take over");
            }
            self.recovery = Some(Recovery { started, loaded, yielding });
        }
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
    fn is_blank(&self) -> bool {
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
