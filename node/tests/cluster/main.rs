//! Clusters of real processes, some of them real Redis.

mod atomic_moves;
mod durability;
mod external;
mod failover;
mod load;
mod membership;
mod mixed;
mod moving_slots;
mod redis_cli;
mod replies;
mod slot_stats;

use slotwise_testkit::{Cluster, until};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// Longer than any test waits, so a failover that happens was not caused by it.
const NO_TIMEOUT: &str = "--cluster-node-timeout 600000";

/// Waits until `replica` is a replica of `primary`, and has all of its data.
#[track_caller]
fn wait_until_follows(cluster: &Cluster, replica: usize, primary: usize) {
    until("the roles", || cluster.myself(replica).primary == Some(cluster.id(primary)));
    cluster[replica].wait_in_sync_with(&cluster[primary]);
}

#[track_caller]
fn wait_until_leads(cluster: &Cluster, index: usize) {
    until("the promotion", || cluster[index].info().text("role") == "master");
}
