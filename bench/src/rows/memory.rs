//! Resident memory, as the kernel counts it against a pod's limit.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use slotwise_testkit::{Server, command};

use super::Row;
use crate::report::Figure;
use crate::subject::{KEY, MILLION, Subject, cpu_seconds, expect_count, fill, fill_strings, key, resident_bytes};

/// Name, what an item is, the command that adds one, and the command that counts them.
const SHAPES: [(&str, &str, &str, &str); 12] = [
    ("string", "string of 16 + 16 bytes", "-d 16 SET KEY __data__", "DBSIZE"),
    ("string-expiry", "the same with an expiry", "-d 16 SET KEY __data__ EX 9999", "DBSIZE"),
    ("string-100", "string of 16 + 100 bytes", "-d 100 SET KEY __data__", "DBSIZE"),
    ("string-1000", "string of 16 + 1,000 bytes", "-d 1000 SET KEY __data__", "DBSIZE"),
    (
        "small-hash",
        "hash of 4 fields",
        "-d 8 HSET KEY name __data__ mail __data__ city __data__ plan __data__",
        "DBSIZE",
    ),
    ("small-set", "set of 4 members", "SADD KEY north south east west", "DBSIZE"),
    ("small-zset", "sorted set of 4 members", "ZADD KEY 1 north 2 south 3 east 4 west", "DBSIZE"),
    ("small-list", "list of 4 items", "-d 8 RPUSH KEY __data__ __data__ __data__ __data__", "DBSIZE"),
    ("big-hash", "field of a big hash", "-d 16 HSET big KEY __data__", "HLEN big"),
    ("big-set", "member of a big set", "SADD big KEY", "SCARD big"),
    ("big-zset", "member of a big sorted set", "ZADD big __rand_1st__ KEY", "ZCARD big"),
    ("big-list", "item of a big list", "RPUSH big KEY", "LLEN big"),
];

const MIB: f64 = 1024.0 * 1024.0;

pub fn rows() -> Vec<Row> {
    let shapes =
        SHAPES.map(|(name, item, add, count)| Row::new(name, move |subject| per_item(subject, item, add, count)));
    shapes.into_iter().chain([Row::new("deleted", after_deleting), Row::new("idle", idle)]).map(Row::once).collect()
}

/// After a pause in which a growing table can finish and drop its old half.
fn settled_bytes(server: &Server) -> f64 {
    sleep(Duration::from_secs(1));
    resident_bytes(server)
}

fn per_item(subject: &Subject, item: &str, add: &str, count: &str) -> Result<Vec<Figure>> {
    let (cluster, items) = (subject.start(""), subject.scaled(MILLION));
    let before = resident_bytes(&cluster[0]);
    fill(&cluster[0], items, &add.replace("KEY", KEY))?;
    expect_count(&cluster[0], count, items)?;
    Ok(vec![Figure::cost(format!("{item}: resident bytes"), (settled_bytes(&cluster[0]) - before) / items as f64)])
}

fn after_deleting(subject: &Subject) -> Result<Vec<Figure>> {
    let (cluster, keys) = (subject.start(""), subject.scaled(MILLION));
    fill_strings(&cluster[0], keys, 100)?;
    let mut doomed: Vec<_> = (0..keys).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut doomed);
    let kept = doomed.drain(..doomed.len() / 5).len() as u64;
    cluster[0].client().run_all(doomed.into_iter().map(|number| command!["DEL", key(number)]));
    expect_count(&cluster[0], "DBSIZE", kept)?;
    sleep(Duration::from_secs(60).mul_f64(subject.scale.min(1.0)));
    let thinned = resident_bytes(&cluster[0]);
    drop(cluster);

    let fresh = subject.start("");
    fill_strings(&fresh[0], kept, 100)?;
    let label = "a minute after deleting 80% of keys: memory over a fresh load of the rest";
    Ok(vec![Figure::cost(label, thinned / settled_bytes(&fresh[0]))])
}

fn idle(subject: &Subject) -> Result<Vec<Figure>> {
    let cluster = subject.start("");
    let span = Duration::from_secs(20).mul_f64(subject.scale.min(1.0));
    let before = cpu_seconds(cluster[0].pid())?;
    sleep(span);
    let millicores = 1000.0 * (cpu_seconds(cluster[0].pid())? - before) / span.as_secs_f64();
    Ok(vec![
        Figure::cost("an idle node: resident MiB", resident_bytes(&cluster[0]) / MIB),
        Figure::cost("an idle node: millicores", millicores),
    ])
}
