//! Sorted set commands that work on single members.

mod algebra;
mod bounds;
mod pop;
mod range;

use slotwise_resp::Reply;
use slotwise_resp::number::Double;
use slotwise_store::{Event, SortedSet};

use self::algebra::Operation;
use self::bounds::By;
use self::pop::Side;
use self::range::Direction;
use crate::args::{self, Keyword};
use crate::{Call, Error, Handler, Outcome, Spec, sampling};

pub const COMMANDS: &[Spec<Handler>] = commands! { SortedSet;
    "zadd" -4 => |call| zadd(call, AddOptions::default()), [WRITE DENYOOM FAST],
        "key [NX|XX] [GT|LT] [CH] [INCR] score member [score member ...]",
        "Sets the scores of members, adding those that are new.", keys [at(1): RW UPDATE];
    "zincrby" 4 => |call| zadd(call, AddOptions { increment: true, ..AddOptions::default() }), [WRITE DENYOOM FAST],
        "key increment member", "Adds to a member's score.", keys [at(1): RW ACCESS UPDATE];
    "zrem" -3 => zrem, [WRITE FAST], "key member [member ...]",
        "Removes members from a sorted set.", keys [at(1): RW DELETE];
    "zcard" 2 => zcard, [READONLY FAST], "key", "Counts a sorted set's members.", keys [at(1): RO];
    "zscore" 3 => zscore, [READONLY FAST], "key member", "Gets a member's score.", keys [at(1): RO ACCESS];
    "zmscore" -3 => zmscore, [READONLY FAST], "key member [member ...]",
        "Gets the scores of several members.", keys [at(1): RO ACCESS];
    "zrank" -3 => |call| rank(call, Direction::Up), [READONLY FAST], "key member [WITHSCORE]",
        "Gets a member's place, counted from the lowest score.", keys [at(1): RO ACCESS];
    "zrevrank" -3 => |call| rank(call, Direction::Down), [READONLY FAST], "key member [WITHSCORE]",
        "Gets a member's place, counted from the highest score.", keys [at(1): RO ACCESS];
    "zrandmember" -2 => |call| sampling::reply_with_sample::<SortedSet>(call, Some("WITHSCORES")), [READONLY],
        "key [count [WITHSCORES]]", "Gets random members, with repeats if the count is negative.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "zscan" -3 => zscan, [READONLY], "key cursor [MATCH pattern] [COUNT count]",
        "Goes through a sorted set, a few members at a time.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];

    "zrange" -4 => |call| range::reply(call, None, None), [READONLY],
        "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset count] [WITHSCORES]",
        "Gets the members between two ranks, scores or strings.", keys [at(1): RO ACCESS];
    "zrevrange" -4 => |call| range::reply(call, Some(By::Rank), Some(Direction::Down)), [READONLY],
        "key start stop [WITHSCORES]", "Gets the members between two ranks, highest first.", keys [at(1): RO ACCESS];
    "zrangebyscore" -4 => |call| range::reply(call, Some(By::Score), Some(Direction::Up)), [READONLY],
        "key min max [WITHSCORES] [LIMIT offset count]",
        "Gets the members between two scores.", keys [at(1): RO ACCESS];
    "zrevrangebyscore" -4 => |call| range::reply(call, Some(By::Score), Some(Direction::Down)), [READONLY],
        "key max min [WITHSCORES] [LIMIT offset count]",
        "Gets the members between two scores, highest first.", keys [at(1): RO ACCESS];
    "zrangebylex" -4 => |call| range::reply(call, Some(By::Lex), Some(Direction::Up)), [READONLY],
        "key min max [LIMIT offset count]",
        "Gets the members between two strings, where all have one score.", keys [at(1): RO ACCESS];
    "zrevrangebylex" -4 => |call| range::reply(call, Some(By::Lex), Some(Direction::Down)), [READONLY],
        "key max min [LIMIT offset count]",
        "Gets the members between two strings, last first, where all have one score.", keys [at(1): RO ACCESS];
    "zrangestore" -5 => range::zrangestore, [WRITE DENYOOM],
        "dst src min max [BYSCORE|BYLEX] [REV] [LIMIT offset count]",
        "Saves the members between two ranks, scores or strings.", keys [at(1): OW UPDATE, at(2): RO ACCESS];
    "zcount" 4 => |call| range::count(call, By::Score), [READONLY FAST], "key min max",
        "Counts the members between two scores.", keys [at(1): RO ACCESS];
    "zlexcount" 4 => |call| range::count(call, By::Lex), [READONLY FAST], "key min max",
        "Counts the members between two strings, where all have one score.", keys [at(1): RO ACCESS];
    "zremrangebyrank" 4 => |call| range::remove(call, By::Rank), [WRITE], "key start stop",
        "Removes the members between two ranks.", keys [at(1): RW DELETE];
    "zremrangebyscore" 4 => |call| range::remove(call, By::Score), [WRITE], "key min max",
        "Removes the members between two scores.", keys [at(1): RW DELETE];
    "zremrangebylex" 4 => |call| range::remove(call, By::Lex), [WRITE], "key min max",
        "Removes the members between two strings, where all have one score.", keys [at(1): RW DELETE];

    "zpopmin" -2 => |call| pop::pop(call, Side::Min), [WRITE FAST], "key [count]",
        "Takes out the members with the lowest scores.", keys [at(1): RW ACCESS DELETE];
    "zpopmax" -2 => |call| pop::pop(call, Side::Max), [WRITE FAST], "key [count]",
        "Takes out the members with the highest scores.", keys [at(1): RW ACCESS DELETE];
    "bzpopmin" -3 => |call| pop::blocking_pop(call, Side::Min), [WRITE BLOCKING FAST], "key [key ...] timeout",
        "Takes the lowest member of the first sorted set that has one, waiting if none has.",
        keys [range(1, -2, 1): RW ACCESS DELETE];
    "bzpopmax" -3 => |call| pop::blocking_pop(call, Side::Max), [WRITE BLOCKING FAST], "key [key ...] timeout",
        "Takes the highest member of the first sorted set that has one, waiting if none has.",
        keys [range(1, -2, 1): RW ACCESS DELETE];
    "zmpop" -4 => pop::zmpop, [WRITE], "numkeys key [key ...] MIN|MAX [COUNT count]",
        "Takes members out of the first sorted set that has any.", keys [counted(1): RW ACCESS DELETE];
    "bzmpop" -5 => pop::bzmpop, [WRITE BLOCKING], "timeout numkeys key [key ...] MIN|MAX [COUNT count]",
        "Takes members out of the first sorted set that has any, waiting if none has.",
        keys [counted(2): RW ACCESS DELETE];

    "zunion" -3 => |call| algebra::reply(call, Operation::Union), [READONLY],
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Gets the members that are in any of the sorted sets.", keys [counted(1): RO ACCESS];
    "zinter" -3 => |call| algebra::reply(call, Operation::Intersection), [READONLY],
        "numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX] [WITHSCORES]",
        "Gets the members that are in all of the sorted sets.", keys [counted(1): RO ACCESS];
    "zdiff" -3 => |call| algebra::reply(call, Operation::Difference), [READONLY], "numkeys key [key ...] [WITHSCORES]",
        "Gets the members that are only in the first sorted set.", keys [counted(1): RO ACCESS];
    "zunionstore" -4 => |call| algebra::store(call, Operation::Union), [WRITE DENYOOM],
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Saves the members that are in any of the sorted sets.", keys [at(1): OW UPDATE, counted(2): RO ACCESS];
    "zinterstore" -4 => |call| algebra::store(call, Operation::Intersection), [WRITE DENYOOM],
        "destination numkeys key [key ...] [WEIGHTS weight [weight ...]] [AGGREGATE SUM|MIN|MAX]",
        "Saves the members that are in all of the sorted sets.", keys [at(1): OW UPDATE, counted(2): RO ACCESS];
    "zdiffstore" -4 => |call| algebra::store(call, Operation::Difference), [WRITE DENYOOM],
        "destination numkeys key [key ...]",
        "Saves the members that are only in the first sorted set.", keys [at(1): OW UPDATE, counted(2): RO ACCESS];
    "zintercard" -3 => algebra::zintercard, [READONLY], "numkeys key [key ...] [LIMIT limit]",
        "Counts the members that are in all of the sorted sets.", keys [counted(1): RO ACCESS];
};

#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_higher: bool,
    pub only_lower: bool,
    /// The reply counts changed scores as well as new members.
    pub count_changed: bool,
    pub increment: bool,
}

fn zadd(call: &mut Call, mut options: AddOptions) -> Outcome {
    let mut pairs = call.args_from(2);
    while let Some((word, rest)) = pairs.split_first() {
        match Keyword::new(word).as_bytes() {
            b"NX" => options.only_new = true,
            b"XX" => options.only_existing = true,
            b"GT" => options.only_higher = true,
            b"LT" => options.only_lower = true,
            b"CH" => options.count_changed = true,
            b"INCR" => options.increment = true,
            _ => break,
        }
        pairs = rest;
    }
    let (pairs @ [_, ..], []) = pairs.as_chunks() else { return Err(Error::SYNTAX) };
    if options.only_new && options.only_existing {
        return Err(Error::fixed("ERR XX and NX options at the same time are not compatible"));
    }
    if u8::from(options.only_new) + u8::from(options.only_higher) + u8::from(options.only_lower) > 1 {
        return Err(Error::fixed("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    match pairs {
        [[score, member]] => add(call, options, &[(member, args::float(score)?)]),
        _ if options.increment => Err(Error::fixed("ERR INCR option supports a single increment-element pair")),
        _ => {
            let entries = pairs.iter().map(|&[score, member]| Ok((member, args::float(score)?)));
            add(call, options, &entries.collect::<Result<Vec<_>, Error>>()?)
        }
    }
}

/// Adds members and scores to the sorted set that the first argument names, and replies as ZADD does.
pub(crate) fn add(call: &mut Call, options: AddOptions, entries: &[(&[u8], f64)]) -> Outcome {
    let (key, packing) = (call.arg(1), call.packing());
    let event = Event::sorted_set(if options.increment { "zincr" } else { "zadd" });
    let mut writer = call.db.write_or_create::<SortedSet>(key, event)?;
    writer.changes(0);
    let set = &mut *writer;
    set.prepare_for(entries.len(), &packing);

    let (mut added, mut changed, mut accepted) = (0, 0, None);
    for &(member, mut score) in entries {
        match set.score(member) {
            None if options.only_existing => continue,
            None => added += usize::from(set.insert(member, score, &packing)),
            Some(_) if options.only_new => continue,
            Some(old) => {
                if options.increment {
                    score += old;
                }
                if score.is_nan() {
                    return Err(Error::fixed("ERR resulting score is not a number (NaN)"));
                }
                if (options.only_higher && score <= old) || (options.only_lower && score >= old) {
                    continue;
                }
                if score != old {
                    set.insert(member, score, &packing);
                    changed += 1;
                }
            }
        }
        accepted = Some(score);
    }
    writer.changes(added + changed);
    if options.increment {
        write_score(call.reply, accepted);
    } else {
        call.reply.count(if options.count_changed { added + changed } else { added });
    }
    Ok(())
}

fn zrem(call: &mut Call) -> Outcome {
    let (key, members) = (call.arg(1), call.args_from(2));
    let mut removed = 0;
    if let Some(mut set) = call.db.write::<SortedSet>(key, Event::sorted_set("zrem"))? {
        removed = members.iter().filter(|member| set.remove(member)).count();
        set.changes(removed);
    }
    call.reply.count(removed);
    Ok(())
}

fn zcard(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read::<SortedSet>(call.arg(1))?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(call: &mut Call) -> Outcome {
    let member = call.arg(2);
    write_score(call.reply, call.db.read::<SortedSet>(call.arg(1))?.and_then(|set| set.score(member)));
    Ok(())
}

fn zmscore(call: &mut Call) -> Outcome {
    let members = call.args_from(2);
    let set = call.db.read::<SortedSet>(call.arg(1))?;
    call.reply.array(members.len());
    members.iter().for_each(|member| write_score(call.reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn rank(call: &mut Call, direction: Direction) -> Outcome {
    let with_score = match call.args_from(3) {
        [] => false,
        [option] if args::is(option, "WITHSCORE") => true,
        [_] => return Err(Error::SYNTAX),
        _ => return Err(Error::wrong_arity(if direction == Direction::Up { "zrank" } else { "zrevrank" })),
    };
    let member = call.arg(2);
    let found = call.db.read::<SortedSet>(call.arg(1))?.and_then(|set| {
        let (rank, score) = set.rank(member)?;
        Some((if direction == Direction::Up { rank } else { set.len() - 1 - rank }, score))
    });
    match found {
        Some((rank, score)) if with_score => {
            call.reply.array(2);
            call.reply.count(rank);
            call.reply.double(score);
        }
        Some((rank, _)) => call.reply.count(rank),
        None if with_score => call.reply.null_array(),
        None => call.reply.null(),
    }
    Ok(())
}

fn zscan(call: &mut Call) -> Outcome {
    crate::scan::scan_collection(call, |set: &SortedSet, cursor, count, found| {
        set.scan(cursor, count, |member, score| found(member, Some(Double::new(score).as_bytes())))
    })
}

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

/// How an array shows the scores of its members.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Scores {
    Omitted,
    Alternating,
    Paired,
}

impl Scores {
    /// RESP3 pairs each member with its score, and RESP2 does not.
    fn shown_if(is_wanted: bool, reply: &Reply) -> Scores {
        match (is_wanted, reply.is_resp3()) {
            (false, _) => Scores::Omitted,
            (true, false) => Scores::Alternating,
            (true, true) => Scores::Paired,
        }
    }

    fn write(self, reply: &mut Reply, len: usize, entries: impl Iterator<Item = (impl AsRef<[u8]>, f64)>) {
        reply.array(if self == Scores::Alternating { 2 * len } else { len });
        for (member, score) in entries {
            if self == Scores::Paired {
                reply.array(2);
            }
            reply.bulk(member);
            if self != Scores::Omitted {
                reply.double(score);
            }
        }
    }
}
