//! Keys that clients have written to a writable replica. The primary knows nothing of them, and so will never delete
//! them when they expire.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_commands::KeyFlags;
use slotwise_store::Access;

use crate::Server;
use crate::dispatch::Request;

const EXPIRIES_PER_TICK: usize = 1000;

/// A database, and a key in it.
type Name = (usize, Vec<u8>);

#[derive(Default)]
pub struct OwnKeys {
    deadlines: BTreeMap<Name, i64>,
    by_deadline: BTreeSet<(i64, Name)>,
}

impl OwnKeys {
    fn set(&mut self, name: Name, deadline: Option<i64>) {
        if let Some(old) = self.deadlines.remove(&name) {
            self.by_deadline.remove(&(old, name.clone()));
        }
        if let Some(deadline) = deadline {
            self.by_deadline.insert((deadline, name.clone()));
            self.deadlines.insert(name, deadline);
        }
    }
}

/// A client's command has changed data on this replica.
#[cold]
pub fn note_own_write(server: &mut Server, request: &Request) {
    let Some(upstream) = &mut server.replication.upstream else { return };
    let db = server.keyspace.db(server.clients[request.client].db, Access::unexpiring(server.time.unix_ms));
    _ = request.command.spec.for_each_key(request.args, |index, flags| {
        if !flags.contains(KeyFlags::RO) {
            let key = request.arg(index);
            upstream.own_keys.set((db.index(), key.to_vec()), db.peek(key).and_then(|item| item.expires_at()));
        }
    });
}

pub fn expire(server: &mut Server) {
    let now_ms = server.time.unix_ms;
    if server.pause.freezes_data() || server.persistence.is_loading() {
        return;
    }
    for _ in 0..EXPIRIES_PER_TICK {
        let Some(upstream) = &mut server.replication.upstream else { return };
        let Some((deadline, name)) = upstream.own_keys.by_deadline.first().filter(|(at, _)| *at < now_ms).cloned()
        else {
            return;
        };
        upstream.own_keys.set(name.clone(), None);
        let (db, key) = name;
        server.change_data(|keyspace| {
            // With another deadline, it has been written by the primary since.
            if keyspace.db(db, Access::unexpiring(now_ms)).peek(&key).and_then(|item| item.expires_at())
                == Some(deadline)
            {
                keyspace.db(db, Access::at(now_ms)).reap(&key);
            }
        });
    }
}
