//! Loading an RDB file or an AOF, a slice a turn, while clients are told `-LOADING`.

pub mod intake;
mod replay;
pub mod source;

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::Duration;

use intake::{Duplicates, ExpiredKeys, Findings, Intake};
use replay::{Failure, Replay};
pub use replay::{note_failed_command, open_aof};
use slotwise_persist::rdb::Fed;
use source::{Read, Source};

use super::aof::describe;
use super::disk::{self, Lane};
use crate::Server;
use crate::time::Moment;

/// A few milliseconds' work.
const SLICE_BYTES: usize = 128 << 10;

#[derive(Default)]
pub struct Loads {
    pub progress: Option<Progress>,
    /// Of the last RDB file.
    pub keys_loaded: u64,
    pub keys_expired: u64,
    /// Of the AOF's command or transaction that is running.
    failures: Vec<Failure>,
}

pub struct Progress {
    pub started: Moment,
    pub started_at_seconds: i64,
    /// Zero if it is not known.
    pub total_bytes: u64,
    pub loaded_bytes: u64,
    /// The old data is served meanwhile.
    pub in_background: bool,
}

impl Progress {
    pub fn start(server: &mut Server, total_bytes: u64, in_background: bool) {
        let (started, started_at_seconds) = (server.time.now, server.time.unix_seconds());
        server.persistence.loads.progress =
            Some(Self { started, started_at_seconds, total_bytes, loaded_bytes: 0, in_background });
    }

    pub fn add(server: &mut Server, bytes: usize) {
        if let Some(progress) = &mut server.persistence.loads.progress {
            progress.loaded_bytes += bytes as u64;
        }
    }

    pub fn end(server: &mut Server) -> Duration {
        let progress = server.persistence.loads.progress.take();
        server.time.refresh(&*server.host.clock).since(progress.map_or(server.time.now, |progress| progress.started))
    }
}

pub struct Load {
    sources: VecDeque<Source>,
    content: Content,
}

enum Content {
    Rdb(Box<Intake>),
    Aof(Replay),
}

/// What a finished load found.
#[derive(Default)]
pub struct Summary {
    pub findings: Findings,
    pub aof_size: u64,
}

/// The file that `dbfilename` names, if there is one.
pub fn open_rdb(server: &Server) -> Result<Option<Source>, String> {
    let path = PathBuf::from(&server.config.dbfilename);
    let opened = disk::open_if_present(server.host.disk.files(), &path)
        .and_then(|file| file.map(|file| Ok(Source::new(path.clone(), file.clone(), file.size()?))).transpose());
    opened.map_err(|error| describe("Can't open", &path, &error))
}

impl Load {
    pub fn rdb(server: &mut Server, source: Source, expired_keys: ExpiredKeys, duplicates: Duplicates) -> Self {
        let content = Content::Rdb(Box::new(Intake::new(server, expired_keys, duplicates)));
        Self::start(server, [source].into(), content)
    }

    pub fn aof(server: &mut Server, sources: VecDeque<Source>) -> Self {
        let content = Content::Aof(Replay::new(server));
        Self::start(server, sources, content)
    }

    fn start(server: &mut Server, sources: VecDeque<Source>, content: Content) -> Self {
        Progress::start(server, sources.iter().map(|source| source.size).sum(), false);
        server.wake_in(Duration::ZERO);
        Self { sources, content }
    }

    /// Does a slice. Gives the result at the end, after which the server no longer counts as loading.
    pub fn step(&mut self, server: &mut Server) -> Option<Result<Summary, String>> {
        let result = self.try_step(server).transpose()?;
        let seconds = self.stop(server).as_secs_f64();
        match (&result, &self.content) {
            (Ok(_), Content::Rdb(_)) => tracing::info!("DB loaded from disk: {seconds:.3} seconds"),
            (Ok(_), Content::Aof(_)) => tracing::info!("DB loaded from append only file: {seconds:.3} seconds"),
            (Err(_), _) => {}
        }
        Some(result)
    }

    /// Loads all before returning. Clients are answered meanwhile, but nothing else goes on.
    pub fn finish_now(mut self, server: &mut Server) -> Result<Summary, String> {
        loop {
            if let Some(result) = self.step(server) {
                return result;
            }
            server.turn_while_busy();
            server.host.disk.drain(Lane::Bulk);
        }
    }

    /// Gives up, and says how long it has run.
    pub fn stop(&mut self, server: &mut Server) -> Duration {
        if let Content::Aof(replay) = &self.content {
            replay.close(server);
        }
        Progress::end(server)
    }

    fn try_step(&mut self, server: &mut Server) -> Result<Option<Summary>, String> {
        let Some(source) = self.sources.front_mut() else { return Ok(Some(self.summary())) };
        let (path, limit) = (source.path.clone(), SLICE_BYTES.min(server.config.loading_process_events_interval_bytes));
        let read = source.read(&mut *server.host.disk, limit).map_err(|error| describe("Can't read", &path, &error))?;
        if let Read::Bytes(bytes) = read {
            Progress::add(server, bytes.len());
        }
        let bad_rdb = |cause: &dyn std::fmt::Display| format!("Can't load {path:?}: {cause}");
        match (read, &mut self.content) {
            (Read::Pending, _) => return Ok(None),
            (Read::Bytes(bytes), Content::Rdb(intake)) => {
                if intake.feed(server, bytes).map_err(|error| bad_rdb(&error))? != Fed::More {
                    intake.finish(server).map_err(|cause| bad_rdb(&cause))?;
                    self.sources.clear();
                }
            }
            (Read::End, Content::Rdb(intake)) => return Err(bad_rdb(&intake.truncated())),
            (Read::Bytes(bytes), Content::Aof(replay)) => replay.feed(server, &path, bytes)?,
            (Read::End, Content::Aof(replay)) => {
                let is_last = self.sources.iter().skip(1).all(|later| later.size == 0);
                replay.end_file(server, &self.sources[0], is_last)?;
                self.sources.pop_front();
            }
        }
        server.wake_in(Duration::ZERO);
        Ok(None)
    }

    fn summary(&mut self) -> Summary {
        let mut summary = Summary::default();
        match &mut self.content {
            Content::Rdb(intake) => summary.findings = std::mem::take(&mut intake.findings),
            Content::Aof(replay) => {
                summary.findings.whereabouts = std::mem::take(&mut replay.whereabouts);
                summary.aof_size = replay.size;
            }
        }
        summary
    }
}
