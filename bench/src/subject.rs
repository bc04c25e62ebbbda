//! A server under measurement: starting it, loading it, and reading its cost from the kernel.

use std::fs;
use std::process::{Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_resp::words;
use slotwise_testkit::{Client, Cluster, Info, Peer, Process, Program, Server};

pub const MILLION: u64 = 1_000_000;
/// valkey-benchmark makes this 16 bytes.
pub const KEY: &str = "key:__rand_int__";

/// The unit of the times in `/proc`, which Linux fixes.
const TICKS_PER_SECOND: f64 = 100.0;
const LONGEST_WAIT: Duration = Duration::from_secs(600);

pub struct Subject {
    pub program: Program,
    pub scale: f64,
    pub connections: u16,
}

impl Subject {
    pub fn scaled(&self, count: u64) -> u64 {
        ((count as f64 * self.scale) as u64).max(1)
    }

    /// A cluster of one node, which owns every slot.
    pub fn start(&self, directives: &str) -> Cluster {
        Cluster::start(&self.program, 1, 0, directives)
    }
}

/// The key that valkey-benchmark makes of [`KEY`] and this number.
pub fn key(number: u64) -> String {
    format!("key:{number:012}")
}

fn benchmark(server: &Server, line: &str) -> Command {
    let mut command = Command::new(Peer::Valkey9.tool("valkey-benchmark"));
    command.args(["-p", &server.port().to_string(), "-q"]);
    let arguments = words::split(line.as_bytes()).expect("a row's quotes are balanced");
    command.args(arguments.iter().map(|word| String::from_utf8_lossy(word).into_owned()));
    command
}

/// Has valkey-benchmark send `requests` commands, and checks that each was run, succeeded, and found its key.
pub fn load(server: &Server, requests: u64, line: &str) -> Result<()> {
    let before = server.info();
    let output = benchmark(server, &format!("-n {requests} {line}")).output().context("starting valkey-benchmark")?;
    ensure!(output.status.success(), "`{line}` failed: {}", String::from_utf8_lossy(&output.stderr));
    let after = server.info();
    let grown = |field| (after.int(field) - before.int(field)) as u64;
    ensure!(grown("total_error_replies") == 0, "`{line}` got {} error replies", grown("total_error_replies"));
    ensure!(grown("keyspace_misses") == 0, "`{line}` missed {} keys", grown("keyspace_misses"));
    ensure!(grown("total_commands_processed") >= requests, "not every request of `{line}` was run");
    Ok(())
}

/// Runs `command` once for each number below `count`.
pub fn fill(server: &Server, count: u64, command: &str) -> Result<()> {
    // valkey-benchmark sends whole pipelines, so one that doesn't divide the count would overshoot it.
    let pipeline = (1..=500).rev().find(|&depth| count.is_multiple_of(depth)).unwrap_or(1);
    load(server, count, &format!("-r {count} --sequential -c 1 -P {pipeline} {command}"))
}

pub fn fill_strings(server: &Server, count: u64, value_bytes: usize) -> Result<()> {
    fill(server, count, &format!("-d {value_bytes} SET {KEY} __data__"))?;
    expect_count(server, "DBSIZE", count)
}

pub fn expect_count(server: &Server, request: &str, expected: u64) -> Result<()> {
    let found = server.client().int(request);
    ensure!(found as u64 == expected, "{request} gave {found}, not {expected}");
    Ok(())
}

/// Load that goes on until the result is dropped.
pub fn background_load(server: &Server, line: &str) -> Process {
    let mut command = benchmark(server, &format!("-n {} {line}", 1000 * MILLION));
    command.stdout(Stdio::null());
    Process::spawn(command)
}

/// Polls closely enough for the wait to be a measurement.
pub fn seconds_until(what: &str, mut done: impl FnMut() -> bool) -> Result<f64> {
    let start = Instant::now();
    while !done() {
        ensure!(start.elapsed() < LONGEST_WAIT, "timed out waiting for {what}");
        sleep(Duration::from_millis(10));
    }
    Ok(start.elapsed().as_secs_f64())
}

/// Runs a BGSAVE to its end, calling `meanwhile` all along, and gives its seconds.
pub fn save_in_background(client: &mut Client, mut meanwhile: impl FnMut()) -> Result<f64> {
    let start = Instant::now();
    client.run("BGSAVE");
    let mut persistence = || Info::parse(&client.text("INFO persistence"));
    seconds_until("BGSAVE", || {
        meanwhile();
        persistence().int("rdb_bgsave_in_progress") == 0
    })?;
    ensure!(persistence().text("rdb_last_bgsave_status") == "ok", "BGSAVE failed");
    Ok(start.elapsed().as_secs_f64())
}

/// Of all its threads, and of its children that have ended.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).context("reading the server's CPU time")?;
    let fields = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
    Ok(fields.skip(11).take(4).map(str::parse::<f64>).sum::<Result<f64, _>>()? / TICKS_PER_SECOND)
}

/// Of the server and its forked children, with the pages that they share counted once.
pub fn resident_bytes(server: &Server) -> f64 {
    let pid = server.pid().to_string();
    let children = fs::read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap_or_default();
    let kib = |member: &str| -> Option<f64> {
        let rollup = fs::read_to_string(format!("/proc/{member}/smaps_rollup")).ok()?;
        rollup.split_once("\nPss:")?.1.split_whitespace().next()?.parse().ok()
    };
    // A child may end at any moment; the server may not.
    1024.0
        * (kib(&pid).expect("the server's memory is in /proc")
            + children.split_whitespace().filter_map(kib).sum::<f64>())
}
