//! The primary's end: the replicas that are attached, and keeping each of them supplied.

mod attach;
mod overflow;
mod probe;
mod snapshot;

use std::collections::BTreeMap;
use std::mem;
use std::time::Duration;

use slotwise_config::Config;
use slotwise_replication::{Follower, LagLimit, ReplOffset};
use slotwise_resp::error_text;

pub use self::attach::{psync, replconf, sync};
use self::overflow::Overflow;
use self::probe::Probing;
pub use self::probe::{Echo, probe};
use self::snapshot::Snapshot;
use super::now_ms;
use crate::client::ClientFlags;
use crate::persistence::Content;
use crate::time::Moment;
use crate::{ClientId, Server};

const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Replicas {
    attached: Vec<Replica>,
    /// What clients have said with REPLCONF, before they ask for the stream.
    introduced: BTreeMap<ClientId, Introduction>,
    /// Where the stream ended at the last turn.
    polled_to: ReplOffset,
    pinged_at: Moment,
    kept_alive_at: Moment,
    /// The last time that the backlog was of use, from which `repl-backlog-ttl` counts.
    needed_at: Moment,
}

struct Introduction {
    ip: Option<String>,
    port: u16,
    /// It can take a snapshot whose length is not known in advance.
    takes_end_mark: bool,
    follows_new_ids: bool,
    /// It knows the commands that only our nodes put in the stream.
    is_slotwise: bool,
    /// It leaves after the snapshot, as a backup tool does.
    wants_snapshot_only: bool,
    content: Content,
}

impl Default for Introduction {
    fn default() -> Self {
        Self {
            ip: None,
            port: 0,
            takes_end_mark: false,
            follows_new_ids: false,
            is_slotwise: false,
            wants_snapshot_only: false,
            content: Content::ALL,
        }
    }
}

pub struct Replica {
    pub client: ClientId,
    pub progress: Follower,
    introduction: Introduction,
    /// It came with PSYNC. One that came with SYNC never acknowledges.
    acknowledges: bool,
    stage: Stage,
    overflow: Option<Overflow>,
    probing: Probing,
}

enum Stage {
    /// It waits for a snapshot to start.
    Queued {
        since: Moment,
    },
    Snapshot(Snapshot),
    /// It finds the end of its snapshot by the last bytes that it reads, so nothing may follow until it says so.
    Loading,
    Streaming,
}

impl Replicas {
    pub fn iter(&self) -> impl Iterator<Item = &Replica> {
        self.attached.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.attached.is_empty()
    }

    pub fn overflow_bytes(&self) -> usize {
        self.iter().filter_map(|replica| replica.overflow.as_ref()).map(Overflow::memory_bytes).sum()
    }

    fn find(&mut self, id: ClientId) -> Option<&mut Replica> {
        self.attached.iter_mut().find(|replica| replica.client == id)
    }
}

impl Replica {
    /// Where the replica itself listens.
    pub fn address(&self) -> (&str, u16) {
        (self.introduction.ip.as_deref().unwrap_or("?"), self.introduction.port)
    }

    pub fn name(&self) -> String {
        let (ip, port) = self.address();
        if ip.contains(':') { format!("[{ip}]:{port}") } else { format!("{ip}:{port}") }
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Loading | Stage::Streaming)
    }

    pub fn acknowledges(&self) -> bool {
        self.acknowledges
    }

    /// It follows the stream, and knows only Redis's commands.
    pub fn is_foreign(&self) -> bool {
        !self.introduction.is_slotwise && !self.introduction.wants_snapshot_only
    }

    pub fn has_applied(&self, offset: ReplOffset) -> bool {
        self.progress.acknowledged() >= Some(offset)
    }

    /// In Redis's words.
    pub fn state(&self) -> &'static str {
        match &self.stage {
            Stage::Snapshot(snapshot) if snapshot.is_made() => "send_bulk",
            Stage::Queued { .. } | Stage::Snapshot(_) => "wait_bgsave",
            Stage::Loading | Stage::Streaming => "online",
        }
    }

    /// The first offset that the backlog must keep for it.
    fn needs_from(&self) -> Option<ReplOffset> {
        if matches!(self.stage, Stage::Queued { .. }) || self.introduction.wants_snapshot_only {
            return None;
        }
        Some(self.overflow.as_ref().map_or(self.progress.sent(), Overflow::end))
    }
}

/// How many replicas have answered lately, if `min-replicas-to-write` asks.
#[inline]
pub fn good_replicas(server: &Server) -> Option<usize> {
    let max_lag = server.config.min_replicas_max_lag.as_secs();
    if server.config.min_replicas_to_write == 0 || max_lag == 0 {
        return None;
    }
    if let Some(in_sync) = crate::cluster::durability::in_sync_replicas(server) {
        return Some(in_sync);
    }
    let is_recent = |replica: &&Replica| replica.progress.silent_ms(now_ms(server)) / 1000 <= max_lag;
    Some(server.replication.replicas.iter().filter(|replica| replica.is_online()).filter(is_recent).count())
}

/// What a replica has yet to be sent of the stream; zero for any other client.
pub fn unsent_bytes(server: &Server, id: ClientId) -> usize {
    let replica = server.replication.replicas.iter().find(|it| it.client == id && it.needs_from().is_some());
    replica.map_or(0, |replica| server.replication.offset().bytes_since(replica.progress.sent()) as usize)
}

pub fn heard_from(server: &mut Server, id: ClientId) {
    let now_ms = now_ms(server);
    if let Some(replica) = server.replication.replicas.find(id) {
        replica.progress.handle_sign_of_life(now_ms);
    }
}

/// A reply would land in the middle of the stream, so a replica that asks for one is not a replica.
#[cold]
pub fn refuse_to_reply(server: &mut Server, id: ClientId, reply: &[u8]) {
    let command = server.clients[id].last_command.map_or("<unknown>", |command| server.table[command].spec.name);
    if let Some(error) = error_text(reply) {
        tracing::warn!("== CRITICAL == This master is sending an error to its replica: {error:?} for '{command}'");
    }
    let client = server.describe_client(&server.clients[id]);
    tracing::warn!("Replica generated a reply to command '{command}', disconnecting it: {client}");
    server.clients.close(id, "it sent a command that has a reply");
}

/// They will come back, and learn how things stand now.
pub fn drop_replicas(server: &mut Server, cause: &str) {
    for id in server.replication.replicas.iter().map(|replica| replica.client).collect::<Vec<_>>() {
        server.clients.close(id, cause);
        handle_closed(server, id, cause);
    }
}

/// Comes before a command of our own joins the stream. Redis would skip it, and so needs a snapshot from after it.
pub fn bar_foreign_replicas(server: &mut Server) {
    server.replication.stream.mark_own_command();
    for replica in server.replication.replicas.iter().filter(|it| it.is_foreign() && it.needs_from().is_some()) {
        server.clients.close(replica.client, "it can't follow an import, and needs a full sync");
    }
}

pub fn handle_closed(server: &mut Server, id: ClientId, cause: &str) {
    for replica in server.replication.replicas.attached.extract_if(.., |replica| replica.client == id) {
        tracing::info!("Connection with replica {} lost: {cause}", replica.name());
        if let Some(overflow) = replica.overflow {
            overflow.close(&mut *server.host.disk);
        }
    }
    // At once: with no replica to explain it, what the last one had not read would count against `maxmemory`.
    if server.replication.replicas.is_empty() {
        server.replication.stream.trim(server.config.repl_backlog_size, server.replication.offset());
    }
}

/// Lends `work` each replica in turn, together with the rest of the server.
fn for_each_replica(server: &mut Server, mut work: impl FnMut(&mut Server, &mut Replica)) {
    let mut attached = mem::take(&mut server.replication.replicas.attached);
    attached.iter_mut().for_each(|replica| work(server, replica));
    server.replication.replicas.attached = attached;
}

/// Sends a replica whatever its socket takes.
pub fn flush_replica(server: &mut Server, id: ClientId) {
    for_each_replica(server, |server, replica| {
        if replica.client == id {
            supply(server, replica);
        }
    });
}

fn supply(server: &mut Server, replica: &mut Replica) {
    let client = &server.clients[replica.client];
    if client.is(ClientFlags::ENDING | ClientFlags::SOCKET_FULL) || client.output.unsent_bytes() > 0 {
        return;
    }
    snapshot::send(server, replica);
    if matches!(replica.stage, Stage::Streaming) && overflow::send(server, replica) {
        send_backlog(server, replica);
    }
}

fn send_backlog(server: &mut Server, replica: &mut Replica) {
    let stream = mem::take(&mut server.replication.stream);
    let mut sent = 0;
    for piece in stream.backlog().read_from(replica.progress.sent()) {
        let written = server.write_to(replica.client, piece);
        sent += written;
        if written < piece.len() {
            break;
        }
    }
    replica.progress.handle_sent(sent, stream.offset());
    server.replication.stream = stream;
}

/// Runs before clients get their replies, so that a write is on its way to the replicas before anyone knows of it.
pub fn poll(server: &mut Server) {
    snapshot::start_due(server);
    let end = server.replication.offset();
    let written = end.bytes_since(mem::replace(&mut server.replication.replicas.polled_to, end));
    let mut needed = end;
    for_each_replica(server, |server, replica| {
        replica.progress.handle_write(written, end);
        overflow::poll(server, replica);
        supply(server, replica);
        if let Some(offset) = replica.needs_from() {
            needed = needed.min(offset);
            enforce_limit(server, replica);
        }
    });
    server.replication.stream.trim(server.config.repl_backlog_size, needed);
}

fn enforce_limit(server: &mut Server, replica: &mut Replica) {
    let (limit, end) = (lag_limit(&server.config), server.replication.offset());
    let client = &server.clients[replica.client];
    if !client.is(ClientFlags::CLOSED) && replica.progress.is_over_limit(limit, end, now_ms(server)) {
        let client = server.describe_client(client);
        tracing::warn!("Client {client} scheduled to be closed ASAP for overcoming of output buffer limits.");
        server.stats.counters.output_limit_disconnections += 1;
        server.clients.close(replica.client, "it fell behind by more than client-output-buffer-limit");
    }
}

/// What the backlog holds anyway costs nothing more, so no limit is lower than that.
fn lag_limit(config: &Config) -> LagLimit {
    let limit = config.client_output_buffer_limit.replica;
    let raised = |bytes: u64| if bytes == 0 { 0 } else { bytes.max(config.repl_backlog_size as u64) };
    let soft_ms = limit.soft_period.as_millis().try_into().unwrap_or(u64::MAX);
    LagLimit { hard_bytes: raised(limit.hard_bytes), soft_bytes: raised(limit.soft_bytes), soft_ms }
}

pub fn tick(server: &mut Server) {
    let (now, replicas) = (server.time.now, &mut server.replication.replicas);
    replicas.introduced.retain(|&id, _| server.clients.get(id).is_some());
    let keeps_alive = now.since(replicas.kept_alive_at) >= KEEPALIVE_PERIOD;
    if keeps_alive {
        replicas.kept_alive_at = now;
    }
    for_each_replica(server, |server, replica| {
        if has_timed_out(server, replica) {
            let stage = if replica.is_online() { "streaming sync" } else { "full sync" };
            tracing::warn!("Disconnecting timedout replica ({stage}): {}", replica.name());
            server.clients.close(replica.client, "it was silent for longer than repl-timeout");
        } else if keeps_alive && snapshot::is_awaited(replica) {
            server.clients.send(replica.client, |reply| reply.raw(b"\n"));
        }
    });
    ping(server);
    expire_backlog(server);
}

fn has_timed_out(server: &Server, replica: &Replica) -> bool {
    let client = &server.clients[replica.client];
    let silence = if replica.is_online() && replica.acknowledges {
        Duration::from_millis(replica.progress.silent_ms(now_ms(server)))
    } else if client.is(ClientFlags::SOCKET_FULL) {
        server.time.now.since(client.active_at)
    } else {
        Duration::ZERO
    };
    silence > server.config.repl_timeout
}

/// Lets replicas tell an idle primary from a dead one. Not during a pause, whose point is that the offset stands still.
fn ping(server: &mut Server) {
    let (now, replication) = (server.time.now, &mut server.replication);
    if replication.replicas.is_empty() || replication.is_replica() {
        replication.replicas.pinged_at = now;
    } else if now.since(replication.replicas.pinged_at) >= server.config.repl_ping_replica_period
        && !server.pause.is_handing_over()
    {
        replication.replicas.pinged_at = now;
        replication.stream.write_words(&[b"PING"]);
    }
}

/// A replica keeps its backlog, for the day that it is promoted, and a managed primary for the day that it restarts.
fn expire_backlog(server: &mut Server) {
    let (now, ttl, replication) = (server.time.now, server.config.repl_backlog_ttl, &mut server.replication);
    let is_needed = !replication.replicas.is_empty() || replication.is_replica() || server.config.sentinel_managed;
    if is_needed || !replication.stream.has_backlog() {
        replication.replicas.needed_at = now;
    } else if !ttl.is_zero() && now.since(replication.replicas.needed_at) > ttl {
        tracing::info!("Replication backlog freed after {} seconds without connected replicas.", ttl.as_secs());
        replication.stream.forget(&mut server.random);
    }
}
