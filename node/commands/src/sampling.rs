//! Random picks from hashes, sets and sorted sets.

use std::collections::HashSet;

use fastrand::Rng;
use slotwise_resp::Reply;
use slotwise_store::set::Member;
use slotwise_store::{Collection, Hash, Set, SortedSet};

use crate::{Call, Error, Outcome, args};

/// A collection that can be sampled.
pub(crate) trait Population: Collection {
    type Element<'a>: Copy;

    fn elements(&self) -> impl Iterator<Item = Self::Element<'_>>;

    fn pick(&self, rng: &mut Rng) -> Option<Self::Element<'_>>;

    /// Whether a pick costs a walk over the elements.
    fn picks_slowly(&self) -> bool;

    fn name<'a>(element: Self::Element<'a>) -> Member<'a>;

    /// Writes what goes with the name, where there is such a thing.
    fn write_value(_element: Self::Element<'_>, _reply: &mut Reply) {}
}

impl Population for Hash {
    type Element<'a> = (&'a [u8], &'a [u8]);

    fn elements(&self) -> impl Iterator<Item = Self::Element<'_>> {
        self.iter()
    }

    fn pick(&self, rng: &mut Rng) -> Option<Self::Element<'_>> {
        self.random(rng)
    }

    fn picks_slowly(&self) -> bool {
        self.is_packed()
    }

    fn name<'a>((field, _): Self::Element<'a>) -> Member<'a> {
        field.into()
    }

    fn write_value((_, value): Self::Element<'_>, reply: &mut Reply) {
        reply.bulk(value);
    }
}

impl Population for Set {
    type Element<'a> = Member<'a>;

    fn elements(&self) -> impl Iterator<Item = Member<'_>> {
        self.iter()
    }

    fn pick(&self, rng: &mut Rng) -> Option<Member<'_>> {
        self.random(rng)
    }

    fn picks_slowly(&self) -> bool {
        self.is_packed()
    }

    fn name<'a>(member: Self::Element<'a>) -> Member<'a> {
        member
    }
}

impl Population for SortedSet {
    type Element<'a> = (&'a [u8], f64);

    fn elements(&self) -> impl Iterator<Item = Self::Element<'_>> {
        self.range_rev(0..self.len())
    }

    fn pick(&self, rng: &mut Rng) -> Option<Self::Element<'_>> {
        self.random(rng)
    }

    fn picks_slowly(&self) -> bool {
        self.is_packed()
    }

    fn name<'a>((member, _): Self::Element<'a>) -> Member<'a> {
        member.into()
    }

    fn write_value((_, score): Self::Element<'_>, reply: &mut Reply) {
        reply.double(score);
    }
}

/// `count` different elements, or all if there are no more. Every such choice is equally likely.
pub(crate) fn distinct<'a, T: Population>(population: &'a T, count: usize, rng: &mut Rng) -> Vec<T::Element<'a>> {
    let mut left = population.len();
    let mut wanted = count.min(left);
    if population.picks_slowly() || wanted > left / 4 {
        let is_chosen = |_: &T::Element<'a>| {
            let is_chosen = rng.usize(..left) < wanted;
            left -= 1;
            wanted -= usize::from(is_chosen);
            is_chosen
        };
        return population.elements().filter(is_chosen).collect();
    }
    let mut seen = HashSet::with_capacity(wanted);
    std::iter::from_fn(|| population.pick(rng)).filter(|&element| seen.insert(T::name(element))).take(wanted).collect()
}

/// `command key [count [with_values]]`, where a negative count allows repeats.
pub(crate) fn reply_with_sample<T: Population>(call: &mut Call, with_values: Option<&str>) -> Outcome {
    let mut rng = call.db.rng().fork();
    let Some((count, options)) = call.args_from(2).split_first() else {
        let picked = call.db.read::<T>(call.arg(1))?.and_then(|population| population.pick(&mut rng));
        call.reply.bulk_or_null(picked.map(T::name));
        return Ok(());
    };
    if with_values.is_none() && !options.is_empty() {
        return Err(Error::SYNTAX);
    }
    let count = args::integer_in(count, -i64::MAX..=i64::MAX)?;
    let with_values = match (options, with_values) {
        ([], _) => false,
        ([option], Some(word)) if args::is(option, word) => true,
        _ => return Err(Error::SYNTAX),
    };
    if with_values && count.abs() > i64::MAX / 2 {
        return Err(Error::fixed("ERR value is out of range"));
    }
    let Some(population) = call.db.read::<T>(call.arg(1))? else {
        call.reply.array(0);
        return Ok(());
    };

    let is_nested = with_values && call.reply.is_resp3();
    let width = if with_values && !is_nested { 2 } else { 1 };
    let write = |element, reply: &mut Reply| {
        if is_nested {
            reply.array(2);
        }
        reply.bulk(T::name(element));
        if with_values {
            T::write_value(element, reply);
        }
    };
    if let Ok(count) = usize::try_from(count) {
        let sample = distinct(population, count, &mut rng);
        call.reply.array(sample.len() * width);
        sample.into_iter().for_each(|element| write(element, call.reply));
        return Ok(());
    }

    // With repeats the reply is not bounded by the data, so it gets the bounds of a string and of a client's output.
    const TOO_LONG: Error = Error::fixed(
        "ERR value is out of range, the reply would exceed proto-max-bulk-len or client-output-buffer-limit",
    );
    const SHORTEST_ELEMENT: &str = "$0\r\n\r\n";
    let max_bytes = match call.config.client_output_buffer_limit.normal.hard_bytes {
        0 => call.config.proto_max_bulk_len,
        limit => call.config.proto_max_bulk_len.min(limit as usize),
    };
    let count = count.unsigned_abs() as usize;
    if count > max_bytes / SHORTEST_ELEMENT.len() {
        return Err(TOO_LONG);
    }
    let listed: Vec<_> = if population.picks_slowly() { population.elements().collect() } else { Vec::new() };
    let start = call.reply.len();
    call.reply.array(count * width);
    for element in std::iter::from_fn(|| rng.choice(&listed).copied().or_else(|| population.pick(&mut rng))).take(count)
    {
        write(element, call.reply);
        if call.reply.len() - start > max_bytes {
            return Err(TOO_LONG);
        }
    }
    Ok(())
}
