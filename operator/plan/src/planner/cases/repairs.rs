//! Plans that form a cluster and repair it.

use std::collections::BTreeSet;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};

use super::scene::{Scene, slots};
use crate::{Link, Process, Role};

#[test]
fn settled_cluster_is_ready_and_left_alone() {
    let scene = Scene::settled(3, 1);
    scene.check(&[]);
    assert_eq!(scene.unready(), None);
}

#[test]
fn blank_nodes_get_slots_then_meet_then_replicate() {
    let mut scene = Scene::blank(2, 1);
    scene.check(&["assign 0-8191 to 0-0", "assign 8192-16383 to 1-0"]);
    scene.own("0-0", slots(0, 8191));
    scene.own("1-0", slots(8192, 16383));
    scene.check(&["0-0 meets 3", "0-1 meets 3", "1-0 meets 3", "1-1 meets 3"]);
    scene.gossip();
    scene.check(&["0-1 follows 0-0", "1-1 follows 1-0"]);
}

#[test]
fn no_slot_is_assigned_while_a_silent_member_may_own_it() {
    let mut scene = Scene::blank(2, 1);
    scene.silence("1-1", Process::Pending);
    scene.check(&[]);
}

#[test]
fn new_primaries_start_on_different_workers() {
    let pairs = [["a", "b"], ["b", "c"], ["c", "a"]];
    // Every order of the three pairs of workers, and every order within them.
    for (order, flips) in [[0, 1, 2], [0, 2, 1]].into_iter().flat_map(|order| (0..8).map(move |flips| (order, flips))) {
        let mut scene = Scene::blank(3, 1);
        for member in &mut scene.seen.members {
            let (shard, index) = (member.id.shard as usize, member.id.index as usize);
            member.host.worker = Some(pairs[order[shard]][index ^ (flips >> shard & 1)].into());
        }
        let primaries: Vec<_> = scene.assess().shards.iter().filter_map(|shard| shard.primary).collect();
        let leaders = scene.seen.members.iter().filter(|member| primaries.contains(&member.id));
        assert_eq!(leaders.map(|member| &member.host.worker).collect::<BTreeSet<_>>().len(), 3);
    }
}

#[test]
fn volumes_of_a_larger_cluster_are_started_before_anything_is_decided() {
    let mut scene = Scene::settled(4, 0);
    scene.goal.shards = 3;
    scene.seen.sizes.remove(&3);
    scene.silence("3-0", Process::Absent);
    scene.check(&["grow 3 to 1"]);
}

#[test]
fn peers_are_told_a_new_address() {
    let mut scene = Scene::settled(3, 0);
    scene.host("1-0").address = "10.9.9.9:6379".parse().ok();
    scene.check(&["0-0 meets 1", "2-0 meets 1"]);
}

#[test]
fn silence_is_left_to_gossip_and_reported() {
    for shards in [1, 3] {
        for process in [Process::Running, Process::Stopping, Process::Absent, Process::Pending] {
            let mut scene = Scene::settled(shards, 1);
            scene.silence("0-0", process);
            scene.check(&[]);
            assert_eq!(scene.assess().unavailable.unwrap().reason, "SlotsUnserved");
        }
    }
}

#[test]
fn ended_primary_is_taken_over_only_where_no_majority_can_elect() {
    for (shards, expected) in [(1, &["Takeover by 0-1"][..]), (2, &["Takeover by 0-1"]), (3, &[])] {
        let mut scene = Scene::settled(shards, 1);
        scene.silence("0-0", Process::Ended);
        scene.check(expected);
    }
}

#[test]
fn sibling_that_cannot_start_holds_up_no_takeover_but_the_primarys_own_successor_does() {
    let mut scene = Scene::settled(2, 2);
    scene.silence("0-0", Process::Ended);
    scene.silence("0-2", Process::Pending);
    scene.check(&["Takeover by 0-1"]);
    scene.silence("0-0", Process::Pending);
    scene.check(&[]);
}

#[test]
fn failover_that_was_seen_half_way_gives_no_slot_away() {
    let mut scene = Scene::settled(3, 1);
    scene.goal.shards = 2;
    scene.follow("2-0", "2-1");
    scene.seen.steady_for = Duration::ZERO;
    assert!(scene.steps().iter().all(|step| step.reason != "AssigningSlots"));
}

#[test]
fn replica_that_is_furthest_ahead_takes_over() {
    let mut scene = Scene::settled(1, 3);
    scene.node("0-2").replication_offset = 9;
    scene.silence("0-0", Process::Ended);
    scene.check(&["Takeover by 0-2"]);
}

#[test]
fn blank_successor_of_a_primary_never_wipes_the_replica() {
    let mut scene = Scene::settled(3, 1);
    scene.start("0-0");
    scene.gossip();
    scene.check(&["Force by 0-1"]);
    scene.start("1-0");
    scene.gossip();
    scene.check(&["Takeover by 0-1"]);
}

#[test]
fn blank_successor_follows_the_promoted_replica_and_its_ghost_is_forgotten() {
    let mut scene = Scene::settled(3, 1);
    scene.fail_over("0-0", "0-1");
    scene.start("0-0");
    scene.gossip();
    scene.check(&["0-0 follows 0-1", "5 forget 0-0"]);
}

#[test]
fn silent_member_is_not_forgotten() {
    let mut scene = Scene::settled(3, 1);
    scene.silence("0-1", Process::Running);
    scene.check(&[]);
    let assessment = scene.assess();
    assert_eq!((assessment.unavailable, assessment.degraded.unwrap().reason), (None, "MemberDown"));
}

#[test]
fn replica_of_another_shard_is_brought_home() {
    let mut scene = Scene::settled(3, 1);
    scene.follow("0-1", "1-0");
    scene.gossip();
    scene.check(&["0-1 follows 0-0"]);
}

#[test]
fn keys_without_slots_are_reported_and_never_overwritten() {
    let mut scene = Scene::settled(3, 1);
    scene.own("0-1", SlotSet::new());
    scene.node("0-1").keys = 7;
    scene.gossip();
    scene.check(&[]);
    assert_eq!(scene.unready(), Some("StrayKeys"));
}

#[test]
fn lost_shard_comes_back_only_on_consent_to_that_very_incident() {
    let mut scene = Scene::settled(3, 1);
    scene.start("1-0");
    scene.start("1-1");
    scene.follow("1-1", "1-0");
    scene.gossip();
    scene.goal.accepted_loss = Some("loss-of-another-day".into());
    scene.check(&["4 forget 1-1"]);
    let assessment = scene.assess();
    assert!(assessment.degraded.unwrap().message.contains("slots 5462-10922;"));

    scene.goal.accepted_loss = assessment.incident;
    scene.check(&["4 forget 1-0", "4 forget 1-1"]);
    for member in ["0-0", "0-1", "2-0", "2-1"] {
        scene.node(member).view.others.retain(|id, _| !["1-0", "1-1"].contains(&id.short()));
    }
    scene.check(&["assign 5462-10922 to 1-0"]);
}

#[test]
fn replica_that_never_synced_is_no_copy() {
    let mut scene = Scene::settled(3, 1);
    (scene.node("1-1").link, scene.node("1-1").keys) = (Link::Never, 0);
    scene.start("1-0");
    scene.gossip();
    scene.check(&["1-1 follows 1-0'"]);
    assert_eq!(scene.unready(), Some("DataLost"));
}

#[test]
fn cluster_that_has_lost_every_member_is_not_silently_formed_again() {
    let mut scene = Scene::blank(1, 1);
    scene.goal.formed = true;
    scene.check(&[]);
    scene.goal.accepted_loss = scene.assess().incident;
    scene.check(&["assign 0-16383 to 0-0"]);
}

#[test]
fn stranded_volume_is_given_up_only_with_another_copy_or_consent() {
    let mut scene = Scene::settled(3, 1);
    scene.silence("0-1", Process::Pending);
    scene.host("0-1").stranded = true;
    scene.check(&["replace 0-1"]);
    scene.silence("0-0", Process::Pending);
    scene.host("0-0").stranded = true;
    scene.check(&[]);
    scene.goal.accepted_loss = scene.assess().incident;
    scene.check(&["replace 0-0", "replace 0-1"]);
}

#[test]
fn only_copy_that_crashes_while_awaiting_replacement_gets_time_to_return() {
    let mut scene = Scene::settled(3, 0);
    scene.host("0-0").request = Some(crate::Request::Replace);
    scene.silence("0-0", Process::Ended);
    assert_eq!(scene.unready(), Some("DataLost"));
    scene.seen.steady_for /= 10;
    assert_eq!(scene.unready(), Some("SlotsUnserved"));
}

#[test]
fn unowned_slot_goes_to_the_node_that_has_its_keys() {
    let mut scene = Scene::settled(3, 1);
    scene.own("0-0", slots(2, 5461));
    scene.node("2-0").keys_in = slots(1, 1);
    scene.gossip();
    scene.check(&["assign 0 to 0-0", "assign 1 to 2-0"]);
}

#[test]
fn half_moved_slot_follows_its_keys_and_a_bare_mark_is_cleared() {
    let mut importing = Scene::settled(3, 1);
    importing.node("1-0").view.importing = slots(7, 7);
    importing.check(&["move 7 from 0-0 to 1-0"]);

    let mut migrating = Scene::settled(3, 1);
    migrating.node("0-0").view.migrating.insert(Slot::new(7).unwrap(), "1-0".into());
    migrating.check(&["close 7 on 0-0"]);
    migrating.fail_over("1-0", "1-1");
    migrating.node("1-1").keys_in = slots(7, 7);
    migrating.check(&["move 7 from 0-0 to 1-1"]);
}

#[test]
fn half_moved_slot_waits_for_its_silent_target() {
    let mut scene = Scene::settled(3, 1);
    scene.join_shard(3);
    scene.node("0-0").view.migrating.insert(Slot::new(7).unwrap(), "3-0".into());
    scene.silence("3-0", Process::Running);
    scene.check(&[]);
}

#[test]
fn owner_that_is_outranked_in_some_view_asserts_itself() {
    let mut scene = Scene::settled(3, 1);
    let others = &mut scene.node("1-1").view.others;
    others.get_mut(&"0-0".into()).unwrap().slots.remove(Slot::FIRST);
    others.get_mut(&"2-0".into()).unwrap().slots.insert(Slot::FIRST);
    scene.check(&["bump 0-0"]);
}

#[test]
fn paused_cluster_is_judged_but_not_touched() {
    let mut scene = Scene::settled(3, 1);
    scene.goal.paused = true;
    assert_eq!(scene.unready(), None);
    scene.node("0-1").view.myself.role = Role::Replica(Some("1-0".into()));
    scene.check(&[]);
    assert_eq!(scene.unready(), Some("ReplicaOutOfSync"));
}

#[test]
fn paused_cluster_is_not_ready_while_a_node_lacks_a_directive() {
    let mut scene = Scene::settled(3, 1);
    (scene.goal.paused, scene.goal.live_config) = (true, [("hz".into(), "20".into())].into());
    scene.check(&[]);
    assert_eq!(scene.unready(), Some("Paused"));
}

#[test]
fn cluster_is_not_ready_until_the_platform_sends_clients_to_every_member() {
    let mut scene = Scene::settled(3, 1);
    assert_eq!(scene.assess().unready(), None);
    scene.host("1-0").withheld = true;
    scene.check(&[]);
    assert!(scene.assess().unready().unwrap().message.contains("readiness probe"));
}
