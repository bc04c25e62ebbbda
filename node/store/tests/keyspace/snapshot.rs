//! A snapshot is the state at its start, whatever happens while it runs.

use std::ops::ControlFlow;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use slotwise_resp::{Slot, SlotSet};
use slotwise_store::{Expiry, Keyspace, Layout, Progress, Scope};

use crate::model::{Content, Model, World};
use crate::{delete, key, set};

fn step(keyspace: &mut Keyspace, mut entries: usize, into: &mut Model) -> Progress {
    keyspace.snapshot_step(|entry| {
        let earlier = into[entry.db].insert(entry.key.to_vec(), (Content::of(entry.value), entry.expires_at));
        assert!(earlier.is_none(), "a key was given out twice");
        entries = entries.saturating_sub(1);
        if entries == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })
}

/// Takes a snapshot amid random work, and checks it unless it is cancelled after `max_steps`.
fn snapshot_amid_work(world: &mut World, slots: Option<&SlotSet>, max_steps: usize) {
    let mut expected = world.model.clone();
    for db in &mut expected {
        db.retain(|key, _| slots.is_none_or(|slots| slots.contains(Slot::of_key(key))));
    }
    let (deletions, has_upheavals) = (world.rng.choice([5, 40, 95]).unwrap(), world.rng.u8(..3) == 0);
    let mut taken = Model::default();
    world.keyspace.begin_snapshot(slots.map_or(Scope::Everything, Scope::Slots));
    for _ in 0..max_steps {
        (0..world.rng.usize(..30)).for_each(|_| world.change(deletions));
        match world.rng.u8(..60) {
            0 if has_upheavals => world.upheaval(),
            ..10 => world.upkeep(),
            _ => {}
        }
        if step(&mut world.keyspace, world.rng.usize(1..60), &mut taken) == Progress::Done {
            assert!(taken == expected, "the snapshot differs from the state at its start");
            return assert_eq!(world.keyspace.preserved_bytes(), 0);
        }
    }
    world.keyspace.cancel_snapshot();
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Default::default()
    })]

    #[test]
    fn snapshot_equals_the_state_at_its_start(seed: u64, is_cluster: bool, keys in 1..4000usize) {
        let mut world = World::new(if is_cluster { Layout::Cluster } else { Layout::Standalone }, keys, seed);
        for _ in 0..4 {
            (0..keys).for_each(|_| world.change(0));
            let mut slots = SlotSet::new();
            Slot::all().filter(|_| world.rng.bool()).for_each(|slot| _ = slots.insert(slot));
            let slots = (is_cluster && world.rng.bool()).then_some(&slots);
            let max_steps = if world.rng.u8(..4) == 0 { 10 } else { usize::MAX };
            snapshot_amid_work(&mut world, slots, max_steps);
        }
        world.assert_agreement();
    }
}

#[test]
fn cancelled_snapshots_leave_nothing_that_misleads_the_next() {
    for cancelled in 13..34 {
        let mut world = World::new(Layout::Standalone, 500, cancelled);
        (0..1000).for_each(|_| world.change(0));
        (0..cancelled).for_each(|_| snapshot_amid_work(&mut world, None, 1));
        snapshot_amid_work(&mut world, None, usize::MAX);
    }
}

#[test]
fn snapshot_is_exact_while_its_table_shrinks_away_and_is_compacted() {
    const KEYS: usize = 40_000;
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 9);
    (0..KEYS).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
    let (mut taken, mut has_compacted) = (Model::default(), false);
    keyspace.begin_snapshot(Scope::Everything);
    for number in 0..KEYS {
        delete(&mut keyspace, &key(number * 7919 % KEYS));
        if number % 100 == 0 {
            has_compacted |= keyspace.compact(1000);
            step(&mut keyspace, 120, &mut taken);
        }
    }
    while step(&mut keyspace, 1000, &mut taken) == Progress::More {}
    assert!(has_compacted);
    assert_eq!(taken[0].len(), KEYS);
}
