//! The address by which clients outside the nodes' network reach a node. Nodes pass it on, and never use it.

use std::fmt;

use crate::node::is_plain_name;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ExternalAddress {
    pub host: String,
    pub port: u16,
}

impl ExternalAddress {
    /// `HOST:PORT`, as in a redirect: an IPv6 address has no brackets.
    pub fn parse(text: &str) -> Option<ExternalAddress> {
        let (host, port) = text.rsplit_once(':').filter(|(host, _)| !host.is_empty() && is_plain_name(text))?;
        Some(ExternalAddress { host: host.to_owned(), port: port.parse().ok().filter(|&port| port > 0)? })
    }
}

impl fmt::Display for ExternalAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
