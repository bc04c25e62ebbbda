//! The same commands go to us and to a real Redis 7.2, which must agree on replies, keyspace events and data.
//!
//! `DIFFERENTIAL_SEED=7` runs other sequences than the usual ones.

mod blocking;
mod compare;
mod forms;
mod generator;
mod pair;
mod table;
mod words;

use std::collections::BTreeMap;

use slotwise_resp::Protocol;

use crate::forms::{Family, Form};
use crate::generator::Generator;
use crate::pair::Pair;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

type Words = Vec<Vec<u8>>;

/// Limits that a handful of elements pass, so that every value keeps changing its form.
const TINY_LIMITS: &str = "--list-max-listpack-size 4 --hash-max-listpack-entries 6 --set-max-listpack-entries 6 \
                           --set-max-intset-entries 6 --zset-max-listpack-entries 6 --stream-node-max-entries 3";

const COMMANDS_A_FORM: usize = 40;
const COMMANDS_A_DATA_CHECK: usize = 200;

/// Runs the forms of some families, with a few of all the others among them.
fn check(families: &[Family]) {
    let seed: u64 = std::env::var("DIFFERENTIAL_SEED").map_or(0, |seed| seed.parse().expect("a number"));
    let forms: Vec<&Form> = families.iter().copied().flatten().collect();
    let others: Vec<&Form> = forms::ALL.iter().copied().flatten().collect();
    let mut differences = BTreeMap::new();
    for (run, limits) in [(0, ""), (1, TINY_LIMITS)] {
        let mut pair = Pair::start(limits);
        for protocol in [Protocol::Resp2, Protocol::Resp3] {
            pair.set_protocol(protocol);
            let mut generator = Generator::new(seed * 100 + run * 10 + protocol as u64);
            for step in 1..=forms.iter().map(|form| form.weight).sum::<usize>() * COMMANDS_A_FORM {
                let pool = if generator.one_in(12) { &others } else { &forms };
                let (form, command) = generator.command(pool, &mut pair);
                if let Err(difference) = compare::run(&mut pair, form, &command) {
                    differences.entry(form.name()).or_insert(format!("{protocol:?} {limits:.28}\n{difference}"));
                    // One difference in the data would cause many more.
                    pair.flush();
                }
                if step % COMMANDS_A_DATA_CHECK == 0 {
                    pair.assert_same_data();
                }
            }
            pair.assert_same_data();
        }
    }
    assert!(differences.is_empty(), "\n{}", differences.into_values().collect::<Vec<_>>().join("\n\n"));
}

#[test]
fn strings_and_bitmaps_behave_as_in_redis() {
    check(&[forms::STRINGS, forms::BITMAPS]);
}

#[test]
fn hyperloglogs_behave_as_in_redis() {
    check(&[forms::HYPERLOGLOGS]);
}

#[test]
fn lists_behave_as_in_redis() {
    check(&[forms::LISTS]);
}

#[test]
fn hashes_behave_as_in_redis() {
    check(&[forms::HASHES]);
}

#[test]
fn sets_behave_as_in_redis() {
    check(&[forms::SETS]);
}

#[test]
fn sorted_sets_behave_as_in_redis() {
    check(&[forms::SORTED_SETS]);
}

#[test]
fn places_behave_as_in_redis() {
    check(&[forms::PLACES]);
}

#[test]
fn streams_behave_as_in_redis() {
    check(&[forms::STREAMS]);
}

#[test]
fn sorting_behaves_as_in_redis() {
    check(&[forms::SORTING]);
}

#[test]
fn keys_and_expiry_behave_as_in_redis() {
    check(&[forms::KEYS, forms::FILLERS]);
}
