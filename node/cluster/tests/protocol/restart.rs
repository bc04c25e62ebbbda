//! A primary that comes back before anyone has replaced it. Node 3 replicates node 0.

use slotwise_cluster::FailoverMode;

use crate::network::{Network, TIMEOUT_MS};

fn unhurried(shards: usize) -> Network {
    Network::of(2 * shards, |_, settings| settings.fast_failover = false).formed(shards, shards)
}

#[test]
fn empty_primary_hands_over_instead_of_wiping_its_replica() {
    for shards in 1..=3 {
        let mut net = unhurried(shards);
        net.kill(0);
        net.lose_data(0);
        net.start(0);
        net.throughout(500, "the replica keeps its data", |net| net.machines[shards].progress.has_keys);
        assert!(net.follows(0, shards) && net.is_settled(), "{shards} shards");
    }
}

#[test]
fn primary_that_is_behind_hands_over() {
    let mut net = unhurried(3);
    net.kill(0);
    net.machines[0].progress.offset -= 1;
    net.start(0);
    net.throughout(500, "it takes no write", |net| !net.takes_writes(0, 0));
    assert!(net.follows(0, 3));
}

#[test]
fn primary_that_is_behind_waits_for_a_replica_that_will_not_stand() {
    let mut net = unhurried(3);
    net.configure(3, |settings| settings.no_failover = true);
    net.kill(0);
    net.machines[0].progress.offset -= 1;
    net.start(0);
    net.throughout(TIMEOUT_MS + 1000, "the replica keeps its data", |net| net.machines[3].progress.offset == 100);
    net.on(3, |node, now| node.failover(FailoverMode::Force, now)).unwrap();
    net.until("it follows", |net| net.follows(0, 3) && net.is_settled());
}

#[test]
fn primary_that_is_behind_gives_a_leaving_replica_the_timeout_to_return() {
    for returns in [true, false] {
        let mut net = Network::cluster(1, 1);
        net.kill(0);
        net.machines[0].progress.offset -= 1;
        net.on(1, |node, now| node.leave(now));
        net.start(0);
        net.run(200);
        net.kill(1);
        net.throughout(3000, "it takes no write", |net| !net.takes_writes(0, 0));
        if returns {
            net.start(1);
        }
        net.until("the shard serves", |net| net.takes_writes(usize::from(returns), 0));
        assert_eq!(net.machines[1].progress.offset, 100);
    }
}

#[test]
fn primary_that_lost_nothing_resumes_at_once() {
    let mut net = unhurried(3);
    net.kill(0);
    net.start(0);
    assert!(net.until("it serves", |net| net.takes_writes(0, 0)) < 100);
    net.throughout(2000, "it stays", |net| net.follows(3, 0));
}

#[test]
fn slowly_loading_primary_does_not_hold_up_the_election() {
    let mut net = unhurried(3);
    net.kill(0);
    net.machines[0].progress.loaded = false;
    net.start(0);
    assert!(net.until("the replica serves", |net| net.takes_writes(3, 0)) < 1000);
}

#[test]
fn primary_whose_replica_is_gone_resumes_after_the_timeout() {
    let mut net = unhurried(3);
    net.kill(3);
    net.kill(0);
    net.lose_data(0);
    net.start(0);
    assert!(net.until("it serves", |net| net.takes_writes(0, 0)) >= TIMEOUT_MS);
}

#[test]
fn stale_replica_does_not_replace_a_primary_that_restarted_with_it() {
    let mut net = Network::of(6, |_, settings| settings.validity_factor = 0).formed(3, 3);
    net.kill(3);
    net.write(0, 50);
    net.kill(0);
    net.run(1000);
    net.machines[0].progress.loaded = false;
    net.start(0);
    net.run(100);
    net.start(3);
    net.throughout(3000, "the replica waits", |net| net.follows(3, 0));
    net.machines[0].progress.loaded = true;
    assert!(net.until("the primary serves", Network::is_settled) < 1000);
    assert!(net.follows(3, 0));
}

#[test]
fn failed_primary_without_replicas_serves_as_soon_as_it_is_back() {
    let mut net = Network::cluster(3, 0);
    net.kill(0);
    net.until("it has failed", |net| net.node(1).info().slots_failed > 0);
    net.start(0);
    assert!(net.until("all is well", Network::is_settled) < 100);
}

#[test]
fn empty_primary_does_not_wipe_a_replica_that_its_file_knows_only_as_a_spare() {
    let mut net = Network::of(2, |_, settings| settings.fast_failover = false).formed(1, 0);
    net.run(1000);
    let file = net.machines[0].nodes_conf.clone();
    let primary = net.id(0);
    net.on(1, |node, now| node.replicate(primary.as_bytes(), false, now)).unwrap();
    net.run(1000);
    net.write(0, 10);
    net.run(100);
    net.kill(0);
    net.lose_data(0);
    net.machines[0].nodes_conf = file;
    net.start(0);
    net.throughout(500, "the replica keeps its data", |net| net.machines[1].progress.has_keys);
    assert!(net.follows(0, 1));
}

#[test]
fn slowly_loading_primary_does_not_yield_to_a_replica_whose_link_broke_long_ago() {
    let mut net = unhurried(1);
    net.kill(0);
    net.run(2 * TIMEOUT_MS);
    net.machines[0].progress.loaded = false;
    net.start(0);
    net.throughout(3000, "the replica waits for the load", |net| net.follows(1, 0));
}
