//! A restore is whole, or it says why not.

use std::fs;
use std::path::Path;

use slotwise_jobs::Reason;
use slotwise_testkit::{Peer, S3Server, Server, Signal, command, until};

use crate::job::Job;
use crate::{cluster, full_redis, rdb_file, shared_s3};

/// The folder was written by the first version, and is never written again.
fn upload_fixture(s3: &S3Server, folder: &str, change: impl Fn(&str, Vec<u8>) -> Option<Vec<u8>>) {
    for entry in Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/jobs/backup-v1").read_dir().unwrap().flatten() {
        let name = entry.file_name().into_string().unwrap();
        if let Some(content) = change(&name, fs::read(entry.path()).unwrap()) {
            s3.put(&format!("{folder}/{name}"), &content);
        }
    }
}

#[test]
fn first_format_is_read_and_nothing_of_a_damaged_backup_is_loaded() {
    let (s3, nodes) = (shared_s3(), cluster(1, 0, ""));
    let check = |folder: &str, file: &str, damage: &dyn Fn(Vec<u8>) -> Option<Vec<u8>>, reason, cause| {
        upload_fixture(&s3, folder, |name, bytes| if name.starts_with(file) { damage(bytes) } else { Some(bytes) });
        Job::new("restore", &s3, folder).on(&nodes.nodes).fails(reason, cause);
        assert!(nodes.dataset().is_empty(), "{folder}");
    };
    let edit = |from: &'static str, to: &'static str| {
        move |mut bytes: Vec<u8>| {
            let at = bytes.windows(from.len()).position(|window| window == from.as_bytes()).expect(from);
            bytes.splice(at..at + from.len(), to.bytes());
            Some(bytes)
        }
    };
    let cut = |bytes: Vec<u8>| Some(bytes[..bytes.len() - 20].to_vec());
    let foreign = rdb_file(&Server::start(Peer::Redis72, ""));
    check("flipped", "shard-1", &edit("hello", "jello"), Reason::BackupDamaged, "CRC error");
    check("cut", "shard-1", &cut, Reason::BackupDamaged, "unexpected end of file");
    check("longer", "shard-1", &|bytes| Some([bytes, vec![0; 5]].concat()), Reason::BackupDamaged, "5 bytes follow");
    check("swapped", "shard-1", &|_| Some(foreign.clone()), Reason::BackupDamaged, "SHA-256");
    check("missing", "shard-1", &|_| None, Reason::NotFound, "missing/shard-1");
    check("unfinished", "manifest", &|_| None, Reason::NotFound, "unfinished/manifest.json");
    check("garbled", "manifest", &cut, Reason::BackupDamaged, "manifest.json cannot be read");
    check("partial", "manifest", &edit("16383", "16000"), Reason::BackupDamaged, "each slot once");
    check("newer", "manifest", &edit("\"version\": 1", "\"version\": 2"), Reason::UnsupportedData, "version 2");
    check("outside", "manifest", &edit("shard-1", "../shard-1"), Reason::InvalidStorage, "..");

    upload_fixture(&s3, "sound", |_, bytes| Some(bytes));
    assert_eq!(Job::new("restore", &s3, "sound").on(&nodes.nodes).succeeds().keys, 3);
    let mut client = nodes[0].client();
    assert_eq!((client.text("GET greeting"), client.int("PEXPIRETIME greeting")), ("hello".into(), 4_000_000_000_000));
    assert_eq!(client.texts("LRANGE queue 0 -1"), ["a", "b"]);
    assert_eq!((client.text("HGET user name"), client.int("FCALL answer 0")), ("Ann".into(), 42));
}

#[test]
fn data_that_has_no_place_stops_it_with_the_cause() {
    let (s3, redis) = (shared_s3(), full_redis());
    let restore = |nodes: &[Server], files: &[&str]| {
        files.iter().fold(Job::new("restore", &s3, "").on(nodes), |job, file| job.arg(&format!("--file={file}")))
    };
    let nodes = cluster(2, 0, "");
    s3.put("databases.rdb", &rdb_file(&redis));
    restore(&nodes.nodes, &["databases.rdb"]).fails(Reason::UnsupportedData, "key \"elsewhere\" is in database 11");
    let newer = Server::start(Peer::Redis74, "");
    newer.client().run_all(["HSET session field value", "HEXPIRE session 100000 FIELDS 1 field"]);
    s3.put("newer.rdb", &rdb_file(&newer));
    restore(&nodes.nodes, &["newer.rdb"]).fails(Reason::UnsupportedData, "session");
    assert!(nodes.dataset().is_empty());

    redis.client().ok("FLUSHALL");
    redis.client().run_all((0..3000).map(|key| command!["SET", key, "x".repeat(4000)]));
    ["one.rdb", "two.rdb"].into_iter().for_each(|name| s3.put(name, &rdb_file(&redis)));
    restore(&nodes.nodes, &["one.rdb", "two.rdb"]).fails(Reason::DuplicateKeys, "3000 keys");
    for (policy, sign) in [("noeviction", "it is full"), ("allkeys-lru", "it has evicted keys")] {
        let small = cluster(1, 0, &format!("--maxmemory 10mb --maxmemory-policy {policy}"));
        restore(&small.nodes, &["one.rdb"]).fails(Reason::DataWouldNotFit, sign);
    }
}

#[test]
fn it_ends_only_once_every_copy_has_the_keys_and_can_be_run_again() {
    let (s3, mut nodes) = (shared_s3(), cluster(1, 1, "--cluster-node-timeout 60000"));
    upload_fixture(&s3, "again", |_, bytes| Some(bytes));
    let restore = |nodes: &[Server]| Job::new("restore", &s3, "again").on(nodes);
    let waits = |node: &Server| until("the job to wait for the replica", || node.info().int("blocked_clients") == 1);

    // The replica answers questions, and applies nothing.
    nodes[1].client().ok("CLIENT PAUSE 600000 WRITE");
    let running = restore(&nodes.nodes).start();
    waits(&nodes[0]);
    running.process.signal(Signal::Term);
    running.fails(Reason::JobInterrupted, "asked to stop");

    until("the node to notice", || nodes[0].info().int("blocked_clients") == 0);
    let running = restore(&nodes.nodes).start();
    waits(&nodes[0]);
    nodes[0].kill();
    running.fails(Reason::ClusterUnsteady, "node-0");

    nodes[1].client().run_all(["CLIENT UNPAUSE", "CLUSTER FAILOVER TAKEOVER"]);
    until("the replica to serve", || nodes[1].client().cluster_info().text("cluster_state") == "ok");
    restore(&nodes.nodes).fails(Reason::ClusterUnsteady, "node-0");
    nodes[0].restart();
    nodes[0].wait_in_sync_with(&nodes[1]);
    restore(&nodes.nodes).succeeds();
    assert_eq!(nodes[0].client().int("DBSIZE"), 3);
}
