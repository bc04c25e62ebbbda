//! Redis's formats for data at rest: RDB files, DUMP payloads and the append-only file.
//!
//! Nothing here touches a file. Readers are fed bytes and writers fill buffers, both a slice at a time, so the same
//! code serves a disk, a replication link and a command, and no value is too big to pause in.

pub mod aof;
pub mod dump;
mod elements;
pub mod rdb;
mod snapshot;
#[cfg(test)]
mod tests;

pub use snapshot::{Entry, Format, SnapshotWriter};
