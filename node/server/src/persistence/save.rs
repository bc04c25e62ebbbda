//! Saving the RDB file: on request, at save points and at shutdown.

use std::time::Duration;

use super::disk::{Lane, take_finished};
use super::draft::{Draft, Installing};
use super::feed::{self, Purpose};
use crate::Server;
use crate::time::Moment;

/// After a failure, save points wait this long before they try again.
const RETRY_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Saves {
    running: Option<Running>,
    pub scheduled: bool,
    /// The keyspace's count of changes that the file holds.
    pub saved_changes: u64,
    pub saved_at_seconds: i64,
    last_attempt: Moment,
    pub failure: Option<String>,
    pub last_duration: Option<Duration>,
    pub count: u64,
}

struct Running {
    changes: u64,
    in_background: bool,
    /// Once the walk is over.
    installing: Option<Installing>,
}

impl Saves {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn started(&self) -> Option<Moment> {
        self.running.as_ref().map(|_| self.last_attempt)
    }
}

pub fn unsaved_changes(server: &Server) -> u64 {
    server.keyspace.dirty().saturating_sub(server.persistence.saves.saved_changes)
}

/// Only when [`can_snapshot`](super::Persistence::can_snapshot).
pub fn start_in_background(server: &mut Server) {
    tracing::info!("Background saving started");
    start(server, true);
}

fn start(server: &mut Server, in_background: bool) {
    let path = format!("temp-{}.rdb", server.host.process.identity().pid).into();
    let draft = Draft::create(&mut *server.host.disk, path, server.config.rdb_save_incremental_fsync);
    feed::start_file(server, Purpose::Save, feed::rdb_format(server), draft);
    let saves = &mut server.persistence.saves;
    saves.running = Some(Running { changes: server.keyspace.dirty(), in_background, installing: None });
    (saves.scheduled, saves.last_attempt) = (false, server.time.now);
    saves.count += 1;
}

/// Saves before returning, in place of any save that is running.
pub fn now(server: &mut Server) -> Result<(), String> {
    cancel(server);
    feed::finish_now(server);
    start(server, false);
    while feed::step_now(server, feed::key_delay(server)) {
        // A second interrupt ends the process even in its last save.
        server.handle_signals();
        if server.shutdown.exit_code().is_some() {
            cancel(server);
        }
    }
    server.host.disk.drain(Lane::Bulk);
    conclude(server).unwrap_or_else(|| Err("on an interrupt".to_owned()))
}

/// Stops a running save. That is not a failure, which would stop writes.
pub fn cancel(server: &mut Server) {
    if server.persistence.saves.running.take().is_some() {
        if server.persistence.feed.purpose() == Some(Purpose::Save) {
            feed::cancel(server);
        }
        tracing::info!("Background saving cancelled");
    }
}

pub fn walk_ended(server: &mut Server, draft: Draft) {
    let installing = draft.install(&mut *server.host.disk, server.config.dbfilename.clone().into());
    if let Some(running) = &mut server.persistence.saves.running {
        running.installing = Some(installing);
    }
}

pub fn poll(server: &mut Server) {
    conclude(server);
}

/// The result of the running save, if it has just ended.
fn conclude(server: &mut Server) -> Option<Result<(), String>> {
    let saves = &mut server.persistence.saves;
    let result = take_finished(&mut saves.running.as_mut()?.installing)?.map(drop);
    let Running { changes, in_background, .. } = saves.running.take()?;
    match &result {
        Err(cause) => tracing::warn!("Saving the DB failed {cause}"),
        Ok(()) => {
            (saves.saved_changes, saves.saved_at_seconds, saves.failure) = (changes, server.time.unix_seconds(), None);
            tracing::info!("DB saved on disk");
        }
    }
    // Whoever waits for a save hears of its failure. Only one that nobody would notice stops writes.
    if in_background {
        (saves.last_duration, saves.failure) = (Some(server.time.now.since(saves.last_attempt)), result.clone().err());
        if result.is_ok() {
            tracing::info!("Background saving terminated with success");
        }
    }
    Some(result)
}

/// Starts a save that was asked for, or that a save point calls for.
pub fn start_if_due(server: &mut Server) {
    let saves = &server.persistence.saves;
    let is_resting = saves.failure.is_some() && server.time.now.since(saves.last_attempt) < RETRY_DELAY;
    if is_resting || super::lacks_its_data(server) {
        return;
    }
    let changes = unsaved_changes(server);
    let age = Duration::from_secs((server.time.unix_seconds() - saves.saved_at_seconds).max(0) as u64);
    let point = server.config.save.iter().find(|point| changes >= point.changes && age > point.after);
    // While writes are refused no change can reach a save point, so a failure is itself a reason to try again.
    let is_due = saves.scheduled || point.is_some() || super::save_failure(server).is_some();
    if is_due && server.persistence.can_snapshot() {
        if let Some(point) = point {
            tracing::info!("{} changes in {} seconds. Saving...", point.changes, point.after.as_secs());
        }
        start_in_background(server);
    }
}
