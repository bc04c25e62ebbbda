//! Fetches into the cache what a batch of commands will read.
//!
//! A lookup is a chain of cache misses, each of which gives the address of the next. So every lookup of the batch takes
//! one step in turn, and their misses overlap. All of it is a hint: commands look their keys up as if it had not run.

use crate::container::{ElementProbe, Interior};
use crate::dict::{Entry, Probe, Probed};
use crate::{Keyspace, Located, ValueRef};

/// Enough to hide the memory's latency, and few enough that the fetched lines are still cached when they are used.
pub const PREFETCH_BATCH: usize = 32;

/// What a command is expected to read.
#[derive(Clone, Copy, Debug)]
pub struct Wanted<'a> {
    pub db: usize,
    pub key: Located,
    /// A field or member of the key's collection.
    pub element: Option<&'a [u8]>,
}

/// What is on its way into the cache.
#[derive(Clone, Copy)]
enum Step<'a> {
    Key(Probe<'a>, Option<&'a [u8]>),
    Entry(&'a Entry, &'a [u8]),
    Element(ElementProbe<'a>),
}

impl<'a> Step<'a> {
    /// Reads what was fetched, and starts to fetch what that leads to.
    #[inline]
    fn advance(self) -> Option<Step<'a>> {
        match self {
            Step::Key(probe, element) => match probe.advance()? {
                Probed::Further(probe) => Some(Step::Key(probe, element)),
                Probed::Found(entry) => Some(Step::Entry(entry, element?)),
            },
            Step::Entry(entry, element) => interior(entry.value())?.probe(element).map(Step::Element),
            Step::Element(probe) => probe.advance().map(Step::Element),
        }
    }
}

#[inline]
fn interior(value: ValueRef<'_>) -> Option<Interior<'_>> {
    match value {
        ValueRef::Hash(hash) => Some(hash.interior()),
        ValueRef::Set(set) => Some(set.interior()),
        ValueRef::SortedSet(sorted_set) => Some(sorted_set.interior()),
        ValueRef::String(_) | ValueRef::List(_) | ValueRef::Stream(_) => None,
    }
}

impl Keyspace {
    /// Takes no more than the first [`PREFETCH_BATCH`].
    #[inline]
    pub fn prefetch<'a>(&'a self, wanted: impl Iterator<Item = Wanted<'a>>) {
        let (mut steps, mut len) = ([None; PREFETCH_BATCH], 0);
        for (step, Wanted { db, key, element }) in steps.iter_mut().zip(wanted) {
            *step = self.databases[db].dict.probe(&key).map(|probe| Step::Key(probe, element));
            len += 1;
        }
        finish(&mut steps[..len]);
    }
}

fn finish(mut steps: &mut [Option<Step>]) {
    while !steps.is_empty() {
        let mut unfinished = 0;
        for index in 0..steps.len() {
            if let Some(next) = steps[index].and_then(Step::advance) {
                steps[unfinished] = Some(next);
                unfinished += 1;
            }
        }
        steps = &mut steps[..unfinished];
    }
}
