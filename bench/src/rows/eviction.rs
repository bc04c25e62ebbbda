//! A cache that is too small for its keys: how often it hits, and how well it keeps to its limit.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use slotwise_testkit::{Value, command};

use super::{Manner, Row};
use crate::report::Figure;
use crate::subject::{MILLION, Subject, key, resident_bytes};

const VALUE: [u8; 400] = [b'v'; 400];
const BATCH: u64 = 200;
/// Every server is asked at the same pace, because recency and frequency are measured against the clock.
const BATCH_INTERVAL: Duration = Duration::from_millis(4);
const ZIPF_EXPONENT: f64 = 0.99;
/// Room for an empty server, when the run is scaled down.
const MIN_LIMIT_BYTES: u64 = 8 << 20;

pub fn rows() -> Vec<Row> {
    let row = |name, policy| Row::new(name, move |subject| measure(subject, policy)).once().manner(Manner::Together);
    vec![row("lru", "allkeys-lru"), row("lfu", "allkeys-lfu")]
}

/// Reads keys with a Zipf distribution, and writes each one that is missing.
fn measure(subject: &Subject, policy: &str) -> Result<Vec<Figure>> {
    let (keys, limit) = (subject.scaled(2 * MILLION), subject.scaled(100 << 20).max(MIN_LIMIT_BYTES));
    let cluster = subject.start(&format!("--maxmemory {limit} --maxmemory-policy {policy}"));
    let mut client = cluster[0].client();
    let mut random = fastrand::Rng::with_seed(1);
    let (batches, start) = (subject.scaled(2 * MILLION / BATCH), Instant::now());
    let (mut reads, mut misses) = (0, 0);

    for batch in 0..batches {
        sleep((start + BATCH_INTERVAL * batch as u32).saturating_duration_since(Instant::now()));
        let wanted: Vec<_> = (0..BATCH).map(|_| key(zipf(keys, random.f64()))).collect();
        let replies = client.run_all(wanted.iter().map(|key| ["GET", key]));
        ensure!(
            replies.iter().all(|reply| reply.is_null() || *reply == Value::bulk(VALUE)),
            "a GET gave a wrong value"
        );
        let missing = wanted.iter().zip(&replies).filter(|(_, reply)| reply.is_null());
        let written = client.run_all(missing.map(|(key, _)| command!["SET", key, VALUE])).len();
        // The first half only warms the cache.
        if batch >= batches / 2 {
            reads += wanted.len();
            misses += written;
        }
    }
    Ok(vec![
        Figure::gain(format!("{policy}: hits in 100 reads"), 100.0 * (1.0 - misses as f64 / reads as f64)),
        Figure::cost(format!("{policy}: resident memory over maxmemory"), resident_bytes(&cluster[0]) / limit as f64),
    ])
}

/// The rank, from 0, at which the continuous form of the distribution reaches `quantile`.
fn zipf(keys: u64, quantile: f64) -> u64 {
    let power = 1.0 - ZIPF_EXPONENT;
    (quantile * ((keys as f64 + 1.0).powf(power) - 1.0) + 1.0).powf(1.0 / power) as u64 - 1
}
