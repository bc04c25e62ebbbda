//! The open end of the AOF: gets appended commands into the file and onto the disk, and says how far each has come.
//!
//! While the disk is quick, the loop writes for itself. Beside a running sync, or after one slow write, a lane does,
//! and replies wait at the gate instead of the loop waiting for the disk.

use std::io;
use std::mem::take;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use slotwise_replication::ReplOffset;

use crate::Host;
use crate::gate::WritePosition;
use crate::persistence::disk::{self, File, Files, Lane, Task, take_finished};
use crate::time::Moment;

/// Room that is kept reserved past the end of the file. So a full disk is noticed, and writes are refused, while
/// there is still space for those that were accepted.
const HEADROOM_BYTES: u64 = 256 << 10;
const MAX_INLINE_BYTES: usize = 1 << 20;
const SLOW_WRITE: Duration = Duration::from_millis(20);
const SLOW_DISK_MEMORY: Duration = Duration::from_secs(10);
const SYNC_PERIOD: Duration = Duration::from_secs(1);
const LATE_SYNC: Duration = Duration::from_secs(2);
pub const RETRY_PERIOD: Duration = Duration::from_millis(100);

/// A moment in the server's history of writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub position: WritePosition,
    pub offset: ReplOffset,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syncing {
    EachWrite,
    EachSecond,
    Never,
}

#[derive(Debug)]
pub enum Trouble {
    /// Everything is written, but there is no room for more.
    NoRoom(String),
    /// Some commands are only in memory. Writing them again may work.
    Unwritten { cause: String, since: Moment },
    /// After a failed sync the kernel may have dropped anything, and the next would not say so.
    Unreliable(String),
}

impl Trouble {
    pub fn cause(&self) -> &str {
        let (Trouble::NoRoom(cause) | Trouble::Unwritten { cause, .. } | Trouble::Unreliable(cause)) = self;
        cause
    }
}

/// A change to a new file.
pub struct Switch {
    pub path: PathBuf,
    /// The path and text of a manifest that lists the file, unless it is not to be listed yet.
    pub manifest: Option<(PathBuf, Vec<u8>)>,
}

#[derive(Clone)]
struct Tail {
    file: Arc<dyn File>,
    size: u64,
    reserved: u64,
}

pub struct Log {
    /// Commands that are not on their way to the file yet.
    pub buffer: Vec<u8>,
    /// `None` until the first switch.
    tail: Option<Tail>,
    /// A switch that has yet to start, with the commands that come before it.
    next: Option<(Switch, Vec<u8>, Mark)>,
    switched: Option<Result<(), String>>,
    writing: Option<Task<Written>>,
    writing_bytes: usize,
    syncing: Option<Task<io::Result<Mark>>>,
    pub written: Mark,
    pub synced: Mark,
    unsynced_bytes: bool,
    last_sync: Moment,
    /// Somebody waits for the next sync.
    pub is_hurried: bool,
    last_attempt: Moment,
    avoid_inline_until: Moment,
    pub trouble: Option<Trouble>,
    /// Written since the caller last took this count.
    pub new_bytes: u64,
    pub late_syncs: u64,
}

struct Batch {
    tail: Option<Tail>,
    bytes: Vec<u8>,
    mark: Mark,
    sync: bool,
    switch: Option<Switch>,
}

/// A batch after its run. It has the tail that the log goes on with.
struct Written {
    batch: Batch,
    outcome: Result<(), Failure>,
    switched: Option<io::Result<()>>,
}

enum Failure {
    Write(io::Error),
    Sync(io::Error),
    Reserve(io::Error),
}

impl Batch {
    fn run(mut self, files: &dyn Files) -> Written {
        let outcome = self.tail.as_mut().map_or(Ok(()), |tail| tail.append(&self.bytes, self.sync));
        let switched = self.switch.take().map(|switch| match &outcome {
            // Only the last file may have a torn end, so the old one is whole on disk before the new one is listed.
            Err(Failure::Write(error) | Failure::Sync(error)) => Err(io::Error::other(disk::cause(error))),
            Ok(()) | Err(Failure::Reserve(_)) => switch.run(files).map(|tail| self.tail = Some(tail)),
        });
        Written { batch: self, outcome, switched }
    }
}

impl Tail {
    fn append(&mut self, bytes: &[u8], sync: bool) -> Result<(), Failure> {
        // A part that was written needs no undoing: it is a cut-off end until the same bytes are written over it.
        self.file.write_all_at(bytes, self.size).map_err(Failure::Write)?;
        self.size += bytes.len() as u64;
        if sync {
            self.file.sync().map_err(Failure::Sync)?;
        }
        if self.reserved < self.size + HEADROOM_BYTES {
            self.file.reserve(self.size, 2 * HEADROOM_BYTES).map_err(Failure::Reserve)?;
            self.reserved = self.size + 2 * HEADROOM_BYTES;
        }
        Ok(())
    }
}

impl Switch {
    fn run(&self, files: &dyn Files) -> io::Result<Tail> {
        let file = files.create(&self.path)?;
        file.sync()?;
        files.sync_directory(disk::directory_of(&self.path))?;
        if let Some((path, text)) = &self.manifest {
            disk::replace_file(files, path, text)?;
        }
        Ok(Tail { file, size: 0, reserved: 0 })
    }
}

impl Log {
    /// Goes on with an existing file of this size. Without one, a [`switch`](Self::switch) must come first.
    pub fn new(file: Option<(Arc<dyn File>, u64)>, mark: Mark) -> Self {
        Self {
            buffer: Vec::new(),
            tail: file.map(|(file, size)| Tail { file, size, reserved: 0 }),
            next: None,
            switched: None,
            writing: None,
            writing_bytes: 0,
            syncing: None,
            written: mark,
            synced: mark,
            unsynced_bytes: false,
            last_sync: Moment::default(),
            is_hurried: false,
            last_attempt: Moment::default(),
            avoid_inline_until: Moment::default(),
            trouble: None,
            new_bytes: 0,
            late_syncs: 0,
        }
    }

    /// Sends what is appended from now on to a new file. If that fails, the old file goes on.
    pub fn switch(&mut self, switch: Switch, mark: Mark) {
        self.next = Some((switch, take(&mut self.buffer), mark));
    }

    /// How the last switch went, once.
    pub fn take_switched(&mut self) -> Option<Result<(), String>> {
        self.switched.take()
    }

    pub fn memory_bytes(&self) -> usize {
        self.buffer.len() + self.writing_bytes + self.next.as_ref().map_or(0, |(_, bytes, _)| bytes.len())
    }

    pub fn size(&self) -> u64 {
        self.tail.as_ref().map_or(0, |tail| tail.size)
    }

    pub fn is_syncing(&self) -> bool {
        self.syncing.is_some()
    }

    /// Whether commands appended now would have to wait for others.
    pub fn is_busy(&self) -> bool {
        self.writing.is_some() || self.next.is_some()
    }

    /// Takes in what the lanes have finished.
    pub fn collect(&mut self, now: Moment) {
        if let Some(result) = take_finished(&mut self.syncing) {
            self.late_syncs += u64::from(now.since(self.last_sync) > LATE_SYNC);
            match result {
                Ok(mark) if mark.position >= self.synced.position => self.synced = mark,
                Ok(_) => {}
                Err(error) => self.trouble = Some(Trouble::Unreliable(disk::cause(&error))),
            }
        }
        if let Some(written) = take_finished(&mut self.writing) {
            self.finish(written, now);
        }
    }

    /// Starts whatever can start. `mark` is the moment that the buffer reaches.
    pub fn flush(&mut self, host: &mut Host, now: Moment, mark: Mark, syncing: Syncing) {
        if self.writing.is_some() {
            return;
        }
        if let Some(Trouble::Unreliable(cause)) = &self.trouble {
            if self.next.take().is_some() {
                self.switched = Some(Err(cause.clone()));
            }
            return;
        }
        let sync = syncing == Syncing::EachWrite;
        let retry = self.trouble.is_some() && now.since(self.last_attempt) >= RETRY_PERIOD;
        let is_stuck = matches!(self.trouble, Some(Trouble::Unwritten { .. }));
        let has_work = !self.buffer.is_empty() || (sync && self.unsynced_bytes);
        if let Some((switch, bytes, mark)) = self.next.take() {
            self.write(host, now, Batch { tail: self.tail.clone(), bytes, mark, sync: true, switch: Some(switch) });
        } else if self.tail.is_some() && (retry || (has_work && !is_stuck)) {
            let batch = Batch { tail: self.tail.clone(), bytes: take(&mut self.buffer), mark, sync, switch: None };
            self.write(host, now, batch);
        } else if self.buffer.is_empty() {
            self.written = mark;
        }

        let is_due = take(&mut self.is_hurried) || now.since(self.last_sync) >= SYNC_PERIOD;
        if self.syncing.is_none() && !self.unsynced_bytes {
            self.synced = self.written;
        } else if syncing == Syncing::EachSecond && self.syncing.is_none() && is_due {
            let (tail, mark) = (self.tail.clone(), self.written);
            let sync = move |_: &dyn Files| tail.map_or(Ok(()), |tail| tail.file.sync()).map(|()| mark);
            self.syncing = Some(Task::spawn(&mut *host.disk, Lane::LogSync, sync));
            (self.unsynced_bytes, self.last_sync) = (false, now);
        }
    }

    fn write(&mut self, host: &mut Host, now: Moment, batch: Batch) {
        self.last_attempt = now;
        let may_be_slow = batch.sync || batch.bytes.len() > MAX_INLINE_BYTES || now < self.avoid_inline_until;
        if may_be_slow || self.syncing.is_some() || self.trouble.is_some() {
            self.writing_bytes = batch.bytes.len();
            self.writing = Some(Task::spawn(&mut *host.disk, Lane::Log, move |files| batch.run(files)));
            return;
        }
        let started_ns = host.clock.monotonic_ns();
        self.finish(batch.run(host.disk.files()), now);
        if Duration::from_nanos(host.clock.monotonic_ns() - started_ns) > SLOW_WRITE {
            self.avoid_inline_until = now + SLOW_DISK_MEMORY;
        }
    }

    fn finish(&mut self, Written { batch, outcome, switched }: Written, now: Moment) {
        let Batch { tail, mut bytes, mark, sync, .. } = batch;
        (self.tail, self.writing_bytes) = (tail, 0);
        if let Some(result) = switched {
            self.switched = Some(result.map_err(|error| disk::cause(&error)));
        }
        self.trouble = match (self.trouble.take(), outcome) {
            (Some(Trouble::Unreliable(cause)), _) => Some(Trouble::Unreliable(cause)),
            (_, Err(Failure::Sync(error))) => Some(Trouble::Unreliable(disk::cause(&error))),
            (before, Err(Failure::Write(error))) => {
                let following = self.next.as_mut().map_or(&mut self.buffer, |(_, bytes, _)| bytes);
                bytes.append(following);
                *following = bytes;
                let since = if let Some(Trouble::Unwritten { since, .. }) = before { since } else { now };
                Some(Trouble::Unwritten { cause: disk::cause(&error), since })
            }
            (_, result) => {
                self.new_bytes += bytes.len() as u64;
                self.written = mark;
                self.unsynced_bytes = !sync && (self.unsynced_bytes || !bytes.is_empty());
                if sync {
                    self.synced = mark;
                }
                if self.buffer.capacity() == 0 && bytes.capacity() <= MAX_INLINE_BYTES {
                    bytes.clear();
                    self.buffer = bytes;
                }
                if let Err(Failure::Reserve(error)) = result {
                    Some(Trouble::NoRoom(disk::cause(&error)))
                } else {
                    None
                }
            }
        };
    }

    /// Writes and syncs everything before returning, as far as the disk allows.
    pub fn settle(&mut self, host: &mut Host, now: Moment, mark: Mark) {
        // One round for what is under way, one for a switch, and one for the buffer.
        for _ in 0..3 {
            self.last_attempt = Moment::default();
            self.flush(host, now + RETRY_PERIOD, mark, Syncing::EachWrite);
            host.disk.drain(Lane::LogSync);
            host.disk.drain(Lane::Log);
            self.collect(now);
        }
    }
}
