//! The deterministic simulator: real nodes on a virtual clock, network and disk.
//!
//! Everything is a task of one single-threaded executor: each node's command thread, bus thread and disk, and the
//! clients and faults of a scenario. Time moves only when no task can run, and all chance comes from one seed, so a run
//! that fails does so again, exactly.

mod audit;
mod client;
pub mod cluster;
pub mod disk;
mod executor;
mod machine;
mod net;
pub mod operator;
mod seeds;
pub mod sentinel;
mod world;

pub use client::{ClusterClient, Connection};
pub use executor::{Executor, Signal, Task, millis, secs};
pub use machine::{Machine, PORT};
pub use net::{Net, Weather};
pub use seeds::{check_fresh_seeds, check_seeds};
pub use world::World;
