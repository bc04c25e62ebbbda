//! List commands that work on one list by position or by value.

mod pop;

use slotwise_store::{End, Event, List};

use crate::{Call, Error, Handler, Outcome, Spec, args, ranks};

pub const COMMANDS: &[Spec<Handler>] = commands! { List;
    "lpush" -3 => |call| push(call, End::Front), [WRITE DENYOOM FAST], "key element [element ...]",
        "Adds elements to the front of a list, one after another.", keys [at(1): RW INSERT];
    "rpush" -3 => |call| push(call, End::Back), [WRITE DENYOOM FAST], "key element [element ...]",
        "Adds elements to the back of a list.", keys [at(1): RW INSERT];
    "lpushx" -3 => |call| push_if_exists(call, End::Front), [WRITE DENYOOM FAST], "key element [element ...]",
        "Adds elements to the front of a list, but starts no new one.", keys [at(1): RW INSERT];
    "rpushx" -3 => |call| push_if_exists(call, End::Back), [WRITE DENYOOM FAST], "key element [element ...]",
        "Adds elements to the back of a list, but starts no new one.", keys [at(1): RW INSERT];
    "linsert" 5 => linsert, [WRITE DENYOOM], "key BEFORE|AFTER pivot element",
        "Adds an element beside the first one that equals the pivot.", keys [at(1): RW INSERT];
    "lset" 4 => lset, [WRITE DENYOOM], "key index element",
        "Replaces the element at an index.", keys [at(1): RW UPDATE];
    "lrem" 4 => lrem, [WRITE], "key count element",
        "Removes occurrences of an element: all for 0, and from the back for a negative count.", keys [at(1): RW DELETE];
    "ltrim" 4 => ltrim, [WRITE], "key start stop",
        "Keeps only the elements between two indexes.", keys [at(1): RW DELETE];
    "llen" 2 => llen, [READONLY FAST], "key", "Counts a list's elements.", keys [at(1): RO];
    "lindex" 3 => lindex, [READONLY], "key index", "Gets the element at an index.", keys [at(1): RO ACCESS];
    "lrange" 4 => lrange, [READONLY], "key start stop",
        "Gets the elements between two indexes.", keys [at(1): RO ACCESS];
    "lpos" -3 => lpos, [READONLY], "key element [RANK rank] [COUNT num-matches] [MAXLEN len]",
        "Finds the indexes at which an element occurs.", keys [at(1): RO ACCESS];

    "lpop" -2 => |call| pop::pop(call, End::Front), [WRITE FAST], "key [count]",
        "Takes elements off the front of a list.", keys [at(1): RW ACCESS DELETE];
    "rpop" -2 => |call| pop::pop(call, End::Back), [WRITE FAST], "key [count]",
        "Takes elements off the back of a list.", keys [at(1): RW ACCESS DELETE];
    "blpop" -3 => |call| pop::blocking_pop(call, End::Front), [WRITE BLOCKING], "key [key ...] timeout",
        "Takes the front element of the first list that has one, waiting if none has.",
        keys [range(1, -2, 1): RW ACCESS DELETE];
    "brpop" -3 => |call| pop::blocking_pop(call, End::Back), [WRITE BLOCKING], "key [key ...] timeout",
        "Takes the back element of the first list that has one, waiting if none has.",
        keys [range(1, -2, 1): RW ACCESS DELETE];
    "lmpop" -4 => pop::lmpop, [WRITE], "numkeys key [key ...] LEFT|RIGHT [COUNT count]",
        "Takes elements off the first list that has any.", keys [counted(1): RW ACCESS DELETE];
    "blmpop" -5 => pop::blmpop, [WRITE BLOCKING], "timeout numkeys key [key ...] LEFT|RIGHT [COUNT count]",
        "Takes elements off the first list that has any, waiting if none has.", keys [counted(2): RW ACCESS DELETE];
    "lmove" 5 => pop::lmove, [WRITE DENYOOM], "source destination LEFT|RIGHT LEFT|RIGHT",
        "Moves an element from an end of one list to an end of another.",
        keys [at(1): RW ACCESS DELETE, at(2): RW INSERT];
    "blmove" 6 => pop::blmove, [WRITE DENYOOM BLOCKING], "source destination LEFT|RIGHT LEFT|RIGHT timeout",
        "Moves an element from an end of one list to an end of another, waiting if there is none.",
        keys [at(1): RW ACCESS DELETE, at(2): RW INSERT];
    "rpoplpush" 3 => pop::rpoplpush, [WRITE DENYOOM], "source destination",
        "Moves an element from the back of one list to the front of another.",
        keys [at(1): RW ACCESS DELETE, at(2): RW INSERT];
    "brpoplpush" 4 => pop::brpoplpush, [WRITE DENYOOM BLOCKING], "source destination timeout",
        "Moves an element from the back of one list to the front of another, waiting if there is none.",
        keys [at(1): RW ACCESS DELETE, at(2): RW INSERT];
};

fn push_event(end: End) -> Event {
    Event::list(if end == End::Front { "lpush" } else { "rpush" })
}

fn push(call: &mut Call, end: End) -> Outcome {
    let (key, elements, packing) = (call.arg(1), call.args_from(2), call.packing());
    let mut writer = call.db.write_or_create::<List>(key, push_event(end))?;
    let list = &mut *writer;
    for element in elements {
        list.push(end, element, &packing);
    }
    call.reply.count(list.len());
    writer.changes(elements.len());
    Ok(())
}

fn push_if_exists(call: &mut Call, end: End) -> Outcome {
    if call.db.check::<List>(call.arg(1))?.is_some() {
        return push(call, end);
    }
    call.reply.count(0);
    Ok(())
}

fn linsert(call: &mut Call) -> Outcome {
    let (key, pivot, element, packing) = (call.arg(1), call.arg(3), call.arg(4), call.packing());
    let offset = match args::Keyword::new(call.arg(2)).as_bytes() {
        b"BEFORE" => 0,
        b"AFTER" => 1,
        _ => return Err(Error::SYNTAX),
    };
    let Some(mut list) = call.db.write::<List>(key, Event::list("linsert"))? else {
        call.reply.count(0);
        return Ok(());
    };
    match list.iter().position(|other| other == pivot) {
        Some(index) => {
            list.insert(index + offset, element, &packing);
            call.reply.count(list.len());
        }
        None => call.reply.integer(-1),
    }
    Ok(())
}

fn lset(call: &mut Call) -> Outcome {
    let (key, index, element, packing) = (call.arg(1), call.arg(2), call.arg(3), call.packing());
    let mut list = call.db.write::<List>(key, Event::list("lset"))?.ok_or(Error::NO_SUCH_KEY)?;
    let index = ranks::at(args::integer(index)?, list.len()).ok_or(Error::INDEX_OUT_OF_RANGE)?;
    list.set(index, element, &packing);
    call.reply.ok();
    Ok(())
}

fn lrem(call: &mut Call) -> Outcome {
    let (key, element, packing) = (call.arg(1), call.arg(3), call.packing());
    let (end, max) = match args::integer(call.arg(2))? {
        0 => (End::Front, usize::MAX),
        count => (if count > 0 { End::Front } else { End::Back }, count.unsigned_abs() as usize),
    };
    let mut removed = 0;
    if let Some(mut list) = call.db.write::<List>(key, Event::list("lrem"))? {
        removed = list.remove_matches(element, end, max, &packing);
        list.changes(removed);
    }
    call.reply.count(removed);
    Ok(())
}

fn ltrim(call: &mut Call) -> Outcome {
    let (key, first, last) = (call.arg(1), args::integer(call.arg(2))?, args::integer(call.arg(3))?);
    let packing = call.packing();
    if let Some(mut list) = call.db.write::<List>(key, Event::list("ltrim"))? {
        let len = list.len();
        let kept = ranks::between(first, last, len);
        if kept.len() == len {
            list.uncounted();
        } else {
            list.remove_range(kept.end..len, &packing);
            list.remove_range(0..kept.start, &packing);
            list.changes(len - kept.len());
        }
    }
    call.reply.ok();
    Ok(())
}

fn llen(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read::<List>(call.arg(1))?.map_or(0, List::len));
    Ok(())
}

fn lindex(call: &mut Call) -> Outcome {
    let index = call.arg(2);
    let element = match call.db.read::<List>(call.arg(1))? {
        Some(list) => ranks::at(args::integer(index)?, list.len()).and_then(|index| list.get(index)),
        None => None,
    };
    call.reply.bulk_or_null(element);
    Ok(())
}

fn lrange(call: &mut Call) -> Outcome {
    let (first, last) = (args::integer(call.arg(2))?, args::integer(call.arg(3))?);
    match call.db.read::<List>(call.arg(1))? {
        Some(list) => call.reply.bulks(list.range(ranks::between(first, last, list.len()))),
        None => call.reply.array(0),
    }
    Ok(())
}

fn lpos(call: &mut Call) -> Outcome {
    const ZERO_RANK: Error = Error::fixed(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let (mut rank, mut count, mut max_len) = (1, None, 0);
    let mut options = call.options(3);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"RANK" => match args::integer_in(options.value()?, -i64::MAX..=i64::MAX)? {
                0 => return Err(ZERO_RANK),
                given => rank = given,
            },
            b"COUNT" => count = Some(args::at_least(options.value()?, 0, Error::fixed("ERR COUNT can't be negative"))?),
            b"MAXLEN" => max_len = args::at_least(options.value()?, 0, Error::fixed("ERR MAXLEN can't be negative"))?,
            _ => return Err(Error::SYNTAX),
        }
    }
    let unless_zero = |limit: usize| if limit == 0 { usize::MAX } else { limit };

    let wanted = call.arg(2);
    let mut elements = call.db.read::<List>(call.arg(1))?.map(List::iter).unwrap_or_default().enumerate();
    let mut matches = std::iter::from_fn(|| if rank > 0 { elements.next() } else { elements.next_back() })
        .take(unless_zero(max_len))
        .filter_map(|(index, element)| (element == wanted).then_some(index))
        .skip(rank.unsigned_abs() as usize - 1);
    if let Some(count) = count {
        let place = call.reply.defer();
        let found = matches.take(unless_zero(count)).map(|index| call.reply.count(index)).count();
        call.reply.finish_array(place, found);
    } else if let Some(index) = matches.next() {
        call.reply.count(index);
    } else {
        call.reply.null();
    }
    Ok(())
}
