//! The process that the server runs in.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use slotwise_config::{Config, LogLevel};
use slotwise_sentinel::Exit;

use crate::Census;

pub trait Process {
    fn identity(&self) -> &Identity;
    /// From a source that is fit for passwords.
    fn fill_random(&mut self, bytes: &mut [u8]);
    fn take_signal(&mut self) -> Option<Signal>;
    /// Serves HTTP on `http-port`, and no longer as before.
    fn serve_http(&mut self, config: &Config) -> io::Result<()>;
    /// What `/readyz` answers: `Err` says what the node is waiting for.
    fn set_readiness(&mut self, readiness: Result<(), &'static str>);
    fn tell_supervisor(&mut self, _milestone: Milestone) {}
    /// Whether a request for `/metrics` is waiting. A process that serves no HTTP has none.
    fn awaits_census(&self) -> bool {
        false
    }
    fn deliver_census(&mut self, _census: Census) {}
    fn set_log_level(&mut self, level: LogLevel);
    /// Changes the working directory, and gives its absolute path.
    fn enter_directory(&mut self, path: &Path) -> io::Result<PathBuf>;
    /// Makes sure that there are file descriptors for `maxclients`.
    fn allow_clients(&mut self, config: &Config) -> io::Result<()>;
    /// Has another thread free memory, or get it ready.
    fn in_background(&mut self, work: Box<dyn FnOnce() + Send>);
    fn free_later(&mut self, garbage: Box<dyn Send>) {
        self.in_background(Box::new(|| drop(garbage)));
    }
    fn cpu_usage(&self) -> CpuUsage;
    /// Takes some microseconds.
    fn allocator_usage(&self) -> AllocatorUsage;
    /// Has the allocator return its unused pages to the system.
    fn release_free_memory(&mut self);
    fn resident_bytes(&self) -> u64;
    fn is_executable(&self, _path: &str) -> bool {
        false
    }
    /// Starts a program, with no shell in between.
    fn spawn(&mut self, _program: &str, _arguments: &[String]) -> io::Result<Box<dyn Child>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

/// A program that the server has started.
pub trait Child {
    fn pid(&self) -> u32;
    /// How it ended, if it has.
    fn exit(&mut self) -> Option<Exit>;
    fn kill(&mut self);
}

/// What stays the same for the life of the process.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub pid: u32,
    pub executable: PathBuf,
    pub config_file: Option<PathBuf>,
    pub os: String,
    pub allocator: String,
    pub system_memory_bytes: u64,
    /// systemd hears of each [`Milestone`].
    pub is_supervised: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Milestone {
    /// The data is loaded. Unlike readiness this waits for no other node, which may be started only after this one.
    Serving,
    /// The shutdown can no longer fail or be aborted. Told sooner, a supervisor would kill a node that serves on.
    Exiting,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Interrupt,
    Terminate,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct CpuUsage {
    pub user: Duration,
    pub system: Duration,
    pub command_thread_user: Duration,
    pub command_thread_system: Duration,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct AllocatorUsage {
    pub allocated_bytes: u64,
    pub active_bytes: u64,
    pub resident_bytes: u64,
}

impl AllocatorUsage {
    /// The free room in pages that are in use.
    pub fn waste_bytes(&self) -> u64 {
        self.active_bytes.saturating_sub(self.allocated_bytes)
    }
}
