//! Hash commands.

use slotwise_resp::number::parse_i64;
use slotwise_store::{Event, Hash};

use crate::long_double::LongDouble;
use crate::{Call, Error, Handler, Outcome, Spec, args, sampling, scan};

pub const COMMANDS: &[Spec<Handler>] = commands! { Hash;
    "hset" -4 => hset, [WRITE DENYOOM FAST], "key field value [field value ...]",
        "Sets fields, and counts those that are new.", keys [at(1): RW UPDATE];
    "hmset" -4 => hmset, [WRITE DENYOOM FAST], "key field value [field value ...]",
        "Sets fields.", keys [at(1): RW UPDATE];
    "hsetnx" 4 => hsetnx, [WRITE DENYOOM FAST], "key field value",
        "Sets a field unless it is there already.", keys [at(1): RW INSERT];
    "hincrby" 4 => hincrby, [WRITE DENYOOM FAST], "key field increment",
        "Adds to the integer in a field.", keys [at(1): RW ACCESS UPDATE];
    "hincrbyfloat" 4 => hincrbyfloat, [WRITE DENYOOM FAST], "key field increment",
        "Adds to the number in a field, which may have a fraction.", keys [at(1): RW ACCESS UPDATE];
    "hdel" -3 => hdel, [WRITE FAST], "key field [field ...]", "Removes fields.", keys [at(1): RW DELETE];
    "hget" 3 => hget, [READONLY FAST], "key field", "Gets a field's value.", keys [at(1): RO ACCESS];
    "hmget" -3 => hmget, [READONLY FAST], "key field [field ...]",
        "Gets the values of several fields.", keys [at(1): RO ACCESS];
    "hexists" 3 => hexists, [READONLY FAST], "key field", "Tells whether a hash has a field.", keys [at(1): RO];
    "hstrlen" 3 => hstrlen, [READONLY FAST], "key field", "Counts the bytes of a field's value.", keys [at(1): RO];
    "hlen" 2 => hlen, [READONLY FAST], "key", "Counts a hash's fields.", keys [at(1): RO];
    "hkeys" 2 => |call| list_each(call, |field, _| field), [READONLY], "key",
        "Gets the names of all fields.", keys [at(1): RO ACCESS], tips ["nondeterministic_output_order"];
    "hvals" 2 => |call| list_each(call, |_, value| value), [READONLY], "key",
        "Gets the values of all fields.", keys [at(1): RO ACCESS], tips ["nondeterministic_output_order"];
    "hgetall" 2 => hgetall, [READONLY], "key",
        "Gets a whole hash.", keys [at(1): RO ACCESS], tips ["nondeterministic_output_order"];
    "hrandfield" -2 => |call| sampling::reply_with_sample::<Hash>(call, Some("WITHVALUES")), [READONLY],
        "key [count [WITHVALUES]]", "Gets random fields, with repeats if the count is negative.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "hscan" -3 => hscan, [READONLY], "key cursor [MATCH pattern] [COUNT count]",
        "Goes through a hash, a few fields at a time.", keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
};

fn hset(call: &mut Call) -> Outcome {
    set_fields(call, "hset").map(|added| call.reply.count(added))
}

fn hmset(call: &mut Call) -> Outcome {
    set_fields(call, "hmset").map(|_| call.reply.ok())
}

/// Says how many fields are new.
fn set_fields(call: &mut Call, command: &str) -> Result<usize, Error> {
    let (key, packing) = (call.arg(1), call.packing());
    let (pairs, []) = call.args_from(2).as_chunks() else { return Err(Error::wrong_arity(command)) };
    let mut writer = call.db.write_or_create::<Hash>(key, Event::hash("hset"))?;
    writer.changes(pairs.len());
    let hash = &mut *writer;
    hash.prepare_for(pairs.len(), &packing);
    Ok(pairs.iter().filter(|[field, value]| hash.insert(field, value, &packing)).count())
}

fn hsetnx(call: &mut Call) -> Outcome {
    let (key, field, value, packing) = (call.arg(1), call.arg(2), call.arg(3), call.packing());
    let mut hash = call.db.write_or_create::<Hash>(key, Event::hash("hset"))?;
    call.reply.flag(hash.get(field).is_none() && hash.insert(field, value, &packing));
    Ok(())
}

fn hincrby(call: &mut Call) -> Outcome {
    let (key, field, increment, packing) = (call.arg(1), call.arg(2), args::integer(call.arg(3))?, call.packing());
    let mut hash = call.db.write_or_create::<Hash>(key, Event::hash("hincrby"))?;
    let old = hash.get(field).map_or(Some(0), parse_i64).ok_or(Error::fixed("ERR hash value is not an integer"))?;
    let new = old.checked_add(increment).ok_or(Error::fixed("ERR increment or decrement would overflow"))?;
    hash.insert(field, itoa::Buffer::new().format(new).as_bytes(), &packing);
    call.reply.integer(new);
    Ok(())
}

fn hincrbyfloat(call: &mut Call) -> Outcome {
    let (key, field, packing) = (call.arg(1), call.arg(2), call.packing());
    let increment = LongDouble::parse(call.arg(3)).ok_or(Error::NOT_FLOAT)?;
    if !increment.is_finite() {
        return Err(Error::fixed("ERR value is NaN or Infinity"));
    }
    let mut hash = call.db.write_or_create::<Hash>(key, Event::hash("hincrbyfloat"))?;
    let old = hash.get(field).map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let new = old.ok_or(Error::fixed("ERR hash value is not a float"))? + increment;
    if !new.is_finite() {
        return Err(Error::fixed("ERR increment would produce NaN or Infinity"));
    }
    let text = new.to_string();
    hash.insert(field, text.as_bytes(), &packing);
    // A Redis on another processor would round differently, so it is told the result.
    call.effects.propagate(&[b"HSET", key, field, text.as_bytes()]);
    call.reply.bulk(text);
    Ok(())
}

fn hdel(call: &mut Call) -> Outcome {
    let (key, fields) = (call.arg(1), call.args_from(2));
    let mut removed = 0;
    if let Some(mut hash) = call.db.write::<Hash>(key, Event::hash("hdel"))? {
        removed = fields.iter().filter(|field| hash.remove(field)).count();
        hash.changes(removed);
    }
    call.reply.count(removed);
    Ok(())
}

fn hget(call: &mut Call) -> Outcome {
    let hash = call.db.read::<Hash>(call.args[1])?;
    call.reply.bulk_or_null(hash.and_then(|hash| hash.get(call.args[2])));
    Ok(())
}

fn hmget(call: &mut Call) -> Outcome {
    let fields = call.args_from(2);
    let hash = call.db.read::<Hash>(call.arg(1))?;
    call.reply.array(fields.len());
    fields.iter().for_each(|field| call.reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hexists(call: &mut Call) -> Outcome {
    let hash = call.db.read::<Hash>(call.args[1])?;
    call.reply.flag(hash.and_then(|hash| hash.get(call.args[2])).is_some());
    Ok(())
}

fn hstrlen(call: &mut Call) -> Outcome {
    let hash = call.db.read::<Hash>(call.args[1])?;
    call.reply.count(hash.and_then(|hash| hash.get(call.args[2])).map_or(0, <[u8]>::len));
    Ok(())
}

fn hlen(call: &mut Call) -> Outcome {
    call.reply.count(call.db.read::<Hash>(call.arg(1))?.map_or(0, Hash::len));
    Ok(())
}

fn list_each(call: &mut Call, part: impl for<'a> Fn(&'a [u8], &'a [u8]) -> &'a [u8]) -> Outcome {
    let hash = call.db.read::<Hash>(call.arg(1))?;
    call.reply.array(hash.map_or(0, Hash::len));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| call.reply.bulk(part(field, value)));
    Ok(())
}

fn hgetall(call: &mut Call) -> Outcome {
    let hash = call.db.read::<Hash>(call.arg(1))?;
    call.reply.map(hash.map_or(0, Hash::len));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        call.reply.bulk(field);
        call.reply.bulk(value);
    }
    Ok(())
}

fn hscan(call: &mut Call) -> Outcome {
    scan::scan_collection(call, |hash: &Hash, cursor, count, found| {
        hash.scan(cursor, count, |field, value| found(field, Some(value)))
    })
}
