//! Persistence, on real processes and files, beside real Redis. Power cuts are in the simulator's tests.

mod append_only;
mod crashes;
mod damage;
mod full_disk;
mod full_sync;
mod peers;
mod snapshots;

use slotwise_testkit::{Server, samples as data, until};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";

#[track_caller]
fn wait_for_background_work(server: &Server) {
    until("saves and rewrites to end", || {
        let info = server.info();
        ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"]
            .iter()
            .all(|field| info.int(field) == 0)
    });
}
