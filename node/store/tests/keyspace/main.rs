//! The keyspace through its public interface, mostly against a model made of plain maps.

mod journal;
mod memory;
mod model;
mod scan;
mod slots;
mod snapshot;

use slotwise_store::{Access, Event, Expiry, Keyspace};

const NOW: i64 = 1_700_000_000_000;
const SET: Event = Event::string("set");

/// A key of 16 bytes.
fn key(number: usize) -> Vec<u8> {
    format!("key:{number:012}").into_bytes()
}

fn set(keyspace: &mut Keyspace, key: &[u8], expiry: Expiry) {
    keyspace.db(0, Access::at(NOW)).open(key).set_string(b"sixteen bytes...", expiry, SET);
}

fn delete(keyspace: &mut Keyspace, key: &[u8]) -> bool {
    keyspace.db(0, Access::at(NOW)).remove(key, Event::DEL)
}
