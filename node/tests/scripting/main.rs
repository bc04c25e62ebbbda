//! Scripts and functions on real nodes.

mod busy;
mod in_a_cluster;
mod libraries;
mod like_redis;
mod replication;
mod replies;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
