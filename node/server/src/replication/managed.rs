//! A node whose role is its sentinels' to decide: `sentinel-managed`, and `primary-port`.
//!
//! Such a node starts as a replica of nobody. It takes no writes and feeds no replica, so a primary that comes back
//! empty wipes nothing, and the sentinels promote whichever node has the most.

use std::net::IpAddr;
use std::time::Duration;

use slotwise_commands::{Error, Outcome};

use super::replica::Upstream;
use super::{Target, failover, follow, has_complete_copy};
use crate::info::Info;
use crate::time::Moment;
use crate::{Peer, Server};

/// How long a primary that is shutting down waits for a replica to take over.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(5);
/// Afterwards it stays for as long as the sentinels take to see whom it follows.
const LINGER: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, Default)]
pub enum Departure {
    #[default]
    Staying,
    HandingOver {
        until: Moment,
    },
    Lingering {
        until: Moment,
    },
}

impl Target {
    fn nobody() -> Target {
        Target { host: "?".into(), port: 0, node_id: None }
    }

    pub(super) fn is_nobody(&self) -> bool {
        self.port == 0 && self.host == "?"
    }
}

pub fn start(server: &mut Server) {
    if server.config.sentinel_managed && !server.replication.is_replica() {
        follow(server, Target::nobody());
    }
}

/// A primary keeps a position even with no replica. After a restart, only that tells files which rightly hold no key
/// from those of a node that has lost its own.
pub fn handle_promoted(server: &mut Server) {
    if server.config.sentinel_managed && !server.replication.stream.has_backlog() {
        server.replication.stream.share();
    }
}

/// Keys without a position are a snapshot that somebody has put there.
fn has_copy(server: &Server) -> bool {
    let is_whole = !server.persistence.is_loading()
        && !server.replication.upstream.as_ref().is_some_and(Upstream::is_in_full_sync);
    !server.replication.is_replica() || has_complete_copy(server) || (is_whole && !server.keyspace.is_empty())
}

/// Any sentinel, Redis's too, passes over a priority of 0.
pub fn priority(server: &Server) -> u32 {
    if server.config.sentinel_managed && !has_copy(server) { 0 } else { server.config.replica_priority }
}

pub fn describe(server: &Server, info: &mut Info) {
    if server.config.sentinel_managed {
        info.flag("sentinel_managed", true);
        info.field("sentinel_managed_host", server.config.replica_announce_ip.as_deref().unwrap_or_default());
        info.flag("sentinel_managed_copy", has_copy(server));
    }
}

/// A replica says whom it means to follow: a name that is still cached can lead to another node, even another
/// primary's, and a sync from that would replace its data.
pub fn check_name(server: &Server, expected: &[u8]) -> Outcome {
    let is_name = |host: &[u8]| !str::from_utf8(host).is_ok_and(|host| host.parse::<IpAddr>().is_ok());
    match server.config.replica_announce_ip.as_ref().filter(|_| server.config.sentinel_managed) {
        Some(own) if is_name(own.as_bytes()) && is_name(expected) && !own.as_bytes().eq_ignore_ascii_case(expected) => {
            Err(Error::new(format!("WRONGNODE This is {own}")))
        }
        _ => Ok(()),
    }
}

/// A step of shutting down. True once a primary has handed over to a replica, or has given that up.
pub fn leave(server: &mut Server) -> bool {
    let now = server.time.now;
    server.replication.departure = match server.replication.departure {
        Departure::Staying => {
            let has_heir = server.replication.replicas.iter().any(|it| it.is_online() && it.address().1 != 0);
            if !server.config.sentinel_managed || server.replication.is_replica() || !has_heir {
                return true;
            }
            failover::hand_over(server);
            Departure::HandingOver { until: now + HANDOVER_PATIENCE }
        }
        Departure::HandingOver { until } if server.replication.failover.is_some() => {
            if now >= until || server.replication.replicas.is_empty() && !server.replication.is_replica() {
                failover::abort(server, "no replica took over in time");
            }
            return false;
        }
        Departure::HandingOver { .. } if server.replication.is_replica() => {
            Departure::Lingering { until: now + LINGER }
        }
        Departure::Lingering { until } if now < until => return false,
        Departure::HandingOver { .. } | Departure::Lingering { .. } => {
            server.replication.departure = Departure::Staying;
            return true;
        }
    };
    false
}

/// A handover outlives a shutdown that is called off, and must still end: writes are paused until it does.
pub fn poll(server: &mut Server) {
    if !matches!(server.replication.departure, Departure::Staying) && !server.shutdown.has_begun() {
        leave(server);
    }
}

/// Whether a connection came in at `primary-port`, and must not be served now.
pub fn is_misled(server: &Server, peer: &Peer) -> bool {
    let port = server.config.primary_port;
    port != 0 && server.replication.is_replica() && matches!(peer, Peer::Tcp { local, .. } if local.port() == port)
}

/// Clients that know nothing of sentinels take READONLY for a fatal error, and a closed connection for a passing one.
pub fn close_misled_clients(server: &mut Server) {
    let misled = server.clients.iter().filter(|client| is_misled(server, &client.peer)).map(|client| client.id);
    for id in misled.collect::<Vec<_>>() {
        server.clients.close(id, "it came for a primary, which this node no longer is");
    }
}
