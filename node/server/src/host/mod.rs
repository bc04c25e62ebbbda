//! The world as the server sees it.

mod network;
mod process;

use std::time::Duration;

pub use network::{Event, Network, Peer, TlsStatus};
pub use process::{AllocatorUsage, Child, CpuUsage, Identity, Milestone, Process, Signal};
pub use slotwise_sentinel::Exit;

pub use crate::cluster::Bus;
use crate::disk::Disk;

pub struct Host {
    pub clock: Box<dyn Clock>,
    pub network: Box<dyn Network>,
    pub disk: Box<dyn Disk>,
    pub bus: Box<dyn Bus>,
    pub process: Box<dyn Process>,
}

pub trait Clock {
    /// Never goes back. Read once a command, so it must be cheap.
    fn monotonic_ns(&self) -> u64;
    /// The time of day, which may jump.
    fn since_unix_epoch(&self) -> Duration;
    fn sleep(&self, duration: Duration);
}
