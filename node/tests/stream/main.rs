//! Streams, through the real binary, with Redis 7.2 as the oracle.

mod blocking;
mod oracle;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
