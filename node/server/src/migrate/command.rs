//! MIGRATE's arguments.

use std::time::Duration;

use slotwise_commands::args::{self, is};
use slotwise_commands::{BadKeyCount, Error, KeyFlags, Outcome, Spec, commands};

use super::transfer::{Order, Transfer};
use crate::Server;
use crate::client::Parking;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "migrate" -6 => migrate, [WRITE],
        "host port key destination-db timeout [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key ...]",
        "Moves keys to another server.",
        keys [at(3): RW ACCESS DELETE, all_after("KEYS", -2, 0): RW ACCESS DELETE INCOMPLETE], finder [find_keys],
        acl [KEYSPACE DANGEROUS], tips ["nondeterministic_output"];
};

fn find_keys(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    let mut at = 6;
    while let Some(option) = args.get(at).filter(|option| !is(option, "KEYS")) {
        at += 1 + usize::from(is(option, "AUTH")) + 2 * usize::from(is(option, "AUTH2"));
    }
    let positions = match (at < args.len(), args[3].is_empty()) {
        (false, _) => 3..4,
        (true, true) => at + 1..args.len(),
        (true, false) => return Err(BadKeyCount),
    };
    positions.for_each(|position| found(position, KeyFlags::RW | KeyFlags::ACCESS | KeyFlags::DELETE));
    Ok(())
}

fn migrate(server: &mut Server, request: &mut Request) -> Outcome {
    let (mut keeps_keys, mut replaces, mut credentials) = (false, false, Vec::new());
    let mut keys = &request.args[3..4];
    let mut options = request.options(6);
    while let Some(option) = options.keyword() {
        match option.as_bytes() {
            b"COPY" => keeps_keys = true,
            b"REPLACE" => replaces = true,
            b"AUTH" => credentials = vec![options.value()?],
            b"AUTH2" => credentials = vec![options.value()?, options.value()?],
            b"KEYS" if request.arg(3).is_empty() => keys = std::mem::take(&mut options.0),
            b"KEYS" => {
                return Err(Error::fixed(
                    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
                ));
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    let (timeout_ms, target_db) = (args::integer(request.arg(5))?, args::integer(request.arg(4))?);
    let timeout = Duration::from_millis(timeout_ms.try_into().ok().filter(|&ms| ms > 0).unwrap_or(1000));

    let db = server.clients[request.client].db;
    let live_keys = keys.iter().filter(|key| server.keyspace.contains(db, key, server.time.unix_ms));
    let keys: Vec<Vec<u8>> = live_keys.map(|key| key.to_vec()).collect();
    if keys.is_empty() {
        request.reply.status("NOKEY");
        return Ok(());
    }
    if !request.can_block() {
        return Err(Error::fixed("ERR MIGRATE waits for its target, so it can't run in a transaction or script"));
    }
    let port = args::integer(request.arg(2)).ok().and_then(|port| u16::try_from(port).ok());
    let (Ok(host), Some(port)) = (std::str::from_utf8(request.arg(1)), port) else {
        return Err(Error::fixed("IOERR error or timeout connecting to the client: invalid host or port"));
    };

    let target = server.link_to(host, port);
    let order = Order { db, target_db, keeps_keys, replaces, timeout };
    let transfer = Transfer::start(server, request.client, target, order, &credentials, keys);
    server.migrations.running.push(transfer);
    server.park(request.client, Parking::Waiting { give_up: None }, None);
    Ok(())
}
