//! Strings: their command rows, plain reads, and edits in place.

mod counter;
mod lcs;
mod set;

use slotwise_store::{Event, Expiry};

use self::counter::{decrby, incrby, incrbyfloat, increment};
use crate::expiry::Time;
use crate::{Call, Error, Handler, Outcome, Spec, args};

pub const COMMANDS: &[Spec<Handler>] = commands! { String;
    "get" 2 => get, [READONLY FAST], "key", "Gets a string.", keys [at(1): RO ACCESS];
    "mget" -2 => mget, [READONLY FAST], "key [key ...]", "Gets several strings.",
        keys [range(1, -1, 1): RO ACCESS], tips ["request_policy:multi_shard"];
    "getdel" 2 => getdel, [WRITE FAST], "key", "Gets a string and deletes its key.", keys [at(1): RW ACCESS DELETE];
    "getex" -2 => set::getex, [WRITE FAST],
        "key [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|PERSIST]",
        "Gets a string and changes its expiry.", keys [at(1): RW ACCESS UPDATE];
    "getset" 3 => set::getset, [WRITE DENYOOM FAST], "key value", "Sets a string and returns the old one.",
        keys [at(1): RW ACCESS UPDATE];
    "set" -3 => set::set, [WRITE DENYOOM],
        "key value [NX|XX] [GET] [EX seconds|PX milliseconds|EXAT unix-time-seconds|PXAT unix-time-milliseconds|KEEPTTL]",
        "Sets a key to a string, whatever it held.",
        keys [at(1): RW ACCESS UPDATE VARIABLE_FLAGS], finder [set::find_key];
    "setnx" 3 => set::setnx, [WRITE DENYOOM FAST], "key value", "Sets a string, unless the key is there.",
        keys [at(1): OW INSERT];
    "setex" 4 => |call| set::setex(call, Time::Seconds), [WRITE DENYOOM], "key seconds value",
        "Sets a string that expires after some seconds.", keys [at(1): OW UPDATE];
    "psetex" 4 => |call| set::setex(call, Time::Millis), [WRITE DENYOOM], "key milliseconds value",
        "Sets a string that expires after some milliseconds.", keys [at(1): OW UPDATE];
    "mset" -3 => set::mset, [WRITE DENYOOM], "key value [key value ...]", "Sets several strings at once.",
        keys [range(1, -1, 2): OW UPDATE], tips ["request_policy:multi_shard", "response_policy:all_succeeded"];
    "msetnx" -3 => set::msetnx, [WRITE DENYOOM], "key value [key value ...]",
        "Sets several strings at once, unless any of the keys is there.", keys [range(1, -1, 2): OW INSERT];
    "strlen" 2 => strlen, [READONLY FAST], "key", "Gets a string's length.", keys [at(1): RO];
    "append" 3 => append, [WRITE DENYOOM FAST], "key value", "Adds to the end of a string.", keys [at(1): RW INSERT];
    "getrange" 4 => getrange, [READONLY], "key start end", "Gets a part of a string.", keys [at(1): RO ACCESS];
    "substr" 4 => getrange, [READONLY], "key start end", "The old name of GETRANGE.", keys [at(1): RO ACCESS];
    "setrange" 4 => setrange, [WRITE DENYOOM], "key offset value",
        "Overwrites a part of a string, padding it with zeros as needed.", keys [at(1): RW UPDATE];
    "incr" 2 => |call| increment(call, 1), [WRITE DENYOOM FAST], "key", "Adds one to an integer.",
        keys [at(1): RW ACCESS UPDATE];
    "decr" 2 => |call| increment(call, -1), [WRITE DENYOOM FAST], "key", "Takes one from an integer.",
        keys [at(1): RW ACCESS UPDATE];
    "incrby" 3 => incrby, [WRITE DENYOOM FAST], "key increment", "Adds to an integer.", keys [at(1): RW ACCESS UPDATE];
    "decrby" 3 => decrby, [WRITE DENYOOM FAST], "key decrement", "Takes from an integer.",
        keys [at(1): RW ACCESS UPDATE];
    "incrbyfloat" 3 => incrbyfloat, [WRITE DENYOOM FAST], "key increment", "Adds to a floating-point number.",
        keys [at(1): RW ACCESS UPDATE];
    "lcs" -3 => lcs::lcs, [READONLY], "key1 key2 [LEN] [IDX] [MINMATCHLEN min-match-len] [WITHMATCHLEN]",
        "Finds the longest subsequence that two strings share.", keys [range(1, 2, 1): RO ACCESS];
};

pub(crate) const SET: Event = Event::string("set");

const TOO_LONG: Error = Error::fixed("ERR string exceeds maximum allowed size (proto-max-bulk-len)");

/// The length up to which a command may grow a string.
pub(crate) fn max_len(call: &Call) -> usize {
    /// The primary's limit may be higher than ours, but no stream or file may make us allocate without bound.
    const MAX_REPLAYED_BYTES: usize = 4 << 30;

    call.config.proto_max_bulk_len.max(if call.caller.is_replaying { MAX_REPLAYED_BYTES } else { 0 })
}

/// The indexes from `start` to `end` inclusive, in a string of `len` units. Negative ones count from its end, and
/// those before its start stand for the first unit.
pub(crate) fn clamp_range(start: i64, end: i64, len: usize) -> std::ops::Range<usize> {
    let resolve = |index: i64| if index < 0 { len.saturating_add_signed(index as isize) } else { index as usize };
    let end = (resolve(end) + 1).min(len);
    resolve(start).min(end)..end
}

fn get(call: &mut Call) -> Outcome {
    let value = call.db.string(call.arg(1))?;
    call.reply.bulk_or_null(value);
    Ok(())
}

fn mget(call: &mut Call) -> Outcome {
    let keys = call.args_from(1);
    call.db.prefetch(keys.iter().copied());
    call.reply.array(keys.len());
    for key in keys {
        call.reply.bulk_or_null(call.db.string(key).ok().flatten());
    }
    Ok(())
}

fn getdel(call: &mut Call) -> Outcome {
    get(call)?;
    if call.db.remove(call.arg(1), Event::DEL) {
        call.propagate(&[b"DEL", call.arg(1)]);
    }
    Ok(())
}

fn strlen(call: &mut Call) -> Outcome {
    let len = call.db.string(call.arg(1))?.map_or(0, <[u8]>::len);
    call.reply.count(len);
    Ok(())
}

fn append(call: &mut Call) -> Outcome {
    const APPEND: Event = Event::string("append");

    let (tail, max_len) = (call.arg(2), max_len(call));
    let mut key = call.db.open(call.arg(1));
    let old_len = key.string()?.map(<[u8]>::len);
    match old_len {
        None => key.set_string(tail, Expiry::Never, APPEND),
        Some(len) if len + tail.len() > max_len => return Err(TOO_LONG),
        Some(_) => key.edit_string(APPEND)?.append(tail),
    }
    call.reply.count(old_len.unwrap_or(0) + tail.len());
    Ok(())
}

fn getrange(call: &mut Call) -> Outcome {
    let (start, end) = (args::integer(call.arg(2))?, args::integer(call.arg(3))?);
    let value = call.db.string(call.arg(1))?.unwrap_or_default();
    let is_backwards = start < 0 && end < start;
    call.reply.bulk(if is_backwards { &[] } else { &value[clamp_range(start, end, value.len())] });
    Ok(())
}

fn setrange(call: &mut Call) -> Outcome {
    let start = usize::try_from(args::integer(call.arg(2))?).map_err(|_| Error::fixed("ERR offset is out of range"))?;
    let (patch, max_len) = (call.arg(3), max_len(call));
    let key = call.db.open(call.arg(1));
    let mut len = key.string()?.map_or(0, <[u8]>::len);
    if !patch.is_empty() {
        let end = start + patch.len();
        if end > max_len {
            return Err(TOO_LONG);
        }
        let mut string = key.edit_string(Event::string("setrange"))?;
        string.pad_to(end);
        string.bytes_mut()[start..end].copy_from_slice(patch);
        len = len.max(end);
    }
    call.reply.count(len);
    Ok(())
}
