//! What the Jobs run, on real nodes and a real S3 server, with real Redis as the judge of the files.

mod backing_up;
mod job;
mod restoring;
mod storage;

use std::path::{Path, PathBuf};

use slotwise_testkit::{Cluster, Peer, Server, samples};

const OPERATOR: &str = env!("CARGO_BIN_EXE_slotwise-operator");

fn node() -> PathBuf {
    let path = Path::new(OPERATOR).with_file_name("slotwise-node");
    assert!(path.exists(), "build slotwise-node first, with the same profile");
    path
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
