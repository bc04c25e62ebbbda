//! Taking elements off the ends of lists, and moving them between lists.
//!
//! A blocking command reaches replicas as its plain form, on the key that it was served from.

use std::ops::Range;

use slotwise_store::{End, Event, List, Type};

use super::push_event;
use crate::args::{Keyword, Timeout};
use crate::popping::{self, MultiPop};
use crate::{Call, Error, Outcome};

fn parse_end(arg: &[u8]) -> Result<End, Error> {
    match Keyword::new(arg).as_bytes() {
        b"LEFT" => Ok(End::Front),
        b"RIGHT" => Ok(End::Back),
        _ => Err(Error::SYNTAX),
    }
}

/// The name of both the event and the command.
fn pop_name(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// The indexes of up to `count` elements at one end.
fn outermost(list: &List, end: End, count: usize) -> Range<usize> {
    let count = count.min(list.len());
    if end == End::Front { 0..count } else { list.len() - count..list.len() }
}

/// Pops into the reply: one element, or with a count an array of them.
fn pop_into_reply(call: &mut Call, key: &[u8], end: End, count: Option<usize>) -> Outcome {
    let packing = call.packing();
    let Some(mut writer) = call.db.write::<List>(key, Event::list(pop_name(end)))? else {
        if count.is_some() {
            call.reply.null_array()
        } else {
            call.reply.null()
        }
        return Ok(());
    };
    let list = &mut *writer;
    let popped = outermost(list, end, count.unwrap_or(1));
    match (count, end) {
        (None, _) => call.reply.bulk_or_null(list.get(popped.start)),
        (Some(_), End::Front) => call.reply.bulks(list.range(popped.clone())),
        (Some(_), End::Back) => call.reply.bulks(list.range(popped.clone()).rev()),
    }
    list.remove_range(popped.clone(), &packing);
    writer.changes(popped.len());
    Ok(())
}

pub(super) fn pop(call: &mut Call, end: End) -> Outcome {
    if call.args.len() > 3 {
        return Err(Error::wrong_arity(pop_name(end)));
    }
    pop_into_reply(call, call.arg(1), end, popping::count(call)?)
}

pub(super) fn blocking_pop(call: &mut Call, end: End) -> Outcome {
    let (keys, timeout) = popping::keys_and_timeout(call)?;
    popping::from_first::<List>(call, keys, Some(timeout), |call, key, _| {
        call.propagate(&[if end == End::Front { b"LPOP" } else { b"RPOP" }, key]);
        call.reply.array(2);
        call.reply.bulk(key);
        pop_into_reply(call, key, end, None)
    })
}

pub(super) fn lmpop(call: &mut Call) -> Outcome {
    multi_pop(call, MultiPop::parse(call.options(1), parse_end)?, None)
}

pub(super) fn blmpop(call: &mut Call) -> Outcome {
    let request = MultiPop::parse(call.options(2), parse_end)?;
    multi_pop(call, request, Some(Timeout::from_seconds(call.arg(1), call.db.now_ms())?))
}

fn multi_pop(call: &mut Call, MultiPop { keys, side, count }: MultiPop<End>, timeout: Option<Timeout>) -> Outcome {
    popping::from_first::<List>(call, keys, timeout, |call, key, len| {
        let command = if side == End::Front { b"LPOP" } else { b"RPOP" };
        call.propagate(&[command, key, itoa::Buffer::new().format(count.min(len)).as_bytes()]);
        call.reply.array(2);
        call.reply.bulk(key);
        pop_into_reply(call, key, side, Some(count))
    })
}

pub(super) fn lmove(call: &mut Call) -> Outcome {
    move_element(call, parse_end(call.arg(3))?, parse_end(call.arg(4))?)
}

pub(super) fn rpoplpush(call: &mut Call) -> Outcome {
    move_element(call, End::Back, End::Front)
}

pub(super) fn blmove(call: &mut Call) -> Outcome {
    let (from, to) = (parse_end(call.arg(3))?, parse_end(call.arg(4))?);
    blocking_move(call, from, to, &[b"LMOVE", call.arg(1), call.arg(2), call.arg(3), call.arg(4)])
}

pub(super) fn brpoplpush(call: &mut Call) -> Outcome {
    blocking_move(call, End::Back, End::Front, &[b"RPOPLPUSH", call.arg(1), call.arg(2)])
}

fn blocking_move(call: &mut Call, from: End, to: End, plain_form: &[&[u8]]) -> Outcome {
    let (source, (_, timeout)) = (call.arg(1), popping::keys_and_timeout(call)?);
    if call.db.check::<List>(source)?.is_some() {
        move_element(call, from, to)?;
        call.propagate(plain_form);
    } else if call.caller.can_block {
        call.block(&[source], Type::List, timeout)?;
    } else {
        call.reply.null();
    }
    Ok(())
}

fn move_element(call: &mut Call, from: End, to: End) -> Outcome {
    let (source, destination, packing) = (call.arg(1), call.arg(2), call.packing());
    let element = call.db.check::<List>(source)?.and_then(|list| list.get(outermost(list, from, 1).start));
    let Some(element) = element.map(<[u8]>::to_vec) else {
        call.reply.null();
        return Ok(());
    };
    let remove = |list: &mut List| list.remove_range(outermost(list, from, 1), &packing);

    // The push comes first: it can still be refused, and subscribers hear of it first.
    let mut list = call.db.write_or_create::<List>(destination, push_event(to))?;
    if source == destination {
        remove(&mut list);
    }
    list.push(to, &element, &packing);
    drop(list);
    if let Some(mut list) = call.db.write::<List>(source, Event::list(pop_name(from)))? {
        if source != destination {
            remove(&mut list);
        }
        list.uncounted();
    }
    call.reply.bulk(element);
    Ok(())
}
