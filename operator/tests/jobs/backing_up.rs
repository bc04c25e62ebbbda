//! A backup has each key once, or it has no manifest.

use fastrand::Rng;
use serde_json::Value as Json;
use slotwise_jobs::Reason;
use slotwise_resp::Slot;
use slotwise_testkit::{Dataset, Proxy, S3Server, Server, command, samples, until};

use crate::job::Job;
use crate::{cluster, full_redis, node, rdb_file, shared_s3};

fn sources(s3: &S3Server, folder: &str) -> Vec<Json> {
    let manifest: Json = serde_json::from_slice(&s3.get(&format!("{folder}/manifest.json"))).unwrap();
    manifest["files"].as_array().unwrap().iter().map(|file| file["source"].clone()).collect()
}

#[test]
fn data_goes_from_redis_into_three_shards_and_through_a_backup_into_five() {
    let (s3, redis) = (shared_s3(), full_redis());
    let mut rng = Rng::with_seed(7);
    let mut noise = |length| std::iter::repeat_with(|| rng.u8(..)).take(length).collect::<Vec<u8>>();
    // Bigger than one RESTORE may be, and than one part of an upload.
    let mut client = redis.client();
    client.run_all((0..90).map(|field| command!["HSET", "huge:hash", field, noise(50_000)]));
    client.run_all([command!["SET", "huge:string", noise(9 << 20)], command!["PEXPIREAT", "huge:hash", 1_u64 << 42]]);
    client.run_all(["SELECT 11", "FLUSHDB"]);
    s3.put("plain/dump.rdb", &rdb_file(&redis));
    let original = Dataset::of(&redis);

    let three = cluster(3, 1, "");
    let summary = Job::new("restore", &s3, "plain").arg("--file=dump.rdb").on(&three.nodes).succeeds();
    assert_eq!(summary.keys, original.len() as u64);
    Job::new("backup", &s3, "quiet").on(&three.nodes).succeeds();
    s3.dataset("quiet").assert_same(&original);
    assert_eq!(sources(&s3, "quiet"), ["node-3", "node-4", "node-5"]);

    three.client().ok("SET last-before yes");
    samples::write_during(three.client(), || _ = Job::new("backup", &s3, "busy").on(&three.nodes).succeeds());
    let five = cluster(5, 0, "--appendonly yes");
    Job::new("restore", &s3, "busy").on(&five.nodes).succeeds();
    five.dataset().assert_same(&s3.dataset("busy"));
    assert_eq!(five.client().call("GET last-before").as_str(), Some("yes"));
    five.nodes.iter().for_each(|node| assert_eq!(node.client().int("FCALL answer 0"), 42));

    s3.put("busy/notes.txt", b"not ours");
    assert_eq!(Job::new("discard", &s3, "busy").succeeds().files, 4);
    assert_eq!((s3.list("busy"), s3.list("quiet").len()), (vec!["notes.txt".to_owned()], 4));
}

#[test]
fn backup_that_meets_a_slot_move_or_a_lost_shard_leaves_nothing() {
    let (s3, mut nodes) = (shared_s3(), cluster(2, 1, "--cluster-node-timeout 60000"));
    let mut client = nodes.client();
    (0..100).for_each(|key| client.ok(command!["SET", key, key]));
    let ids = [nodes.id(0), nodes.id(1)];
    let slot =
        (0..8192).find(|&slot| (0..100).all(|key| Slot::of_key(key.to_string().as_bytes()).index() != slot)).unwrap();
    let set_slot = |node: usize, state: &str| nodes[node].client().ok(format!("CLUSTER SETSLOT {slot} {state}"));

    set_slot(0, &format!("MIGRATING {}", ids[1]));
    Job::new("backup", &s3, "open").on(&nodes.nodes).fails(Reason::ClusterUnsteady, "half moved");
    set_slot(0, "STABLE");

    // The move falls between the job's look at the cluster and its snapshots.
    let way = Proxy::to(s3.address());
    way.stall();
    let job = Job::without_keys("backup", &format!("http://{}", way.address()), "moved").keys(S3Server::SECRET_KEY);
    let running = job.on(&nodes.nodes).start();
    until("the job to turn to the bucket", || way.connections() > 0);
    set_slot(1, &format!("IMPORTING {}", ids[0]));
    [1, 0].into_iter().for_each(|node| set_slot(node, &format!("NODE {}", ids[1])));
    way.heal();
    running.fails(Reason::ClusterUnsteady, "slots changed");

    nodes[2].kill();
    Job::new("backup", &s3, "no-replica").on(&nodes.nodes).succeeds();
    assert_eq!(sources(&s3, "no-replica"), ["node-0", "node-3"]);
    assert_eq!(s3.dataset("no-replica").len(), 100);
    nodes[0].kill();
    Job::new("backup", &s3, "lost")
        .on(&nodes.nodes)
        .fails(Reason::ClusterUnsteady, "no primary answers for 8191 slots");
    ["open", "moved", "lost"].into_iter().for_each(|folder| assert_eq!(s3.list(folder), [""; 0], "{folder}"));
}

#[test]
fn outside_cluster_mode_all_databases_are_kept_and_a_lagging_replica_is_passed_over() {
    let (s3, redis) = (shared_s3(), full_redis());
    s3.put("dump.rdb", &rdb_file(&redis));
    let start = |directives: &str| Server::start(&*node(), &format!("--repl-diskless-sync-delay 0 {directives}"));
    let restore = |nodes: &[Server]| Job::new("restore", &s3, "").arg("--file=dump.rdb").on(nodes);
    restore(&[start("--databases 4")]).fails(Reason::UnsupportedData, "no database 11");

    let primary = start("");
    let way = Proxy::to(primary.address());
    let replica = start(&format!("--replicaof 127.0.0.1 {}", way.port()));
    replica.wait_in_sync_with(&primary);
    let pair = [primary, replica];
    restore(&pair).succeeds();
    Dataset::of(&pair[1]).assert_same(&Dataset::of(&redis));

    way.stall();
    pair[0].client().ok("SET unreplicated yes");
    Job::new("backup", &s3, "single").on(&pair).succeeds();
    assert_eq!(sources(&s3, "single"), ["node-0"]);
    s3.dataset("single").assert_same(&Dataset::of(&pair[0]));
    Job::new("backup", &s3, "two").on(&[start(""), start("")]).fails(Reason::ClusterUnsteady, "another primary");
}
