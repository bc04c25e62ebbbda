//! Replication between real processes: ours with ours, and ours with Redis 7.2 in both directions.

mod failover;
mod full_sync;
mod importing;
mod interop;
mod partial_sync;
mod replica;
mod waiting;
mod writes;

use slotwise_testkit::*;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// A replica of whatever listens on `port`. It may not have synced yet.
fn follower(program: impl Into<Program>, port: u16, directives: &str) -> Server {
    Server::start(program, &format!("--replicaof 127.0.0.1 {port} {directives}"))
}

fn replica_of(primary: &Server, directives: &str) -> Server {
    let replica = follower(NODE, primary.port(), directives);
    replica.wait_in_sync_with(primary);
    until("the replica to be online", || !primary.client().text("INFO replication").contains("bgsave"));
    replica
}

#[track_caller]
fn assert_converges(primary: &Server, replica: &Server) {
    replica.wait_in_sync_with(primary);
    assert_same_data(primary, replica);
}

/// How many full and partial syncs a primary has given.
fn syncs(primary: &Server) -> (i64, i64) {
    let info = primary.info();
    (info.int("sync_full"), info.int("sync_partial_ok"))
}

fn wait_for(server: &Server, field: &str, value: &str) {
    until(&format!("{field} to be {value}"), || server.info().get(field) == Some(value));
}
