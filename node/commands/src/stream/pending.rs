//! Entries that were delivered and wait for their acknowledgement.

use slotwise_resp::Reply;
use slotwise_store::Stream;
use slotwise_store::stream::{Group, Pending, StreamId};

use super::{DELIVERY, find_group, ids, reply_each, reply_id};
use crate::{Call, Error, Outcome, args};

pub fn xack(call: &mut Call) -> Outcome {
    let (key, group, given) = (call.arg(1), call.arg(2), call.args_from(3));
    let mut acknowledged = 0;
    if let Some(mut stream) = call.db.write::<Stream>(key, DELIVERY)?.filter(|stream| stream.group(group).is_some()) {
        let ids: Vec<_> = given.iter().map(|id| ids::exact(id)).collect::<Result<_, _>>()?;
        stream.edit_group(group, |group, _| acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count());
        stream.changes(acknowledged);
    }
    call.reply.count(acknowledged);
    Ok(())
}

pub fn xpending(call: &mut Call) -> Outcome {
    let (key, group) = (call.arg(1), call.arg(2));
    let (min_idle_ms, rest) = match call.args_from(3) {
        [] => {
            summarize(call.reply, find_group(call.db.read::<Stream>(key)?, key, group)?.0);
            return Ok(());
        }
        rest if !(3..=6).contains(&rest.len()) => return Err(Error::SYNTAX),
        [word, idle, rest @ ..] if args::is(word, "IDLE") => (args::integer(idle)?, rest),
        rest => (0, rest),
    };
    let [start, end, count, consumer @ ..] = rest else { return Err(Error::SYNTAX) };
    let count = usize::try_from(args::integer(count)?).unwrap_or(0);
    let (start, end) = ids::range(start, end)?.into_inner();

    let now_ms = call.db.now_ms();
    let idle_ms = |pending: &Pending| now_ms.saturating_sub(pending.delivery.at_ms).max(0);
    let (group, _) = find_group(call.db.read::<Stream>(key)?, key, group)?;
    let candidates: Box<dyn Iterator<Item = (StreamId, &Pending)>> = match consumer.first() {
        Some(name) => Box::new(group.pending_of(name, start)),
        None => Box::new(group.pending_from(start)),
    };
    let chosen = candidates.take_while(|(id, _)| *id <= end).filter(|(_, pending)| idle_ms(pending) >= min_idle_ms);
    reply_each(call.reply, chosen.take(count), |reply, (id, pending)| {
        reply.array(4);
        reply_id(reply, id);
        reply.bulk(pending.consumer());
        reply.integer(idle_ms(pending));
        reply.integer(pending.delivery.count.cast_signed());
    });
    Ok(())
}

fn summarize(reply: &mut Reply, group: &Group) {
    reply.array(4);
    reply.count(group.pending_len());
    let Some(((first, _), last)) = group.pending_from(StreamId::MIN).next().zip(group.last_pending_id()) else {
        reply.null();
        reply.null();
        return reply.null_array();
    };
    reply_id(reply, first);
    reply_id(reply, last);
    reply_each(reply, group.consumers().filter(|consumer| consumer.pending_len() > 0), |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending_len());
    });
}
