//! Hostname lookups. Each can block for seconds, so each gets a short-lived thread.

use std::collections::BTreeSet;
use std::net::{IpAddr, ToSocketAddrs};
use std::thread;

use slotwise_cluster::NodeId;

use super::driver::{Done, Mailbox};

const MOST_AT_ONCE: usize = 32;

#[derive(Default)]
pub struct Resolver {
    pending: BTreeSet<NodeId>,
}

impl Resolver {
    /// A lookup that cannot start now is dropped: the protocol asks again.
    pub fn start(&mut self, node: NodeId, hostname: String, mailbox: &Mailbox) {
        if self.pending.len() >= MOST_AT_ONCE || self.pending.contains(&node) {
            return;
        }
        let mailbox = mailbox.clone();
        let lookup = move || mailbox.post(Done::Resolved(node, resolve(&hostname)));
        if thread::Builder::new().name("bus-lookup".into()).spawn(lookup).is_ok() {
            self.pending.insert(node);
        }
    }

    pub fn finish(&mut self, node: NodeId) {
        self.pending.remove(&node);
    }
}

fn resolve(hostname: &str) -> Vec<IpAddr> {
    match (hostname, 0).to_socket_addrs() {
        Ok(addresses) => addresses.map(|address| address.ip()).collect(),
        Err(error) => {
            tracing::debug!("Cannot resolve {hostname}: {error}");
            Vec::new()
        }
    }
}
