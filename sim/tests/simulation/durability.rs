//! Has stateright's checker judge what clients saw of each key.

use std::sync::atomic::{AtomicUsize, Ordering};

use slotwise_sim::cluster::{Answer, Call, Histories, Operation, histories};
use slotwise_sim::{World, check_fresh_seeds, check_seeds, secs};
use stateright::semantics::{ConsistencyTester, LinearizabilityTester, SequentialSpec};

#[derive(Clone, Debug, Default)]
struct List(Vec<u32>);

impl SequentialSpec for List {
    type Op = Operation;
    type Ret = Answer;

    fn invoke(&mut self, operation: &Operation) -> Answer {
        match *operation {
            Operation::Push(item) => {
                self.0.push(item);
                Answer::Count(self.0.len())
            }
            Operation::Pop => Answer::Items(self.0.drain(..self.0.len().min(1)).collect()),
            Operation::Read => Answer::Items(self.0.clone()),
            Operation::Clear => Answer::Count(std::mem::take(&mut self.0).len().min(1)),
        }
    }
}

fn is_linearizable(calls: &[Call]) -> bool {
    let began = calls.iter().enumerate().map(|(index, call)| (call.began, index, None));
    let ended = calls
        .iter()
        .enumerate()
        .filter_map(|(index, call)| call.ended.as_ref().map(|(moment, answer)| (*moment, index, Some(answer))));
    let mut events: Vec<_> = began.chain(ended).collect();
    events.sort_by_key(|(moment, ..)| *moment);
    // The checker's threads each have one call at a time, and the fewer there are, the quicker it is.
    let (mut tester, mut threads) = (LinearizabilityTester::new(List::default()), Vec::new());
    for (_, index, answer) in events {
        let wanted = answer.map(|_| index);
        let thread = threads.iter().position(|call| *call == wanted).unwrap_or_else(|| {
            threads.push(None);
            threads.len() - 1
        });
        threads[thread] = answer.is_none().then_some(index);
        match answer {
            None => tester.on_invoke(thread, calls[index].operation),
            Some(answer) => tester.on_return(thread, answer.clone()),
        }
        .expect("a well-formed history");
    }
    tester.is_consistent()
}

fn first_offence(histories: &Histories) -> Option<String> {
    let (key, calls) = histories.iter().find(|(_, calls)| !is_linearizable(calls))?;
    Some(calls.iter().fold(format!("{key} is not linearizable:"), |text, call| format!("{text}\n{call:?}")))
}

/// Gives the calls that were answered, and the elections.
fn check(seed: u64) -> [usize; 2] {
    let (histories, elections) = World::run(seed, async |world| histories(world, "replicated").await);
    if let Some(offence) = first_offence(&histories) {
        panic!("{offence}");
    }
    [histories.values().flatten().filter(|call| call.ended.is_some()).count(), elections]
}

#[test]
fn replicated_durability_keeps_every_key_linearizable_under_faults() {
    let totals = [AtomicUsize::new(0), AtomicUsize::new(0)];
    check_seeds(0..300, |seed| {
        totals.iter().zip(check(seed)).for_each(|(total, count)| _ = total.fetch_add(count, Ordering::Relaxed));
    });
    let totals = totals.map(AtomicUsize::into_inner);
    println!("calls answered, and elections: {totals:?}");
    assert!(!totals.contains(&0) || std::env::var_os("SIM_SEED").is_some());
}

#[test]
fn asynchronous_replication_fails_the_same_check() {
    let offends = |seed| first_offence(&World::run(seed, async |world| histories(world, "async").await).0);
    let (seed, offence) = (0..100).find_map(|seed| Some((seed, offends(seed)?))).expect("the check cannot fail");
    println!("seed {seed}: {offence}");
}

#[test]
#[ignore = "takes 10 minutes"]
fn replicated_durability_survives_fresh_seeds() {
    println!("{} seeds passed", check_fresh_seeds(secs(600), |seed| _ = check(seed)));
}
