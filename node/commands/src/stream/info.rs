//! XINFO: descriptions of a stream, its groups and their consumers.

use slotwise_resp::Reply;
use slotwise_store::Stream;
use slotwise_store::stream::{Consumer, Cursor, Group, Log, StreamId};

use super::{count_or_all, no_group, reply_each, reply_entry, reply_id};
use crate::{Call, Error, Outcome, args};

/// How many entries each list of a full description has, unless the client says.
const DEFAULT_COUNT: usize = 10;

pub fn stream(call: &mut Call) -> Outcome {
    let options = call.args_from(3);
    let stream = call.db.read::<Stream>(call.arg(2))?.ok_or(Error::NO_SUCH_KEY)?;
    match options {
        [] => describe_briefly(call.reply, stream),
        [full] if args::is(full, "FULL") => describe_fully(call.reply, stream, DEFAULT_COUNT),
        [full, word, count] if args::is(full, "FULL") && args::is(word, "COUNT") => {
            let count = args::integer(count)?;
            describe_fully(call.reply, stream, if count < 0 { DEFAULT_COUNT } else { count_or_all(count) });
        }
        _ => return Err(Error::subcommand_syntax(call.args)),
    }
    Ok(())
}

pub fn groups(call: &mut Call) -> Outcome {
    let stream = call.db.read::<Stream>(call.arg(2))?.ok_or(Error::NO_SUCH_KEY)?;
    reply_each(call.reply, stream.groups(), |reply, (name, group)| {
        reply.map(6);
        field(reply, "name").bulk(name);
        field(reply, "consumers").count(group.consumers().len());
        field(reply, "pending").count(group.pending_len());
        describe_cursor(reply, group.cursor, stream.log());
    });
    Ok(())
}

pub fn consumers(call: &mut Call) -> Outcome {
    let (key, name, now_ms) = (call.arg(2), call.arg(3), call.db.now_ms());
    let stream = call.db.read::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = stream.group(name).ok_or_else(|| no_group(key, name))?;
    let since = |at_ms| now_ms.saturating_sub(at_ms).max(0);
    reply_each(call.reply, group.consumers(), |reply, consumer| {
        reply.map(4);
        field(reply, "name").bulk(consumer.name());
        field(reply, "pending").count(consumer.pending_len());
        field(reply, "idle").integer(since(consumer.activity.seen_ms));
        field(reply, "inactive").integer(consumer.activity.active_ms.map_or(-1, since));
    });
    Ok(())
}

fn describe_briefly(reply: &mut Reply, stream: &Stream) {
    reply.map(10);
    describe_log(reply, stream.log());
    field(reply, "groups").count(stream.groups().len());
    for (name, entry) in [("first-entry", stream.log().first()), ("last-entry", stream.log().last())] {
        match entry {
            Some(entry) => reply_entry(field(reply, name), entry),
            None => field(reply, name).null(),
        }
    }
}

fn describe_fully(reply: &mut Reply, stream: &Stream, count: usize) {
    reply.map(9);
    describe_log(reply, stream.log());
    reply_each(field(reply, "entries"), stream.log().iter().take(count), reply_entry);
    reply_each(field(reply, "groups"), stream.groups(), |reply, (name, group)| {
        reply.map(7);
        field(reply, "name").bulk(name);
        describe_cursor(reply, group.cursor, stream.log());
        field(reply, "pel-count").count(group.pending_len());
        reply_each(field(reply, "pending"), group.pending_from(StreamId::MIN).take(count), |reply, (id, pending)| {
            reply.array(4);
            reply_id(reply, id);
            reply.bulk(pending.consumer());
            reply.integer(pending.delivery.at_ms);
            reply.integer(pending.delivery.count.cast_signed());
        });
        reply_each(field(reply, "consumers"), group.consumers(), |reply, consumer| {
            describe_consumer(reply, group, consumer, count);
        });
    });
}

fn describe_log(reply: &mut Reply, log: &Log) {
    let counters = log.counters();
    field(reply, "length").count(log.len() as usize);
    // There is no tree here, but client libraries insist on both fields. Chunks are what the first one counts in Redis.
    field(reply, "radix-tree-keys").count(log.chunk_count());
    field(reply, "radix-tree-nodes").count(log.chunk_count());
    reply_id(field(reply, "last-generated-id"), counters.last_id);
    reply_id(field(reply, "max-deleted-entry-id"), counters.max_deleted_id);
    field(reply, "entries-added").integer(counters.entries_added.cast_signed());
    reply_id(field(reply, "recorded-first-entry-id"), log.first_id());
}

fn describe_cursor(reply: &mut Reply, cursor: Cursor, log: &Log) {
    reply_id(field(reply, "last-delivered-id"), cursor.last_id);
    for (name, number) in [("entries-read", cursor.entries_read.map(u64::cast_signed)), ("lag", cursor.lag(log))] {
        match number {
            Some(number) => field(reply, name).integer(number),
            None => field(reply, name).null(),
        }
    }
}

fn describe_consumer(reply: &mut Reply, group: &Group, consumer: &Consumer, count: usize) {
    reply.map(5);
    field(reply, "name").bulk(consumer.name());
    field(reply, "seen-time").integer(consumer.activity.seen_ms);
    field(reply, "active-time").integer(consumer.activity.active_ms.unwrap_or(-1));
    field(reply, "pel-count").count(consumer.pending_len());
    let pending = group.pending_of(consumer.name(), StreamId::MIN).take(count);
    reply_each(field(reply, "pending"), pending, |reply, (id, pending)| {
        reply.array(3);
        reply_id(reply, id);
        reply.integer(pending.delivery.at_ms);
        reply.integer(pending.delivery.count.cast_signed());
    });
}

/// Writes a map's key, for its value to follow.
fn field<'a>(reply: &'a mut Reply, name: &str) -> &'a mut Reply {
    reply.bulk(name);
    reply
}
