//! The append-only file: what is appended, when replies may leave, and what happens when the disk fails.

mod directory;
mod log;
pub mod rewrite;

use std::mem::take;
use std::time::Duration;

pub use directory::{Directory, describe, read_manifest};
use log::{Log, Mark, Syncing, Trouble};
use rewrite::Rewrites;
pub use rewrite::walk_ended;
use slotwise_config::AppendFsync;
use slotwise_persist::aof::{Annotation, Manifest};
use slotwise_replication::{Position, ReplOffset};
use slotwise_resp::encode_command;

use super::disk::Access;
use crate::Server;
use crate::gate::WritePosition;

/// With more than this waiting for the disk, writers wait too.
const MAX_BACKLOG_BYTES: usize = 32 << 20;
/// A replica can't refuse its primary's writes. With this much unwritten, it gives up on the file and starts anew.
const MAX_UNWRITTEN_BYTES: usize = 2 * MAX_BACKLOG_BYTES;
/// How long a reply waits for a write that keeps failing.
const MAX_WAIT_FOR_FAILING_DISK: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Aof {
    pub state: State,
    pub manifest: Manifest,
    pub rewrites: Rewrites,
    log: Option<Log>,
    annotator: Annotator,
    /// Of all its files.
    pub size: u64,
    pub size_after_rewrite: u64,
    pub late_syncs: u64,
    /// `DEBUG AOF-FLUSH-SLEEP`.
    pub flush_delay: Duration,
    was_in_trouble: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum State {
    #[default]
    Off,
    /// The files on disk don't lead to the data in memory, until a rewrite succeeds.
    Incomplete(Gap),
    Complete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Gap {
    /// `appendonly` has just been turned on.
    TurnedOn,
    /// A full sync has replaced the data.
    NewData,
    Failure(String),
}

/// What the current file has been told, so that it is told only changes.
#[derive(Default)]
struct Annotator {
    db: Option<usize>,
    seconds: i64,
    resume_point: Option<(Position, usize)>,
    /// Commands have followed the last offset.
    is_behind: bool,
}

impl Aof {
    #[inline]
    pub fn logs_writes(&self) -> bool {
        self.log.is_some()
    }

    /// Why writes must be refused.
    #[inline]
    pub fn trouble(&self) -> Option<&str> {
        match &self.state {
            State::Complete => self.log.as_ref()?.trouble.as_ref().map(Trouble::cause),
            State::Incomplete(Gap::Failure(cause)) => Some(cause),
            State::Off | State::Incomplete(_) => None,
        }
    }

    pub fn synced_offset(&self) -> Option<ReplOffset> {
        self.log.as_ref().filter(|_| self.state == State::Complete).map(|log| log.synced.offset)
    }

    pub fn synced_position(&self) -> Option<WritePosition> {
        self.log.as_ref().filter(|_| self.state == State::Complete).map(|log| log.synced.position)
    }

    pub fn memory_bytes(&self) -> usize {
        self.log.as_ref().map_or(0, Log::memory_bytes)
    }

    pub fn is_syncing(&self) -> bool {
        self.log.as_ref().is_some_and(Log::is_syncing)
    }
}

/// Appends encoded commands, which are for `db` if it matters.
#[inline]
pub fn append(server: &mut Server, db: Option<usize>, commands: &[u8]) {
    let Aof { log: Some(log), annotator, .. } = &mut server.persistence.aof else { return };
    if server.config.aof_timestamp_enabled && annotator.seconds < server.time.unix_seconds() {
        annotator.seconds = server.time.unix_seconds();
        Annotation::Timestamp(annotator.seconds as u64).encode(&mut log.buffer);
    }
    if let Some(db) = db.filter(|&db| annotator.db != Some(db)) {
        encode_command(&mut log.buffer, &["SELECT", itoa::Buffer::new().format(db)]);
        annotator.db = Some(db);
    }
    log.buffer.extend_from_slice(commands);
    annotator.is_behind = true;
}

/// Ends the buffer with the replication offset that it reaches, from which a restarted node can resume.
fn annotate(server: &mut Server) {
    let Aof { log: Some(log), annotator, .. } = &mut server.persistence.aof else { return };
    let Some((position, db)) = server.replication.resume_point() else { return };
    let before = annotator.resume_point.replace((position, db));
    if before.is_none_or(|(before, _)| before.id != position.id) {
        Annotation::ReplicationId(&position.id.to_string()).encode(&mut log.buffer);
    }
    if take(&mut annotator.is_behind) || before != annotator.resume_point {
        Annotation::ReplicationOffset { offset: position.offset.0, db: db as u32 }.encode(&mut log.buffer);
    }
}

fn mark(server: &Server) -> Mark {
    Mark { position: server.gate.position(), offset: server.replication.offset() }
}

pub fn poll(server: &mut Server) {
    if let Some(log) = &mut server.persistence.aof.log {
        log.collect(server.time.now);
    }
    rewrite::poll(server);
    if server.persistence.aof.state == State::Off {
        return;
    }
    if server.persistence.aof.log.as_ref().is_some_and(|log| !log.is_busy()) {
        annotate(server);
    }
    let (mark, syncing) = (mark(server), syncing(server));
    let aof = &mut server.persistence.aof;
    if let Some(log) = &mut aof.log {
        if !aof.flush_delay.is_zero() && !log.buffer.is_empty() {
            server.host.clock.sleep(aof.flush_delay);
        }
        log.flush(&mut server.host, server.time.now, mark, syncing);
        aof.size += take(&mut log.new_bytes);
        aof.late_syncs += take(&mut log.late_syncs);
        if log.memory_bytes() > MAX_BACKLOG_BYTES && log.trouble.is_none() {
            server.persistence.slow_writers();
        }
    }
    handle_trouble(server);
    set_gate(server, syncing);
}

/// Whether the stream up to `offset` is on the disk, as far as the settings ever put it there. If not, the next sync
/// starts without waiting for its second.
pub fn hurry_to_disk(server: &mut Server, offset: ReplOffset) -> bool {
    let (syncing, aof) = (syncing(server), &mut server.persistence.aof);
    let Some(log) = aof.log.as_mut().filter(|_| aof.state == State::Complete) else { return true };
    let reached = if syncing == Syncing::Never { log.written.offset } else { log.synced.offset };
    log.is_hurried |= reached < offset;
    reached >= offset
}

fn syncing(server: &Server) -> Syncing {
    match server.config.appendfsync {
        _ if crate::cluster::durability::relies_on_disk(server) => Syncing::EachWrite,
        AppendFsync::Always if server.gate.is_guarded() => Syncing::EachWrite,
        _ if server.config.no_appendfsync_on_rewrite && server.persistence.is_writing_snapshot() => Syncing::Never,
        AppendFsync::Always => Syncing::EachWrite,
        AppendFsync::EverySec => Syncing::EachSecond,
        AppendFsync::No => Syncing::Never,
    }
}

fn handle_trouble(server: &mut Server) {
    let aof = &mut server.persistence.aof;
    if let Some(log) = &aof.log
        && let Some(trouble) = &log.trouble
        && (matches!(trouble, Trouble::Unreliable(_)) || log.memory_bytes() > MAX_UNWRITTEN_BYTES)
    {
        let cause = trouble.cause().to_owned();
        tracing::warn!("The AOF can't be continued ({cause}), and will be rewritten from memory");
        start_over(server, Gap::Failure(cause));
    }
    let aof = &mut server.persistence.aof;
    match (aof.was_in_trouble, aof.trouble()) {
        (false, Some(cause)) => tracing::warn!("Error writing to the AOF file: {cause}. Writes are refused"),
        (true, None) => tracing::warn!("The AOF can be written again, and writes are accepted"),
        _ => {}
    }
    aof.was_in_trouble = aof.trouble().is_some();
}

/// A reply leaves once its write is with the kernel; under `appendfsync always`, once it is on the disk.
fn set_gate(server: &mut Server, syncing: Syncing) {
    let (aof, promises_disk) = (&server.persistence.aof, syncing == Syncing::EachWrite);
    let is_failing = |log: &Log| matches!(log.trouble, Some(Trouble::Unwritten { .. }));
    match (&aof.state, &aof.log) {
        (State::Complete, Some(log)) if promises_disk => {
            server.gate.hold_for_disk(Some(log.synced.position));
            if let Some(Trouble::Unwritten { since, .. }) = log.trouble
                && server.time.now.since(since) > MAX_WAIT_FOR_FAILING_DISK
            {
                dismiss_unconfirmed(server);
            }
        }
        (State::Complete, Some(log)) => server.gate.hold_for_disk((!is_failing(log)).then_some(log.written.position)),
        // The gate stays where it was, until the rewrite has made everything safe.
        (State::Incomplete(Gap::NewData), _) if promises_disk => {}
        (State::Incomplete(Gap::Failure(_)), _) if promises_disk => dismiss_unconfirmed(server),
        _ => server.gate.hold_for_disk(None),
    }
}

/// Their writes are applied but not safe, so neither success nor an error would be true.
fn dismiss_unconfirmed(server: &mut Server) {
    for client in server.gate.take_waiting() {
        server.clients.close(client, "its write could not be put on disk");
    }
}

/// Writes and syncs all that was appended, before returning.
pub fn settle(server: &mut Server) {
    annotate(server);
    let mark = mark(server);
    if let Some(log) = &mut server.persistence.aof.log {
        log.settle(&mut server.host, server.time.now, mark);
    }
}

/// Stops appending, and leaves the files as they are until a rewrite replaces them.
pub fn start_over(server: &mut Server, gap: Gap) {
    // `BGREWRITEAOF` works with the AOF off too.
    close(server);
    if server.persistence.aof.state != State::Off {
        server.persistence.aof.state = State::Incomplete(gap);
    }
}

fn close(server: &mut Server) {
    rewrite::cancel(server);
    settle(server);
    server.persistence.aof.log = None;
}

/// Turns the AOF on or off, if `appendonly` has changed.
pub fn follow_config(server: &mut Server) -> Result<(), String> {
    match (server.config.appendonly, &server.persistence.aof.state) {
        (true, State::Off) => return turn_on(server, Gap::TurnedOn),
        (false, State::Incomplete(_) | State::Complete) => turn_off(server),
        _ => {}
    }
    Ok(())
}

pub fn turn_on(server: &mut Server, gap: Gap) -> Result<(), String> {
    rewrite::cancel(server);
    server.gate.hold_for_disk(Some(server.gate.position()));
    server.persistence.aof.state = State::Incomplete(gap);
    // Commands that wait to be propagated are in the data already, and must not follow a snapshot of it.
    if server.can_snapshot_for_stream() && server.propagation.is_empty() && !super::lacks_its_data(server) {
        return rewrite::start(server).inspect_err(|_| turn_off(server));
    }
    tracing::info!("The AOF was turned on, and its first rewrite is scheduled");
    server.persistence.aof.rewrites.scheduled = true;
    Ok(())
}

fn turn_off(server: &mut Server) {
    close(server);
    let aof = &mut server.persistence.aof;
    (aof.state, aof.rewrites.scheduled, aof.size, aof.size_after_rewrite) = (State::Off, false, 0, 0);
    server.gate.hold_for_disk(None);
}

/// Before the process ends. `may_rewrite`: an AOF that is not whole yet is worth waiting for.
pub fn finish(server: &mut Server, may_rewrite: bool) -> Result<(), String> {
    // Only a rewrite makes up for a failed sync, and the last sync may be the first to fail.
    settle(server);
    // A rewrite that began now would hold half of a running script's writes.
    let may_begin = may_rewrite && !server.scripting.is_running();
    if may_begin {
        handle_trouble(server);
    }
    let aof = &server.persistence.aof;
    if matches!(aof.state, State::Incomplete(_)) && (may_begin || may_rewrite && aof.rewrites.is_running()) {
        tracing::info!("Finishing the initial AOF before exiting.");
        rewrite_now(server).map_err(|cause| format!("Writing initial AOF, can't exit: {cause}"))?;
    }
    rewrite::cancel(server);
    settle(server);
    let aof = &server.persistence.aof;
    match aof.log.as_ref().filter(|_| aof.state == State::Complete).and_then(|log| log.trouble.as_ref()) {
        None | Some(Trouble::NoRoom(_)) => Ok(()),
        Some(trouble) => Err(format!("The last writes are missing from the AOF, can't exit: {}", trouble.cause())),
    }
}

fn rewrite_now(server: &mut Server) -> Result<(), String> {
    if !server.persistence.aof.rewrites.is_running() {
        rewrite::start(server)?;
    }
    rewrite::finish_now(server);
    if server.persistence.aof.state == State::Complete { Ok(()) } else { Err("the rewrite failed".to_owned()) }
}

/// Makes the first files of a node that has no keys.
pub fn create(server: &mut Server) -> Result<(), String> {
    server.persistence.aof.state = State::Incomplete(Gap::TurnedOn);
    rewrite_now(server).map_err(|cause| format!("Can't create the append-only file: {cause}"))?;
    server.persistence.aof.rewrites = Rewrites::default();
    server.gate.hold_for_disk(Some(server.gate.position()));
    Ok(())
}

/// Goes on with the files that were just loaded, which together are `size` bytes long.
pub fn open(server: &mut Server, size: u64) -> Result<(), String> {
    let (directory, mark) = (Directory::of(&server.config), mark(server));
    let (aof, files) = (&mut server.persistence.aof, server.host.disk.files());
    if aof.manifest.increments.is_empty() {
        let increment = aof.manifest.next_increment(&directory.stem);
        let path = directory.file(&increment.name);
        let created = files.create(&path).and_then(|file| file.sync());
        created
            .and_then(|()| files.sync_directory(super::disk::directory_of(&path)))
            .map_err(|error| describe("Can't create", &path, &error))?;
        aof.manifest.push_increment(increment);
        directory.write_manifest(files, &aof.manifest)?;
    }
    let path = directory.file(aof.manifest.parts().last().map_or("", |part| &part.name));
    // What a killed process wrote may not be on the disk yet, and the next writes will be promised to build on it.
    let opened =
        files.open(&path, Access::ReadWrite).and_then(|file| Ok((file.sync().and_then(|()| file.size())?, file)));
    let (tail_size, file) = opened.map_err(|error| describe("Can't open the append-only file", &path, &error))?;
    (aof.log, aof.annotator) = (Some(Log::new(Some((file, tail_size)), mark)), Annotator::default());
    (aof.state, aof.size, aof.size_after_rewrite) = (State::Complete, size, size);
    server.gate.hold_for_disk(Some(mark.position));
    delete_history(server);
    Ok(())
}

pub fn delete_history(server: &mut Server) {
    let aof = &mut server.persistence.aof;
    if !server.config.aof_disable_auto_gc && !aof.rewrites.is_running() {
        Directory::of(&server.config).delete_history(server.host.disk.files(), &mut aof.manifest);
    }
}
