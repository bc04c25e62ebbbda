//! What a node says and does while a claim of its own is not yet on disk.
//!
//! Messages normally wait for the save. If that fails or drags on, they leave with the last claim that is on disk
//! instead: a node with a bad disk can't vote or be promoted, but it is not dead.

use std::collections::BTreeMap;

use tracing::warn;

use super::Cluster;
use crate::wire::Header;
use crate::{PauseId, Timestamp};

#[derive(Default)]
pub(super) struct Claims {
    /// The last header that was sent under each claim, by the claim's version. Only the first can be durable.
    told: BTreeMap<u64, Header>,
    /// The version that makes this node a primary, until it is durable.
    promotion: Option<u64>,
}

impl Claims {
    pub fn note_told(&mut self, version: u64, header: Header) {
        self.told.insert(version, header);
    }

    pub fn note_promotion(&mut self, version: u64) {
        self.promotion = Some(version);
    }
}

impl Cluster {
    pub fn handle_saved(&mut self, version: u64, now: Timestamp) {
        self.advance(now);
        if self.outbox.is_overdue() {
            self.announce();
        }
        self.outbox.saved(version, self.now);
        let (claims, outbox) = (&mut self.claims, &self.outbox);
        while claims.told.keys().nth(1).is_some_and(|&next| outbox.is_durable(next)) {
            claims.told.pop_first();
        }
        self.view_changed |= claims.promotion.take_if(|version| outbox.is_durable(*version)).is_some();
        if self.note_roster_saved() {
            self.settle();
        }
    }

    /// The save is tried again. Votes go on waiting for it.
    pub fn handle_save_failed(&mut self, now: Timestamp) {
        self.advance(now);
        self.outbox.save_failed(self.now);
        self.abandon_promotion();
        self.settle();
    }

    /// A winner that crashed before its save would come back as a replica, and drop every write that it had taken.
    pub(super) fn promotion_pause(&self) -> Option<PauseId> {
        self.claims.promotion.filter(|_| self.me().is_primary()).map(PauseId)
    }

    /// Announced whenever the disk recovers, the claim would beat a primary that had served in the meantime.
    fn abandon_promotion(&mut self) {
        let predecessor = self.predecessor.and_then(|(id, _)| self.node(id)).filter(|node| node.is_primary());
        let Some(old) = predecessor.map(|node| node.id).filter(|_| self.promotion_pause().is_some()) else { return };
        warn!("Giving up the promotion, as it cannot be saved");
        // The messages that wait to announce it go with their links.
        self.kill_links(None, None);
        self.claims.told.retain(|&version, _| self.outbox.is_durable(version));
        (self.claims.promotion, self.predecessor) = (None, None);
        self.assign(&self.slots.slots_of(self.myself).clone(), Some(old));
        self.follow(old);
    }

    /// Takes out of a header what a crash would undo. False if this node has no earlier claim to fall back on.
    pub(super) fn fall_back_on_saved_claim(&self, header: &mut Header) -> bool {
        if header.primary.is_some() {
            return true;
        }
        let saved = self.claims.told.first_key_value().filter(|(version, _)| self.outbox.is_durable(**version));
        let Some((_, saved)) = saved else { return false };
        (header.config_epoch, header.primary) = (saved.config_epoch, saved.primary);
        (header.slots, header.node_flags) = (header.slots.intersection(&saved.slots), saved.node_flags);
        true
    }
}
