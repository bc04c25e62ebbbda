//! The receiving end of what is too big for one command. An import gathers out of sight, and then shows in one step.
//!
//! Its commands go on to the replicas and the AOF as they come, so each copy of the data gathers the same, and no
//! copy has a long step to take. A snapshot can't hold half an import, so none that the stream must follow starts
//! while one is open. Only a primary ends an import, and it says so in the stream.

mod key;
mod slots;

use slotwise_commands::args;
use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_persist::rdb::{Checksum, Fed, RdbReader, Record, ValueLimits};

use self::key::BigKey;
use self::slots::Arriving;
pub(super) use self::slots::{LEASE, TAKEN};
use super::jobs::End;
use crate::cluster::durability;
use crate::dispatch::{Handler, Request};
use crate::propagation::Unit;
use crate::time::Moment;
use crate::{ClientId, Server, replication};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "import|key" -4 => key::open, [WRITE DENYOOM NOSCRIPT ASKING NO_MULTI], "name key [REPLACE]",
        "Between nodes: begins to receive a big key.", keys [at(3): OW UPDATE], acl [KEYSPACE DANGEROUS];
    "import|data" 5 => data, [WRITE DENYOOM NOSCRIPT NO_MULTI], "name offset bytes",
        "Between nodes: takes the next bytes of an import's RDB file.", acl [KEYSPACE DANGEROUS];
    "import|restore" -5 => key::restore, [WRITE NOSCRIPT ASKING NO_MULTI], "name key ttl [REPLACE] [ABSTTL]",
        "Between nodes: creates the key that has been received.", keys [at(3): OW UPDATE], acl [KEYSPACE DANGEROUS];
    "import|close" 3 => close, [WRITE NOSCRIPT NO_MULTI], "name",
        "Between nodes: ends an import, and drops what has not been taken.", acl [KEYSPACE DANGEROUS];
    "import|slots" 6 => slots::open, [ADMIN WRITE DENYOOM NOSCRIPT NO_MULTI], "name source-id target-id slots",
        "Between nodes: begins to receive slots.";
    "import|changes" 5 => slots::changes, [ADMIN WRITE DENYOOM NOSCRIPT NO_MULTI], "name offset bytes",
        "Between nodes: takes the next bytes of the writes to the slots since their snapshot.";
    "import|settle" 3 => slots::settle, [ADMIN WRITE NOSCRIPT NO_MULTI], "name",
        "Between nodes: waits until the replicas and the disk have the import so far.";
    "import|seal" 4 => slots::seal, [ADMIN WRITE NOSCRIPT NO_MULTI], "name bytes",
        "Between nodes: marks an import as complete, and waits until the replicas and the disk have it.";
    "import|resume" 5 => slots::resume, [ADMIN WRITE NOSCRIPT NO_MULTI], "name target-id slots",
        "Between nodes: takes up a sealed import on another connection.";
    "import|take" 5 => slots::take, [ADMIN WRITE NOSCRIPT NO_MULTI], "name source-id epoch",
        "Between nodes: shows the slots of a sealed import, and claims them.";
    "import|keep" 4 => slots::keep, [ADMIN WRITE NOSCRIPT], "name slots",
        "From a primary to its replicas: shows the slots of an import.";
};

/// The code of the error with which a node asks for RESTORE instead.
pub(super) const DECLINED: &str = "NOIMPORT";
const UNKNOWN: Error = Error::fixed("NOIMPORT This connection has no import of that name");

const REPLACED: &str = "Another import has replaced it";
const IN_THE_WAY: &str = "This node needed to rewrite its AOF before it could lead its shard";
const CALLED_OFF: &str = "The source called it off";

pub(super) struct Import {
    name: String,
    /// `None` if it came from the primary or the AOF.
    feeder: Option<ClientId>,
    fed_at: Moment,
    received_bytes: u64,
    /// Until the RDB file has ended.
    reader: Option<Box<RdbReader>>,
    cargo: Cargo,
}

enum Cargo {
    Key(BigKey),
    Slots(Box<Arriving>),
}

impl Import {
    fn is_fed(&self, server: &Server) -> bool {
        self.feeder.is_some_and(|feeder| server.clients.get(feeder).is_some())
    }

    pub fn slots(&self) -> Option<&Arriving> {
        if let Cargo::Slots(arriving) = &self.cargo { Some(arriving) } else { None }
    }
}

/// The client, unless it only repeats what a primary has accepted.
fn feeder(server: &Server, request: &Request) -> Option<ClientId> {
    Some(request.client).filter(|&id| !server.clients[id].must_be_obeyed())
}

/// Whether the request's import can begin here.
fn check_opening(server: &Server, request: &Request) -> Outcome {
    let name = request.arg(2);
    if !(1..=64).contains(&name.len()) || !name.iter().all(u8::is_ascii_alphanumeric) {
        return Err(Error::fixed("ERR The name of an import is up to 64 letters and digits"));
    }
    if feeder(server, request).is_none() {
        return Ok(());
    }
    if position(server, name).is_some() {
        return Err(Error::fixed("ERR An import of that name is open"));
    }
    if server.replication.is_replica() || server.replication.has_foreign_replicas() {
        return Err(Error::fixed("NOIMPORT This node is a replica, or has a replica that is not slotwise"));
    }
    Ok(())
}

/// A connection feeds one import at a time.
fn open(server: &mut Server, request: &Request, cargo: Cargo) {
    let (name, feeder) = (String::from_utf8_lossy(request.arg(2)).into_owned(), feeder(server, request));
    let is_replaced = |open: &Import| open.name == name || (feeder.is_some() && open.feeder == feeder);
    drop_where(server, is_replaced, REPLACED);
    let reader =
        Some(Box::new(RdbReader::new(ValueLimits::new(&server.config, server.random.u64(..)), Checksum::Verify)));
    server.migrations.imports.push(Import { name, feeder, fed_at: server.time.now, received_bytes: 0, reader, cargo });
    record(server, None, request.args);
}

/// Passes a command of our own on to the replicas and the AOF.
pub(super) fn record(server: &mut Server, db: Option<usize>, command: &[&[u8]]) {
    replication::bar_foreign_replicas(server);
    server.propagate(db, command);
}

fn position(server: &Server, name: &[u8]) -> Option<usize> {
    server.migrations.imports.iter().position(|import| import.name.as_bytes() == name)
}

/// Takes the request's import out of the list.
fn take(server: &mut Server, request: &Request) -> Result<Import, Error> {
    let feeder = feeder(server, request);
    let is_its_own = |&at: &usize| feeder.is_none() || server.migrations.imports[at].feeder == feeder;
    let at = position(server, request.arg(2)).filter(is_its_own).ok_or(UNKNOWN)?;
    Ok(server.migrations.imports.remove(at))
}

/// Like [`take`], for an import that is about to show. A replica that lacks it would lack the data for good.
fn take_finished(server: &mut Server, request: &Request) -> Result<Import, Error> {
    take(server, request).inspect_err(|_| {
        if server.replication.is_link(request.client) {
            replication::forget_history(server);
            server.clients.close(request.client, "this replica has missed part of an import, and needs a full sync");
        }
    })
}

/// Gives `feed` the request's chunk, if it is the next. A chunk that fails ends the import.
fn take_chunk(
    server: &mut Server,
    request: &mut Request,
    feed: impl FnOnce(&mut Server, &mut Import, &[u8]) -> Result<(), String>,
) -> Outcome {
    let (offset, chunk) = (args::integer(request.arg(3))?, request.arg(4));
    let mut import = take(server, request)?;
    let fed = match u64::try_from(offset) == Ok(import.received_bytes) {
        true => feed(server, &mut import, chunk),
        false => Err(format!("a chunk for offset {offset} came at offset {}", import.received_bytes)),
    };
    if let Err(cause) = fed {
        discard(server, import, &cause);
        return Err(Error::other(format_args!("The import failed: {cause}")));
    }
    (import.received_bytes, import.fed_at) = (import.received_bytes + chunk.len() as u64, server.time.now);
    server.migrations.imports.push(import);
    record(server, None, request.args);
    request.ok()
}

fn data(server: &mut Server, request: &mut Request) -> Outcome {
    take_chunk(server, request, |server, Import { reader, cargo, .. }, chunk| {
        let too_long = || "there are bytes after the end of the data".to_owned();
        let fed = reader.as_mut().ok_or_else(too_long)?.feed(chunk, |record| match (record, &mut *cargo) {
            (Record::Key(key), _) if key.value.is_vacant() => Err("a collection has no elements".to_owned()),
            (Record::Key(key), Cargo::Key(big)) => big.receive(key),
            (Record::Key(key), Cargo::Slots(slots)) => slots.receive(key, &mut server.keyspace, server.time.unix_ms),
            (Record::Aux { .. } | Record::Function(_), _) => Ok(()),
        });
        match fed.map_err(|error| error.to_string())? {
            Fed::More => {}
            Fed::Finished { unused: 0 } => *reader = None,
            Fed::Finished { .. } => return Err(too_long()),
        }
        Ok(())
    })
}

fn close(server: &mut Server, request: &mut Request) -> Outcome {
    if let Ok(import) = take(server, request) {
        discard(server, import, CALLED_OFF);
    }
    request.ok()
}

/// Ends an import. What it has gathered goes, unless that is in slots which are this node's by now.
fn discard(server: &mut Server, import: Import, cause: &str) {
    if let Some(owned) = slots::claimed(server, &import) {
        return slots::show(server, import, &owned, End::Success);
    }
    record(server, None, &[b"IMPORT", b"CLOSE", import.name.as_bytes()]);
    free(server, import, cause);
}

fn free(server: &mut Server, Import { name, feeder, reader, cargo, .. }: Import, cause: &str) {
    tracing::debug!("Dropping the import {name}: {cause}");
    server.host.process.free_later(Box::new(reader));
    match cargo {
        Cargo::Key(big) => server.host.process.free_later(Box::new(big)),
        Cargo::Slots(arriving) => slots::free(server, *arriving, feeder, cause),
    }
}

fn drop_where(server: &mut Server, is_due: impl Fn(&Import) -> bool, cause: &str) {
    while let Some(at) = server.migrations.imports.iter().position(&is_due) {
        let import = server.migrations.imports.remove(at);
        discard(server, import, cause);
    }
}

/// Before a flush or a load.
pub(super) fn drop_all(server: &mut Server, cause: &str) {
    for import in std::mem::take(&mut server.migrations.imports) {
        if server.replication.is_replica() { free(server, import, cause) } else { discard(server, import, cause) }
    }
}

pub(super) fn poll(server: &mut Server) {
    if server.migrations.imports.is_empty() || server.persistence.is_loading() {
        return;
    }
    for mut import in std::mem::take(&mut server.migrations.imports) {
        slots::attend(server, &mut import);
        let import = review(server, import);
        server.migrations.imports.extend(import);
    }
    server.commit(Unit::Loose);
}

/// Ends an import that nobody will finish, or else gives it back.
fn review(server: &mut Server, mut import: Import) -> Option<Import> {
    // It may decide nothing until it has an AOF, and no rewrite starts while an import is open.
    if durability::awaits_aof(server) && server.persistence.can_snapshot() {
        match import.slots().filter(|arriving| arriving.is_sealed()) {
            Some(_) => slots::show_undecided(server, import),
            None => discard(server, import, IN_THE_WAY),
        }
        return None;
    }
    if !super::may_decide(server) {
        if import.feeder.is_none() {
            // Its source gets its full time to find this node, once that leads.
            import.fed_at = server.time.now;
        }
        return Some(import);
    }
    if import.slots().is_some_and(Arriving::is_sealed) {
        if slots::awaits_source(server, &import) {
            return Some(import);
        }
        discard(server, import, "The source never handed the slots over");
    } else if !import.is_fed(server) {
        discard(server, import, "Connection lost to source");
    } else if server.time.now.since(import.fed_at) > server.config.repl_timeout {
        discard(server, import, "The source was silent for longer than repl-timeout");
    } else {
        return Some(import);
    }
    None
}
