//! Slots that are hidden, shown and dropped.

use std::collections::BTreeSet;
use std::ops::ControlFlow;

use slotwise_resp::{Slot, SlotSet};
use slotwise_store::{Access, Candidates, Expiry, Keyspace, Layout, Progress, Rank, Scope};

use crate::{NOW, delete, set};

const TAGS: usize = 6;

fn key(tag: usize, number: usize) -> Vec<u8> {
    format!("{{{tag}}}{number}").into_bytes()
}

fn slot(tag: usize) -> SlotSet {
    SlotSet::from_iter([Slot::of_key(&key(tag, 0))])
}

#[test]
fn hidden_keys_are_not_counted_listed_evicted_or_expired_until_they_are_shown() {
    let mut keyspace = Keyspace::new(Layout::Cluster, 1, 1);
    set(&mut keyspace, &key(0, 0), Expiry::Never);
    keyspace.hide_slots(&slot(1));
    (0..2000).for_each(|number| set(&mut keyspace, &key(1, number), Expiry::At(NOW + 1)));

    assert_eq!((keyspace.len(), keyspace.database_stats(0, NOW).expires), (1, 0));
    let mut db = keyspace.db(0, Access::at(NOW));
    assert_eq!(db.iter().count(), 1);
    assert_eq!(db.scan(0, |item| assert_eq!(item.key(), key(0, 0))), 0);
    assert!((0..100).all(|_| db.random_key() == Some(key(0, 0))));
    assert_eq!(keyspace.keys_in_slot(Slot::of_key(b"1")).count(), 0);
    assert!(keyspace.evict_one(Candidates::AllKeys, Rank::Random, 5, NOW));
    assert!(!keyspace.evict_one(Candidates::AllKeys, Rank::Random, 5, NOW));
    while !keyspace.expire_some(NOW + 2, 1000).is_finished {}

    keyspace.show_slots(&slot(1));
    assert_eq!(keyspace.len(), 2000);
    while !keyspace.expire_some(NOW + 2, 1000).is_finished {}
    assert_eq!(keyspace.len(), 0);
}

#[test]
fn snapshots_stay_exact_and_memory_comes_back_while_slots_come_and_go() {
    for seed in 0..30 {
        let (mut random, mut keyspace) = (fastrand::Rng::with_seed(seed), Keyspace::new(Layout::Cluster, 1, seed));
        let mut model = [(); TAGS].map(|()| (BTreeSet::<Vec<u8>>::new(), false));
        let mut owed: Option<BTreeSet<Vec<u8>>> = None;
        for _ in 0..400 {
            let tag = random.usize(..TAGS);
            match random.u8(..16) {
                0 => {
                    keyspace.hide_slots(&slot(tag));
                    model[tag] = (BTreeSet::new(), true);
                }
                1 => {
                    keyspace.drop_slots(&slot(tag));
                    model[tag] = (BTreeSet::new(), false);
                }
                2 => {
                    keyspace.show_slots(&slot(tag));
                    model[tag].1 = false;
                }
                3 => _ = keyspace.compact(500),
                4 if owed.is_none() || random.u8(..8) == 0 => {
                    keyspace.begin_snapshot(Scope::Everything);
                    owed = Some(model.iter().filter(|(_, hidden)| !hidden).flat_map(|it| it.0.clone()).collect());
                }
                4..9 => {
                    let Some(left) = &mut owed else { continue };
                    let progress = keyspace.snapshot_step(|entry| {
                        assert!(left.remove(entry.key), "seed {seed}: a key came twice, or was not there");
                        if random.u16(..800) == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
                    });
                    if progress == Progress::Done {
                        assert_eq!(owed.take(), Some(BTreeSet::new()), "seed {seed}");
                    }
                }
                _ => {
                    for _ in 0..random.usize(..400) {
                        let key = key(tag, random.usize(..3000));
                        if random.u8(..5) == 0 {
                            assert_eq!(delete(&mut keyspace, &key), model[tag].0.remove(&key));
                        } else {
                            set(&mut keyspace, &key, Expiry::At(NOW + 1000));
                            model[tag].0.insert(key);
                        }
                    }
                }
            }
            let shown = model.iter().filter(|(_, hidden)| !hidden).map(|(keys, _)| keys.len()).sum::<usize>();
            let stats = keyspace.database_stats(0, NOW);
            assert_eq!((stats.keys, stats.expires), (shown, shown), "seed {seed}");
            assert!(shown == 0 || stats.average_ttl_ms == 1000, "seed {seed}");
        }
        keyspace.cancel_snapshot();
        keyspace.drop_slots(&SlotSet::full());
        while keyspace.compact(500) {}
        let memory = keyspace.memory();
        assert!(memory.data_bytes == 0 && memory.paged_bytes < 1024, "seed {seed}: {memory:?}");
    }
}
