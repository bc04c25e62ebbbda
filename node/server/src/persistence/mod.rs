//! Keeps the data on disk, as an RDB file and as an append-only file, and makes and takes snapshots for replication.
//!
//! `feed` walks the keyspace into a `draft` file or a `spool` for replicas. `save` and `aof` decide when, and what
//! becomes of the file. `load` and `receive` go the other way. All of them reach the disk through `disk`.

mod aof;
mod check;
mod commands;
pub mod disk;
mod draft;
mod feed;
mod info;
mod load;
mod pacing;
mod receive;
mod save;
mod spool;
mod startup;

use std::mem::take;
use std::time::Duration;

pub use aof::{append, hurry_to_disk};
pub use check::check;
pub use feed::{Content, start_export, start_sync};
pub use load::note_failed_command;
pub use receive::{abort_receive, begin_receive, end_receive, receive, take_received};
use slotwise_commands::{Error, Flags, Outcome};
use slotwise_config::{Config, SetError, ShutdownFlags};
use slotwise_replication::ReplOffset;
pub use spool::{MEMORY_BUDGET_BYTES, SnapshotRead, SnapshotReader, Spool};
pub use startup::load_first_part;

use self::disk::Lane;
use crate::gate::WritePosition;
use crate::part::Part;
use crate::{Server, pause, scripting};

pub const PART: Part = Part {
    commands: &[commands::COMMANDS],
    start: startup::begin,
    poll,
    tick,
    info: info::info,
    reconfigure,
    reset_stats,
    debug: commands::debug,
};

#[derive(Default)]
pub struct Persistence {
    feed: feed::Feed,
    saves: save::Saves,
    aof: aof::Aof,
    loads: load::Loads,
    startup: Option<startup::Startup>,
    receiver: receive::Receiver,
    /// The answer to every write, while the disk fails.
    refusal: Option<Error>,
    /// Asked for since the last turn, and in force.
    wants_slow_writers: bool,
    slows_writers: bool,
    /// `DEBUG SET-SKIP-CHECKSUM-VALIDATION`.
    pub skips_checksums: bool,
}

impl Persistence {
    /// The keyspace is being filled, and may be neither read nor changed by anything else.
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loads.progress.as_ref().is_some_and(|progress| !progress.in_background)
    }

    /// Also while a full sync loads beside the data that is still served.
    pub fn has_load_running(&self) -> bool {
        self.loads.progress.is_some()
    }

    #[inline]
    pub fn logs_writes(&self) -> bool {
        self.aof.logs_writes()
    }

    #[inline]
    pub fn admit_write(&self) -> Outcome {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    #[inline]
    pub fn admit_while_loading(&self, flags: Flags) -> Outcome {
        let Some(progress) = &self.loads.progress else { return Ok(()) };
        let is_allowed = if progress.in_background {
            !flags.contains(Flags::NO_ASYNC_LOADING)
        } else {
            flags.contains(Flags::LOADING)
        };
        if is_allowed { Ok(()) } else { Err(Error::fixed("LOADING Redis is loading the dataset in memory")) }
    }

    /// Whether a snapshot can start now. One runs at a time.
    pub fn can_snapshot(&self) -> bool {
        !self.is_writing_snapshot() && self.loads.progress.is_none()
    }

    fn is_writing_snapshot(&self) -> bool {
        self.feed.purpose().is_some() || self.saves.is_running() || self.aof.rewrites.is_running()
    }

    fn has_snapshot_waiting(&self) -> bool {
        self.saves.scheduled || self.aof.rewrites.scheduled || matches!(self.aof.state, aof::State::Incomplete(_))
    }

    /// Makes writers wait for one turn. Whoever can't keep up with them calls this every turn.
    pub fn slow_writers(&mut self) {
        self.wants_slow_writers = true;
    }

    /// How far into the replication stream the AOF is on the disk, if there is a whole AOF.
    pub fn synced_offset(&self) -> Option<ReplOffset> {
        self.aof.synced_offset()
    }

    /// The same, as the gate counts.
    pub fn synced_position(&self) -> Option<WritePosition> {
        self.aof.synced_position()
    }

    /// Commands on their way to the AOF.
    pub fn aof_buffer_bytes(&self) -> usize {
        self.aof.memory_bytes()
    }

    /// Everything that waits in memory for the disk or a replica. Evicting keys would not make it less.
    pub fn buffer_bytes(&self) -> usize {
        self.aof.memory_bytes() + self.feed.memory_bytes()
    }
}

fn poll(server: &mut Server) {
    startup::poll(server);
    receive::poll(server);
    feed::poll(server);
    save::poll(server);
    match server.config.appendonly {
        true => server.stats.counters.aof_ns += server.time_ns(aof::poll),
        false => aof::poll(server),
    }
    update_refusal(server);

    let persistence = &mut server.persistence;
    let slow = take(&mut persistence.wants_slow_writers);
    match (std::mem::replace(&mut persistence.slows_writers, slow), slow) {
        (false, true) => server.pause.start(pause::Purpose::Backpressure, pause::Scope::Writes, None),
        (true, false) => server.end_pause(pause::Purpose::Backpressure),
        _ => {}
    }
}

fn tick(server: &mut Server) {
    if server.persistence.loads.progress.is_none() {
        // It has been logged, and INFO shows it.
        let _ = aof::follow_config(server);
        aof::rewrite::start_if_due(server);
        save::start_if_due(server);
    }
}

/// Before `dir` changes. Paths are relative to it, so a save or a sync that is under way has to begin again.
pub fn leave_directory(server: &mut Server) -> Result<(), SetError> {
    // The AOF's manifest lists files that would stay behind.
    if server.config.appendonly || server.persistence.aof.rewrites.is_running() {
        return Err(SetError::failed(
            "dir",
            "the AOF is in use: turn appendonly off, change dir, and turn it on again",
        ));
    }
    server.persistence.saves.scheduled |= server.persistence.saves.is_running();
    save::cancel(server);
    receive::interrupt(server, "dir is changed");
    server.host.disk.drain(Lane::Bulk);
    Ok(())
}

fn reconfigure(server: &mut Server, _before: &Config) -> Result<(), SetError> {
    if server.persistence.loads.progress.is_none() {
        aof::follow_config(server)
            .map_err(|cause| SetError::failed("appendonly", format!("Unable to turn on AOF: {cause}")))?;
        aof::delete_history(server);
    }
    update_refusal(server);
    Ok(())
}

fn reset_stats(server: &mut Server) {
    let Persistence { saves, aof, .. } = &mut server.persistence;
    (saves.count, aof.rewrites.count, aof.rewrites.failures_in_a_row, aof.late_syncs) = (0, 0, 0, 0);
}

/// Why the last save failed, if that must stop writes.
fn save_failure(server: &Server) -> Option<&str> {
    let stops_writes = server.config.stop_writes_on_bgsave_error && !server.config.save.is_empty();
    server.persistence.saves.failure.as_deref().filter(|_| stops_writes)
}

fn update_refusal(server: &mut Server) {
    server.persistence.refusal = match (save_failure(server), server.persistence.aof.trouble()) {
        (Some(cause), _) => Some(Error::new(format!(
            "MISCONF Redis is configured to save RDB snapshots, but it's currently unable to persist to disk: it \
             failed {}. Writes are refused until a save succeeds (stop-writes-on-bgsave-error).",
            cause.escape_debug()
        ))),
        (None, Some(cause)) => {
            Some(Error::new(format!("MISCONF Errors writing to the AOF file: {}", cause.replace(['\r', '\n'], " "))))
        }
        (None, None) => None,
    };
}

/// A replica that emptied its memory for a copy which has not come. Its files are better than its memory.
fn lacks_its_data(server: &Server) -> bool {
    server.persistence.receiver.awaits_data && server.replication.is_replica()
}

/// Drops all keys and functions. It is not a change: nothing is propagated, and no save point comes nearer.
fn empty_memory(server: &mut Server) {
    let empty = server.keyspace.sibling();
    server.replace_data(|_| true, |keyspace| keyspace.replace_with(empty));
    scripting::flush_libraries(server);
}

/// After FLUSHALL: the RDB file must not bring the keys back at the next start.
pub fn flushed_all(server: &mut Server) {
    save::cancel(server);
    if server.config.save.is_empty() || server.persistence.loads.progress.is_some() {
        return;
    }
    // A replica's offset takes in a command only once it has run, so a file saved now would name the wrong one.
    if server.replication.is_replica() || !server.persistence.can_snapshot() || save::now(server).is_err() {
        server.persistence.saves.scheduled = true;
    }
}

/// Puts everything on the disk before the process ends. With an error, the node must keep running.
pub fn finish(server: &mut Server, flags: ShutdownFlags) -> Result<(), String> {
    // A sentinel has no data, and may share its directory with a node that has.
    if server.sentinel.is_some() {
        return Ok(());
    }
    // Half-loaded data must never replace the files that it comes from.
    let is_whole = !server.persistence.is_loading() && !lacks_its_data(server);
    let must_save = flags.contains(ShutdownFlags::SAVE)
        || (!server.config.save.is_empty() && !flags.contains(ShutdownFlags::NOSAVE));
    receive::interrupt(server, "the node is shutting down");
    save::cancel(server);
    if server.persistence.feed.purpose() == Some(feed::Purpose::Sync) {
        feed::cancel(server);
    }

    let is_forced = flags.contains(ShutdownFlags::FORCE);
    let mut result = aof::finish(server, is_whole && !is_forced);
    if is_whole && must_save {
        tracing::info!("Saving the final RDB snapshot before exiting.");
        result = result
            .and(save::now(server).map_err(|cause| format!("Error trying to save the DB, can't exit: failed {cause}")));
    }
    server.host.disk.drain(Lane::Log);
    server.host.disk.drain(Lane::Bulk);
    match result {
        Err(cause) if is_forced => {
            tracing::warn!("Exiting anyway, as forced to. {cause}");
            Ok(())
        }
        result => result,
    }
}

/// `rdb-key-save-delay` and `key-load-delay`: microseconds, or if negative, the keys that share one.
fn delay_per_key(setting: i32) -> Duration {
    let amount = setting.unsigned_abs();
    if setting >= 0 { Duration::from_micros(amount.into()) } else { Duration::from_micros(1) / amount }
}
