//! Replication: `primary` serves the replicas of this node, and `replica` follows this node's primary. A node in the
//! middle of a chain does both, over the one [`Stream`].

mod commands;
mod failover;
mod info;
mod managed;
mod primary;
mod replica;
mod stream;
mod wait;

use slotwise_commands::{Error, Flags, Outcome};
use slotwise_config::{Config, Loaded, SetError};
use slotwise_replication::{History, Position, ReplOffset};
use slotwise_resp::error_text;

use self::failover::Failover;
use self::managed::Departure;
pub use self::managed::{is_misled, leave};
use self::primary::Replicas;
pub use self::primary::{Echo, bar_foreign_replicas, flush_replica, probe, unsent_bytes};
use self::replica::Upstream;
pub use self::replica::{Target, command_failed, follow, limit_held_input, note_own_write, promote};
use self::stream::Stream;
use self::wait::Waiters;
pub use self::wait::{ask_for_acks, replicas_have, replicas_have_caught_up, report_lagging_replicas, want_acks};
use crate::client::Kind;
use crate::dispatch::Request;
use crate::part::Part;
use crate::time::Moment;
use crate::{ClientId, Server, StartError};

pub const PART: Part = Part {
    commands: &[commands::COMMANDS, commands::WAIT_COMMANDS],
    start,
    poll,
    tick,
    info: info::info,
    reconfigure,
    reset_stats: |server| server.replication.counts = Counts::default(),
    debug: commands::debug,
};

#[derive(Default)]
pub struct Replication {
    stream: Stream,
    /// There is one exactly when this node is a replica.
    upstream: Option<Upstream>,
    replicas: Replicas,
    waiters: Waiters,
    failover: Option<Failover>,
    departure: Departure,
    refuses_psync: bool,
    counts: Counts,
}

#[derive(Default)]
struct Counts {
    full_syncs: u64,
    partial_syncs: u64,
    refused_partial_syncs: u64,
    /// Commands from the primary or the AOF that failed here.
    unexpected_errors: u64,
}

impl Replication {
    pub fn count_unexpected_error(&mut self) {
        self.counts.unexpected_errors += 1;
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    /// A replica passes on its primary's stream as it came, and adds nothing of its own.
    #[inline]
    pub fn streams_writes(&self) -> bool {
        self.stream.is_counting() && !self.is_replica()
    }

    #[inline]
    pub fn offset(&self) -> ReplOffset {
        self.stream.offset()
    }

    pub fn history(&self) -> History {
        self.stream.history()
    }

    /// What a file must note for a restart to continue from it: the position, and the database selected there.
    pub fn resume_point(&self) -> Option<(Position, usize)> {
        let is_settled = !self.upstream.as_ref().is_some_and(Upstream::is_in_full_sync);
        self.stream.known_position().filter(|_| is_settled).map(|position| (position, self.stream.db()))
    }

    /// Whether this is the connection to the primary.
    #[inline]
    pub fn is_link(&self, id: ClientId) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| upstream.link == Some(id))
    }

    pub fn has_foreign_replicas(&self) -> bool {
        self.replicas.iter().any(primary::Replica::is_foreign)
    }

    pub fn link_is_up(&self) -> bool {
        self.upstream.as_ref().is_some_and(Upstream::is_streaming)
    }

    /// For a primary that has restarted, and whose replicas may have newer data than it would give them.
    pub fn set_refuse_psync(&mut self, refuses: bool) {
        self.refuses_psync = refuses;
    }

    /// All the memory that holds parts of the stream.
    pub fn memory_bytes(&self) -> usize {
        self.stream.backlog().heap_bytes() + self.replicas.overflow_bytes()
    }

    /// The part of it that only slow replicas need. Evicting keys to make room for it would only add to it.
    pub fn lag_memory_bytes(&self, config: &Config) -> usize {
        if self.replicas.is_empty() { 0 } else { self.memory_bytes().saturating_sub(config.repl_backlog_size) }
    }
}

/// Whether the data is the whole of some state of the shard, however old.
pub fn has_complete_copy(server: &Server) -> bool {
    server.replication.stream.position().is_some() && !server.persistence.is_loading()
}

/// For data that no longer belongs to the stream that it came from, as in a node that moves to another shard.
pub fn forget_history(server: &mut Server) {
    server.replication.stream.forget(&mut server.random);
    primary::drop_replicas(server, "this node's history has changed");
}

/// Takes up the stream where the files that were just loaded left it.
pub fn handle_loaded(server: &mut Server, resume_point: Option<(Position, usize)>) {
    let Some((position, db)) = resume_point.filter(|&(_, db)| db < server.keyspace.database_count()) else { return };
    server.replication.stream.restart_at(position, db);
    if !server.replication.is_replica() {
        // The files may lack the last writes before a crash, which replicas have under the old id.
        server.replication.stream.branch(&mut server.random);
    }
}

/// Adds encoded commands to the stream; they are for `db`, if it matters.
#[inline]
pub fn feed(server: &mut Server, db: Option<usize>, commands: &[u8]) {
    server.replication.stream.write(db, commands);
}

#[inline]
pub fn admit(server: &Server, _: &Request, flags: Flags) -> Outcome {
    if flags.contains(Flags::WRITE) {
        admit_write(server)?;
    }
    if is_too_stale(server) && !flags.contains(Flags::STALE) {
        return Err(Error::fixed("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'."));
    }
    Ok(())
}

#[inline]
pub fn admit_write(server: &Server) -> Outcome {
    if server.replication.is_replica() {
        if server.config.replica_read_only {
            return Err(Error::fixed("READONLY You can't write against a read only replica."));
        }
    } else if primary::good_replicas(server).is_some_and(|good| good < server.config.min_replicas_to_write) {
        return Err(Error::fixed("NOREPLICAS Not enough good replicas to write."));
    }
    Ok(())
}

/// A replica that is cut off, and may not answer from its old data.
#[inline]
pub fn is_too_stale(server: &Server) -> bool {
    !server.config.replica_serve_stale_data && server.replication.is_replica() && !server.replication.link_is_up()
}

/// A replica is ready from its first sync on. It stays so when its primary fails: that is when it is needed.
pub fn readiness(server: &Server) -> Result<(), &'static str> {
    match &server.replication.upstream {
        Some(upstream) if upstream.target.is_nobody() => Err("waiting for the sentinels to give it a role"),
        Some(upstream) if !upstream.has_synced() || !has_complete_copy(server) => Err("syncing with the primary"),
        _ => Ok(()),
    }
}

/// A request from the primary or from a replica has run, or has been queued. Its reply is not sent.
#[inline]
pub fn handle_request(server: &mut Server, id: ClientId, args: &[&[u8]], encoded: &[u8], reply: &[u8]) {
    match (server.clients[id].kind, reply) {
        (Kind::Replica, []) => primary::heard_from(server, id),
        (Kind::Replica, _) => primary::refuse_to_reply(server, id, reply),
        _ => {
            if let Some(error) = error_text(reply) {
                command_failed(server, args, &error);
            }
            replica::applied(server, id, encoded);
        }
    }
}

pub fn connection_closed(server: &mut Server, id: ClientId, cause: &str) {
    primary::handle_closed(server, id, cause);
    replica::handle_closed(server, id, cause);
}

fn start(server: &mut Server, _: &Loaded) -> Result<(), StartError> {
    server.replication.stream.name(&mut server.random);
    server.replication.stream.count_for_aof(server.config.appendonly);
    if let Some(address) = server.config.replicaof.clone() {
        follow(server, Target { host: address.host, port: address.port, node_id: None });
    }
    managed::start(server);
    Ok(())
}

fn reconfigure(server: &mut Server, _: &Config) -> Result<(), SetError> {
    server.replication.stream.count_for_aof(server.config.appendonly);
    Ok(())
}

fn poll(server: &mut Server) {
    replica::poll(server);
    wait::poll(server);
    failover::poll(server);
    managed::poll(server);
    primary::poll(server);
}

fn tick(server: &mut Server) {
    replica::tick(server);
    primary::tick(server);
}

/// The clock of the state machines.
fn now_ms(server: &Server) -> u64 {
    server.time.now.ns_since(Moment::default()) / 1_000_000
}

/// An address that is safe to show in `INFO`, a log or a configuration file.
fn host_name(word: &[u8]) -> Option<&str> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b",=\"'".contains(byte);
    str::from_utf8(word).ok().filter(|_| (1..256).contains(&word.len()) && word.iter().all(is_plain))
}
