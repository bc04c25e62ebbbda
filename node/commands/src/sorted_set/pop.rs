//! Taking the lowest or highest members out of sorted sets.
//!
//! A command with several keys reaches replicas as ZPOPMIN or ZPOPMAX, on the key that it was served from.

use slotwise_resp::Reply;
use slotwise_store::sorted_set::Iter;
use slotwise_store::{Event, SortedSet};

use super::Scores;
use crate::args::{Keyword, Timeout};
use crate::popping::{self, MultiPop};
use crate::{Call, Error, Outcome};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Min,
    Max,
}

impl Side {
    fn parse(arg: &[u8]) -> Result<Side, Error> {
        match Keyword::new(arg).as_bytes() {
            b"MIN" => Ok(Side::Min),
            b"MAX" => Ok(Side::Max),
            _ => Err(Error::SYNTAX),
        }
    }

    fn command(self) -> &'static [u8] {
        if self == Side::Min { b"ZPOPMIN" } else { b"ZPOPMAX" }
    }

    fn event(self) -> Event {
        Event::sorted_set(if self == Side::Min { "zpopmin" } else { "zpopmax" })
    }
}

/// Pops up to `count` members, which `write` is shown first, with their number.
fn pop_with(
    call: &mut Call,
    key: &[u8],
    side: Side,
    count: usize,
    write: impl FnOnce(&mut Reply, usize, Iter),
) -> Outcome {
    let Some(mut set) = call.db.write::<SortedSet>(key, side.event())? else {
        call.reply.array(0);
        return Ok(());
    };
    let count = count.min(set.len());
    let ranks = if side == Side::Min { 0..count } else { set.len() - count..set.len() };
    write(call.reply, count, if side == Side::Min { set.range(ranks.clone()) } else { set.range_rev(ranks.clone()) });
    set.remove_range(ranks);
    set.changes(count);
    Ok(())
}

pub(super) fn pop(call: &mut Call, side: Side) -> Outcome {
    let count = popping::count(call)?;
    let scores = if count.is_some() { Scores::shown_if(true, call.reply) } else { Scores::Alternating };
    pop_with(call, call.arg(1), side, count.unwrap_or(1), |reply, len, popped| scores.write(reply, len, popped))
}

pub(super) fn blocking_pop(call: &mut Call, side: Side) -> Outcome {
    let (keys, timeout) = popping::keys_and_timeout(call)?;
    popping::from_first::<SortedSet>(call, keys, Some(timeout), |call, key, _| {
        call.propagate(&[side.command(), key]);
        pop_with(call, key, side, 1, |reply, _, popped| {
            reply.array(3);
            reply.bulk(key);
            for (member, score) in popped {
                reply.bulk(member);
                reply.double(score);
            }
        })
    })
}

pub(super) fn zmpop(call: &mut Call) -> Outcome {
    multi_pop(call, MultiPop::parse(call.options(1), Side::parse)?, None)
}

pub(super) fn bzmpop(call: &mut Call) -> Outcome {
    let request = MultiPop::parse(call.options(2), Side::parse)?;
    multi_pop(call, request, Some(Timeout::from_seconds(call.arg(1), call.db.now_ms())?))
}

fn multi_pop(call: &mut Call, MultiPop { keys, side, count }: MultiPop<Side>, timeout: Option<Timeout>) -> Outcome {
    popping::from_first::<SortedSet>(call, keys, timeout, |call, key, len| {
        call.propagate(&[side.command(), key, itoa::Buffer::new().format(count.min(len)).as_bytes()]);
        call.reply.array(2);
        call.reply.bulk(key);
        pop_with(call, key, side, count, |reply, len, popped| Scores::Paired.write(reply, len, popped))
    })
}
