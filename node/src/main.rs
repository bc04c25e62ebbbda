//! The node's process: it reads the configuration, builds a [`Host`] from real parts, and turns the server's loop.

mod bus;
mod child;
mod clock;
mod disk;
mod http;
mod log;
mod network;
mod process;
mod scrapes;
mod settings;
mod supervisor;
mod system;
mod tls;

use std::error::Error;
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use slotwise_config::{CommandLine, Invocation};
use slotwise_server::{Host, REDIS_VERSION, Server, VERSION};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Unused pages count against a pod's limit, and by default jemalloc keeps them for ten seconds.
#[unsafe(export_name = "_rjem_malloc_conf")]
static ALLOCATOR_OPTIONS: &[u8; 19] = b"dirty_decay_ms:500\0";

const USAGE: &str = "\
A Redis-compatible server.

Usage: slotwise-node [FILE] [--DIRECTIVE VALUE...]...

  FILE                  a config file in redis.conf's format; - reads one from standard input
  --DIRECTIVE VALUE...  one line of a config file, which wins over FILE
  --sentinel            watch primaries and fail them over, as redis-sentinel does
  --check FILE          report on an RDB file, an AOF or its manifest, and start no server
  -v, -V, --version     print the version
  -h, --help            print this

Examples:
  slotwise-node --port 7000 --cluster-enabled yes
  slotwise-node /etc/redis/redis.conf --maxmemory 1gb";

fn main() -> ExitCode {
    let outcome = match Invocation::parse(std::env::args_os().skip(1)) {
        Invocation::Help => print(&format!("{USAGE}\n")),
        Invocation::Version => print(&format!("slotwise-node {VERSION} (answers as Redis server v={REDIS_VERSION})\n")),
        Invocation::Check(paths) => check(&paths),
        Invocation::Run(command_line) => run(&command_line),
    };
    outcome.unwrap_or_else(|error| {
        log::fatal(&error);
        ExitCode::FAILURE
    })
}

/// A reader that has left, as `head` does, is no failure.
fn print(text: &str) -> Result<ExitCode, Box<dyn Error>> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("standard output: {error}").into()),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn check(paths: &[PathBuf]) -> Result<ExitCode, Box<dyn Error>> {
    let [path] = paths else {
        _ = writeln!(io::stderr(), "Usage: slotwise-node --check FILE");
        return Ok(ExitCode::from(2));
    };
    let mut report = String::new();
    let result = slotwise_server::check(&disk::SystemFiles, path, &mut report);
    let printed = print(&report);
    if let Err(fault) = result {
        _ = writeln!(io::stderr(), "{fault}");
        return Ok(ExitCode::FAILURE);
    }
    printed
}

fn run(command_line: &CommandLine) -> Result<ExitCode, Box<dyn Error>> {
    let (loaded, config_file) = settings::load(command_line)?;
    let config = &loaded.config;
    let supervisor = supervisor::Supervisor::find(config.supervised);
    // systemd listens only to the process that it started.
    if config.daemonize && !matches!(supervisor, Ok(Some(_))) {
        system::detach()?;
    }
    let log_level = log::start(config)?;
    tracing::info!("slotwise-node {VERSION} is starting, pid={}", std::process::id());
    for warning in loaded.warnings() {
        tracing::warn!("{warning}");
    }
    let supervisor = supervisor.unwrap_or_else(|reason| {
        tracing::warn!("The directive supervised has no effect: {reason}");
        None
    });

    let tls = tls::Tls::default();
    let network = network::Sockets::new(tls.clone())?;
    let waker = Arc::clone(network.waker());
    let host = Host {
        clock: Box::new(clock::SystemClock::new()),
        disk: Box::new(disk::SystemDisk::start(&waker)?),
        process: Box::new(process::ThisProcess::new(config_file, &waker, log_level, supervisor)?),
        bus: Box::new(bus::ThreadedBus::new(Arc::clone(&waker), tls)),
        network: Box::new(network),
    };
    let mut server = Server::start(&loaded, host)?;
    // Only now, so that a second start by mistake leaves the running node's file alone.
    let _pid_file = config.pidfile.as_deref().map(settings::PidFile::write);
    loop {
        if let Some(code) = server.turn() {
            // The system takes the memory back faster than freeing each key would.
            std::mem::forget(server);
            return Ok(code);
        }
    }
}
