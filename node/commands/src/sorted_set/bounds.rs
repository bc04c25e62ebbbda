//! The two ends of a range in a sorted set, and the ranks between them.

use std::ops::Range;

use slotwise_store::SortedSet;

use crate::{Error, args, ranks};

/// What the ends of a range are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

/// A place between members: just below or just above those that equal a value, or beyond all of them.
#[derive(Clone, Copy)]
pub(super) enum Cut<T> {
    Bottom,
    Below(T),
    Above(T),
    Top,
}

impl<T: PartialOrd> Cut<T> {
    /// The cut that makes `value` the lower or upper end of a range, inside it or not.
    fn at(value: T, is_upper: bool, is_included: bool) -> Self {
        if is_upper == is_included { Cut::Above(value) } else { Cut::Below(value) }
    }

    fn lies_above(self, value: T) -> bool {
        match self {
            Cut::Bottom => false,
            Cut::Below(limit) => value < limit,
            Cut::Above(limit) => value <= limit,
            Cut::Top => true,
        }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Bounds<'a> {
    Rank(i64, i64),
    Score(Cut<f64>, Cut<f64>),
    Lex(Cut<&'a [u8]>, Cut<&'a [u8]>),
}

impl<'a> Bounds<'a> {
    pub fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> Result<Self, Error> {
        Ok(match by {
            By::Rank => Bounds::Rank(args::integer(min)?, args::integer(max)?),
            By::Score => Bounds::Score(score_cut(min, false)?, score_cut(max, true)?),
            By::Lex => Bounds::Lex(lex_cut(min, false)?, lex_cut(max, true)?),
        })
    }

    pub fn ranks(self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Bounds::Rank(first, last) => return ranks::between(first, last, set.len()),
            Bounds::Score(min, max) => [min, max].map(|cut| set.partition_point(|_, score| cut.lies_above(score))),
            Bounds::Lex(min, max) => {
                [min, max].map(|cut| set.partition_point(|member, _| Cut::lies_above(cut, member)))
            }
        };
        start..end.max(start)
    }
}

fn score_cut(arg: &[u8], is_upper: bool) -> Result<Cut<f64>, Error> {
    let excluded = arg.strip_prefix(b"(");
    let score = args::loose_float(excluded.unwrap_or(arg)).ok_or(Error::fixed("ERR min or max is not a float"))?;
    Ok(Cut::at(score, is_upper, excluded.is_none()))
}

fn lex_cut(arg: &[u8], is_upper: bool) -> Result<Cut<&[u8]>, Error> {
    match arg {
        b"-" => Ok(Cut::Bottom),
        b"+" => Ok(Cut::Top),
        [mark @ (b'[' | b'('), member @ ..] => Ok(Cut::at(member, is_upper, *mark == b'[')),
        _ => Err(Error::fixed("ERR min or max not valid string range item")),
    }
}
