//! Unions, intersections and differences of sorted sets. A plain set takes part with scores of 1.

use std::collections::{HashMap, HashSet};

use slotwise_resp::number::parse_f64;
use slotwise_store::set::Member;
use slotwise_store::{Db, Event, Set, SortedSet, ValueRef};

use super::Scores;
use crate::args::{self, Keyword, Options};
use crate::{Call, Error, Outcome, shown};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operation {
    Union,
    Intersection,
    Difference,
}

/// What a command does with the result, which decides the options that it takes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    Reply,
    Store,
    Count,
}

#[derive(Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
}

impl Aggregate {
    fn parse(arg: &[u8]) -> Result<Self, Error> {
        match Keyword::new(arg).as_bytes() {
            b"SUM" => Ok(Self::Sum),
            b"MIN" => Ok(Self::Min),
            b"MAX" => Ok(Self::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn apply(self, total: f64, score: f64) -> f64 {
        match self {
            Self::Sum => zero_if_nan(total + score),
            Self::Min if score < total => score,
            Self::Max if score > total => score,
            Self::Min | Self::Max => total,
        }
    }
}

/// Infinity times zero, and the sum of both infinities, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// At most one of the two sets is there.
struct Input<'a> {
    sorted: Option<&'a SortedSet>,
    plain: Option<&'a Set>,
    weight: f64,
}

impl<'a> Input<'a> {
    fn new(value: Option<ValueRef<'a>>) -> Result<Self, Error> {
        let (sorted, plain) = match value {
            None => (None, None),
            Some(ValueRef::SortedSet(sorted)) => (Some(sorted), None),
            Some(ValueRef::Set(plain)) => (None, Some(plain)),
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        Ok(Self { sorted, plain, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.sorted.map_or(0, SortedSet::len) + self.plain.map_or(0, Set::len)
    }

    fn weighted_score(&self, member: &[u8]) -> Option<f64> {
        let score = match self.sorted {
            Some(sorted) => sorted.score(member)?,
            None => self.plain?.contains(member).then_some(1.0)?,
        };
        Some(score * self.weight)
    }

    fn weighted_entries(&self) -> impl Iterator<Item = (Member<'a>, f64)> {
        let sorted = self.sorted.into_iter().flat_map(SortedSet::iter).map(|(member, score)| (member.into(), score));
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        sorted.chain(plain).map(|(member, score)| (member, zero_if_nan(score * self.weight)))
    }
}

struct Request<'a> {
    operation: Operation,
    /// Smallest first, unless the order matters.
    inputs: Vec<Input<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

impl<'a> Request<'a> {
    fn parse(db: &'a mut Db, args: &[&[u8]], operation: Operation, purpose: Purpose) -> Result<Self, Error> {
        let mut options = Options(&args[if purpose == Purpose::Store { 2 } else { 1 }..]);
        let Ok(key_count @ 1..) = usize::try_from(options.integer()?) else {
            let command = shown(args[0]).to_lowercase();
            return Err(Error::other(format_args!("at least 1 input key is needed for '{command}' command")));
        };
        let keys = options.0.split_off(..key_count).ok_or(Error::SYNTAX)?;
        for key in keys {
            Input::new(db.get(key).map(|item| item.value()))?;
        }
        let db = &*db;
        let inputs =
            keys.iter().map(|key| Input::new(db.peek(key).map(|item| item.value()))).collect::<Result<_, _>>()?;
        let mut request = Self { operation, inputs, aggregate: Aggregate::Sum, with_scores: false, limit: usize::MAX };

        let combines_scores = operation != Operation::Difference && purpose != Purpose::Count;
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"WEIGHTS" if combines_scores && options.rest().len() >= key_count => {
                    for input in &mut request.inputs {
                        let weight = parse_f64(options.value()?);
                        input.weight = weight.ok_or(Error::fixed("ERR weight value is not a float"))?;
                    }
                }
                b"AGGREGATE" if combines_scores => request.aggregate = Aggregate::parse(options.value()?)?,
                b"WITHSCORES" if purpose == Purpose::Reply => request.with_scores = true,
                b"LIMIT" if purpose == Purpose::Count => request.limit = args::count_limit(options.value()?)?,
                _ => return Err(Error::SYNTAX),
            }
        }
        if operation != Operation::Difference {
            request.inputs.sort_by_key(Input::len);
        }
        Ok(request)
    }

    /// The result, in the order of a sorted set.
    fn run(&self) -> Vec<(Member<'a>, f64)> {
        let mut entries = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection().collect(),
            Operation::Difference => self.difference(),
        };
        // Adding zero makes the two zeros one.
        entries.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0[..].cmp(&b.0)));
        entries
    }

    fn union(&self) -> Vec<(Member<'a>, f64)> {
        let mut totals = HashMap::with_capacity(self.inputs.last().map_or(0, Input::len));
        for (member, score) in self.inputs.iter().flat_map(Input::weighted_entries) {
            totals.entry(member).and_modify(|total| *total = self.aggregate.apply(*total, score)).or_insert(score);
        }
        totals.into_iter().collect()
    }

    fn intersection(&self) -> impl Iterator<Item = (Member<'a>, f64)> {
        self.inputs[0].weighted_entries().filter_map(|(member, score)| {
            let add = |total, input: &Input| Some(self.aggregate.apply(total, input.weighted_score(&member)?));
            Some((member, self.inputs[1..].iter().try_fold(score, add)?))
        })
    }

    fn difference(&self) -> Vec<(Member<'a>, f64)> {
        let (first, others) = (&self.inputs[0], &self.inputs[1..]);
        // Asking every other set about every member would be quadratic for many small sets.
        if first.len().saturating_mul(others.len()) / 2 <= self.inputs.iter().map(Input::len).sum() {
            let is_elsewhere = |member: &[u8]| others.iter().any(|input| input.weighted_score(member).is_some());
            return first.weighted_entries().filter(|(member, _)| !is_elsewhere(member)).collect();
        }
        let elsewhere: HashSet<_> = others.iter().flat_map(Input::weighted_entries).map(|(member, _)| member).collect();
        first.weighted_entries().filter(|(member, _)| !elsewhere.contains(member)).collect()
    }
}

pub(super) fn reply(call: &mut Call, operation: Operation) -> Outcome {
    let request = Request::parse(&mut call.db, call.args, operation, Purpose::Reply)?;
    let entries = request.run();
    Scores::shown_if(request.with_scores, call.reply).write(call.reply, entries.len(), entries.into_iter());
    Ok(())
}

pub(super) fn store(call: &mut Call, operation: Operation) -> Outcome {
    let packing = call.packing();
    let entries = Request::parse(&mut call.db, call.args, operation, Purpose::Store)?.run();
    let result = SortedSet::from_entries(entries.iter().copied(), &packing);
    let event = match operation {
        Operation::Union => "zunionstore",
        Operation::Intersection => "zinterstore",
        Operation::Difference => "zdiffstore",
    };
    call.reply.count(result.len());
    call.db.store(call.arg(1), result, Event::sorted_set(event));
    Ok(())
}

pub(super) fn zintercard(call: &mut Call) -> Outcome {
    let request = Request::parse(&mut call.db, call.args, Operation::Intersection, Purpose::Count)?;
    call.reply.count(request.intersection().take(request.limit).count());
    Ok(())
}
