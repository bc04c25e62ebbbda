//! Strings as numbers.

use slotwise_store::{Event, Expiry};

use crate::long_double::LongDouble;
use crate::{Call, Error, Outcome, args};

pub fn incrby(call: &mut Call) -> Outcome {
    increment(call, args::integer(call.arg(2))?)
}

pub fn decrby(call: &mut Call) -> Outcome {
    let step = args::integer(call.arg(2))?.checked_neg().ok_or(Error::fixed("ERR decrement would overflow"))?;
    increment(call, step)
}

pub fn increment(call: &mut Call, step: i64) -> Outcome {
    let mut key = call.db.open(call.arg(1));
    let old = key.string()?.map_or(Ok(0), args::integer)?;
    let new = old.checked_add(step).ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    key.set_string(itoa::Buffer::new().format(new).as_bytes(), Expiry::Keep, Event::string("incrby"));
    call.reply.integer(new);
    Ok(())
}

pub fn incrbyfloat(call: &mut Call) -> Outcome {
    let (key, step) = (call.arg(1), call.arg(2));
    let mut open = call.db.open(key);
    let old = open.string()?.map_or(Some(LongDouble::ZERO), LongDouble::parse).ok_or(Error::NOT_FLOAT)?;
    let new = old + LongDouble::parse(step).ok_or(Error::NOT_FLOAT)?;
    if !new.is_finite() {
        return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
    }
    let text = new.to_string();
    open.set_string(text.as_bytes(), Expiry::Keep, Event::string("incrbyfloat"));
    // A Redis on another processor would round differently, so it is told the result.
    call.propagate(&[b"SET", key, text.as_bytes(), b"KEEPTTL"]);
    call.reply.bulk(text);
    Ok(())
}
