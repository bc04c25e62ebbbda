//! The import of one big key, for MIGRATE. Its value is built beside the keyspace.

use slotwise_commands::args::{self, is};
use slotwise_commands::{Error, Outcome};
use slotwise_persist::rdb::Key;
use slotwise_store::{Event, Expiry, Value};

use super::{Cargo, Import, feeder};
use crate::Server;
use crate::dispatch::Request;

const BUSY: Error = Error::fixed("BUSYKEY Target key name already exists.");

pub(super) struct BigKey {
    key: Vec<u8>,
    value: Option<Value>,
}

impl BigKey {
    pub fn receive(&mut self, key: Key) -> Result<(), String> {
        if key.name != self.key || self.value.is_some() {
            return Err("it is not the one key that was announced".to_owned());
        }
        self.value = Some(key.value.into_value());
        Ok(())
    }
}

/// Whether each of `known` is among `options`.
fn switches<const N: usize>(options: &[&[u8]], known: [&str; N]) -> Result<[bool; N], Error> {
    let is_known = |option: &&[u8]| known.iter().any(|word| is(option, word));
    let given = known.map(|word| options.iter().any(|option| is(option, word)));
    if options.iter().all(is_known) { Ok(given) } else { Err(Error::SYNTAX) }
}

fn is_in_the_way(server: &Server, request: &Request) -> bool {
    let db = server.clients[request.client].db;
    feeder(server, request).is_some() && server.keyspace.contains(db, request.arg(3), server.time.unix_ms)
}

pub(super) fn open(server: &mut Server, request: &mut Request) -> Outcome {
    let [replaces] = switches(request.args_from(4), ["REPLACE"])?;
    super::check_opening(server, request)?;
    if !replaces && is_in_the_way(server, request) {
        return Err(BUSY);
    }
    super::open(server, request, Cargo::Key(BigKey { key: request.arg(3).to_vec(), value: None }));
    request.ok()
}

pub(super) fn restore(server: &mut Server, request: &mut Request) -> Outcome {
    let (key, [replaces, is_absolute]) = (request.arg(3), switches(request.args_from(5), ["REPLACE", "ABSTTL"])?);
    let ttl_ms = args::integer_in(request.arg(4), 0..=i64::MAX)?;
    let deadline = (ttl_ms > 0).then(|| if is_absolute { ttl_ms } else { server.time.unix_ms.saturating_add(ttl_ms) });
    let is_busy = !replaces && is_in_the_way(server, request);
    let value = match super::take_finished(server, request)? {
        Import { reader: None, cargo: Cargo::Key(BigKey { key: announced, value: Some(value) }), .. }
            if announced == key && !is_busy =>
        {
            value
        }
        import => {
            let error = if is_busy { BUSY } else { Error::fixed("ERR The import does not hold the whole of that key") };
            super::discard(server, import, error.text());
            return Err(error);
        }
    };

    let client = &server.clients[request.client];
    let (db, access) = (client.db, server.access_for(client));
    server.listen_for_changes();
    server.keyspace.db(db, access).open(key).set_anew(value, Expiry::from(deadline), Event::generic("restore"));
    server.announce_changes(Some(request.client));
    let deadline = deadline.unwrap_or(0).to_string();
    let command: [&[u8]; _] = [b"IMPORT", b"RESTORE", request.arg(2), key, deadline.as_bytes(), b"REPLACE", b"ABSTTL"];
    super::record(server, Some(db), &command);
    request.ok()
}
