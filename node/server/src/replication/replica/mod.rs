//! The replica's end: whom this node follows, and applying what that primary sends.

mod link;
mod own_keys;

use std::mem;
use std::time::Duration;

use slotwise_cluster::Witness;
use slotwise_commands::shown;
use slotwise_config::{PrimaryAddress, PropagationErrors};
use slotwise_replication::{Handshake, Position, ReplOffset, Transfer};
use slotwise_resp::encode_command;

pub use self::link::{handle_closed, limit_held_input};
use self::own_keys::OwnKeys;
pub use self::own_keys::note_own_write;
use super::{forget_history, managed, primary};
use crate::client::ClientFlags;
use crate::time::Moment;
use crate::{ClientId, Server};

const REPORT_PERIOD: Duration = Duration::from_secs(1);

/// Where a primary is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub host: String,
    pub port: u16,
    /// In a cluster, the node that must answer there.
    pub node_id: Option<[u8; 40]>,
}

pub struct Upstream {
    pub target: Target,
    pub phase: Phase,
    /// A snapshot that has all arrived is loaded even if this closes.
    pub link: Option<ClientId>,
    /// The transaction that is arriving. It joins the stream once it has run, so that the offset is never inside one.
    open_unit: Vec<u8>,
    has_synced: bool,
    down_since: Option<Moment>,
    attempts: link::Attempts,
    report: Report,
    own_keys: OwnKeys,
}

pub enum Phase {
    Idle { retry_at: Moment },
    Handshake(Handshake),
    Transfer(Transfer, Position),
    Loading(Position),
    Streaming,
}

/// What the primary was last told.
#[derive(Default)]
struct Report {
    at: Moment,
    synced: Option<ReplOffset>,
    is_asked_for: bool,
    witness: Option<Witness>,
    /// The last probe that came over the present link.
    probe: Option<u64>,
    /// The running command is a probe, and so no part of the stream.
    is_probe: bool,
}

impl Upstream {
    pub fn is_streaming(&self) -> bool {
        matches!(self.phase, Phase::Streaming)
    }

    pub fn is_in_full_sync(&self) -> bool {
        matches!(self.phase, Phase::Transfer(..) | Phase::Loading(_))
    }

    /// Whether the link has been up since this node became a replica.
    pub fn has_synced(&self) -> bool {
        self.has_synced
    }

    pub fn down_since(&self) -> Option<Moment> {
        self.down_since
    }

    /// Received, and not applied yet.
    pub fn open_bytes(&self) -> usize {
        self.open_unit.len()
    }
}

/// Makes this node a replica of `target`, unless it is one. It keeps its data until it has something better.
pub fn follow(server: &mut Server, target: Target) {
    if server.replication.upstream.as_ref().is_some_and(|upstream| upstream.target == target) {
        return;
    }
    match target.is_nobody() {
        true => tracing::info!("Waiting for the sentinels to give this node a role"),
        false => tracing::info!("Following the primary at {}:{}", target.host, target.port),
    }
    if server.cluster.is_none() && !target.is_nobody() {
        server.config.replicaof = Some(PrimaryAddress { host: target.host.clone(), port: target.port });
    }
    let before = leave(server);
    if before.is_none() {
        server.dismiss_waiting_clients();
        server.replication.stream.leave_unused_branch();
        // The writes of the running transaction will reach no stream now, so the position no longer tells the data.
        if !server.propagation.is_empty() {
            forget_history(server);
        }
    }
    server.replication.upstream = Some(Upstream {
        target,
        phase: Phase::Idle { retry_at: server.time.now },
        link: None,
        open_unit: Vec::new(),
        has_synced: before.as_ref().is_some_and(Upstream::has_synced),
        down_since: before.as_ref().and_then(Upstream::down_since),
        own_keys: before.map(|before| before.own_keys).unwrap_or_default(),
        attempts: link::Attempts::default(),
        report: Report::default(),
    });
    managed::close_misled_clients(server);
    server.wake_in(Duration::ZERO);
}

/// Makes this node a primary, unless it is one.
pub fn promote(server: &mut Server) {
    if leave(server).is_some() {
        server.config.replicaof = None;
        server.replication.stream.branch(&mut server.random);
        managed::handle_promoted(server);
        primary::drop_replicas(server, "this node was promoted, and its stream has a new id");
        tracing::info!("MASTER MODE enabled, with replication id {}", server.replication.history().id());
        server.wake_in(Duration::ZERO);
    }
}

fn leave(server: &mut Server) -> Option<Upstream> {
    link::hang_up(server, "this node no longer follows it");
    server.replication.upstream.take()
}

/// A command from the primary has run, or has been queued in its transaction.
#[inline]
pub fn applied(server: &mut Server, id: ClientId, command: &[u8]) {
    let (replication, client) = (&mut server.replication, &server.clients[id]);
    let Some(upstream) = replication.upstream.as_mut().filter(|upstream| upstream.link == Some(id)) else { return };
    if mem::take(&mut upstream.report.is_probe) {
        return;
    }
    if client.transaction.is_some() {
        return upstream.open_unit.extend_from_slice(command);
    }
    if !upstream.open_unit.is_empty() {
        replication.stream.relay(&mem::take(&mut upstream.open_unit), client.db);
    }
    replication.stream.relay(command, client.db);
}

/// A command that succeeded on the primary has failed here: the data has diverged.
#[cold]
pub fn command_failed(server: &mut Server, args: &[&[u8]], error: &str) {
    let command = shown(args.first().copied().unwrap_or_default()).to_lowercase();
    tracing::warn!("== CRITICAL == This replica failed a command from its primary: {error:?} for {command:?}");
    server.replication.count_unexpected_error();
    // On a writable replica, its own clients may be the cause.
    if server.config.replica_read_only && server.config.propagation_error_behavior != PropagationErrors::Ignore {
        tracing::warn!("Exiting, as propagation-error-behavior demands");
        server.fail();
    }
}

/// At the end of the turn, so that one acknowledgement answers a whole batch.
pub fn ack_soon(server: &mut Server) {
    if let Some(upstream) = &mut server.replication.upstream {
        upstream.report.is_asked_for = true;
    }
}

pub fn handle_probe(server: &mut Server, number: &[u8]) {
    if let Some(Upstream { report, .. }) = &mut server.replication.upstream {
        report.probe = str::from_utf8(number).ok().and_then(|number| number.parse().ok());
        (report.is_probe, report.is_asked_for) = (true, true);
    }
}

pub fn poll(server: &mut Server) {
    if server.replication.is_replica() {
        link::poll(server);
        report(server);
    }
}

fn report(server: &mut Server) {
    let (now, offset, synced) = (server.time.now, server.replication.offset(), server.persistence.synced_offset());
    let witness = crate::cluster::durability::witness(server);
    let Some(Upstream { link: Some(link), phase, report, .. }) = &mut server.replication.upstream else { return };
    let is_due = now.since(report.at) >= REPORT_PERIOD;
    match phase {
        Phase::Streaming if is_due || report.is_asked_for || (report.synced, report.witness) != (synced, witness) => {
            let mut words = vec!["REPLCONF".to_owned(), "ACK".to_owned(), offset.to_string()];
            words.extend(synced.into_iter().flat_map(|synced| ["FACK".to_owned(), synced.min(offset).to_string()]));
            if let Some(Witness { member, term }) = witness {
                words.extend(["MEMBER".to_owned(), member.to_string(), "TERM".to_owned(), term.to_string()]);
                words.extend(report.probe.into_iter().flat_map(|probe| ["PROBE".to_owned(), probe.to_string()]));
            }
            server.clients.send(*link, |out| encode_command(out.buffer(), &words));
        }
        // The primary times a replica from when its snapshot has left, and loading can take longer than it would wait.
        Phase::Transfer(..) | Phase::Loading(_) if is_due => server.clients.send(*link, |out| out.raw(b"\n")),
        _ => return,
    }
    *report = Report { at: now, synced, witness, is_asked_for: false, ..*report };
}

pub fn tick(server: &mut Server) {
    own_keys::expire(server);
    check_timeout(server);
}

fn check_timeout(server: &mut Server) {
    let Some(Upstream { link: Some(link), phase, .. }) = &server.replication.upstream else { return };
    let client = &server.clients[*link];
    if client.is(ClientFlags::UNREAD) || server.time.now.since(client.active_at) <= server.config.repl_timeout {
        return;
    }
    let cause = match phase {
        Phase::Idle { .. } | Phase::Handshake(_) => "Timeout connecting to the MASTER",
        Phase::Transfer(..) | Phase::Loading(_) => "Timeout receiving bulk data from MASTER (see repl-timeout)",
        Phase::Streaming => "MASTER timeout: no data nor PING received",
    };
    link::hang_up(server, cause);
}
