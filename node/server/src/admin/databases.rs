//! Commands on whole databases.

use slotwise_commands::args::{self, is};
use slotwise_commands::{Error, Outcome, Spec, commands};

use crate::dispatch::{Handler, Request};
use crate::info::Info;
use crate::{Server, memory, persistence};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "select" 2 => select, [LOADING STALE FAST], "index", "Picks this connection's database.", acl [CONNECTION];
    "swapdb" 3 => swapdb, [WRITE FAST], "index1 index2", "Exchanges two databases.", acl [KEYSPACE DANGEROUS];
    "flushdb" -1 => flushdb, [WRITE], "[ASYNC|SYNC]", "Deletes every key of this database.",
        acl [KEYSPACE DANGEROUS], tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "flushall" -1 => flushall, [WRITE], "[ASYNC|SYNC]", "Deletes every key of every database.",
        acl [KEYSPACE DANGEROUS], tips ["request_policy:all_shards", "response_policy:all_succeeded"];
};

fn existing(server: &Server, index: i64) -> Result<usize, Error> {
    let index = usize::try_from(index).ok().filter(|&index| index < server.config.databases);
    index.ok_or(Error::fixed("ERR DB index is out of range"))
}

fn select(server: &mut Server, request: &mut Request) -> Outcome {
    let index = args::integer_in(request.arg(1), i32::MIN.into()..=i32::MAX.into())?;
    if server.config.cluster_enabled && index != 0 {
        return Err(Error::fixed("ERR SELECT is not allowed in cluster mode"));
    }
    server.clients[request.client].db = existing(server, index)?;
    request.ok()
}

fn swapdb(server: &mut Server, request: &mut Request) -> Outcome {
    if server.config.cluster_enabled {
        return Err(Error::fixed("ERR SWAPDB is not allowed in cluster mode"));
    }
    let number = |at: usize, which: &str| {
        let number = args::integer_in(request.arg(at), i32::MIN.into()..=i32::MAX.into());
        number.map_err(|_| Error::other(format_args!("invalid {which} DB index")))
    };
    let (first, second) = (number(1, "first")?, number(2, "second")?);
    let (first, second) = (existing(server, first)?, existing(server, second)?);
    if first != second {
        server.replace_data(|db| db == first || db == second, |keyspace| keyspace.swap(first, second));
    }
    server.propagate(Some(server.clients[request.client].db), request.args);
    request.ok()
}

fn flushdb(server: &mut Server, request: &mut Request) -> Outcome {
    flush(server, request, Some(server.clients[request.client].db))
}

fn flushall(server: &mut Server, request: &mut Request) -> Outcome {
    flush(server, request, None)?;
    persistence::flushed_all(server);
    Ok(())
}

fn flush(server: &mut Server, request: &mut Request, only: Option<usize>) -> Outcome {
    let in_background = match request.args_from(1) {
        [] => server.config.lazyfree_lazy_user_flush,
        [mode] if is(mode, "ASYNC") => true,
        [mode] if is(mode, "SYNC") => false,
        _ => return Err(Error::SYNTAX),
    };
    let affects = |db| only.is_none_or(|only| only == db);
    server.replace_data(affects, |keyspace| match only {
        Some(db) => keyspace.flush(db),
        None => keyspace.flush_all(),
    });
    memory::free_flushed(server, in_background);
    server.propagate(Some(server.clients[request.client].db), request.args);
    request.ok()
}

pub(super) fn describe(server: &Server, info: &mut Info) {
    for db in 0..server.keyspace.database_count() {
        let stats = server.keyspace.database_stats(db, server.time.unix_ms);
        if stats.keys > 0 {
            let counts = format!("keys={},expires={},avg_ttl={}", stats.keys, stats.expires, stats.average_ttl_ms);
            info.field(format_args!("db{db}"), counts);
        }
    }
}
