//! The commands that save and reload the data.

use std::time::Duration;

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands};

use super::aof::{self, Gap, rewrite};
use super::feed::Purpose;
use super::load::intake::Duplicates;
use super::load::{self, Load};
use super::{save, startup};
use crate::Server;
use crate::dispatch::{Handler, Request};

pub const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "save" 1 => save, [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI], "", "Saves the RDB file while all clients wait.";
    "bgsave" -1 => bgsave, [ADMIN NOSCRIPT NO_ASYNC_LOADING], "[SCHEDULE]", "Saves the RDB file in the background.";
    "bgrewriteaof" 1 => bgrewriteaof, [ADMIN NOSCRIPT NO_ASYNC_LOADING], "",
        "Rewrites the append-only file in the background.";
    "lastsave" 1 => lastsave, [LOADING STALE FAST], "", "Gives the Unix time of the last successful save.",
        acl [ADMIN DANGEROUS], tips ["nondeterministic_output"];
};

const ALREADY_SAVING: Error = Error::fixed("ERR Background save already in progress");

fn save(server: &mut Server, request: &mut Request) -> Outcome {
    if server.persistence.saves.is_running() {
        return Err(ALREADY_SAVING);
    }
    save_now(server)?;
    request.ok()
}

fn spare_better_files(server: &Server) -> Outcome {
    if super::lacks_its_data(server) {
        return Err(Error::fixed("ERR This replica is empty until a full sync succeeds, and keeps its older files"));
    }
    Ok(())
}

fn save_now(server: &mut Server) -> Outcome {
    spare_better_files(server)?;
    let saved = save::now(server);
    super::update_refusal(server);
    saved.map_err(|cause| Error::other(format_args!("Saving failed {}", cause.escape_debug())))
}

fn bgsave(server: &mut Server, request: &mut Request) -> Outcome {
    let may_schedule = match request.args_from(1) {
        [] => false,
        [word] if args::is(word, "SCHEDULE") => true,
        _ => return Err(Error::SYNTAX),
    };
    spare_better_files(server)?;
    let persistence = &mut server.persistence;
    let is_syncing = persistence.feed.purpose() == Some(Purpose::Sync);
    if persistence.saves.is_running() || (is_syncing && !may_schedule) {
        return Err(ALREADY_SAVING);
    }
    // A snapshot from the middle of a transaction would hold half of it.
    if persistence.can_snapshot() && request.can_block() {
        save::start_in_background(server);
        request.reply.status("Background saving started");
    } else if may_schedule || !request.can_block() {
        persistence.saves.scheduled = true;
        request.reply.status("Background saving scheduled");
    } else {
        return Err(Error::fixed(
            "ERR Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    }
    Ok(())
}

fn bgrewriteaof(server: &mut Server, request: &mut Request) -> Outcome {
    spare_better_files(server)?;
    if server.persistence.aof.rewrites.is_running() {
        return Err(Error::fixed("ERR Background append only file rewriting already in progress"));
    }
    if server.can_snapshot_for_stream() && request.can_block() {
        rewrite::start(server)
            .map_err(|cause| Error::other(format_args!("Can't execute an AOF background rewriting: {cause}")))?;
        request.reply.status("Background append only file rewriting started");
    } else {
        server.persistence.aof.rewrites.scheduled = true;
        request.reply.status("Background append only file rewriting scheduled");
    }
    Ok(())
}

fn lastsave(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.integer(server.persistence.saves.saved_at_seconds);
    Ok(())
}

pub fn debug(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    let outcome = match (Keyword::new(request.arg(1)).as_bytes(), request.args_from(2)) {
        (b"RELOAD" | b"LOADAOF", _) if server.persistence.loads.progress.is_some() => {
            Err(Error::fixed("LOADING Redis is loading the dataset in memory"))
        }
        (b"RELOAD", options) => reload(server, options),
        (b"LOADAOF", []) => load_aof(server),
        (b"AOF-FLUSH-SLEEP", [micros]) => args::integer_in(micros, 0..=i64::MAX)
            .map(|micros| server.persistence.aof.flush_delay = Duration::from_micros(micros as u64)),
        (b"SET-SKIP-CHECKSUM-VALIDATION", [skip]) => {
            args::integer(skip).map(|skip| server.persistence.skips_checksums = skip != 0)
        }
        _ => return None,
    };
    Some(outcome.and_then(|()| request.ok()))
}

fn reload(server: &mut Server, options: &[&[u8]]) -> Outcome {
    let (mut saves, mut flushes, mut duplicates) = (true, true, Duplicates::Refuse);
    for option in options {
        match Keyword::new(option).as_bytes() {
            b"NOSAVE" => saves = false,
            b"NOFLUSH" => flushes = false,
            b"MERGE" => duplicates = Duplicates::Replace,
            _ => return Err(Error::fixed("ERR DEBUG RELOAD only supports the MERGE, NOFLUSH and NOSAVE options.")),
        }
    }
    if saves {
        save_now(server)?;
    }
    let failed = |cause: String| {
        tracing::warn!("{cause}");
        Error::fixed("ERR Error trying to load the RDB dump, check server logs.")
    };
    let source =
        load::open_rdb(server).and_then(|source| source.ok_or("There is no RDB file".to_owned())).map_err(failed)?;
    if !saves {
        aof::start_over(server, Gap::NewData);
    }
    if flushes {
        super::empty_memory(server);
    }
    let summary =
        Load::rdb(server, source, startup::expired_keys(server), duplicates).finish_now(server).map_err(failed)?;
    startup::announce_expired(server, summary);
    tracing::info!("DB reloaded by DEBUG RELOAD");
    Ok(())
}

fn load_aof(server: &mut Server) -> Outcome {
    rewrite::finish_now(server);
    aof::settle(server);
    let sources = load::open_aof(server).map_err(Error::other)?;
    super::empty_memory(server);
    let reopened =
        Load::aof(server, sources).finish_now(server).and_then(|summary| match server.persistence.aof.state {
            aof::State::Complete => aof::open(server, summary.aof_size),
            _ => Ok(()),
        });
    if let Err(cause) = reopened {
        // Going on with a part of the data would put that in the files.
        tracing::error!("Fatal error loading the DB. {cause}");
        server.fail();
        return Err(Error::other(cause));
    }
    server.persistence.saves.saved_changes = server.keyspace.dirty();
    tracing::info!("Append Only File loaded by DEBUG LOADAOF");
    Ok(())
}
