//! A forecast, beside what the planner then does.

use slotwise_resp::SlotSet;

use super::scene::Scene;
use crate::{Goal, Process, forecast};

fn slots_by_shard(scene: &Scene) -> Vec<SlotSet> {
    scene.assess().shards.into_iter().map(|shard| shard.slots).collect()
}

#[test]
fn forecast_names_the_slots_that_then_leave_and_counts_those_that_arrive() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..12 {
        let (present, shards) = (random.u32(1..5), random.u32(1..7));
        let mut scene = Scene::settled(present, 1);
        scene.node("0-0").clients = random.u64(0..2);
        let weights = (1..shards).map(|shard| (shard, random.u32(0..3))).collect();
        let goal = Goal { shards, weights, ..scene.goal.clone() };
        let movements = forecast(&goal, &scene.seen).unwrap().movements;

        (present..shards).for_each(|shard| scene.join_shard(shard));
        let before = slots_by_shard(&scene);
        scene.goal = goal;
        scene.finish_moves();
        for ((shard, before), after) in (0..).zip(before).zip(slots_by_shard(&scene)) {
            let leaving = movements.iter().filter(|it| it.from.shard == shard).flat_map(|it| it.slots.iter());
            assert_eq!(leaving.collect::<SlotSet>(), before.difference(&after), "{present} to {:?}", scene.goal);
            let arriving = movements.iter().filter(|it| it.to_shard == shard).map(|it| it.slots.len());
            assert_eq!(arriving.sum::<usize>(), after.difference(&before).len(), "{present} to {:?}", scene.goal);
        }
    }
}

#[test]
fn forecast_weighs_the_shards_and_the_memory_limit_together() {
    // Each of the two shards holds 8 MiB, and has room for 10.
    let mut scene = Scene::settled(2, 0);
    ["0-0", "1-0"].iter().for_each(|member| scene.node(member).max_memory_bytes = 10 << 20);
    for (shards, mebibytes, fits) in [(1, 10, false), (1, 20, true), (2, 6, false), (4, 6, true), (4, 3, false)] {
        let goal = Goal { shards, max_memory_bytes: Some(mebibytes << 20), ..scene.goal.clone() };
        let obstacle = forecast(&goal, &scene.seen).unwrap().obstacle;
        assert_eq!(obstacle.is_none(), fits, "{shards} shards of {mebibytes} MiB: {obstacle:?}");
    }
}

#[test]
fn nothing_is_forecast_while_a_primary_is_silent() {
    let mut scene = Scene::settled(2, 0);
    scene.silence("1-0", Process::Running);
    assert!(forecast(&scene.goal, &scene.seen).is_err());
}
