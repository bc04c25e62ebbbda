//! From directives to the protocol's settings.

use slotwise_cluster::{EndpointKind, ExternalAddress, Ports, Secrets, Settings};
use slotwise_config::{Config, Durability, EndpointType, Secret};

/// A directive whose value cannot be used in a cluster.
pub struct Unusable {
    pub directive: &'static str,
    pub reason: &'static str,
}

/// The port that the bus listens on.
pub fn bus_port(config: &Config) -> Result<u16, Unusable> {
    let unusable = |reason| Unusable { directive: if config.tls_cluster { "tls-port" } else { "port" }, reason };
    match (config.cluster_port, if config.tls_cluster { config.tls_port } else { config.port }) {
        (_, 0) => Err(unusable("a cluster node needs a TCP port")),
        (0, port) => port
            .checked_add(Ports::BUS_OFFSET)
            .ok_or(unusable("the bus listens 10000 above it, so it must be 55535 or less, unless cluster-port is set")),
        (port, _) => Ok(port),
    }
}

pub fn settings(config: &Config, bus_port: u16) -> Result<Settings, Unusable> {
    let announced = |announced: u16, actual: u16| if announced == 0 { actual } else { announced };
    let secret = |secret: &Option<Secret>| secret.as_deref().map(<[u8]>::to_vec);
    let announce_ip = config.cluster_announce_ip.as_deref().map(str::parse).transpose().map_err(|_| Unusable {
        directive: "cluster-announce-ip",
        reason: "it must be an IP address (for a name, use cluster-announce-hostname)",
    })?;
    Ok(Settings {
        ports: Ports {
            tcp: announced(config.cluster_announce_port, config.port),
            tls: announced(config.cluster_announce_tls_port, config.tls_port),
            bus: announced(config.cluster_announce_bus_port, bus_port),
        },
        announce_ip,
        hostname: config.cluster_announce_hostname.clone().unwrap_or_default(),
        human_name: config.cluster_announce_human_nodename.clone().unwrap_or_default(),
        external: config.cluster_announce_external_address.as_deref().and_then(ExternalAddress::parse),
        tls: config.tls_cluster,
        node_timeout: config.cluster_node_timeout,
        ping_interval: Some(config.cluster_ping_interval).filter(|interval| !interval.is_zero()),
        fast_failover: config.cluster_fast_failover,
        no_failover: config.cluster_replica_no_failover,
        is_durable: config.durability == Durability::Replicated,
        validity_factor: config.cluster_replica_validity_factor,
        repl_ping_period: config.repl_ping_replica_period,
        allow_replica_migration: config.cluster_allow_replica_migration,
        migration_barrier: config.cluster_migration_barrier,
        require_full_coverage: config.cluster_require_full_coverage,
        allow_reads_when_down: config.cluster_allow_reads_when_down,
        allow_shard_channels_when_down: config.cluster_allow_pubsubshard_when_down,
        preferred_endpoint: match config.cluster_preferred_endpoint_type {
            EndpointType::Ip => EndpointKind::Ip,
            EndpointType::Hostname => EndpointKind::Hostname,
            EndpointType::UnknownEndpoint => EndpointKind::Unknown,
        },
        link_send_limit_bytes: usize::try_from(config.cluster_link_sendbuf_limit).ok().filter(|&limit| limit > 0),
        secrets: Secrets {
            current: secret(&config.cluster_secret),
            also_accepted: config.cluster_secret_accept.iter().map(secret).collect(),
        },
    })
}
