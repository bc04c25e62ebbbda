//! Keys tagged `{b}` belong to node 0. In three shards with a replica each, its replica is node 3.

use std::thread;
use std::time::{Duration, Instant};

use slotwise_testkit::{Cluster, Signal, Value, command, until};

use crate::load::Load;
use crate::{NO_TIMEOUT, NODE, wait_until_follows, wait_until_leads};

fn write_and_replicate(cluster: &Cluster, value: &str, replicas: i64) {
    let mut client = cluster[0].client();
    client.ok(["SET", "{b}", value]);
    assert_eq!(client.int(command!["WAIT", replicas, 0]), replicas);
}

#[test]
fn killed_primary_is_replaced_without_waiting_for_the_timeout() {
    let mut cluster = Cluster::start(NODE, 3, 1, NO_TIMEOUT);
    write_and_replicate(&cluster, "kept", 1);
    let (dead, successor) = (cluster.id(0), cluster.id(3));
    cluster[0].kill();
    wait_until_leads(&cluster, 3);
    assert_eq!(cluster.client().call("GET {b}"), Value::Bulk(b"kept".into()));

    until("another shard's view", || cluster.view(1).iter().any(|node| node.id == successor && !node.slots.is_empty()));
    let shards = cluster[1].client().array("CLUSTER SHARDS");
    let shard = shards.iter().map(crate::replies::words).find(|shard| shard.contains(&dead)).expect("it is listed");
    assert!(shard.starts_with(&format!("slots 0 5460 nodes id {successor} ")), "{shard}");
    assert!(shard.ends_with("health fail"), "{shard}");

    cluster[0].restart();
    wait_until_follows(&cluster, 0, 3);
    cluster.wait_settled();
}

#[test]
fn frozen_primary_is_replaced_and_takes_no_write_when_it_wakes() {
    let cluster = Cluster::start(NODE, 3, 1, "--cluster-node-timeout 2000");
    let mut client = cluster[0].client();
    client.ok("SET {b} old");
    cluster[0].signal(Signal::Stop);
    wait_until_leads(&cluster, 3);
    client.send("SET {b} lost");
    cluster[0].signal(Signal::Cont);
    assert!(matches!(client.read(), Value::Error(_)));
    wait_until_follows(&cluster, 0, 3);
}

#[test]
fn sigterm_costs_clients_no_error_and_no_write() {
    for shards in [1, 3] {
        let mut cluster = Cluster::start(NODE, shards, 1, NO_TIMEOUT);
        let load = Load::start(&cluster, "{b}");
        cluster[0].stop();
        assert_eq!(cluster[shards].info().text("role"), "master");
        assert_eq!(load.finish(&cluster), [""; 0]);
    }
}

#[test]
fn nodes_that_all_get_sigterm_end_cleanly_and_come_back_whole() {
    let mut cluster = Cluster::start(NODE, 3, 1, "--appendonly yes");
    write_and_replicate(&cluster, "kept", 1);
    cluster.nodes.iter().for_each(|node| node.signal(Signal::Term));
    cluster.nodes.iter_mut().for_each(|node| assert!(node.wait_for_exit().success()));
    cluster.nodes.iter_mut().for_each(|node| node.restart());
    cluster.wait_settled();
    assert_eq!(cluster.client().call("GET {b}"), Value::Bulk(b"kept".into()));
}

#[test]
fn manual_failover_loses_no_write_and_unblocks_waiting_clients() {
    let cluster = Cluster::start(NODE, 3, 1, NO_TIMEOUT);
    let mut worker = cluster[0].client();
    worker.send("BLPOP {b}jobs 0");
    until("the worker to block", || cluster[0].info().int("blocked_clients") == 1);
    let load = Load::start(&cluster, "{b}");
    for (old, new) in [(0, 3), (3, 0)] {
        cluster[new].client().ok("CLUSTER FAILOVER");
        until("the old primary to follow", || cluster[old].info().get("master_link_status") == Some("up"));
        load.wait_for_more();
    }
    assert_eq!(load.finish(&cluster), [""; 0]);
    assert!(matches!(worker.read(), Value::Error(error) if error.starts_with("UNBLOCKED ")));
}

#[test]
fn primary_that_restarts_empty_hands_over_instead_of_wiping_its_replica() {
    for shards in [1, 3] {
        let mut cluster = Cluster::start(NODE, shards, 1, &format!("{NO_TIMEOUT} --cluster-fast-failover no"));
        write_and_replicate(&cluster, "kept", 1);
        cluster[0].client().ok("CLUSTER SAVECONFIG");
        cluster[0].restart();
        wait_until_follows(&cluster, 0, shards);
        assert_eq!(cluster.client().call("GET {b}"), Value::Bulk(b"kept".into()));
    }
}

#[test]
fn primary_that_restarts_resumes_only_if_its_file_is_current() {
    let mut cluster = Cluster::start(NODE, 1, 1, &format!("{NO_TIMEOUT} --repl-ping-replica-period 3600"));
    write_and_replicate(&cluster, "saved", 1);
    cluster[0].client().ok("SAVE");
    cluster[0].restart();
    cluster.wait_settled();
    wait_until_follows(&cluster, 1, 0);

    write_and_replicate(&cluster, "not saved", 1);
    cluster[0].restart();
    wait_until_follows(&cluster, 0, 1);
    assert_eq!(cluster[1].client().text("GET {b}"), "not saved");
}

#[test]
fn replica_that_is_up_to_date_beats_one_started_from_a_stale_file() {
    let mut cluster = Cluster::start(NODE, 3, 2, &format!("{NO_TIMEOUT} --cluster-replica-validity-factor 0"));
    write_and_replicate(&cluster, "stale", 2);
    cluster[3].client().ok("SAVE");
    cluster[3].kill();
    write_and_replicate(&cluster, "current", 1);
    // Without this voter there is no majority, so both replicas are there when the election comes.
    cluster[1].signal(Signal::Stop);
    cluster[0].kill();
    cluster[3].restart();
    cluster[1].signal(Signal::Cont);
    wait_until_follows(&cluster, 3, 6);
    assert_eq!(cluster[6].client().text("GET {b}"), "current");
}

/// Spins until `end`, but rests whenever others already leave a busy thread less than a sixteenth of a core. Gives the
/// share of a core that it got while it spun.
fn compete_for_cpu(end: Instant, rest: Duration) -> f64 {
    const SLICE: Duration = Duration::from_secs(1);
    /// A longer gap between two looks at the clock was another thread's time.
    const STEP: Duration = Duration::from_micros(100);
    let (mut all_run, mut all_spun) = (Duration::ZERO, Duration::ZERO);
    while Instant::now() < end {
        let started = Instant::now();
        let (mut last, mut run) = (started, Duration::ZERO);
        while last - started < SLICE {
            let gap = last.elapsed();
            (last, run) = (last + gap, if gap < STEP { run + gap } else { run });
        }
        (all_run, all_spun) = (all_run + run, all_spun + (last - started));
        if run < SLICE / 16 {
            thread::sleep(rest);
        }
    }
    all_run.div_duration_f64(all_spun)
}

#[test]
#[ignore = "takes 15 minutes, and every core"]
fn starved_cluster_under_load_has_no_false_failover() {
    let cluster = Cluster::start(NODE, 3, 1, "");
    let (load, end) = (Load::start(&cluster, "key"), Instant::now() + Duration::from_secs(15 * 60));
    let rivals = 16 * thread::available_parallelism().map_or(2, usize::from);
    // Each rests for another time, so that they never all do.
    let rest = |number: usize| Duration::from_millis(500 * number as u64 % 16_000);
    let threads: Vec<_> = (0..rivals).map(|number| thread::spawn(move || compete_for_cpu(end, rest(number)))).collect();
    let share = threads.into_iter().map(|thread| thread.join().unwrap()).sum::<f64>() / rivals as f64;
    println!("a busy thread got {:.1}% of a core", 100.0 * share);
    assert!(share < 0.15, "the machine was not starved");
    assert!(cluster.nodes.iter().all(|node| !node.log().contains("has failed")));
    assert!((0..3).all(|index| cluster.myself(index).primary.is_none()));
    assert_eq!(load.finish(&cluster), [""; 0]);
}

#[test]
fn primary_that_is_busy_past_the_timeout_is_not_taken_for_dead() {
    let cluster = Cluster::start(NODE, 3, 1, "--cluster-node-timeout 2000");
    let epoch = cluster[1].client().cluster_info().int("cluster_current_epoch");
    cluster[0].client().ok("DEBUG SLEEP 4");
    assert_eq!(cluster[1].client().cluster_info().int("cluster_current_epoch"), epoch);
    cluster[0].client().ok("SET {b} served");
}
