//! What the user can set, as the protocol needs it.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use crate::{ExternalAddress, Ports};

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The ports that this node announces.
    pub ports: Ports,
    pub announce_ip: Option<IpAddr>,
    /// Empty for none.
    pub hostname: String,
    /// Empty for none.
    pub human_name: String,
    pub external: Option<ExternalAddress>,
    /// Whether the bus runs over TLS, which makes the TLS port the main one in messages and in nodes.conf.
    pub tls: bool,
    pub node_timeout: Duration,
    /// Overrides the interval that follows from the node timeout and the cluster's size.
    pub ping_interval: Option<Duration>,
    pub fast_failover: bool,
    pub no_failover: bool,
    /// `durability replicated`
    pub is_durable: bool,
    /// How many node timeouts a replica's link may have been down for it to still stand. Zero is no limit.
    pub validity_factor: u32,
    pub repl_ping_period: Duration,
    pub allow_replica_migration: bool,
    pub migration_barrier: usize,
    pub require_full_coverage: bool,
    pub allow_reads_when_down: bool,
    pub allow_shard_channels_when_down: bool,
    pub preferred_endpoint: EndpointKind,
    pub link_send_limit_bytes: Option<usize>,
    pub secrets: Secrets,
}

impl Settings {
    /// The defaults, for a node with this client port.
    pub fn for_port(port: u16) -> Settings {
        Settings {
            ports: Ports { tcp: port, tls: 0, bus: port.saturating_add(Ports::BUS_OFFSET) },
            announce_ip: None,
            hostname: String::new(),
            human_name: String::new(),
            external: None,
            tls: false,
            node_timeout: Duration::from_secs(15),
            ping_interval: None,
            fast_failover: true,
            no_failover: false,
            is_durable: false,
            validity_factor: 10,
            repl_ping_period: Duration::from_secs(10),
            allow_replica_migration: true,
            migration_barrier: 1,
            require_full_coverage: true,
            allow_reads_when_down: false,
            allow_shard_channels_when_down: true,
            preferred_endpoint: EndpointKind::Ip,
            link_send_limit_bytes: None,
            secrets: Secrets::default(),
        }
    }

    pub(crate) fn timeouts(&self, count: u32) -> Duration {
        self.node_timeout.saturating_mul(count)
    }
}

/// How redirects and `CLUSTER SLOTS` name a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndpointKind {
    Ip,
    Hostname,
    /// The client is to use the address that it already has.
    Unknown,
}

/// Who may open a bus link.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Secrets {
    /// What this node proves when it dials. It accepts the same, which with `None` means peers that have no secret.
    pub current: Option<Vec<u8>>,
    /// Accepted too, while the secret is being turned on, changed or turned off.
    pub also_accepted: Vec<Option<Vec<u8>>>,
}

impl Secrets {
    fn all(&self) -> impl Iterator<Item = Option<&[u8]>> {
        std::iter::once(&self.current).chain(&self.also_accepted).map(Option::as_deref)
    }

    pub(crate) fn accepted(&self) -> impl Iterator<Item = &[u8]> {
        self.all().flatten()
    }

    pub(crate) fn accepts(&self, secret: Option<&[u8]>) -> bool {
        self.all().any(|accepted| accepted == secret)
    }
}

impl fmt::Debug for Secrets {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Secrets").finish_non_exhaustive()
    }
}
