//! Unions, intersections and differences of sets. A missing key is an empty set.

use slotwise_store::set::Member;
use slotwise_store::{Event, Packing, Set};

use crate::args::{self, Options};
use crate::popping::NO_KEYS;
use crate::{Call, Error, Outcome};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

pub(super) fn reply(call: &mut Call, operation: Operation) -> Outcome {
    let (keys, packing) = (call.args_from(1), call.packing());
    let sets = call.db.read_many::<Set>(keys.iter().copied())?;
    let place = call.reply.defer();
    let len = match operation {
        Operation::Intersection => intersection(sets).map(|member| call.reply.bulk(member)).count(),
        _ => combine(sets, operation, &packing).iter().map(|member| call.reply.bulk(member)).count(),
    };
    call.reply.finish_set(place, len);
    Ok(())
}

pub(super) fn store(call: &mut Call, operation: Operation) -> Outcome {
    let (destination, keys, packing) = (call.arg(1), call.args_from(2), call.packing());
    let result = combine(call.db.read_many(keys.iter().copied())?, operation, &packing);
    let event = match operation {
        Operation::Union => "sunionstore",
        Operation::Intersection => "sinterstore",
        Operation::Difference => "sdiffstore",
    };
    call.reply.count(result.len());
    call.db.store(destination, result, Event::set(event));
    Ok(())
}

pub(super) fn sintercard(call: &mut Call) -> Outcome {
    const TOO_MANY_KEYS: Error = Error::fixed("ERR Number of keys can't be greater than number of args");
    let key_count = args::at_least(call.arg(1), 1, NO_KEYS)?;
    let (keys, options) = call.args_from(2).split_at_checked(key_count).ok_or(TOO_MANY_KEYS)?;
    let (mut options, mut limit) = (Options(options), usize::MAX);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"LIMIT" => limit = args::count_limit(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    call.reply.count(intersection(call.db.read_many(keys.iter().copied())?).take(limit).count());
    Ok(())
}

fn combine(sets: Vec<Option<&Set>>, operation: Operation, packing: &Packing) -> Set {
    match operation {
        Operation::Union => collect(sets.into_iter().flatten().flat_map(Set::iter), packing),
        Operation::Intersection => collect(intersection(sets), packing),
        Operation::Difference => difference(&sets, packing),
    }
}

fn collect<'a>(members: impl Iterator<Item = Member<'a>>, packing: &Packing) -> Set {
    let mut set = Set::new();
    for member in members {
        set.insert(&member, packing);
    }
    set
}

/// Walks the smallest set, and asks the next smallest first.
fn intersection(sets: Vec<Option<&Set>>) -> impl Iterator<Item = Member<'_>> {
    let mut sets: Vec<&Set> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn difference(sets: &[Option<&Set>], packing: &Packing) -> Set {
    let [Some(first), others @ ..] = sets else { return Set::new() };
    let others = others.iter().flatten();
    // Asking every other set about every member would be quadratic for many small sets.
    let lookups = first.len().saturating_mul(others.clone().count());
    if lookups / 2 <= first.len() + others.clone().map(|set| set.len()).sum::<usize>() {
        return collect(first.iter().filter(|member| !others.clone().any(|set| set.contains(member))), packing);
    }
    let mut rest = collect(first.iter(), packing);
    for member in others.flat_map(|set| set.iter()) {
        rest.remove(&member);
    }
    rest
}
