//! The table of replication's commands, and the small ones among them.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands};

use super::{Target, failover, follow, host_name, info, primary, promote, wait};
use crate::Server;
use crate::client::Kind;
use crate::dispatch::{Handler, Request};

pub const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "replicaof" 3 => replicaof, [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING], "host port|NO ONE",
        "Makes this node follow a primary, or makes it a primary.";
    "slaveof" 3 => replicaof, [ADMIN NOSCRIPT STALE NO_ASYNC_LOADING], "host port|NO ONE",
        "The older name of REPLICAOF.";
    "role" 1 => info::role, [NOSCRIPT LOADING STALE FAST], "",
        "Tells whether this node is a primary or a replica, and how far its stream has come.",
        acl [ADMIN DANGEROUS];
    "failover" -1 => failover::failover, [ADMIN NOSCRIPT STALE], "[TO host port [FORCE]] [ABORT] [TIMEOUT milliseconds]",
        "Swaps roles with a replica, without losing a write.";
    "replconf" -1 => primary::replconf, [ADMIN NOSCRIPT LOADING STALE ALLOW_BUSY], "[option value ...]",
        "Sent by a replica, to introduce itself and to report its progress.";
    "sync" 1 => primary::sync, [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI], "",
        "Asks for a snapshot, and then for every write.";
    "psync" -3 => primary::psync, [ADMIN NOSCRIPT NO_ASYNC_LOADING NO_MULTI], "replicationid offset [FAILOVER]",
        "Asks for the writes from an offset on, after a snapshot if they are no longer held.";
};

pub const WAIT_COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "wait" 3 => wait::wait, [], "numreplicas timeout",
        "Waits until some replicas have applied this connection's writes.",
        acl [CONNECTION], tips ["request_policy:all_shards", "response_policy:agg_min"];
    "waitaof" 4 => wait::waitaof, [NOSCRIPT], "numlocal numreplicas timeout",
        "Waits until this connection's writes are on disk, here and on some replicas.",
        acl [CONNECTION], tips ["request_policy:all_shards", "response_policy:agg_min"];
};

fn replicaof(server: &mut Server, request: &mut Request) -> Outcome {
    if server.cluster.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed in cluster mode."));
    }
    if server.replication.failover.is_some() {
        return Err(Error::fixed("ERR REPLICAOF not allowed while failing over."));
    }
    let (host, port) = (request.arg(1), request.arg(2));
    if args::is(host, "NO") && args::is(port, "ONE") {
        promote(server);
        return request.ok();
    }
    if !matches!(server.clients[request.client].kind, Kind::Normal) {
        return Err(Error::fixed("ERR Command is not valid when client is a replica."));
    }
    let port = args::integer_in(port, 0..=u16::MAX.into()).map_err(|_| Error::fixed("ERR Invalid master port"))? as u16;
    let host = host_name(host).ok_or(Error::fixed("ERR Invalid master host"))?;
    let current = server.replication.upstream.as_ref().map(|upstream| &upstream.target);
    if current.is_some_and(|current| current.host.eq_ignore_ascii_case(host) && current.port == port) {
        request.reply.status("OK Already connected to specified master");
        return Ok(());
    }
    follow(server, Target { host: host.to_owned(), port, node_id: None });
    request.ok()
}

pub fn debug(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    match (Keyword::new(request.arg(1)).as_bytes(), request.args_from(2)) {
        (b"CHANGE-REPL-ID", []) => server.replication.stream.name(&mut server.random),
        (b"REPLICATE", command @ [_, ..]) => {
            if server.replication.streams_writes() {
                server.replication.stream.write_words(command);
            }
        }
        _ => return None,
    }
    Some(request.ok())
}
