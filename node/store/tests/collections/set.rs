//! Sets against a `BTreeSet`.

use std::collections::BTreeSet;

use slotwise_store::Set;

use crate::{packings, runs, steps, string};

type Model = BTreeSet<Vec<u8>>;

fn check(set: &Set, model: &Model) {
    let mut scanned = Vec::new();
    let mut cursor = 0;
    while {
        cursor = set.scan(cursor, 7, |member| scanned.push(member.to_vec()));
        cursor != 0
    } {}
    for mut found in [set.iter().map(|member| member.to_vec()).collect(), scanned] {
        found.sort_unstable();
        assert!(found.iter().eq(model));
    }
}

fn integer(id: usize) -> Vec<u8> {
    ((id as i64 - 20) << (id % 7 * 8)).to_string().into_bytes()
}

#[test]
fn a_set_behaves_like_a_set_and_its_clones_stay_frozen() {
    for member_of in [string, integer] {
        for (mut rng, packing, strings) in runs() {
            let (mut set, mut model) = (Set::new(), Model::new());
            let mut frozen = (set.clone(), model.clone());
            for step in steps(strings) {
                let member = member_of(rng.usize(..strings));
                assert_eq!(set.contains(&member), model.contains(&member));
                if step.adds {
                    assert_eq!(set.insert(&member, &packing), model.insert(member));
                } else {
                    assert_eq!(set.remove(&member), model.remove(&member));
                }
                assert_eq!(set.len(), model.len());
                assert_eq!(
                    set.random(&mut rng).map(|member| model.contains(&*member)),
                    (!model.is_empty()).then_some(true)
                );
                if step.checks {
                    check(&set, &model);
                    check(&frozen.0, &frozen.1);
                    frozen = (set.clone(), model.clone());
                }
            }
        }
    }
}

#[test]
fn a_small_set_takes_the_form_and_order_that_its_members_allow() {
    let [packing, ..] = packings();
    for (members, encoding, order) in [
        ("70000 -3 5", "intset", Some("-3 5 70000")),
        ("5 -3 b a", "listpack", Some("-3 5 b a")),
        ("5 05", "listpack", Some("5 05")),
        ("1 2 3 4 5", "hashtable", None),
        ("1 2 3 4 a", "hashtable", None),
        ("123456789 a", "hashtable", None),
    ] {
        let mut set = Set::new();
        members.split(' ').for_each(|member| assert!(set.insert(member.as_bytes(), &packing)));
        assert_eq!(set.encoding(), encoding, "{members}");
        if let Some(order) = order {
            assert!(set.iter().map(|member| member.to_vec()).eq(order.split(' ').map(str::as_bytes)), "{members}");
        }
    }
}
