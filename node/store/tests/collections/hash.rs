//! Hashes against a `BTreeMap`.

use std::collections::BTreeMap;

use slotwise_store::Hash;

use crate::{packings, runs, steps, string};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn check(hash: &Hash, model: &Model) {
    let expected: Vec<_> = model.iter().map(|(field, value)| (&field[..], &value[..])).collect();
    let mut scanned = Vec::new();
    let mut cursor = 0;
    while {
        cursor = hash.scan(cursor, 7, |field, value| scanned.push((field, value)));
        cursor != 0
    } {}
    for mut found in [hash.iter().collect(), scanned] {
        found.sort_unstable();
        assert_eq!(found, expected);
    }
    assert!(hash.heap_bytes() >= expected.iter().map(|(field, value)| field.len() + value.len()).sum());
}

#[test]
fn a_hash_behaves_like_a_map_and_its_clones_stay_frozen() {
    for (mut rng, packing, strings) in runs() {
        let (mut hash, mut model) = (Hash::new(), Model::new());
        let mut frozen = (hash.clone(), model.clone());
        for step in steps(strings) {
            let field = string(rng.usize(..strings));
            assert_eq!(hash.get(&field), model.get(&field).map(Vec::as_slice));
            if step.adds {
                let value = string(rng.usize(..strings));
                assert_eq!(hash.insert(&field, &value, &packing), model.insert(field, value).is_none());
            } else {
                assert_eq!(hash.remove(&field), model.remove(&field).is_some());
            }
            assert_eq!(hash.len(), model.len());
            assert_eq!(
                hash.random(&mut rng).map(|(field, value)| model[field] == value),
                (!model.is_empty()).then_some(true)
            );
            if step.checks {
                check(&hash, &model);
                check(&frozen.0, &frozen.1);
                frozen = (hash.clone(), model.clone());
            }
        }
        model.keys().for_each(|field| assert!(hash.remove(field)));
        assert!(hash.heap_bytes() < 2000, "{} bytes are left", hash.heap_bytes());
    }
}

#[test]
fn a_small_hash_keeps_the_order_of_arrival_until_a_limit_is_passed() {
    let [packing, ..] = packings();
    let mut hash = Hash::new();
    for field in ["d", "a", "c", "b", "a"] {
        hash.insert(field.as_bytes(), b"12345678", &packing);
    }
    assert_eq!(hash.iter().flat_map(|(field, _)| field.to_vec()).collect::<Vec<_>>(), b"dacb");
    assert_eq!(hash.encoding(), "listpack");
    for (field, value) in [("e", ""), ("a", "123456789")] {
        let mut hash = hash.clone();
        hash.insert(field.as_bytes(), value.as_bytes(), &packing);
        assert_eq!(hash.encoding(), "hashtable");
    }
}
