//! A replica's end of a full sync: takes the primary's snapshot in the place of the old data.
//!
//! The files keep the old data until the new is known to be whole and sound. If a sync fails after memory was
//! emptied for it, nothing is saved over them until another has succeeded.

use slotwise_config::DisklessLoad;
use slotwise_persist::rdb::Fed;

use super::aof::{self, Gap};
use super::disk::take_finished;
use super::draft::{Draft, Installing};
use super::load::intake::{Duplicates, ExpiredKeys, Intake};
use super::load::source::Source;
use super::load::{Load, Progress};
use super::{Persistence, feed, save};
use crate::Server;

/// With more than this waiting for the disk, the link is not read.
const MAX_BACKLOG_BYTES: usize = 8 << 20;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Received {
    /// The database that the primary's stream has selected.
    pub stream_db: usize,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReceiveError {
    pub cause: String,
    /// Whether memory no longer holds the old data.
    pub data_dropped: bool,
}

#[derive(Default)]
pub struct Receiver {
    stage: Option<Stage>,
    result: Option<Result<Received, ReceiveError>>,
    /// Memory was emptied for a copy that has not come.
    pub awaits_data: bool,
    /// The last copy, on its way to becoming the RDB file.
    installing: Option<Installing>,
}

enum Stage {
    /// To a file, while the old data is served.
    Storing {
        draft: Draft,
        is_all: bool,
    },
    Loading {
        draft: Draft,
        load: Box<Load>,
    },
    /// Straight into memory.
    Streaming {
        intake: Box<Intake>,
        is_whole: bool,
    },
}

impl Persistence {
    /// Whether [`receive`] has room for more.
    pub fn can_receive(&self) -> bool {
        !matches!(&self.receiver.stage, Some(Stage::Storing { draft, .. }) if draft.backlog_bytes() > MAX_BACKLOG_BYTES)
    }
}

/// `same_history`: the snapshot continues our own data, which may then be read while the new is loaded aside.
pub fn begin_receive(server: &mut Server, same_history: bool) {
    abort_receive(server);
    let is_diskless = match server.config.repl_diskless_load {
        DisklessLoad::Disabled => false,
        DisklessLoad::OnEmptyDb => server.keyspace.is_empty() && crate::scripting::libraries(server).next().is_none(),
        DisklessLoad::SwapDb => true,
    };
    server.persistence.receiver.stage = Some(if is_diskless {
        let mut intake = Box::new(Intake::new(server, ExpiredKeys::Keep, Duplicates::Refuse));
        if server.config.repl_diskless_load == DisklessLoad::SwapDb {
            intake.aside = Some(server.keyspace.sibling());
        } else {
            drop_old_data(server);
        }
        tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
        Progress::start(server, 0, intake.aside.is_some() && same_history);
        Stage::Streaming { intake, is_whole: false }
    } else {
        let path = draft_path(server);
        Stage::Storing { draft: Draft::create(&mut *server.host.disk, path, true), is_all: false }
    });
}

fn draft_path(server: &Server) -> std::path::PathBuf {
    format!("temp-sync-{}.rdb", server.host.process.identity().pid).into()
}

/// The snapshot's next bytes.
pub fn receive(server: &mut Server, bytes: &[u8]) {
    let Some(mut stage) = server.persistence.receiver.stage.take() else { return };
    let mut failure = None;
    match &mut stage {
        Stage::Storing { draft, .. } => draft.append(&mut *server.host.disk, bytes.to_vec()),
        Stage::Streaming { intake, is_whole: is_whole @ false } => {
            Progress::add(server, bytes.len());
            match intake.feed(server, bytes) {
                Ok(fed) => *is_whole = fed != Fed::More,
                Err(error) => failure = Some(error.to_string()),
            }
        }
        Stage::Streaming { .. } | Stage::Loading { .. } => {}
    }
    server.persistence.receiver.stage = Some(stage);
    failure.into_iter().for_each(|cause| fail(server, cause));
}

/// The snapshot has no more bytes.
pub fn end_receive(server: &mut Server) {
    match server.persistence.receiver.stage.take() {
        Some(Stage::Streaming { mut intake, is_whole }) => {
            let finished = if is_whole { intake.finish(server) } else { Err(intake.truncated().to_string()) };
            let stream_db = intake.findings.whereabouts.stream_db;
            if let Err(cause) = finished {
                server.persistence.receiver.stage = Some(Stage::Streaming { intake, is_whole });
                return fail(server, cause);
            }
            Progress::end(server);
            disown_files(server);
            // The RDB file is still the old one.
            server.keyspace.add_dirty(1);
            succeed(server, stream_db);
        }
        Some(Stage::Storing { draft, .. }) => {
            server.persistence.receiver.stage = Some(Stage::Storing { draft, is_all: true });
            server.wake_in(std::time::Duration::ZERO);
        }
        other => server.persistence.receiver.stage = other,
    }
}

/// How the sync ended, once. It can fail before its last byte.
pub fn take_received(server: &mut Server) -> Option<Result<Received, ReceiveError>> {
    server.persistence.receiver.result.take()
}

/// Gives up on the sync, if one is under way, and says whether memory has lost the old data.
pub fn abort_receive(server: &mut Server) -> bool {
    let receiver = &mut server.persistence.receiver;
    let was_replaced = matches!(receiver.result.take(), Some(Ok(_)));
    match receiver.stage.take() {
        None => {}
        Some(Stage::Storing { draft, .. }) => draft.discard(&mut *server.host.disk),
        Some(Stage::Loading { draft, mut load }) => {
            load.stop(server);
            draft.discard(&mut *server.host.disk);
            super::empty_memory(server);
        }
        Some(Stage::Streaming { intake, .. }) => {
            Progress::end(server);
            match intake.aside {
                Some(keyspace) => {
                    tracing::info!("MASTER <-> REPLICA sync: Discarding temporary DB in background");
                    server.host.process.free_later(Box::new(keyspace));
                }
                None => super::empty_memory(server),
            }
        }
    }
    was_replaced || server.persistence.receiver.awaits_data
}

/// Makes the sync fail, if one is under way, so that it is begun again if the node goes on.
pub fn interrupt(server: &mut Server, cause: &str) {
    if server.persistence.receiver.stage.is_some() {
        fail(server, cause.to_owned());
    }
}

pub fn poll(server: &mut Server) {
    // What a primary has in memory is the data, and stays so if it follows another later.
    server.persistence.receiver.awaits_data &= server.replication.is_replica();
    if let Some(Err(cause)) = take_finished(&mut server.persistence.receiver.installing) {
        tracing::warn!("The primary's snapshot is loaded, but keeping it failed {cause}");
        server.keyspace.add_dirty(1);
    }
    match server.persistence.receiver.stage.take() {
        Some(Stage::Storing { draft, is_all }) => {
            let (written, failure) = (draft.written().filter(|_| is_all), draft.failure().map(str::to_owned));
            server.persistence.receiver.stage = Some(match written.filter(|_| failure.is_none()) {
                Some((file, size)) => {
                    drop_old_data(server);
                    tracing::info!("MASTER <-> REPLICA sync: Loading DB in memory");
                    let source = Source::new(draft_path(server), file, size);
                    Stage::Loading {
                        draft,
                        load: Box::new(Load::rdb(server, source, ExpiredKeys::Keep, Duplicates::Refuse)),
                    }
                }
                None => Stage::Storing { draft, is_all },
            });
            failure.into_iter().for_each(|cause| fail(server, format!("failed {cause}")));
        }
        Some(Stage::Loading { draft, mut load }) => match load.step(server) {
            Some(Ok(summary)) => {
                keep_file(server, draft);
                succeed(server, summary.findings.whereabouts.stream_db);
            }
            unfinished => {
                server.persistence.receiver.stage = Some(Stage::Loading { draft, load });
                unfinished.and_then(Result::err).into_iter().for_each(|cause| fail(server, cause));
            }
        },
        other => server.persistence.receiver.stage = other,
    }
}

fn keep_file(server: &mut Server, draft: Draft) {
    let (config, disk) = (&server.config, &mut *server.host.disk);
    if config.rdb_del_sync_files && config.save.is_empty() && !config.appendonly {
        tracing::info!("Removing the RDB file obtained from the master. This replica has persistence disabled");
        return draft.discard(disk);
    }
    server.persistence.receiver.installing = Some(draft.install(disk, config.dbfilename.clone().into()));
    server.persistence.saves.saved_changes = server.keyspace.dirty();
}

/// Whatever is being written describes the old data, and nothing more may be added to it.
fn disown_files(server: &mut Server) {
    save::cancel(server);
    aof::start_over(server, Gap::NewData);
    feed::cancel(server);
}

fn drop_old_data(server: &mut Server) {
    tracing::info!("MASTER <-> REPLICA sync: Flushing old data");
    disown_files(server);
    super::empty_memory(server);
    server.persistence.receiver.awaits_data = true;
}

fn succeed(server: &mut Server, stream_db: Option<usize>) {
    let receiver = &mut server.persistence.receiver;
    (receiver.awaits_data, receiver.result) = (false, Some(Ok(Received { stream_db: stream_db.unwrap_or(0) })));
    server.wake_in(std::time::Duration::ZERO);
}

fn fail(server: &mut Server, cause: String) {
    let data_dropped = abort_receive(server);
    server.persistence.receiver.result = Some(Err(ReceiveError { cause, data_dropped }));
}
