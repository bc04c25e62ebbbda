//! Reading, storing, counting and removing ranges of a sorted set.

use std::ops::Range;

use slotwise_store::sorted_set::Iter;
use slotwise_store::{Event, SortedSet};

use super::Scores;
use super::bounds::{Bounds, By};
use crate::args::Options;
use crate::{Call, Error, Outcome, ranks};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Up,
    Down,
}

struct Query<'a> {
    bounds: Bounds<'a>,
    direction: Direction,
    /// A negative offset selects nothing, and a negative limit everything.
    offset: i64,
    limit: i64,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// `args` starts at the range. An option is refused if the command's name has settled it already.
    fn parse(
        args: &'a [&'a [u8]],
        mut by: Option<By>,
        mut direction: Option<Direction>,
        offers_scores: bool,
    ) -> Result<Self, Error> {
        let (mut offset, mut limit, mut with_scores) = (0, -1, false);
        let mut options = Options(&args[2..]);
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"WITHSCORES" if offers_scores => with_scores = true,
                b"LIMIT" if options.rest().len() >= 2 => (offset, limit) = (options.integer()?, options.integer()?),
                b"REV" if direction.is_none() => direction = Some(Direction::Down),
                b"BYSCORE" if by.is_none() => by = Some(By::Score),
                b"BYLEX" if by.is_none() => by = Some(By::Lex),
                _ => return Err(Error::SYNTAX),
            }
        }
        let (by, direction) = (by.unwrap_or(By::Rank), direction.unwrap_or(Direction::Up));
        if by == By::Rank && limit != -1 {
            let text = "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX";
            return Err(Error::fixed(text));
        }
        if by == By::Lex && with_scores {
            return Err(Error::fixed("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        let bounds = match (by, direction) {
            (By::Score | By::Lex, Direction::Down) => Bounds::parse(by, args[1], args[0])?,
            _ => Bounds::parse(by, args[0], args[1])?,
        };
        Ok(Self { bounds, direction, offset, limit, with_scores })
    }

    /// The chosen members in the order asked for, and how many they are.
    fn run<'s>(&self, set: &'s SortedSet) -> (usize, Iter<'s>) {
        let within = self.bounds.ranks(set);
        let ranks = match (self.bounds, self.direction) {
            (Bounds::Rank(..), Direction::Up) => within,
            (Bounds::Rank(..), Direction::Down) => ranks::mirrored(within, set.len()),
            (_, direction) => {
                let page = self.page(within.len());
                let page = if direction == Direction::Up { page } else { ranks::mirrored(page, within.len()) };
                within.start + page.start..within.start + page.end
            }
        };
        (ranks.len(), if self.direction == Direction::Up { set.range(ranks) } else { set.range_rev(ranks) })
    }

    /// What LIMIT leaves of `len` members.
    fn page(&self, len: usize) -> Range<usize> {
        let start = usize::try_from(self.offset).unwrap_or(len).min(len);
        start..start + usize::try_from(self.limit).unwrap_or(len).min(len - start)
    }
}

pub(super) fn reply(call: &mut Call, by: Option<By>, direction: Option<Direction>) -> Outcome {
    let query = Query::parse(call.args_from(2), by, direction, true)?;
    match call.db.read::<SortedSet>(call.arg(1))?.map(|set| query.run(set)) {
        Some((len, entries)) => Scores::shown_if(query.with_scores, call.reply).write(call.reply, len, entries),
        None => call.reply.array(0),
    }
    Ok(())
}

pub(super) fn zrangestore(call: &mut Call) -> Outcome {
    let (query, packing) = (Query::parse(call.args_from(3), None, None, false)?, call.packing());
    let source = call.db.read::<SortedSet>(call.arg(2))?;
    let result = SortedSet::from_entries(source.into_iter().flat_map(|set| query.run(set).1), &packing);
    call.reply.count(result.len());
    call.db.store(call.arg(1), result, Event::sorted_set("zrangestore"));
    Ok(())
}

pub(super) fn count(call: &mut Call, by: By) -> Outcome {
    let bounds = Bounds::parse(by, call.arg(2), call.arg(3))?;
    call.reply.count(call.db.read::<SortedSet>(call.arg(1))?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub(super) fn remove(call: &mut Call, by: By) -> Outcome {
    let (key, bounds) = (call.arg(1), Bounds::parse(by, call.arg(2), call.arg(3))?);
    let event = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Lex => "zremrangebylex",
    };
    let mut removed = 0;
    if let Some(mut set) = call.db.write::<SortedSet>(key, Event::sorted_set(event))? {
        let ranks = bounds.ranks(&set);
        removed = ranks.len();
        set.remove_range(ranks);
        set.changes(removed);
    }
    call.reply.count(removed);
    Ok(())
}
