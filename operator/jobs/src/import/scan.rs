//! Copies one shard of the source with SCAN and DUMP, for servers that refuse PSYNC. It follows no writes.

use jiff::Timestamp;
use slotwise_config::Config;
use slotwise_persist::dump::Payload;
use slotwise_persist::rdb::{Checksum, ValueLimits};
use slotwise_resp::words::printable;
use slotwise_resp::{Value, encode_command};
use tracing::info;

use super::source::{Part, examine, slots_moved};
use super::standing::Feed;
use super::{Import, Source};
use crate::nodes::{Entry, Link};
use crate::{Failure, Outcome, Reason};

const KEYS_A_PAGE: &str = "200";
/// The replies to one write wait together in the source's memory, where they could make it evict keys.
const BYTES_AT_ONCE: usize = 1 << 20;

/// A link to a primary that has only database 0, and the identity of its process.
pub struct Reader {
    link: Link,
    run_id: String,
    evictions_before: u64,
    /// Of the payloads that have been read, fading.
    biggest_bytes: usize,
    /// PEXPIRETIME, or PTTL on a server that is too old for that.
    expiry_command: &'static str,
}

pub async fn open(source: &Source, part: &Part) -> Outcome<Reader> {
    let mut link = source.open(&part.primary).await?;
    let info = examine(&mut link, &part.slots).await?;
    if let Some(database) = info.databases().find(|it| it.number != 0 && it.keys > 0).map(|it| it.number) {
        link.call(&["SELECT", &database.to_string()]).await?;
        let key = link.try_call(&["RANDOMKEY"]).await?;
        return Err(Failure::other_database(key.as_bytes().unwrap_or(b"?"), database).about(&link.name));
    }
    let is_old = matches!(link.try_call(&["PEXPIRETIME", ""]).await?, Value::Error(text) if text.starts_with("ERR"));
    let expiry_command = if is_old { "PTTL" } else { "PEXPIRETIME" };
    let (run_id, evictions_before) = (info.text("run_id").to_owned(), info.number("evicted_keys"));
    Ok(Reader { link, run_id, evictions_before, biggest_bytes: BYTES_AT_ONCE, expiry_command })
}

impl Import<'_> {
    pub(super) async fn scan(&self, feed: &Feed, mut reader: Reader) -> Outcome<()> {
        let limits = ValueLimits::new(&Config::default(), fastrand::u64(..));
        match reader.libraries().await? {
            Some(libraries) => self.load(feed, &[], &libraries).await?,
            None => self.remark("the source has no FUNCTION DUMP, so no functions were copied".to_owned()),
        }
        let mut cursor = "0".to_owned();
        loop {
            let page = reader.link.call(&["SCAN", &cursor, "COUNT", KEYS_A_PAGE]).await?;
            let Some([next, Value::Array(keys)]) = page.as_slice() else {
                return Err(reader.link.broken("its reply to SCAN makes no sense"));
            };
            let mut rest = keys.as_slice();
            while !rest.is_empty() {
                let asked = reader.ask_for(rest).await?;
                for key in asked.iter().filter_map(Value::as_bytes) {
                    if let Some(entry) = reader.entry(key, &limits).await? {
                        self.loader.lock().await.load(&entry).await?;
                        feed.copied_keys.update(|count| count + 1);
                    }
                }
                rest = &rest[asked.len()..];
            }
            next.as_str().unwrap_or("0").clone_into(&mut cursor);
            if cursor == "0" {
                break;
            }
        }
        // A proxy may keep the connection while the server behind it changes, and a cursor means nothing to another.
        let info = examine(&mut reader.link, &feed.slots).await?;
        if info.text("run_id") != reader.run_id {
            return Err(reader.link.failure(Reason::SourceChanged, "it has restarted"));
        }
        if info.number("evicted_keys") != reader.evictions_before {
            self.remark("the source evicted keys during the copy, which may lack them".to_owned());
        }
        self.loader.lock().await.flush().await?;
        info!("copied {} keys from {}", feed.copied_keys.get(), reader.link.name);
        feed.is_whole.set(true);
        Ok(())
    }
}

impl Reader {
    /// `None` if the server is too old for them, or hides the command.
    async fn libraries(&mut self) -> Outcome<Option<Vec<Vec<u8>>>> {
        match self.link.try_call(&["FUNCTION", "DUMP"]).await? {
            Value::Error(refusal) if refusal.starts_with("ERR") => Ok(None),
            Value::Error(refusal) => Err(self.link.refused("FUNCTION DUMP", &refusal)),
            payload => Payload::open(payload.as_bytes().unwrap_or_default(), Checksum::Verify)
                .and_then(Payload::functions)
                .map(Some)
                .map_err(|error| self.link.failure(Reason::UnsupportedData, format_args!("its functions: {error}"))),
        }
    }

    /// Asks for as many of `keys` as the sizes so far allow, and gives those.
    async fn ask_for<'a>(&mut self, keys: &'a [Value]) -> Outcome<&'a [Value]> {
        let count = (BYTES_AT_ONCE / self.biggest_bytes.max(1)).clamp(1, keys.len());
        self.biggest_bytes /= 2;
        let mut requests = Vec::new();
        for key in keys[..count].iter().filter_map(Value::as_bytes) {
            encode_command(&mut requests, &[self.expiry_command.as_bytes(), key]);
            encode_command(&mut requests, &[b"DUMP", key]);
        }
        self.link.send(&requests).await?;
        Ok(&keys[..count])
    }

    /// Reads the two replies about `key`. `None` if it has gone since it was listed.
    async fn entry(&mut self, key: &[u8], limits: &ValueLimits) -> Outcome<Option<Entry>> {
        let (expiry, payload) = (self.reply(self.expiry_command).await?, self.reply("DUMP").await?);
        let (Some(expiry @ -1..), Some(payload)) = (expiry.as_integer(), payload.as_bytes()) else { return Ok(None) };
        self.biggest_bytes = self.biggest_bytes.max(payload.len());
        let since = if self.expiry_command == "PTTL" { Timestamp::now().as_millisecond() } else { 0 };
        let value =
            Payload::open(payload, Checksum::Verify).and_then(|payload| payload.value(limits)).map_err(|error| {
                self.link.failure(Reason::UnsupportedData, format_args!("key \"{}\": {error}", printable(key)))
            })?;
        Ok(Some(Entry::new(key, value, (expiry >= 0).then(|| since.saturating_add(expiry)))))
    }

    async fn reply(&mut self, command: &str) -> Outcome<Value> {
        match self.link.reply().await? {
            Value::Error(refusal) if refusal.starts_with("MOVED") || refusal.starts_with("ASK") => Err(slots_moved()),
            Value::Error(refusal) => Err(self.link.refused(command, &refusal)),
            reply => Ok(reply),
        }
    }
}
