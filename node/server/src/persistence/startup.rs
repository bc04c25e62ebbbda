//! Loading the data at the start: from the AOF if it is on and exists, and else from the RDB file.

use slotwise_config::Loaded;

use super::aof::{self, Gap};
use super::disk::Lane;
use super::load::intake::{Duplicates, ExpiredKeys};
use super::load::{self, Load, Progress, Summary};
use crate::propagation::Unit;
use crate::{Milestone, Server, StartError, replication};

pub enum Startup {
    /// Loading waits until every part has started and the node knows its role.
    Pending,
    Loading {
        load: Box<Load>,
        from_aof: bool,
    },
}

pub fn begin(server: &mut Server, _: &Loaded) -> Result<(), StartError> {
    server.persistence.saves.saved_at_seconds = server.time.unix_seconds();
    server.persistence.startup = Some(Startup::Pending);
    Progress::start(server, 0, false);
    Ok(())
}

/// Loads small files before the first client is served, so that only big ones ever mean `-LOADING`.
pub fn load_first_part(server: &mut Server) {
    let limit = server.config.loading_process_events_interval_bytes as u64;
    let is_early = |progress: &Progress| progress.loaded_bytes < limit;
    while server.persistence.startup.is_some() && server.persistence.loads.progress.as_ref().is_some_and(is_early) {
        server.host.disk.drain(Lane::Bulk);
        poll(server);
    }
}

pub fn poll(server: &mut Server) {
    let Some(startup) = server.persistence.startup.take() else { return };
    if let Err(cause) = advance(server, startup) {
        tracing::error!("Fatal error loading the DB. {cause}");
        // Until the process ends, nobody may take what is in memory for the data.
        Progress::start(server, 0, false);
        server.fail();
    }
}

fn advance(server: &mut Server, startup: Startup) -> Result<(), String> {
    server.persistence.startup = match startup {
        Startup::Pending => match choose_files(server)? {
            None => {
                Progress::end(server);
                return conclude(server, Summary::default(), false);
            }
            loading => loading,
        },
        Startup::Loading { mut load, from_aof } => match load.step(server) {
            None => Some(Startup::Loading { load, from_aof }),
            Some(summary) => return conclude(server, summary?, from_aof),
        },
    };
    Ok(())
}

fn choose_files(server: &mut Server) -> Result<Option<Startup>, String> {
    if server.sentinel.is_some() {
        return Ok(None);
    }
    if server.config.appendonly {
        let sources = load::open_aof(server)?;
        if !sources.is_empty() {
            return Ok(Some(Startup::Loading { load: Box::new(Load::aof(server, sources)), from_aof: true }));
        }
    }
    // Turning `appendonly` on in the config file must not cost the data that was saved before.
    let Some(source) = load::open_rdb(server)? else { return Ok(None) };
    let load = Load::rdb(server, source, expired_keys(server), Duplicates::Refuse);
    Ok(Some(Startup::Loading { load: Box::new(load), from_aof: false }))
}

pub fn expired_keys(server: &Server) -> ExpiredKeys {
    if server.replication.is_replica() { ExpiredKeys::Keep } else { ExpiredKeys::Skip }
}

fn conclude(server: &mut Server, summary: Summary, from_aof: bool) -> Result<(), String> {
    server.persistence.saves.saved_changes = server.keyspace.dirty();
    replication::handle_loaded(server, summary.findings.whereabouts.resume_point());
    match (server.config.appendonly, from_aof) {
        (false, _) => {}
        (true, true) => aof::open(server, summary.aof_size)?,
        (true, false) if server.keyspace.is_empty() => aof::create(server)?,
        (true, false) => aof::turn_on(server, Gap::NewData)?,
    }
    announce_expired(server, summary);
    tracing::info!("Ready to accept connections");
    server.host.process.tell_supervisor(Milestone::Serving);
    Ok(())
}

/// Replicas that resume from the loaded file still have the keys that were skipped as expired.
pub fn announce_expired(server: &mut Server, summary: Summary) {
    for (db, key) in summary.findings.expired {
        server.propagate(Some(db), &[b"DEL", &key]);
    }
    server.commit(Unit::Loose);
}
