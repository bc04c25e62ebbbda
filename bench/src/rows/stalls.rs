//! The longest that a bystander waits while the server does something big.

use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use slotwise_testkit::Server;

use super::Row;
use crate::report::Figure;
use crate::subject::{
    KEY, MILLION, Subject, expect_count, fill, fill_strings, join, save_in_background, seconds_until,
};

const PING_INTERVAL: Duration = Duration::from_micros(500);

pub fn rows() -> Vec<Row> {
    vec![Row::new("stall-size", growth_snapshot_and_flush), Row::new("stall-expiry", mass_expiry)]
}

fn longest_stall(server: &Server, during: &str, work: impl FnOnce() -> Result<()> + Send) -> Result<Figure> {
    let (mut client, mut longest) = (server.client(), Duration::ZERO);
    thread::scope(|scope| {
        let worker = scope.spawn(work);
        while !worker.is_finished() {
            let start = Instant::now();
            client.run("PING");
            longest = longest.max(start.elapsed());
            thread::sleep(PING_INTERVAL);
        }
        join(worker)
    })?;
    Ok(Figure::cost(format!("longest PING {during}: ms"), 1000.0 * longest.as_secs_f64()))
}

fn growth_snapshot_and_flush(subject: &Subject) -> Result<Vec<Figure>> {
    let (cluster, keys) = (subject.start(""), subject.scaled(10 * MILLION));
    let server = &cluster[0];
    let growing = format!("while growing to {} million keys", keys as f64 / 1e6);
    Ok(vec![
        longest_stall(server, &growing, || fill_strings(server, keys, 16))?,
        longest_stall(server, "in a BGSAVE of them", || save_in_background(&mut server.client(), || ()).map(drop))?
            .charted("Longest stall in a BGSAVE of 10 million keys, in ms"),
        longest_stall(server, "in a FLUSHALL ASYNC of them", || {
            server.client().ok("FLUSHALL ASYNC");
            seconds_until("the keys to be freed", || server.info().int("lazyfree_pending_objects") == 0)?;
            expect_count(server, "DBSIZE", 0)
        })?,
    ])
}

fn mass_expiry(subject: &Subject) -> Result<Vec<Figure>> {
    let (cluster, keys) = (subject.start(""), subject.scaled(MILLION));
    let server = &cluster[0];
    let moment = SystemTime::now() + Duration::from_secs(2) + Duration::from_secs(4).mul_f64(subject.scale);
    let moment_ms = moment.duration_since(SystemTime::UNIX_EPOCH)?.as_millis();
    fill(server, keys, &format!("-d 16 SET {KEY} __data__ PXAT {moment_ms}"))?;
    expect_count(server, "DBSIZE", keys)?;
    let during = format!("while {} million keys expire at once", keys as f64 / 1e6);
    let mut client = server.client();
    thread::sleep(moment.duration_since(SystemTime::now() + Duration::from_millis(100)).unwrap_or_default());
    Ok(vec![longest_stall(server, &during, || seconds_until("the expiry", || client.int("DBSIZE") == 0).map(drop))?])
}
