//! What the Jobs run, on real nodes and a real S3 server, with real Redis as the judge of the files.

mod backing_up;
mod importing;
mod job;
mod restoring;
mod storage;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use slotwise_testkit::{Cluster, Peer, S3Server, Server, samples};

const OPERATOR: &str = env!("CARGO_BIN_EXE_slotwise-operator");

fn node() -> PathBuf {
    let path = Path::new(OPERATOR).with_file_name("slotwise-node");
    assert!(path.exists(), "build slotwise-node first, with the same profile");
    path
}

/// A new one takes no file for 15 s, so tests that overlap share one, each in folders of its own.
fn shared_s3() -> Arc<S3Server> {
    static RUNNING: Mutex<Weak<S3Server>> = Mutex::new(Weak::new());
    let mut running = RUNNING.lock().unwrap();
    let server = running.upgrade().unwrap_or_else(|| Arc::new(S3Server::start()));
    *running = Arc::downgrade(&server);
    server
}

fn cluster(shards: usize, replicas_per_shard: usize, directives: &str) -> Cluster {
    Cluster::start(&*node(), shards, replicas_per_shard, &format!("--repl-diskless-sync-delay 0 {directives}"))
}

/// A Redis with keys of every type in database 0, one in database 11, and a function.
fn full_redis() -> Server {
    let redis = Server::start(Peer::Redis72, "");
    samples::fill(&mut redis.client(), 1);
    redis.client().run(["FUNCTION", "LOAD", samples::LIBRARY]);
    redis
}

fn rdb_file(server: &Server) -> Vec<u8> {
    server.client().ok("SAVE");
    std::fs::read(server.dir().join("dump.rdb")).unwrap()
}
