//! An import ends with all that the source has, or it says why not. These tests play the operator's part.

use slotwise_access::User;
use slotwise_jobs::{Reason, Report, Stage};
use slotwise_testkit::{
    Cluster, ClusterClient, Dataset, Peer, Port, Proxy, Server, Setup, Signal, command, samples, until,
};
use slotwise_tls::{Validity, issue};

use crate::job::{Job, Running};
use crate::{cluster, full_redis};

/// None of these writes. docs/moving-in.md lists them.
const TO_FOLLOW: &str = "+ping +info +replconf +psync +cluster|slots +cluster|nodes";
const TO_SCAN: &str = "~* +info +scan +dump +pexpiretime +pttl +function|dump +cluster|slots +cluster|nodes";

fn target(shards: usize, replicas_per_shard: usize) -> Cluster {
    cluster(shards, replicas_per_shard, "--import-phase copying --cluster-node-timeout 60000")
}

fn set_phase(target: &Cluster, phase: &str) {
    target.nodes.iter().for_each(|node| node.client().ok(command!["CONFIG", "SET", "import-phase", phase]));
}

fn as_reader(job: Job, sources: &[Server], rules: &str) -> Job {
    sources.iter().for_each(|source| source.client().ok(format!("ACL SETUSER reader reset on >secret-word {rules}")));
    job.arg("--user=reader").arg("--password-file=word").file("word", "secret-word\n")
}

#[track_caller]
fn wait_for(running: &mut Running, target: &Cluster, wanted: impl Fn(&Report) -> bool) -> Report {
    until("the report", || {
        running.assert_running();
        let report = serde_json::from_str(target[0].info().text("import_report")).ok();
        report.clone().filter(&wanted).ok_or(report)
    })
}

fn is_level(report: &Report) -> bool {
    report.lag_bytes == Some(0) && report.trouble.is_none()
}

#[track_caller]
fn cut_over(mut running: Running, target: &Cluster) -> Dataset {
    set_phase(target, "cutover");
    wait_for(&mut running, target, |report| report.stage == Stage::Done);
    set_phase(target, "off");
    running.outcome().unwrap();
    target.dataset()
}

/// Until the source has taken so many more writes.
fn let_write(source: &Server, writes: i64) {
    let count = || source.info().int("rdb_changes_since_last_save");
    let before = count();
    until("more writes", || count() > before + writes);
}

#[test]
#[ignore = "a soak test"]
fn redis_cluster_under_writes_goes_into_five_shards_across_a_failover_and_a_restart_of_ours() {
    let (mut source, mut five) = (Cluster::start(Peer::Redis72, 3, 1, "--cluster-node-timeout 60000"), target(5, 0));
    samples::fill_cluster(&mut source.client(), 1);
    let first_port = source[0].port();
    let start = |source: &Cluster, five: &Cluster| {
        as_reader(Job::import(first_port), &source.nodes, TO_FOLLOW).on(&five.nodes).start()
    };
    let mut running = start(&source, &five);
    wait_for(&mut running, &five, is_level);
    five[4].kill();
    running.fails(Reason::ClusterUnsteady, "node-4");
    five[4].restart();
    five.wait_settled();
    assert_eq!(source.client().call("DEL noise").as_integer(), Some(1));

    let mut running = start(&source, &five);
    samples::write_during(source.client(), || {
        wait_for(&mut running, &five, |report| report.stage == Stage::Written && report.copied_keys > 200);
        source.nodes[..3].iter().for_each(|node| _ = node.client().run(["FUNCTION", "LOAD", samples::LIBRARY]));
        let_write(&source[0], 300);
    });
    source[3].wait_in_sync_with(&source[0]);
    source[0].kill();
    wait_for(&mut running, &five, |report| report.trouble.is_some() && report.stage == Stage::Unsure);
    source[3].client().ok("CLUSTER FAILOVER TAKEOVER");
    samples::write_during(source.client(), || {
        wait_for(&mut running, &five, |report| report.trouble.is_none() && report.stage == Stage::Written);
        set_phase(&five, "cutover");
        let_write(&source[3], 300);
        running.assert_running();
    });
    cut_over(running, &five).assert_same(&source.dataset());
    assert_eq!(source[3].info().int("sync_full"), 0, "it did not resume");
    five.nodes.iter().for_each(|node| assert_eq!(node.client().int("FCALL answer 0"), 42));
}

#[test]
fn single_valkey_with_tls_is_split_across_slots_and_a_broken_link_loses_nothing() {
    let always = Validity { from: 0, until: 1 << 32 };
    let (authority, port) = (issue::authority(always).unwrap(), Port::reserve());
    let issue::Pair { certificate, key } = issue::certificate(&authority, &["old.test".into()], always).unwrap();
    let files = [("ca.crt", &authority.certificate), ("tls.crt", &certificate), ("tls.key", &key)];
    let setup = files.iter().fold(Setup::new(Peer::Valkey9), |setup, (name, text)| setup.file(name, text));
    let tls = "--tls-ca-cert-file ca.crt --tls-cert-file tls.crt --tls-key-file tls.key";
    let valkey = [setup.directives(&format!("--tls-port {} {tls} --repl-diskless-sync no", port.number())).start()];
    let (mut client, two) = (valkey[0].client(), target(2, 1));
    samples::fill(&mut client, 2);
    client.run_all(["SELECT 11", "FLUSHDB", "SELECT 0"]);

    let way = Proxy::to(([127, 0, 0, 1], port.number()).into());
    let job = |name: &str| as_reader(Job::import(way.port()), &valkey, TO_FOLLOW).arg(name).on(&two.nodes);
    let trusting = |name| files.iter().fold(job(name), |job, (name, text)| job.file(name, text)).arg("--tls-folder=.");
    job("--tls-name=old.test").fails(Reason::SourceUnreachable, "UnknownIssuer");
    trusting("--tls-name=other.test").fails(Reason::SourceUnreachable, "not valid for name");
    let mut running = trusting("--tls-name=old.test").start();
    samples::write_during(ClusterClient::new([valkey[0].address()], None), || {
        wait_for(&mut running, &two, |report| report.stage == Stage::Written);
        let_write(&valkey[0], 1000);
        way.cut();
        wait_for(&mut running, &two, |report| report.trouble.is_some());
        // It arrives after the time at which it would have expired.
        client.run_all(["MULTI", "SET session 1 PX 20", "INCR session", "PERSIST session", "EXEC"]);
        client.run_all(["MSET a 1 b 2 c 3", "DEL a b none", "MSETNX d 4 e 5", "SET c 6 IFEQ 3", "DELIFEQ d 4"]);
        client.run_all(["MULTI", "INCR c", "INCR e", "EXEC", "SELECT 1", "FLUSHDB", "SELECT 0"]);
        client.run(["FUNCTION", "LOAD", samples::LIBRARY]);
        client.ok("FUNCTION DELETE kept");
        let_write(&valkey[0], 100);
        way.heal();
    });
    cut_over(running, &two).assert_same(&Dataset::of(&valkey[0]));
    assert_eq!(two.client().call("GET session").as_str(), Some("2"));
    assert_eq!(["sync_full", "sync_partial_ok"].map(|field| valkey[0].info().int(field)), [1, 1]);
    assert_eq!(two[0].client().array("FUNCTION LIST"), []);
    Dataset::of(&two[2]).assert_same(&Dataset::of(&two[0]));
}

#[test]
#[ignore = "a soak test"]
fn keys_that_expire_at_the_source_do_not_count_as_writers() {
    let (redis, one) = (Server::start(Peer::Redis72, ""), target(1, 0));
    redis.client().run_all((1..1000).map(|key| command!["SET", key, "", "PX", key * 200]));
    let mut running = Job::import(redis.port()).on(&one.nodes).start();
    wait_for(&mut running, &one, is_level);
    assert!(!cut_over(running, &one).is_empty());
}

#[test]
#[ignore = "a soak test"]
fn writes_of_every_type_are_followed_from_newer_versions_of_redis() {
    for peer in [Peer::Redis74, Peer::Redis8] {
        let (redis, two) = (Server::start(peer, ""), target(2, 0));
        samples::fill(&mut redis.client(), 5);
        redis.client().run_all(["SELECT 11", "FLUSHDB"]);
        let mut running = Job::import(redis.port()).on(&two.nodes).start();
        wait_for(&mut running, &two, is_level);
        let rng = &mut fastrand::Rng::with_seed(6);
        redis.client().pipeline((0..3000).flat_map(|_| [samples::any_write(rng), samples::random_write(rng)]));
        cut_over(running, &two).assert_same(&Dataset::of(&redis));
    }
}

#[test]
fn a_primary_that_was_replaced_but_lives_on_is_left_for_its_successor() {
    let (old, one) = (Server::start(Peer::Redis72, "--repl-ping-replica-period 3600"), target(1, 0));
    let new = Server::start(Peer::Redis72, &format!("--replicaof 127.0.0.1 {}", old.port()));
    let name = Proxy::to(old.address());
    let mut running = Job::import(name.port()).on(&one.nodes).start();
    wait_for(&mut running, &one, is_level);
    old.client().ok("SET before 1");
    new.wait_in_sync_with(&old);
    new.client().run_all(["REPLICAOF NO ONE", "SET after 2"]);
    name.turn_to(new.address());
    cut_over(running, &one).assert_same(&Dataset::of(&new));
}

#[test]
fn cutover_waits_for_a_login_and_our_replicas_and_is_taken_back_for_a_late_writer() {
    let (redis, one) = ([Server::start(Peer::Redis72, "")], target(1, 1));
    let mut running = as_reader(Job::import(redis[0].port()), &redis, TO_FOLLOW).on(&one.nodes).start();
    wait_for(&mut running, &one, is_level);
    redis[0].client().run_all(["ACL SETUSER reader resetpass >secret-new", "SET a 1"]);
    set_phase(&one, "cutover");
    let refused = wait_for(&mut running, &one, |report| report.stage == Stage::Unsure).trouble.unwrap();
    assert_eq!(refused.reason, Reason::SourceRefused);

    one[1].signal(Signal::Stop);
    redis[0].client().ok("SET b 2");
    running.change_file("word", "secret-new");
    let waits = || one[0].info().get("cmdstat_wait")?.strip_prefix("calls=")?.split(',').next()?.parse::<u32>().ok();
    until("it to wait for the replica again and again", || waits() > Some(2));
    assert_eq!(wait_for(&mut running, &one, |_| true).stage, Stage::Level);
    one[1].signal(Signal::Cont);
    wait_for(&mut running, &one, |report| report.stage == Stage::Done);

    redis[0].client().ok("SET late 3");
    wait_for(&mut running, &one, |report| report.stage == Stage::Written);
    set_phase(&one, "off");
    assert!(running.outcome().is_err(), "it passed for whole while the source had a writer");
}

#[test]
fn cutover_uses_the_password_that_our_nodes_have_by_then() {
    let (redis, one) = (Server::start(Peer::Redis72, ""), target(1, 0));
    redis.client().ok("SET a 1");
    let mut running = Job::import(redis.port()).on(&one.nodes).start();
    wait_for(&mut running, &one, is_level);
    one[0].client().ok(format!("ACL SETUSER {} resetpass >secret-new", User::Import.name()));
    running.change_file(&format!("access/{}", User::Import.password_key()), "secret-new");
    cut_over(running, &one).assert_same(&Dataset::of(&redis));
}

#[test]
fn a_shard_of_the_source_that_comes_back_empty_does_not_take_the_copy_with_it() {
    let (mut source, two) = (Cluster::start(Peer::Redis72, 3, 0, ""), target(2, 0));
    let mut client = source.client();
    (0..900).for_each(|key| client.ok(command!["SET", key, key]));
    let (original, port) = (source.dataset(), source[0].port());
    let job = || Job::import(port).on(&two.nodes);
    let mut running = job().start();
    wait_for(&mut running, &two, is_level);
    source[1].restart();
    running.fails(Reason::SourceChanged, "it has restarted");
    job().fails(Reason::SourceShrank, "it has 0 keys");
    set_phase(&two, "off");
    two.dataset().assert_same(&original);
}

#[test]
fn scan_of_big_values_does_not_crowd_them_out_of_the_source() {
    let (redis, one) = (Server::start(Peer::Redis72, "--rdbcompression no"), target(1, 0));
    redis.client().run_all((0..60).map(|key| command!["SETRANGE", key, 1_000_000, "x"]));
    let limit = redis.info().int("used_memory") + (10 << 20);
    redis.client().ok(format!("CONFIG SET maxmemory {limit} maxmemory-policy allkeys-random"));
    let mut running = Job::import(redis.port()).arg("--scan").on(&one.nodes).start();
    let report = wait_for(&mut running, &one, |report| report.stage == Stage::Level);
    assert_eq!((report.copied_keys, report.remark, redis.info().int("evicted_keys")), (60, None, 0));
}

#[test]
fn scan_copies_once_from_a_source_that_refuses_psync() {
    let (source, two) = (Cluster::start(Peer::Redis72, 2, 0, ""), target(2, 0));
    samples::fill_cluster(&mut source.client(), 3);
    source[0].client().run(["FUNCTION", "LOAD", samples::LIBRARY]);
    let job = || as_reader(Job::import(source[1].port()), &source.nodes, &format!("+ping {TO_SCAN}")).on(&two.nodes);
    job().fails(Reason::SourceRefused, "method Scan needs no PSYNC");
    let mut running = job().arg("--scan").start();
    let report = wait_for(&mut running, &two, |report| report.stage == Stage::Level);
    let original = source.dataset();
    source.client().ok("SET later yes");
    cut_over(running, &two).assert_same(&original);
    assert_eq!((report.copied_keys, two[1].client().int("FCALL answer 0")), (original.len() as u64, 42));

    let old = Server::start(Peer::Redis62, "");
    old.client().run_all(["SET a 1 EX 100000", "SELECT 2", "SET b 2"]);
    set_phase(&two, "copying");
    let job = || Job::import(old.port()).arg("--scan").on(&two.nodes);
    job().fails(Reason::UnsupportedData, "key \"b\" is in database 2");
    assert!(two[0].info().get("db0").is_some(), "the last copy was given up for nothing");
    old.client().run_all(["SELECT 2", "FLUSHDB"]);
    job().fails(Reason::SourceShrank, "it has 1 keys");
    let mut running = job().arg("--accept-fewer-keys").start();
    let report = wait_for(&mut running, &two, |report| report.stage == Stage::Level);
    assert!(report.remark.unwrap().contains("no functions were copied"));
    assert_eq!(cut_over(running, &two).len(), 1);
    assert!((90_000..=100_100).contains(&two.client().call("TTL a").as_integer().unwrap()));
}

#[test]
fn what_cannot_come_along_stops_it_with_the_key_and_the_cause() {
    let (valkey, one) = (Server::start(Peer::Valkey9, ""), target(1, 0));
    let job = |source: &Server| Job::import(source.port()).on(&one.nodes);
    for (writes, reason, cause) in [
        ("SET a 1; RENAME a b", Reason::UnsupportedData, "RENAME on key \"a\" and key \"b\", which are in different"),
        ("SELECT 3; SET a 1", Reason::UnsupportedData, "key \"a\" is in database 3"),
        ("SET a 1; MOVE a 4", Reason::UnsupportedData, "key \"a\" is in database 4"),
        ("SET a 1; MULTI; INCR a; COPY a {a}b DB 1; INCR a; EXEC", Reason::UnsupportedData, "COPY on key \"a\""),
        ("SET a 1; FLUSHALL", Reason::SourceChanged, "it was flushed"),
        ("HSET h f v; HEXPIRE h 9000 FIELDS 1 f", Reason::UnsupportedData, "HPEXPIREAT on key \"h\""),
    ] {
        valkey.client().ok("FLUSHALL");
        let mut running = job(&valkey).start();
        wait_for(&mut running, &one, is_level);
        valkey.client().run_all(writes.split("; "));
        running.fails(reason, cause);
        until("the node to drop the report", || one[0].info().text("import_report").is_empty());
    }
    job(&valkey).fails(Reason::UnsupportedData, "in key \"h\"");

    let redis = full_redis();
    job(&redis).fails(Reason::UnsupportedData, "key \"elsewhere\" is in database 11");
    redis.client().run_all(["SELECT 11", "FLUSHDB", "SELECT 0", "SETRANGE big 3000000 x", "COPY big bigger"]);
    one[0].client().ok("CONFIG SET maxmemory 3mb maxmemory-policy allkeys-lru");
    job(&redis).fails(Reason::DataWouldNotFit, "it is full");
}

#[test]
fn a_modules_type_stops_it_with_the_key_in_the_stream_the_snapshot_and_a_scan() {
    // Its vector sets are a module that is built in.
    let (redis, one) = (Server::start(Peer::Redis8, ""), target(1, 0));
    let job = || Job::import(redis.port()).on(&one.nodes);
    redis.client().ok("SET plain 1");
    let mut running = job().start();
    wait_for(&mut running, &one, |report| is_level(report) && report.copied_keys == 1);
    assert_eq!(redis.client().int("VADD points VALUES 2 0.5 1 first"), 1);
    running.fails(Reason::UnsupportedData, "VADD on key \"points\", which this cluster cannot repeat");
    for job in [job(), job().arg("--scan")] {
        let failure = job.start().outcome().unwrap_err();
        let says_all = ["key \"points\"", "a module's type"].iter().all(|part| failure.message.contains(part));
        assert!(failure.reason == Reason::UnsupportedData && says_all, "{failure}");
    }
}

#[test]
fn source_that_is_shut_or_has_changed_is_named_and_a_serving_cluster_is_never_flushed() {
    let (mut source, one, closed) = (Cluster::start(Peer::Redis72, 2, 0, ""), target(1, 0), Port::reserve());
    let job = |port| Job::import(port).on(&one.nodes);
    let locked = Setup::new(Peer::Redis72).password("secret-right").start();
    let with_word = |word| job(locked.port()).arg("--password-file=word").file("word", word);
    job(closed.number()).fails(Reason::SourceUnreachable, "Connection refused");
    job(locked.port()).fails(Reason::SourceRefused, "NOAUTH");
    with_word("secret-wrong").fails(Reason::SourceRefused, "WRONGPASS");
    job(locked.port()).arg("--password-file=absent").fails(Reason::CredentialsMissing, "passwordSecret");
    locked.client().ok(command!["REPLICAOF", "127.0.0.1", closed.number()]);
    with_word("secret-right").fails(Reason::SourceUnreachable, "it is no primary");

    let mut running = job(source[0].port()).start();
    wait_for(&mut running, &one, is_level);
    source[1].client().ok(format!("CLUSTER SETSLOT 16000 MIGRATING {}", source.id(0)));
    running.fails(Reason::SourceChanged, "slots are moving");
    source[1].client().ok("CLUSTER SETSLOT 16000 STABLE");

    source.client().ok("SET a 1");
    let mut running = job(source[0].port()).start();
    wait_for(&mut running, &one, |report| is_level(report) && report.copied_keys == 1);
    set_phase(&one, "serving");
    source[1].kill();
    source[1].restart();
    running.fails(Reason::SourceChanged, "it has restarted");
    job(source[0].port()).fails(Reason::ClusterUnsteady, "not copying");
    assert_eq!(one[0].client().text("GET a"), "1");
}
