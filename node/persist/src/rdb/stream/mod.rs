//! Streams in RDB: nodes of entries, the counters, then each group with its pending entries and its consumers.

mod node;
mod read;
mod write;

pub use read::StreamReader;
pub use write::StreamWriter;
