//! Takes the records of an RDB file into a keyspace.

use std::time::Duration;

use slotwise_persist::rdb::{Checksum, Fed, Key, Loaded, RdbError, RdbReader, Record, ValueLimits};
use slotwise_replication::{Position, ReplId, ReplOffset};
use slotwise_resp::number::parse_i64;
use slotwise_resp::words::printable;
use slotwise_store::Keyspace;

use crate::{Server, scripting};

/// A file with many would fill the log.
const MAX_LOGGED_EMPTY_KEYS: u64 = 10;

/// What becomes of keys whose time has passed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ExpiredKeys {
    Skip,
    /// The primary, or the commands that follow in an AOF, may still use them.
    Keep,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    Refuse,
    Replace,
}

/// Where loaded data stands in a history of replication, as far as the file has said.
#[derive(Default)]
pub struct Whereabouts {
    pub id: Option<ReplId>,
    pub offset: Option<ReplOffset>,
    pub stream_db: Option<usize>,
}

impl Whereabouts {
    pub fn resume_point(&self) -> Option<(Position, usize)> {
        Some((Position { id: self.id?, offset: self.offset? }, self.stream_db.unwrap_or(0)))
    }
}

#[derive(Default)]
pub struct Findings {
    pub whereabouts: Whereabouts,
    /// Skipped keys that replicas which resume from this file still have.
    pub expired: Vec<(usize, Vec<u8>)>,
    libraries: Vec<Vec<u8>>,
    keys_loaded: u64,
    keys_expired: u64,
    keys_empty: u64,
}

pub struct Intake {
    reader: RdbReader,
    expired_keys: ExpiredKeys,
    duplicates: Duplicates,
    /// Takes the keys instead of the server's own, which goes on serving.
    pub aside: Option<Keyspace>,
    pub findings: Findings,
}

impl Intake {
    pub fn new(server: &mut Server, expired_keys: ExpiredKeys, duplicates: Duplicates) -> Self {
        let verifies = server.config.rdbchecksum && !server.persistence.skips_checksums;
        let checksum = if verifies { Checksum::Verify } else { Checksum::Skip };
        let reader = RdbReader::new(ValueLimits::new(&server.config, server.random.u64(..)), checksum);
        Self { reader, expired_keys, duplicates, aside: None, findings: Findings::default() }
    }

    pub fn offset(&self) -> u64 {
        self.reader.offset()
    }

    pub fn truncated(&self) -> RdbError {
        self.reader.truncated()
    }

    pub fn feed(&mut self, server: &mut Server, bytes: &[u8]) -> Result<Fed, RdbError> {
        let Self { reader, expired_keys, duplicates, aside, findings } = self;
        let (keyspace, now_ms) = (aside.as_mut().unwrap_or(&mut server.keyspace), server.time.unix_ms);
        let keys_before = findings.keys_loaded;
        let fed = reader.feed(bytes, |record| {
            match record {
                Record::Aux { name, value } => findings.note(name, value, keyspace.database_count()),
                Record::Function(code) => findings.libraries.push(code.to_vec()),
                Record::Key(key) => findings.take_key(key, keyspace, now_ms, *expired_keys, *duplicates)?,
            }
            Ok(())
        });
        let keys = (findings.keys_loaded - keys_before) as u32;
        let delay = crate::persistence::delay_per_key(server.config.key_load_delay) * keys;
        if delay > Duration::ZERO {
            server.host.clock.sleep(delay);
        }
        fed
    }

    /// After the whole file: loads its functions, and puts keys that were loaded aside in the place of the old ones.
    pub fn finish(&mut self, server: &mut Server) -> Result<(), String> {
        let old_libraries = self.aside.is_some().then(|| scripting::libraries(server).map(<[u8]>::to_vec).collect());
        if old_libraries.is_some() {
            scripting::flush_libraries(server);
        }
        let replaces = self.duplicates == Duplicates::Replace;
        let load = |code: &Vec<u8>| scripting::load_library(server, code, replaces);
        if let Err(cause) = self.findings.libraries.iter().try_for_each(load) {
            if let Some::<Vec<Vec<u8>>>(old_libraries) = old_libraries {
                scripting::flush_libraries(server);
                old_libraries.iter().try_for_each(|code| scripting::load_library(server, code, false))?;
            }
            return Err(format!("can't load a function library: {cause}"));
        }
        if let Some(keyspace) = self.aside.take() {
            server.replace_data(|_| true, |old| old.replace_with(keyspace));
        }
        let Findings { keys_loaded, keys_expired, keys_empty, .. } = self.findings;
        let empty = if keys_empty > 0 { format!(", empty keys skipped: {keys_empty}") } else { String::new() };
        tracing::info!("Done loading RDB, keys loaded: {keys_loaded}, keys expired: {keys_expired}{empty}.");
        (server.persistence.loads.keys_loaded, server.persistence.loads.keys_expired) = (keys_loaded, keys_expired);
        Ok(())
    }
}

impl Findings {
    fn note(&mut self, name: &[u8], value: &[u8], databases: usize) {
        let number = parse_i64(value);
        match name {
            b"repl-id" => self.whereabouts.id = ReplId::parse(value),
            b"repl-offset" => self.whereabouts.offset = number.and_then(ReplOffset::from_wire),
            b"repl-stream-db" => {
                self.whereabouts.stream_db = number.and_then(|db| db.try_into().ok()).filter(|db| *db < databases)
            }
            b"redis-ver" | b"valkey-ver" => tracing::info!("Loading RDB produced by version {}", printable(value)),
            _ => {}
        }
    }

    #[inline]
    fn take_key(
        &mut self,
        key: Key,
        keyspace: &mut Keyspace,
        now_ms: i64,
        expired_keys: ExpiredKeys,
        duplicates: Duplicates,
    ) -> Result<(), String> {
        let Key { db, name, value, expires_at, usage } = key;
        let databases = keyspace.database_count();
        let Some(db) = usize::try_from(db).ok().filter(|db| *db < databases) else {
            return Err(format!("the file has keys in database {db}, and this server has {databases} database(s)"));
        };
        if value.is_vacant() {
            self.keys_empty += 1;
            if self.keys_empty <= MAX_LOGGED_EMPTY_KEYS {
                tracing::info!("Loading is skipping empty key: {}", printable(name));
            }
            return Ok(());
        }
        if expired_keys == ExpiredKeys::Skip && expires_at.is_some_and(|deadline| deadline < now_ms) {
            self.keys_expired += 1;
            if self.whereabouts.id.is_some() {
                self.expired.push((db, name.to_vec()));
            }
            return Ok(());
        }
        if duplicates == Duplicates::Replace {
            keyspace
                .db(db, slotwise_store::Access::unexpiring(now_ms))
                .remove(name, slotwise_store::Event::UNANNOUNCED);
        }
        self.keys_loaded += 1;
        let is_new = match value {
            Loaded::Bytes(bytes) => keyspace.load_string(db, name, bytes, expires_at, usage, now_ms),
            Loaded::Value(value) => keyspace.load(db, name, value, expires_at, usage, now_ms),
        };
        if is_new { Ok(()) } else { Err("a key occurs twice".to_owned()) }
    }
}
