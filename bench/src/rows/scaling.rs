//! How costs grow with ten times the keys, and with a hundred times the connections.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use slotwise_testkit::{Info, Server};

use super::Row;
use crate::report::{Figure, median};
use crate::subject::{
    GET, MILLION, SET, Subject, background_load, commands_between, fill_strings, resident_bytes, seconds_until,
    settled_bytes,
};

const FEW_CONNECTIONS: u64 = 50;
const MANY_CONNECTIONS: u64 = 5000;
const WINDOWS: usize = 3;
/// Long enough for each of the many connections to have had its turn.
const WINDOW: Duration = Duration::from_millis(400);

pub fn rows() -> Vec<Row> {
    vec![Row::new("scale-keys", more_keys).once(), Row::new("scale-connections", more_connections).once()]
}

fn more_keys(subject: &Subject) -> Result<Vec<Figure>> {
    let cluster = subject.start("");
    let (server, empty_bytes) = (&cluster[0], resident_bytes(&cluster[0]));
    let costs_with = |keys| -> Result<[f64; 3]> {
        fill_strings(server, keys, 32)?;
        let bytes = (settled_bytes(server) - empty_bytes) / keys as f64;
        let cost = |command| steady_ns(server, FEW_CONNECTIONS, &format!("-P 32 -r {keys} {command}"));
        Ok([cost(GET)?, cost(SET)?, bytes])
    };
    let keys = [MILLION, 10 * MILLION].map(|keys| subject.scaled(keys));
    let (few, many) = (costs_with(keys[0])?, costs_with(keys[1])?);
    let sizes = keys.map(|keys| format!("{} million keys", keys as f64 / 1e6));
    let titles = ["ns a pipelined GET", "ns a pipelined SET", "resident bytes a key"];
    Ok((0..titles.len()).flat_map(|index| growth(titles[index], &sizes, [few[index], many[index]])).collect())
}

fn more_connections(subject: &Subject) -> Result<Vec<Figure>> {
    let (server, keys) = (subject.with_strings()?, subject.scaled(MILLION));
    let sizes = [FEW_CONNECTIONS, MANY_CONNECTIONS].map(|count| format!("{count} connections"));
    let mut figures = Vec::new();
    for (title, pipeline) in [("ns a pipelined GET", 32), ("ns a GET, no pipeline", 1)] {
        let cost = |connections| steady_ns(server, connections, &format!("-P {pipeline} -r {keys} {GET}"));
        figures.extend(growth(title, &sizes, [cost(FEW_CONNECTIONS)?, cost(MANY_CONNECTIONS)?]));
    }
    Ok(figures)
}

fn growth(title: &str, sizes: &[String; 2], [small, large]: [f64; 2]) -> [Figure; 3] {
    [
        Figure::cost(format!("{title}, {}", sizes[0]), small),
        Figure::cost(format!("{title}, {}", sizes[1]), large),
        Figure::cost("the second over the first", large / small),
    ]
}

/// An INFO waits behind all the other clients, so the time has to come from the same reply as the count of commands.
fn own_cpu_seconds(info: &Info) -> Result<f64> {
    Ok(info.text("used_cpu_sys").parse::<f64>()? + info.text("used_cpu_user").parse::<f64>()?)
}

/// The server's CPU time for a command, once every client has connected.
fn steady_ns(server: &Server, connections: u64, line: &str) -> Result<f64> {
    let connected = || server.info().int("connected_clients") as u64;
    seconds_until("earlier clients to leave", || connected() < FEW_CONNECTIONS)?;
    let mut clients = background_load(server, &format!("-c {connections} {line}"));
    seconds_until("the clients", || connected() > connections || clients.exit_status().is_some())?;
    sleep(WINDOW / 2);
    let mut costs = Vec::new();
    for _ in 0..WINDOWS {
        let before = server.info();
        sleep(WINDOW);
        let after = server.info();
        costs.push(
            1e9 * (own_cpu_seconds(&after)? - own_cpu_seconds(&before)?) / commands_between(&before, &after)? as f64,
        );
    }
    ensure!(clients.exit_status().is_none(), "valkey-benchmark stopped early: is `ulimit -n` above {connections}?");
    Ok(median(&costs))
}
