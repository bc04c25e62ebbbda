//! Sorted sets against a sorted `Vec`.

use std::collections::HashMap;

use slotwise_store::SortedSet;

use crate::{runs, steps, string};

#[derive(Clone, Default)]
struct Model {
    order: Vec<(f64, Vec<u8>)>,
    scores: HashMap<Vec<u8>, f64>,
}

impl Model {
    fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        let score = *self.scores.get(member)?;
        Some((self.order.partition_point(|other| (other.0, &other.1[..]) < (score, member)), score))
    }

    fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|(rank, _)| self.order.remove(rank));
        self.scores.remove(member).is_some()
    }

    fn insert(&mut self, member: Vec<u8>, score: f64) -> bool {
        let is_new = !self.remove(&member);
        self.scores.insert(member.clone(), score);
        self.order.insert(self.rank(&member).unwrap().0, (score, member));
        is_new
    }

    fn entries(&self, from: usize, count: usize) -> Vec<(&[u8], f64)> {
        self.order.iter().skip(from).take(count).map(|(score, member)| (&member[..], *score)).collect()
    }
}

fn check(set: &SortedSet, model: &Model) {
    let expected = model.entries(0, usize::MAX);
    assert_eq!(set.iter().collect::<Vec<_>>(), expected);
    assert!(set.range_rev(0..usize::MAX).eq(expected.into_iter().rev()));
    let mut scanned = HashMap::new();
    let mut cursor = 0;
    while {
        cursor = set.scan(cursor, 7, |member, score| assert!(scanned.insert(member.to_vec(), score).is_none()));
        cursor != 0
    } {}
    assert_eq!(scanned, model.scores);
}

#[test]
fn a_sorted_set_behaves_like_a_sorted_array_and_its_clones_stay_frozen() {
    for (mut rng, packing, strings) in runs() {
        let (mut set, mut model) = (SortedSet::new(), Model::default());
        let mut frozen = (set.clone(), model.clone());
        for step in steps(strings) {
            let member = string(rng.usize(..strings));
            let score = [f64::from(rng.i8(-9..9)), rng.f64(), f64::INFINITY, f64::NEG_INFINITY][rng.usize(..7) % 4];
            let (from, count) = (rng.usize(..model.order.len() + 2), rng.usize(..4));
            assert_eq!(set.rank(&member), model.rank(&member));
            assert_eq!(
                set.partition_point(|_, other| other < score),
                model.order.partition_point(|other| other.0 < score)
            );
            assert!(set.range(from..from + count).eq(model.entries(from, count)));
            assert!(set.range_rev(from..from + count).eq(model.entries(from, count).into_iter().rev()));
            if step.adds {
                assert_eq!(set.insert(&member, score, &packing), model.insert(member, score));
            } else if rng.u8(..20) > 0 {
                assert_eq!(set.remove(&member), model.remove(&member));
            } else {
                set.remove_range(from..from + count);
                let doomed: Vec<_> = model.entries(from, count).iter().map(|(member, _)| member.to_vec()).collect();
                doomed.iter().for_each(|member| assert!(model.remove(member)));
            }
            assert_eq!(set.len(), model.order.len());
            if step.checks {
                check(&set, &model);
                check(&frozen.0, &frozen.1);
                frozen = (set.clone(), model.clone());
            }
        }
        set.remove_range(0..usize::MAX);
        assert!(set.heap_bytes() < 2000, "{} bytes are left", set.heap_bytes());
    }
}
