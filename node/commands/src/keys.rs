//! Commands on keys of any type.

use slotwise_resp::Reply;
use slotwise_resp::glob::Pattern;
use slotwise_store::{Db, Event, Item, Usage};

use crate::{Call, Error, Handler, Outcome, Spec, args};

pub const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "del" -2 => del, [WRITE], "key [key ...]", "Deletes keys.",
        keys [range(1, -1, 1): RM DELETE], tips ["request_policy:multi_shard", "response_policy:agg_sum"];
    "unlink" -2 => del, [WRITE FAST], "key [key ...]", "Deletes keys, and frees big values in the background.",
        keys [range(1, -1, 1): RM DELETE], tips ["request_policy:multi_shard", "response_policy:agg_sum"];
    "exists" -2 => exists, [READONLY FAST], "key [key ...]", "Counts how many of the keys are there.",
        keys [range(1, -1, 1): RO], tips ["request_policy:multi_shard", "response_policy:agg_sum"];
    "touch" -2 => touch, [READONLY FAST], "key [key ...]", "Marks keys as used, and counts those that are there.",
        keys [range(1, -1, 1): RO], tips ["request_policy:multi_shard", "response_policy:agg_sum"];
    "type" 2 => type_of, [READONLY FAST], "key", "Names the type of a key's value.", keys [at(1): RO];
    "rename" 3 => rename, [WRITE], "key newkey", "Renames a key, replacing any key of that name.",
        keys [at(1): RW ACCESS DELETE, at(2): OW UPDATE];
    "renamenx" 3 => renamenx, [WRITE FAST], "key newkey", "Renames a key, unless the new name is taken.",
        keys [at(1): RW ACCESS DELETE, at(2): OW INSERT];
    "copy" -3 => copy, [WRITE DENYOOM], "source destination [DB destination-db] [REPLACE]",
        "Copies a key's value and expiry to another key.", keys [at(1): RO ACCESS, at(2): OW UPDATE];
    "move" 3 => move_key, [WRITE FAST], "key db", "Moves a key to another database.", keys [at(1): RW ACCESS UPDATE];
    "keys" 2 => keys, [READONLY], "pattern", "Lists all the keys that match a pattern.",
        acl [KEYSPACE DANGEROUS], tips ["request_policy:all_shards", "nondeterministic_output_order"];
    "randomkey" 1 => randomkey, [READONLY], "", "Names a key at random.",
        tips ["request_policy:all_shards", "response_policy:special", "nondeterministic_output"];
    "object|encoding" 3 => |call| object(call, encoding), [READONLY], "key", "Names the form in which a value is kept.",
        keys [at(2): RO], tips ["nondeterministic_output"];
    "object|freq" 3 => |call| object(call, frequency), [READONLY], "key",
        "Gets a key's logarithmic count of uses, under an LFU policy.",
        keys [at(2): RO], tips ["nondeterministic_output"];
    "object|idletime" 3 => |call| object(call, idle_time), [READONLY], "key",
        "Gets the seconds since a key was last used.", keys [at(2): RO], tips ["nondeterministic_output"];
    "object|refcount" 3 => |call| object(call, reference_count), [READONLY], "key",
        "Counts the keys that hold this value, which is always one.",
        keys [at(2): RO], tips ["nondeterministic_output"];
};

pub const SERVER_COMMANDS: &[Spec<Handler>] = commands! { Server;
    "dbsize" 1 => dbsize, [READONLY FAST], "", "Counts the keys in the database.",
        acl [KEYSPACE], tips ["request_policy:all_shards", "response_policy:agg_sum"];
};

const SAME_KEY: Error = Error::fixed("ERR source and destination objects are the same");
const NO_SUCH_DB: Error = Error::fixed("ERR DB index is out of range");

fn count_keys(call: &mut Call, counts: impl Fn(&mut Db, &[u8]) -> bool) -> Outcome {
    let count = call.args_from(1).iter().filter(|key| counts(&mut call.db, key)).count();
    call.reply.count(count);
    Ok(())
}

fn del(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.remove(key, Event::DEL))
}

fn exists(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.inspect(key).is_some())
}

fn touch(call: &mut Call) -> Outcome {
    count_keys(call, |db, key| db.touch(key))
}

fn type_of(call: &mut Call) -> Outcome {
    let name = call.db.inspect(call.arg(1)).map_or("none", |item| item.value().value_type().name());
    call.reply.status(name);
    Ok(())
}

fn rename(call: &mut Call) -> Outcome {
    rename_unless(call, |_, _| false)?;
    call.reply.ok();
    Ok(())
}

fn renamenx(call: &mut Call) -> Outcome {
    let renamed = rename_unless(call, |db, to| db.open(to).exists())?;
    call.reply.flag(renamed);
    Ok(())
}

fn rename_unless(call: &mut Call, is_refused: impl Fn(&mut Db, &[u8]) -> bool) -> Result<bool, Error> {
    let (from, to, index) = (call.arg(1), call.arg(2), call.db.index());
    if !call.db.open(from).exists() {
        return Err(Error::NO_SUCH_KEY);
    }
    if from == to || is_refused(&mut call.db, to) {
        return Ok(false);
    }
    transfer(&mut call.db, (from, Event::generic("rename_from")), index, (to, Event::generic("rename_to")))
}

/// Moves a key's value with its expiry and its record of use. Returns whether the key was there.
fn transfer(db: &mut Db, from: (&[u8], Event), to_db: usize, to: (&[u8], Event)) -> Result<bool, Error> {
    let now_ms = db.now_ms();
    let mut source = db.open(from.0);
    let Some((expires_at, usage)) = source.item().map(|item| (item.expires_at(), item.usage(now_ms))) else {
        return Ok(false);
    };
    let value = source.take(from.1).ok_or(Error::NO_SUCH_KEY)?;
    let mut db = db.other(to_db).ok_or(NO_SUCH_DB)?;
    let mut destination = db.open(to.0);
    destination.set_anew(value, expires_at.into(), to.1);
    destination.set_usage(usage);
    Ok(true)
}

fn db_index(arg: &[u8], db: &Db) -> Result<usize, Error> {
    let index = args::integer_in(arg, i32::MIN.into()..=i32::MAX.into())?;
    usize::try_from(index).ok().filter(|&index| index < db.keyspace().database_count()).ok_or(NO_SUCH_DB)
}

fn move_key(call: &mut Call) -> Outcome {
    if call.config.cluster_enabled {
        return Err(Error::fixed("ERR MOVE is not allowed in cluster mode"));
    }
    let (key, index) = (call.arg(1), db_index(call.arg(2), &call.db)?);
    if index == call.db.index() {
        return Err(SAME_KEY);
    }
    let is_taken = call.db.other(index).ok_or(NO_SUCH_DB)?.open(key).exists();
    let (from, to) = ((key, Event::generic("move_from")), (key, Event::generic("move_to")));
    call.reply.flag(!is_taken && transfer(&mut call.db, from, index, to)?);
    Ok(())
}

fn copy(call: &mut Call) -> Outcome {
    let (from, to) = (call.arg(1), call.arg(2));
    let (mut index, mut replace) = (call.db.index(), false);
    let mut options = call.options(3);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"REPLACE" => replace = true,
            b"DB" => index = db_index(options.value()?, &call.db)?,
            _ => return Err(Error::SYNTAX),
        }
    }
    if from == to && index == call.db.index() {
        return Err(SAME_KEY);
    }
    let source = call.db.get(from).map(|item| (item.value().to_value(), item.expires_at()));
    let mut db = call.db.other(index).ok_or(NO_SUCH_DB)?;
    let mut destination = db.open(to);
    let source = source.filter(|_| replace || !destination.exists());
    call.reply.flag(source.is_some());
    if let Some((value, expires_at)) = source {
        destination.set_anew(value, expires_at.into(), Event::generic("copy_to"));
    }
    Ok(())
}

fn keys(call: &mut Call) -> Outcome {
    let (pattern, array, mut count) = (Pattern::new(call.arg(1))?, call.reply.defer(), 0);
    for key in call.db.iter().map(Item::key).filter(|key| pattern.as_bytes() == b"*" || pattern.matches(key)) {
        call.reply.bulk(key);
        count += 1;
    }
    call.reply.finish_array(array, count);
    Ok(())
}

fn randomkey(call: &mut Call) -> Outcome {
    call.reply.bulk_or_null(call.db.random_key());
    Ok(())
}

fn dbsize(call: &mut Call) -> Outcome {
    call.reply.count(call.db.len());
    Ok(())
}

fn object(call: &mut Call, describe: fn(Item, i64, &mut Reply) -> Outcome) -> Outcome {
    let now_ms = call.db.now_ms();
    match call.db.inspect(call.arg(2)) {
        Some(item) => describe(item, now_ms, call.reply)?,
        None => call.reply.null(),
    }
    Ok(())
}

fn encoding(item: Item, _: i64, reply: &mut Reply) -> Outcome {
    reply.bulk(item.value().encoding());
    Ok(())
}

fn reference_count(_: Item, _: i64, reply: &mut Reply) -> Outcome {
    reply.integer(1);
    Ok(())
}

fn frequency(item: Item, now_ms: i64, reply: &mut Reply) -> Outcome {
    let Usage::Frequency(count) = item.usage(now_ms) else {
        return Err(untracked("An LFU maxmemory policy is not selected, access frequency"));
    };
    reply.integer(count.into());
    Ok(())
}

fn idle_time(item: Item, now_ms: i64, reply: &mut Reply) -> Outcome {
    let Usage::Idle { seconds } = item.usage(now_ms) else {
        return Err(untracked("An LFU maxmemory policy is selected, idle time"));
    };
    reply.count(seconds as usize);
    Ok(())
}

fn untracked(what: &str) -> Error {
    Error::other(format_args!(
        "{what} not tracked. Please note that when switching between policies at runtime LRU and LFU data will take \
         some time to adjust."
    ))
}
