//! Sends each key to the primary that owns it, in batches, and makes sure at the end that all of them are safe.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::future::try_join_all;
use slotwise_access::Access;
use slotwise_persist::aof::Rebuilder;
use slotwise_persist::dump::PayloadWriter;
use slotwise_persist::rdb::Key;
use slotwise_resp::{Slot, Value, encode_command};
use slotwise_store::{Usage, ValueRef};
use tokio::time::Instant;

use super::link::Link;
use super::{Layout, Shard};
use crate::{Failure, Outcome, Reason};

/// For all primaries together.
const BATCH_BYTES: usize = 1 << 20;
const END_OF_BATCH: &str = "end of batch";

/// A bigger value is built by many commands, because a node would hold its payload twice and stall on it.
const MAX_PAYLOAD_BYTES: usize = 4 << 20;
/// Commands cannot rebuild all that a stream's consumers remember, so a stream goes whole for as long as it can.
const MAX_STREAM_PAYLOAD_BYTES: usize = 256 << 20;

const REPLICA_TIMEOUT: Duration = Duration::from_secs(300);

/// A key of an RDB file that outlives the reader's buffer.
pub struct Entry {
    database: u64,
    name: Vec<u8>,
    value: slotwise_store::Value,
    expires_at: Option<i64>,
    usage: Option<Usage>,
}

impl From<Key<'_>> for Entry {
    fn from(Key { db, name, value, expires_at, usage }: Key) -> Entry {
        Entry { database: db, name: name.to_vec(), value: value.into_value(), expires_at, usage }
    }
}

pub struct Loader {
    targets: Vec<Target>,
    /// For each slot, an index into `targets`.
    owners: Vec<usize>,
    queued_bytes: usize,
}

struct Target {
    link: Link,
    queue: Vec<u8>,
    database: u64,
    replicas: usize,
    evictions_before: u64,
}

impl Loader {
    pub async fn connect(layout: &Layout, access: &Access) -> Outcome<Loader> {
        let mut owners = vec![0; Slot::COUNT];
        for (index, shard) in layout.shards.iter().enumerate() {
            shard.slots.iter().for_each(|slot| owners[slot.index()] = index);
        }
        let targets = try_join_all(layout.shards.iter().map(|shard| Target::connect(shard, access))).await?;
        Ok(Loader { targets, owners, queued_bytes: 0 })
    }

    /// To be asked before any key is loaded: after a refused SELECT, a batch would go on in the wrong database.
    pub async fn check_database(&mut self, highest: u64) -> Outcome<()> {
        for target in self.targets.iter_mut().filter(|_| highest > 0) {
            if let Value::Error(refusal) = target.link.try_call(&["SELECT", &highest.to_string()]).await? {
                let message = format!("it has no database {highest} ({refusal}); raise `databases` in spec.config");
                return Err(target.link.failure(Reason::UnsupportedData, message));
            }
            target.database = highest;
        }
        Ok(())
    }

    /// Replaces any key of that name. The node drops one whose time is over.
    pub async fn load(&mut self, entry: &Entry) -> Outcome<()> {
        let (name, value) = (entry.name.as_slice(), entry.value.as_ref());
        let owner = self.owners[Slot::of_key(name).index()];
        if std::mem::replace(&mut self.targets[owner].database, entry.database) != entry.database {
            self.queue(owner, &[b"SELECT", entry.database.to_string().as_bytes()]);
        }
        // To RESTORE, 0 means never.
        let deadline = entry.expires_at.map_or(0, |deadline| deadline.max(1)).to_string();

        let limit = if matches!(value, ValueRef::Stream(_)) { MAX_STREAM_PAYLOAD_BYTES } else { MAX_PAYLOAD_BYTES };
        let mut payload = Vec::new();
        if PayloadWriter::new(false).write(value, &mut payload, limit) {
            let usage = entry.usage.map(|usage| match usage {
                Usage::Idle { seconds } => ["IDLETIME".to_owned(), seconds.min(i32::MAX as u64).to_string()],
                Usage::Frequency(count) => ["FREQ".to_owned(), count.to_string()],
            });
            let mut words = vec![b"RESTORE", name, deadline.as_bytes(), &payload, b"REPLACE", b"ABSTTL"];
            words.extend(usage.iter().flatten().map(String::as_bytes));
            self.queue(owner, &words);
        } else {
            drop(payload);
            self.rebuild(owner, name, value).await?;
            if entry.expires_at.is_some() {
                self.queue(owner, &[b"PEXPIREAT", name, deadline.as_bytes()]);
            }
        }
        if self.queued_bytes >= BATCH_BYTES { self.flush().await } else { Ok(()) }
    }

    async fn rebuild(&mut self, owner: usize, name: &[u8], value: ValueRef<'_>) -> Outcome<()> {
        self.queue(owner, &[b"UNLINK", name]);
        // A batch ends between two commands, and a string is one command.
        let goal = if matches!(value, ValueRef::String(_)) { usize::MAX } else { BATCH_BYTES };
        let mut rebuilder = Rebuilder::default();
        loop {
            let is_whole = rebuilder.write(name, value, &mut self.targets[owner].queue, goal);
            self.flush().await?;
            if is_whole {
                return Ok(());
            }
        }
    }

    /// Gives every primary each library. Returns the names that came with more than one code, of which the last stays.
    pub async fn load_functions(&mut self, libraries: &[Vec<u8>]) -> Outcome<BTreeSet<String>> {
        let (mut names, mut disputed) = (BTreeSet::new(), BTreeSet::new());
        for code in libraries {
            let loads = self.targets.iter_mut().map(async |target| {
                match target.link.try_call(&[b"FUNCTION", &b"LOAD"[..], b"REPLACE", code]).await? {
                    Value::Error(refusal) => Err(target.refused(&refusal).about("loading a function library")),
                    name => Ok(name.as_str().unwrap_or_default().to_owned()),
                }
            });
            disputed.extend(try_join_all(loads).await?.pop().and_then(|name| names.replace(name)));
        }
        Ok(disputed)
    }

    /// Waits until every copy has every key. Returns how many keys without an expiry time the primaries hold.
    pub async fn finish(mut self) -> Outcome<u64> {
        self.flush().await?;
        Ok(try_join_all(self.targets.iter_mut().map(Target::secure)).await?.into_iter().sum())
    }

    fn queue(&mut self, owner: usize, words: &[&[u8]]) {
        let queue = &mut self.targets[owner].queue;
        let before = queue.len();
        encode_command(queue, words);
        self.queued_bytes += queue.len() - before;
    }

    async fn flush(&mut self) -> Outcome<()> {
        self.queued_bytes = 0;
        let waiting = self.targets.iter_mut().filter(|target| !target.queue.is_empty());
        try_join_all(waiting.map(Target::flush)).await.map(drop)
    }
}

impl Target {
    async fn connect(shard: &Shard, access: &Access) -> Outcome<Target> {
        let mut link = Link::open(&shard.primary, access).await?;
        let evictions_before = link.info().await?.number("evicted_keys");
        Ok(Target { link, queue: Vec::new(), database: 0, replicas: shard.replicas.len(), evictions_before })
    }

    async fn flush(&mut self) -> Outcome<()> {
        let mut batch = std::mem::take(&mut self.queue);
        encode_command(&mut batch, &["PING", END_OF_BATCH]);
        self.link.send(&batch).await?;
        loop {
            match self.link.reply().await? {
                Value::Error(refusal) => return Err(self.refused(&refusal)),
                reply if reply.as_str() == Some(END_OF_BATCH) => return Ok(()),
                _ => {}
            }
        }
    }

    fn refused(&self, refusal: &str) -> Failure {
        match refusal.split(' ').next() {
            Some("OOM") => self.overfilled("it is full"),
            Some("ERR") => self.link.failure(Reason::UnsupportedData, format_args!("it refused: {refusal}")),
            _ => self.link.failure(Reason::ClusterUnsteady, format_args!("it refused: {refusal}")),
        }
    }

    fn overfilled(&self, sign: &str) -> Failure {
        self.link
            .failure(Reason::DataWouldNotFit, format_args!("{sign}; raise the memory limit or the number of shards"))
    }

    async fn secure(&mut self) -> Outcome<u64> {
        let (replicas, deadline) = (self.replicas.to_string(), Instant::now() + REPLICA_TIMEOUT);
        while self.link.call(&["WAIT", &replicas, "1000"]).await?.as_integer() < Some(self.replicas as i64) {
            if Instant::now() > deadline {
                return Err(self.link.failure(Reason::ClusterUnsteady, "a replica of it does not catch up"));
            }
        }
        let info = self.link.info().await?;
        if info.number("evicted_keys") != self.evictions_before {
            return Err(self.overfilled("it has evicted keys"));
        }
        if info.text("aof_enabled") == "1" {
            // The count is not looked at: under `appendfsync no` the user has chosen that it stays 0.
            self.link.call(&["WAITAOF", "1", "0", "10000"]).await?;
        }
        Ok(info.lasting_keys())
    }
}
