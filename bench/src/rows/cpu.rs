//! Operations for each second of the server's processor time, which is what a pod is billed by.

use anyhow::{Result, ensure};
use slotwise_testkit::{Cluster, Peer};

use super::Row;
use crate::report::Figure;
use crate::subject::{GET, MILLION, SET, Subject, cpu_seconds, fill, fill_strings, load};

const MSET: &str = "-d 16 MSET {__rand_1st__}a __data__ {__rand_1st__}b __data__ {__rand_1st__}c __data__ \
                    {__rand_1st__}d __data__";
const SCRIPT: &str = "return redis.call('GET', KEYS[1])";
const BIG_VALUE_BYTES: usize = 16 * 1024;

#[derive(Clone, Copy)]
enum Start {
    Empty,
    Strings,
    /// In a server that counts each slot's load.
    CountedStrings,
    BigStrings,
    Lists,
    Script,
    ReplicaAndAof,
}

#[derive(Clone, Copy)]
struct Workload {
    title: &'static str,
    start: Start,
    /// How many values `__rand_int__` takes.
    keys: u64,
    requests: u64,
    pipeline: u32,
    command: &'static str,
    headline: Option<&'static str>,
}

pub fn rows() -> Vec<Row> {
    let empty = |title, keys, command| Workload {
        title,
        start: Start::Empty,
        keys,
        requests: MILLION,
        pipeline: 32,
        command,
        headline: None,
    };
    let strings =
        |title, command| Workload { start: Start::Strings, requests: 1_500_000, ..empty(title, MILLION, command) };
    let single = |title, command| Workload { requests: 100_000, pipeline: 1, ..strings(title, command) };
    let big = |title, command| Workload {
        start: Start::BigStrings,
        keys: 10_000,
        requests: 50_000,
        ..single(title, command)
    };
    let workloads = [
        ("get", strings("GET", GET).charted("GET, pipelined: thousands a CPU-second")),
        ("set", strings("SET", SET).charted("SET, pipelined: thousands a CPU-second")),
        ("get-slot-stats", Workload { start: Start::CountedStrings, ..strings("GET with slot statistics", GET) }),
        ("set-slot-stats", Workload { start: Start::CountedStrings, ..strings("SET with slot statistics", SET) }),
        ("incr", empty("INCR", MILLION, "INCR n:__rand_int__")),
        ("hset", empty("HSET", 100_000, "-d 16 HSET h:__rand_int__ field __data__")),
        ("lpush", empty("LPUSH", 1000, "-d 16 LPUSH l:__rand_int__ __data__")),
        (
            "lrange",
            Workload {
                start: Start::Lists,
                requests: 100_000,
                ..empty("LRANGE of 100", 1000, "LRANGE l:__rand_int__ 0 99")
            },
        ),
        ("sadd", empty("SADD", MILLION, "SADD set m:__rand_int__")),
        ("zadd", Workload { requests: 400_000, ..empty("ZADD", 100_000, "ZADD zset __rand_int__ m:__rand_int__") }),
        ("mset", Workload { requests: 400_000, ..empty("MSET of 4", 250_000, MSET) }),
        ("xadd", empty("XADD", 1000, "-d 16 XADD s:__rand_int__ * field __data__")),
        (
            "evalsha",
            Workload {
                start: Start::Script,
                requests: 300_000,
                ..strings("EVALSHA of a GET", "EVALSHA __sha__ 1 key:__rand_int__")
            },
        ),
        (
            "set-replicated",
            Workload {
                start: Start::ReplicaAndAof,
                requests: 750_000,
                ..empty("SET with a replica and the AOF", MILLION, SET)
            },
        ),
        ("get-single", single("GET", GET).charted("GET, not pipelined: thousands a CPU-second")),
        ("set-single", single("SET", SET)),
        ("get-16k", big("GET of 16 KiB", GET)),
        ("set-16k", big("SET of 16 KiB", "-d 16384 SET key:__rand_int__ __data__")),
    ];
    workloads.into_iter().map(|(name, workload)| Row::new(name, move |subject| workload.measure(subject))).collect()
}

impl Workload {
    fn charted(self, headline: &'static str) -> Workload {
        Workload { headline: Some(headline), ..self }
    }

    fn measure(&self, subject: &Subject) -> Result<Vec<Figure>> {
        let (keys, requests) = (subject.scaled(self.keys), subject.scaled(self.requests));
        let own_nodes = match self.start {
            Start::CountedStrings if subject.program.peer().is_some_and(|peer| peer != Peer::Valkey9) => {
                return Ok(Vec::new());
            }
            Start::Strings | Start::CountedStrings | Start::Script => Vec::new(),
            Start::ReplicaAndAof => Cluster::start(&subject.program, 1, 1, "--appendonly yes").nodes,
            Start::Empty | Start::BigStrings | Start::Lists => subject.start("").nodes,
        };
        let (server, replicas) = match own_nodes.split_first() {
            Some(nodes) => nodes,
            None => (subject.with_strings()?, &[][..]),
        };
        let mut command = self.command.to_owned();
        match self.start {
            Start::Empty | Start::Strings | Start::ReplicaAndAof => {}
            Start::CountedStrings => server.client().ok("CONFIG SET cluster-slot-stats-enabled yes"),
            Start::BigStrings => fill_strings(server, keys, BIG_VALUE_BYTES)?,
            Start::Lists => fill(server, keys, &format!("-d 16 RPUSH l:__rand_int__{}", " __data__".repeat(100)))?,
            Start::Script => command = command.replace("__sha__", &server.client().text(["SCRIPT", "LOAD", SCRIPT])),
        }

        let before = cpu_seconds(server.pid())?;
        load(server, requests, &format!("-c {} -P {} -r {keys} {command}", subject.connections, self.pipeline))?;
        replicas.iter().for_each(|replica| replica.wait_in_sync_with(server));
        let seconds = cpu_seconds(server.pid())? - before;
        if matches!(self.start, Start::CountedStrings) {
            // Other rows share this server.
            server.client().ok("CONFIG SET cluster-slot-stats-enabled no");
        }
        ensure!(seconds > 0.0, "it took too little time to measure: raise --scale");

        let manner = if self.pipeline == 1 { "no pipeline".into() } else { format!("pipeline {}", self.pipeline) };
        let label = format!("{}, {manner}: thousands a CPU-second", self.title);
        Ok(vec![Figure::gain(label, requests as f64 / seconds / 1000.0).charted(self.headline)])
    }
}
