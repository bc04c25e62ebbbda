//! Reading entries: by range, from where a client left off, and as a consumer of a group.

use slotwise_resp::Reply;
use slotwise_store::stream::{Delivery, Group, Log, StreamId};
use slotwise_store::{Stream, Type};

use super::claim::{Claimant, Session};
use super::{count_or_all, find_group, ids, reply_each, reply_entry, reply_id};
use crate::args::{self, Keyword, Timeout};
use crate::{BadKeyCount, Call, Error, KeyFlags, Outcome, Wait, shown};

pub fn xlen(call: &mut Call) -> Outcome {
    let stream = call.db.read::<Stream>(call.arg(1))?;
    call.reply.count(stream.map_or(0, |stream| stream.log().len() as usize));
    Ok(())
}

pub fn xrange(call: &mut Call) -> Outcome {
    range(call, false)
}

pub fn xrevrange(call: &mut Call) -> Outcome {
    range(call, true)
}

fn range(call: &mut Call, reverse: bool) -> Outcome {
    let ids = if reverse { ids::range(call.arg(3), call.arg(2))? } else { ids::range(call.arg(2), call.arg(3))? };
    let (mut options, mut count) = (call.options(4), usize::MAX);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"COUNT" => count = usize::try_from(options.integer()?).unwrap_or(0),
            _ => return Err(Error::SYNTAX),
        }
    }
    match call.db.read::<Stream>(call.arg(1))?.map(Stream::log) {
        None => call.reply.array(0),
        Some(_) if count == 0 => call.reply.null_array(),
        Some(log) if reverse => reply_each(call.reply, log.range_rev(ids).take(count), reply_entry),
        Some(log) => reply_each(call.reply, log.range(ids).take(count), reply_entry),
    }
    Ok(())
}

pub fn xread(call: &mut Call) -> Outcome {
    let read = Read::parse(call, false)?;
    let mut seen = Vec::with_capacity(read.keys.len());
    for (key, &id) in read.keys.iter().zip(read.ids) {
        let stream = call.db.read::<Stream>(key)?;
        seen.push(match id {
            b"$" => stream.map_or(StreamId::MIN, |stream| stream.log().counters().last_id),
            b">" => {
                return Err(Error::other(
                    "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
                ));
            }
            _ => ids::exact(id)?,
        });
    }

    let (start, header) = (call.reply.len(), call.reply.defer());
    let mut answered = 0;
    for (key, &seen) in read.keys.iter().zip(&seen) {
        let Some(stream) = call.db.peek_as::<Stream>(key)? else { continue };
        let mut entries = stream.log().after(seen).take(read.count).peekable();
        if entries.peek().is_some() {
            reply_key(call.reply, key);
            reply_each(call.reply, entries, reply_entry);
            answered += 1;
        }
    }
    if answered > 0 {
        finish_streams(call.reply, header, answered);
        return Ok(());
    }
    call.reply.truncate(start);
    // `$` is the end as it is now. Read again at the wake-up, it would skip the very entry that was waited for.
    let first_id = call.args.len() - seen.len();
    read.wait(call, |wait| {
        wait.new_args = (first_id..).zip(seen.iter().map(|id| id.text().as_bytes().to_vec())).collect()
    })
}

pub fn xreadgroup(call: &mut Call) -> Outcome {
    let read = Read::parse(call, true)?;
    let (group, consumer) = read.group.ok_or(Error::fixed("ERR Missing GROUP option for XREADGROUP"))?;
    let mut history_after = Vec::with_capacity(read.keys.len());
    for (key, &id) in read.keys.iter().zip(read.ids) {
        find_group(call.db.read::<Stream>(key)?, key, group)
            .map_err(|missing| Error::new(format!("{missing} in XREADGROUP with GROUP option")))?;
        history_after.push(match id {
            b">" => None,
            b"$" => {
                return Err(Error::other(
                    "The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this \
                     consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just \
                     return an empty result set.",
                ));
            }
            _ => Some(ids::exact(id)?),
        });
    }

    let (start, header) = (call.reply.len(), call.reply.defer());
    let mut answered = 0;
    for (&key, history_after) in read.keys.iter().zip(history_after) {
        Claimant { key, group, consumer }.visit(call, |session, group, log| {
            if history_after.is_some() || log.after(group.cursor.last_id).next().is_some() {
                reply_key(session.reply, key);
                match history_after {
                    Some(id) => deliver_again(session, group, log, id, read.count),
                    None => deliver_new(session, group, log, &read),
                }
                answered += 1;
            }
        })?;
    }
    if answered > 0 {
        finish_streams(call.reply, header, answered);
        return Ok(());
    }
    call.reply.truncate(start);
    read.wait(call, |wait| wait.wake_on_delete = true)
}

fn deliver_new(session: &mut Session, group: &mut Group, log: &Log, read: &Read) {
    let header = session.reply.defer();
    let mut delivered = 0;
    for entry in log.after(group.cursor.last_id).take(read.count) {
        group.cursor.advance(entry.id, log);
        if read.expects_ack {
            session.take(group, entry.id, Delivery { at_ms: session.now_ms, count: 1 });
        }
        reply_entry(session.reply, entry);
        delivered += 1;
    }
    session.reply.finish_array(header, delivered);
    if !read.expects_ack {
        session.record_cursor(group);
    }
}

/// The consumer's own pending entries. One that has been deleted since keeps its id, and has no fields.
fn deliver_again(session: &mut Session, group: &mut Group, log: &Log, after: StreamId, count: usize) {
    let consumer = session.claimant.consumer;
    let pending = group.consumer(consumer).zip(after.next()).map(|(consumer, start)| consumer.pending_from(start));
    let ids: Vec<_> = pending.into_iter().flatten().take(count).collect();
    session.reply.array(ids.len());
    for id in ids {
        let Some((entry, pending)) = log.get(id).zip(group.pending(id)) else {
            session.reply.array(2);
            reply_id(session.reply, id);
            session.reply.null_array();
            continue;
        };
        let count = pending.delivery.count.saturating_add(1);
        session.assign(group, id, Delivery { at_ms: session.now_ms, count });
        reply_entry(session.reply, entry);
    }
}

/// Streams come as a map in RESP3, and as an array of pairs in RESP2.
fn reply_key(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn finish_streams(reply: &mut Reply, header: slotwise_resp::Deferred, count: usize) {
    if reply.is_resp3() { reply.finish_map(header, count) } else { reply.finish_array(header, count) }
}

/// The arguments of XREAD and XREADGROUP.
struct Read<'a> {
    /// The group and the consumer.
    group: Option<(&'a [u8], &'a [u8])>,
    count: usize,
    timeout: Option<Timeout>,
    expects_ack: bool,
    keys: &'a [&'a [u8]],
    ids: &'a [&'a [u8]],
}

impl<'a> Read<'a> {
    fn parse(call: &Call<'a>, for_group: bool) -> Result<Self, Error> {
        let only_for_groups = |option| {
            Error::other(format_args!("The {option} option is only supported by XREADGROUP. You called XREAD instead."))
        };
        let mut read = Read { group: None, count: usize::MAX, timeout: None, expects_ack: true, keys: &[], ids: &[] };
        let mut options = call.options(1);
        loop {
            match (options.keyword().ok_or(Error::SYNTAX)?.as_bytes(), options.rest()) {
                (b"COUNT", _) => read.count = count_or_all(options.integer()?),
                (b"BLOCK", _) if call.caller.is_script => {
                    let command = shown(call.arg(0));
                    return Err(Error::other(format_args!(
                        "{command} command is not allowed with BLOCK option from scripts"
                    )));
                }
                (b"BLOCK", _) => read.timeout = Some(Timeout::from_millis(options.value()?, call.db.now_ms())?),
                (b"GROUP", [_, _, ..]) if !for_group => return Err(only_for_groups("GROUP")),
                (b"GROUP", _) => read.group = Some((options.value()?, options.value()?)),
                (b"NOACK", _) if !for_group => return Err(only_for_groups("NOACK")),
                (b"NOACK", _) => read.expects_ack = false,
                (b"STREAMS", rest) if rest.len() % 2 == 1 => {
                    let (command, latest) = if for_group { ("xreadgroup", '>') } else { ("xread", '$') };
                    return Err(Error::other(format_args!(
                        "Unbalanced '{command}' list of streams: for each stream key an ID or '{latest}' must be specified."
                    )));
                }
                (b"STREAMS", rest @ [_, ..]) => {
                    (read.keys, read.ids) = rest.split_at(rest.len() / 2);
                    return Ok(read);
                }
                _ => return Err(Error::SYNTAX),
            }
        }
    }

    /// What follows when no stream has anything to give.
    fn wait(&self, call: &mut Call, adjust: impl FnOnce(&mut Wait)) -> Outcome {
        let Some(timeout) = self.timeout.filter(|_| call.caller.can_block) else {
            call.reply.null_array();
            return Ok(());
        };
        let mut wait = Wait::new(self.keys, Type::Stream, timeout);
        adjust(&mut wait);
        call.block_for(wait)
    }
}

/// Steps over the options, since a group or a consumer may itself be called "streams".
pub fn stream_keys(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    let mut index = 1;
    while !args::is(args.get(index).ok_or(BadKeyCount)?, "STREAMS") {
        index += match Keyword::new(args[index]).as_bytes() {
            b"NOACK" => 1,
            b"COUNT" | b"BLOCK" => 2,
            b"GROUP" => 3,
            _ => return Err(BadKeyCount),
        };
    }
    let rest = args.len() - index - 1;
    if rest == 0 || rest % 2 == 1 {
        return Err(BadKeyCount);
    }
    (index + 1..=index + rest / 2).for_each(|index| found(index, KeyFlags::RO | KeyFlags::ACCESS));
    Ok(())
}
