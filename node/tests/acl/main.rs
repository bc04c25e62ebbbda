//! Users and their rights, on real nodes.

mod files;
mod like_redis;
mod sessions;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
