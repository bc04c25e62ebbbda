//! The subcommands of DEBUG that look into the keyspace, or fill it.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome};
use slotwise_persist::dump;
use slotwise_store::{Access, Db, Event, Expiry};

use super::digest::Digest;
use super::gauge;
use crate::Server;
use crate::dispatch::Request;

pub fn run(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    Some(match (Keyword::new(request.arg(1)).as_bytes(), request.args_from(2)) {
        (b"SET-ACTIVE-EXPIRE", [on]) => args::integer(on).and_then(|on| {
            server.memory.upkeep.leaves_expired_keys = on == 0;
            request.ok()
        }),
        (b"DIGEST", []) => {
            request.reply.status(Digest::of_keyspace(&mut server.keyspace).to_string());
            Ok(())
        }
        (b"DIGEST-VALUE", keys) => {
            let db = stored(server, request);
            request.reply.array(keys.len());
            for key in keys {
                request.reply.status(db.peek(key).map(Digest::of_item).unwrap_or_default().to_string());
            }
            Ok(())
        }
        (b"OBJECT", [key]) => object(server, request, key),
        (b"POPULATE", [count, rest @ ..]) if rest.len() <= 2 => populate(server, request, count, rest),
        _ => return None,
    })
}

/// The client's database with its expired keys, which tests look for.
fn stored<'a>(server: &'a mut Server, request: &Request) -> Db<'a> {
    server.keyspace.db(server.clients[request.client].db, Access::unexpiring(server.time.unix_ms))
}

fn object(server: &mut Server, request: &mut Request, key: &[u8]) -> Outcome {
    /// The type before a dumped value, and the version and checksum after it.
    const DUMP_FRAME_BYTES: usize = 11;
    /// Redis shows the second of the last use in 24 bits.
    const LRU_CLOCK_RANGE: i64 = 1 << 24;

    let compress = server.config.rdbcompression;
    let db = stored(server, request);
    let item = db.peek(key).ok_or(Error::NO_SUCH_KEY)?;
    let last_use_ms = item.last_use_ms(db.now_ms());
    request.reply.status(format!(
        "Value refcount:1 encoding:{} serializedlength:{} lru:{} lru_seconds_idle:{}",
        item.value().encoding(),
        dump::encode(item.value(), compress).len() - DUMP_FRAME_BYTES,
        last_use_ms / 1000 % LRU_CLOCK_RANGE,
        (db.now_ms() - last_use_ms) / 1000,
    ));
    Ok(())
}

/// `POPULATE count [prefix [size]]` adds `prefix:N` with the value `value:N`, and tells no replica or AOF.
fn populate(server: &mut Server, request: &mut Request, count: &[u8], rest: &[&[u8]]) -> Outcome {
    let count = args::at_least(count, 0, Error::NOT_POSITIVE)?;
    let prefix = rest.first().copied().unwrap_or(b"key");
    let size = rest.get(1).map_or(Ok(0), |size| args::at_least(size, 0, Error::NOT_POSITIVE))?;
    let room_bytes = server.host.process.identity().system_memory_bytes.saturating_sub(gauge::counted_bytes(server));
    if count.saturating_mul(size.saturating_add(prefix.len() + 48)) as u64 > room_bytes {
        return Err(Error::fixed("OOM that many keys would not fit in this machine's memory"));
    }
    if server.persistence.is_loading() {
        return Err(Error::fixed("LOADING Redis is loading the dataset in memory"));
    }
    server.listen_for_changes();
    let mut db = stored(server, request);
    for number in 0..count {
        let key = [prefix, format!(":{number}").as_bytes()].concat();
        let mut key = db.open(&key);
        if !key.exists() {
            let mut value = format!("value:{number}").into_bytes();
            value.resize(if size == 0 { value.len() } else { size }, 0);
            key.set_string(&value, Expiry::Never, Event::UNANNOUNCED);
        }
    }
    server.announce_changes(Some(request.client));
    request.ok()
}
