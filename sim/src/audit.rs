//! The rules that must hold at every moment, checked on what nodes send and become.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_cluster::wire::{Body, Header};
use slotwise_cluster::{Epoch, NodeId};

#[derive(Default)]
pub struct Audit {
    votes: BTreeSet<(Epoch, NodeId)>,
    winners: BTreeMap<Epoch, NodeId>,
    /// The greatest epoch under which each node has claimed slots.
    claims: BTreeMap<NodeId, Epoch>,
    /// The greatest epoch that each node has voted in or claimed under. Not even a crash may take it below that.
    promises: BTreeMap<NodeId, Epoch>,
}

impl Audit {
    pub fn elections(&self) -> usize {
        self.winners.len()
    }

    /// Bytes leave a node's bus. Those of the opening challenge are no message.
    pub fn check_sent(&mut self, bytes: &[u8]) {
        let Ok((header, kind)) = Header::peek(bytes) else { return };
        let sender = header.sender;
        let promise = self.promises.entry(sender).or_default();
        if kind == Body::Vote.kind() {
            let epoch = header.current_epoch;
            assert!(self.votes.insert((epoch, sender)), "node {sender} voted twice in epoch {epoch}");
            *promise = epoch.max(*promise);
        }
        if header.primary.is_none() && !header.slots.is_empty() {
            let epoch = header.config_epoch;
            let earlier = self.claims.insert(sender, epoch).unwrap_or_default();
            assert!(epoch >= earlier, "node {sender} claims slots in epoch {epoch}, after it did in {earlier}");
            *promise = epoch.max(*promise);
        }
    }

    /// `earlier` is what this process had when it was last looked at.
    pub fn check_epoch(&self, node: NodeId, epoch: Epoch, earlier: Epoch) {
        let floor = earlier.max(self.promises.get(&node).copied().unwrap_or_default());
        assert!(epoch >= floor, "the epoch of node {node} went back from {floor} to {epoch}");
    }

    /// A replica has made itself a primary, on the votes of some of the `voters` primaries that have slots.
    pub fn check_victory(&mut self, node: NodeId, epoch: Epoch, voters: usize) {
        let rival = self.winners.insert(epoch, node);
        assert!(rival.is_none(), "nodes {node} and {rival:?} both won the election of epoch {epoch}");
        let votes = self.votes.iter().filter(|(voted_in, _)| *voted_in == epoch).count();
        assert!(votes > voters / 2, "node {node} won epoch {epoch}, in which {votes} of {voters} primaries voted");
    }
}
