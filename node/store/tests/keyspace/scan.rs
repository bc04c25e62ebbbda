//! SCAN's guarantee, and the other ways of listing keys.

use std::collections::HashMap;

use slotwise_resp::Slot;
use slotwise_store::{Access, Expiry, Keyspace, Layout};

use crate::{NOW, delete, key, set};

#[test]
fn scan_visits_each_lasting_key_once_while_the_table_swells_and_shrinks() {
    const LASTING: usize = 600;
    const PASSING: usize = 12_000;

    for layout in [Layout::Standalone, Layout::Cluster] {
        let name = |number: usize| [if number.is_multiple_of(10) { &b""[..] } else { b"{a}" }, &key(number)].concat();
        let mut keyspace = Keyspace::new(layout, 1, 4);
        (0..LASTING).for_each(|number| set(&mut keyspace, &name(number), Expiry::Never));
        let mut churn = (0..PASSING).map(|n| (n, true)).chain((0..PASSING).map(|n| (n, false))).cycle();
        let (mut cursor, mut visits) = (0, HashMap::<Vec<u8>, usize>::new());
        loop {
            let mut db = keyspace.db(0, Access::at(NOW));
            cursor = db.scan(cursor, |item| *visits.entry(item.key().to_vec()).or_default() += 1);
            assert!(cursor < 1 << 53);
            if cursor == 0 {
                break;
            }
            for (number, is_added) in churn.by_ref().take(150) {
                if is_added {
                    set(&mut keyspace, &name(LASTING + number), Expiry::Never);
                } else {
                    assert!(delete(&mut keyspace, &name(LASTING + number)));
                }
            }
        }
        assert!((0..LASTING).all(|number| visits.contains_key(&name(number))));
        assert!(visits.values().all(|&count| count == 1));
    }
}

#[test]
fn any_cursor_is_accepted_and_leads_onwards() {
    let mut rng = fastrand::Rng::with_seed(1);
    for layout in [Layout::Standalone, Layout::Cluster] {
        let mut keyspace = Keyspace::new(layout, 1, 4);
        (0..2000).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
        for cursor in (0..2000).map(|_| rng.u64(..) >> rng.u32(..64)).chain([u64::MAX]) {
            let next = keyspace.db(0, Access::at(NOW)).scan(cursor, |_| ());
            assert!(next == 0 || next > cursor);
        }
    }
}

#[test]
fn keys_put_back_in_scan_order_are_all_found() {
    let mut keyspace = Keyspace::new(Layout::Standalone, 1, 4);
    (0..20_000).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
    let keys: Vec<_> = keyspace.db(0, Access::at(NOW)).iter().map(|item| item.key().to_vec()).collect();
    assert!(keys.iter().all(|key| delete(&mut keyspace, key)));
    keys.iter().for_each(|key| set(&mut keyspace, key, Expiry::Never));
    assert!(keys.iter().all(|key| keyspace.contains(0, key, NOW)));
}

#[test]
fn random_keys_are_weighted_by_keys_and_not_by_slots() {
    let mut keyspace = Keyspace::new(Layout::Cluster, 1, 4);
    (0..900).for_each(|number| set(&mut keyspace, &[b"{a}", &key(number)[..]].concat(), Expiry::Never));
    (0..100).for_each(|number| set(&mut keyspace, &key(number), Expiry::Never));
    let mut db = keyspace.db(0, Access::at(NOW));
    let crowded = (0..2000).filter(|_| db.random_key().unwrap().starts_with(b"{a}")).count();
    assert!((1700..1900).contains(&crowded), "{crowded}");
}

#[test]
fn a_slot_is_counted_listed_and_dropped_alone() {
    let (mut keyspace, slot) = (Keyspace::new(Layout::Cluster, 1, 4), Slot::of_key(b"a"));
    for name in ["{a}1", "{a}2", "{a}3", "b"] {
        set(&mut keyspace, name.as_bytes(), Expiry::Never);
    }
    assert_eq!((keyspace.slot_stats(slot).keys, keyspace.keys_in_slot(slot).count()), (3, 3));
    assert_eq!(keyspace.delete_in_slot(slot, 2).len(), 2);
    assert_eq!(keyspace.delete_in_slot(slot, 2).len(), 1);
    assert_eq!((keyspace.slot_stats(slot).bytes, keyspace.len()), (0, 1));
}
