//! In a cluster of three shards, nodes 0 to 2 are the primaries, and node 3 (and 6) replicates node 0.

use slotwise_cluster::{AdminError, FailoverMode};

use crate::network::{Network, TIMEOUT_MS};

#[test]
fn killed_primary_is_replaced_at_once_and_returns_as_a_replica() {
    let mut net = Network::cluster(3, 1);
    net.kill(0);
    assert!(net.until("the replica serves", |net| net.takes_writes(3, 0) && net.is_settled()) < 100);
    net.start(0);
    net.throughout(1000, "the old primary takes no write", |net| !net.takes_writes(0, 0));
    assert!(net.follows(0, 3) && net.is_settled());
}

#[test]
fn without_fast_failover_a_killed_primary_gets_the_whole_timeout() {
    let mut net = Network::of(6, |_, settings| settings.fast_failover = false).formed(3, 3);
    net.kill(0);
    assert!(net.until("the replica leads", |net| net.is_primary(3)) > TIMEOUT_MS - 1000);
}

#[test]
fn frozen_primary_is_replaced_within_a_second_of_the_timeout_and_takes_no_write_on_waking() {
    let mut net = Network::cluster(3, 1);
    net.machines[0].frozen = true;
    let took = net.until("the replica leads", |net| net.is_primary(3));
    assert!((TIMEOUT_MS - 1000..TIMEOUT_MS + 1000).contains(&took), "{took}");
    net.machines[0].frozen = false;
    net.throughout(1000, "the old primary takes no write", |net| !net.takes_writes(0, 0));
    assert!(net.follows(0, 3));
}

#[test]
fn closed_links_alone_depose_nobody() {
    let mut net = Network::cluster(3, 1);
    for _ in 0..5 {
        net.on(0, |node, _| node.kill_links(None, None));
        net.throughout(200, "nobody is suspected", |net| net.running().all(|node| node.info().slots_suspected == 0));
    }
    assert!(net.is_primary(0));
}

#[test]
fn primary_that_a_majority_reaches_stays() {
    let mut net = Network::cluster(3, 1);
    net.cut(0, 1);
    net.cut(0, 3);
    net.throughout(2 * TIMEOUT_MS, "the primary stays", |net| {
        net.node(2).info().slots_failed == 0 && !net.is_primary(3)
    });
}

#[test]
fn old_verdict_does_not_depose_a_primary_that_the_majority_reaches_again() {
    let mut net = Network::of(6, |index, settings| settings.no_failover = index == 3).formed(3, 3);
    net.isolate(&[0]);
    net.until("its replica knows that it has failed", |net| net.node(3).info().slots_failed > 0);
    [1, 2, 4, 5].into_iter().for_each(|other| net.mend(0, other));
    let is_well = |net: &Network| net.takes_writes(0, 0) && (1..3).all(|index| net.node(index).info().is_up);
    net.until("it is back", is_well);
    net.run(1000);
    net.configure(3, |settings| settings.no_failover = false);
    net.throughout(TIMEOUT_MS, "it stays, and nobody doubts it", |net| is_well(net) && !net.is_primary(3));
}

#[test]
fn big_cluster_suspects_a_silent_node_within_the_timeout() {
    const SHORT_TIMEOUT_MS: u64 = 3000;
    let mut net = Network::of(17, |_, settings| settings.node_timeout /= 5).formed(17, 0);
    for victim in 0..3 {
        net.run(400);
        net.machines[victim].frozen = true;
        let id = net.id(victim);
        let took = net.until("all suspect it", |net| net.running().all(|node| node.node(id).unwrap().is_suspected()));
        assert!((SHORT_TIMEOUT_MS / 2..SHORT_TIMEOUT_MS + 250).contains(&took), "{took}");
    }
}

#[test]
fn voter_stays_with_a_replica_for_as_long_after_its_last_vote_as_after_its_first() {
    let mut net = Network::of(9, |_, settings| settings.no_failover = true).formed(3, 6);
    net.kill(0);
    net.run(100);
    net.cut(3, 2);
    net.configure(3, |settings| settings.no_failover = false);
    let third_round = net.node(1).current_epoch().0 + 3;
    net.until("node 3 has had one vote three times", |net| net.node(1).info().last_vote_epoch.0 == third_round);
    net.kill(3);
    net.configure(6, |settings| settings.no_failover = false);
    assert!(net.until("the other replica wins", |net| net.is_primary(6)) >= 2000);
}

#[test]
fn replicas_that_split_the_voters_do_not_hold_them_for_ever() {
    let mut net = Network::of(9, |_, settings| settings.no_failover = true).formed(3, 6);
    net.kill(0);
    net.run(100);
    for (replica, voter) in [(3, 2), (6, 1)] {
        net.cut(replica, voter);
        net.cut(3, 6);
        net.configure(replica, |settings| settings.no_failover = false);
    }
    net.throughout(3000, "each has one vote", |net| !net.is_primary(3) && !net.is_primary(6));
    net.heal();
    net.until("one follows the other", |net| net.follows(3, 6) || net.follows(6, 3));
}

#[test]
fn primary_in_the_minority_stops_taking_writes_and_follows_its_successor() {
    let mut net = Network::cluster(3, 1);
    net.isolate(&[0]);
    assert!(net.until("it refuses writes", |net| !net.takes_writes(0, 0)) < TIMEOUT_MS + 1000);
    net.until("the replica leads", |net| net.is_primary(3));
    net.heal();
    net.throughout(TIMEOUT_MS, "the old primary takes no write", |net| !net.takes_writes(0, 0));
    assert!(net.follows(0, 3) && net.is_settled());
}

#[test]
fn replica_replaces_a_primary_that_only_it_can_reach() {
    let mut net = Network::cluster(3, 1);
    for other in [1, 2, 4, 5] {
        net.cut(0, other);
    }
    assert!(net.until("the replica leads", |net| net.follows(0, 3)) < TIMEOUT_MS + 2000);
}

#[test]
fn no_replica_is_elected_without_a_majority() {
    let mut net = Network::cluster(3, 1);
    net.kill(0);
    net.kill(1);
    net.throughout(2 * TIMEOUT_MS, "replicas stay replicas", |net| !net.is_primary(3) && !net.is_primary(4));
    assert!(!net.node(2).info().is_up);
    net.on(3, |node, now| node.failover(FailoverMode::Takeover, now)).unwrap();
    net.until("the second shard follows by election", |net| net.is_primary(4) && net.is_settled());
}

#[test]
fn forcing_a_replica_in_succeeds_for_a_while_after_it_got_there_by_itself() {
    let mut net = Network::cluster(3, 1);
    let force = |net: &mut Network, index| net.on(index, |node, now| node.failover(FailoverMode::Force, now));
    net.kill(0);
    net.until("the replica leads", |net| net.is_primary(3));
    assert_eq!((force(&mut net, 3), force(&mut net, 1)), (Ok(()), Err(AdminError::FailoverOnPrimary)));
    net.run(TIMEOUT_MS + 100);
    assert_eq!(force(&mut net, 3), Err(AdminError::FailoverOnPrimary));
}

#[test]
fn replica_with_the_most_data_wins() {
    for (behind, ahead) in [(3, 6), (6, 3)] {
        let mut net = Network::cluster(3, 2);
        net.machines[behind].lagging = true;
        net.write(0, 1);
        net.run(4);
        net.kill(0);
        assert!(net.until("one follows the other", |net| net.follows(behind, ahead)) < 100);
    }
}

#[test]
fn replica_without_a_copy_or_told_not_to_never_stands() {
    let mut net = Network::cluster(3, 2);
    net.configure(3, |settings| settings.no_failover = true);
    net.machines[6].lagging = true;
    net.lose_data(6);
    net.kill(0);
    net.throughout(3000, "both stay replicas", |net| !net.is_primary(3) && !net.is_primary(6));
}

#[test]
fn primaries_that_die_together_are_all_replaced_quickly() {
    let mut net = Network::cluster(7, 1);
    (0..3).for_each(|index| net.kill(index));
    assert!(net.until("all are replaced", |net| (7..10).all(|index| net.is_primary(index)) && net.is_settled()) < 400);
}

#[test]
fn vote_leaves_only_once_it_is_on_disk_and_a_slow_disk_is_not_taken_for_death() {
    let mut net = Network::cluster(3, 1);
    net.machines[1].disk_stalled = true;
    net.kill(0);
    net.throughout(TIMEOUT_MS + 2000, "one vote is not enough", |net| !net.is_primary(3));
    assert!(!net.node(2).node(net.id(1)).unwrap().is_suspected());
    net.machines[1].disk_stalled = false;
    net.until("the replica leads", |net| net.is_primary(3));
    let won = net.node(3).me().config_epoch;
    assert!(net.machines[1].nodes_conf.ends_with(&format!("lastVoteEpoch {won}\n")));
}

#[test]
fn manual_failover_waits_for_the_last_write() {
    let mut net = Network::cluster(3, 1);
    net.machines[3].lagging = true;
    net.write(0, 50);
    net.on(3, |node, now| node.failover(FailoverMode::Coordinated, now)).unwrap();
    net.throughout(1000, "the replica waits", |net| !net.is_primary(3));
    assert!(net.node(0).view().pause.is_some());
    net.machines[3].lagging = false;
    net.throughout(200, "every node stays up", |net| net.running().all(|node| node.info().is_up));
    assert!(net.follows(0, 3) && net.node(0).view().pause.is_none());
    assert_eq!(net.machines[3].progress.offset, 150);
}

#[test]
fn manual_failover_that_cannot_finish_lets_writes_resume() {
    let mut net = Network::cluster(3, 1);
    net.machines[3].lagging = true;
    net.write(0, 50);
    net.on(3, |node, now| node.failover(FailoverMode::Coordinated, now)).unwrap();
    net.run(10_500);
    net.machines[3].lagging = false;
    net.run(1000);
    assert!(net.follows(3, 0) && net.node(0).view().pause.is_none());
}

#[test]
fn leaving_primary_hands_over_even_in_a_cluster_of_one_shard() {
    for shards in [1, 3] {
        let mut net = Network::cluster(shards, 1);
        net.on(0, |node, now| node.leave(now));
        assert!(net.until("the replica leads", |net| net.follows(0, shards)) < 50);
        assert!(net.answer(0, 0, Default::default()).starts_with("MOVED 0 "));
        assert!(net.until("it may exit", |net| net.node(0).view().may_exit) < 500);
    }
}

#[test]
fn primaries_that_leave_together_all_hand_over() {
    let mut net = Network::cluster(3, 1);
    (0..3).for_each(|index| net.on(index, |node, now| node.leave(now)));
    assert!(net.until("all have", |net| (0..3).all(|index| net.follows(index, index + 3))) < 250);
}

#[test]
fn nodes_that_all_leave_together_exit_promptly_in_their_roles() {
    let mut net = Network::cluster(3, 1);
    (0..6).for_each(|index| net.on(index, |node, now| node.leave(now)));
    assert_eq!(net.on(3, |node, now| node.failover(FailoverMode::Force, now)), Err(AdminError::Leaving));
    assert!(net.until("all may exit", |net| net.running().all(|node| node.view().may_exit)) < 100);
    assert!((0..3).all(|index| net.follows(index + 3, index)));
}

#[test]
fn busy_primary_is_left_alone_and_a_stuck_one_is_replaced() {
    let mut net = Network::cluster(3, 1);
    net.machines[0].command_thread_stuck = true;
    net.throughout(59_000, "it leads", |net| !net.is_primary(3));
    assert!(net.until("it is replaced", |net| net.follows(0, 3)) < 2000);
}

#[test]
fn spare_replica_moves_to_a_shard_that_lost_its_own() {
    let mut net = Network::of(7, |_, _| {}).formed(3, 4);
    net.kill(4);
    net.until("one moves", |net| net.follows(3, 1) || net.follows(6, 1));
    net.throughout(7000, "the other stays", |net| net.follows(3, 0) || net.follows(6, 0));
}
