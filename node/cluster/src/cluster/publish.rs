//! Pub/sub across the cluster. Delivery is at most once: a message for a node with no link is dropped.

use std::collections::VecDeque;

use tracing::warn;

use super::Cluster;
use crate::wire::Body;

/// What may pile up while the command thread is busy.
const MOST_WAITING_BYTES: usize = 256 << 20;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    /// For this shard only: `SPUBLISH`.
    pub sharded: bool,
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
}

impl Publication {
    fn bytes(&self) -> usize {
        size_of::<Publication>() + self.channel.len() + self.message.len()
    }
}

#[derive(Default)]
pub(super) struct Inbox {
    waiting: VecDeque<Publication>,
    bytes: usize,
    overflowing: bool,
}

impl Inbox {
    pub fn push(&mut self, publication: Publication) {
        let was_overflowing = std::mem::replace(&mut self.overflowing, self.bytes > MOST_WAITING_BYTES);
        if !self.overflowing {
            self.bytes += publication.bytes();
            self.waiting.push_back(publication);
        } else if !was_overflowing {
            warn!("Dropping messages published on other nodes: the command thread is not keeping up");
        }
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }
}

impl Cluster {
    /// Sends a message that was published here to the other nodes.
    pub fn publish(&mut self, Publication { sharded, channel, message }: Publication) {
        let audience = if sharded { self.shard_peers() } else { self.peer_ids(|_| true) };
        self.send_to(audience, self.message(Body::Publish { sharded, channel, message }));
    }

    /// The next message that was published on another node.
    pub fn poll_publication(&mut self) -> Option<Publication> {
        self.inbox.waiting.pop_front().inspect(|publication| self.inbox.bytes -= publication.bytes())
    }
}
