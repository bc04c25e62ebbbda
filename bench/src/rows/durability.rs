//! What it costs to answer a write only once a replica has it.

use std::time::Instant;

use anyhow::{Result, ensure};
use slotwise_testkit::{Cluster, Server, until};

use super::Row;
use crate::report::Figure;
use crate::subject::{MILLION, SET, Subject, commands_between, send};

const BATCH: u64 = 32;

pub fn rows() -> Vec<Row> {
    vec![Row::new("set-durable", measure)]
}

fn measure(subject: &Subject) -> Result<Vec<Figure>> {
    let cluster = Cluster::start(&subject.program, 1, 1, "--repl-diskless-sync-delay 0");
    let (primary, sets) = (&cluster[0], subject.scaled(3 * MILLION).next_multiple_of(BATCH));
    let options = format!("-c {} -r {}", subject.connections, subject.scaled(MILLION));
    // The replica's work counts in both, or the first run would leave some of its own to the second.
    let rate = |requests, line: &str| -> Result<f64> {
        let (before, start) = (primary.info(), Instant::now());
        send(primary.port(), requests, &format!("{options} {line}"))?;
        let commands = commands_between(&before, &primary.info())?;
        primary.client().run_all(["SET last 1", "WAIT 1 0"]);
        ensure!(commands >= sets, "not every SET of `{line}` was run");
        Ok(sets as f64 / start.elapsed().as_secs_f64() / 1000.0)
    };
    let pipelined = format!("-P {BATCH} {SET}");
    // Only overwrites are measured.
    rate(sets, &pipelined)?;
    let asynchronous = rate(sets, &pipelined)?;
    let waiting = match promise(primary) {
        true => rate(sets, &pipelined)?,
        false => {
            rate(sets + sets / BATCH, &format!("{} ';' WAIT 1 0", SET.replace("SET ", &format!("-- {BATCH} SET "))))?
        }
    };
    Ok(vec![
        Figure::gain("SET, pipeline 32, with a replica: thousands a second", asynchronous),
        Figure::gain("the same under durability replicated, or with a WAIT after each batch", waiting),
        Figure::gain("the second over the first", waiting / asynchronous),
    ])
}

/// Turns `durability replicated` on, in a server that has it.
fn promise(primary: &Server) -> bool {
    let has_it = primary.info().get("durability").is_some();
    if has_it {
        primary.client().ok("CONFIG SET durability replicated");
        until("the in-sync set", || primary.info().get("durability_state") == Some("ok"));
    }
    has_it
}
