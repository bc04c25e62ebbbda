//! Stream commands.

mod claim;
mod group;
mod ids;
mod info;
mod pending;
mod read;
mod write;

use slotwise_resp::Reply;
use slotwise_store::stream::{Entry, Group, Log, StreamId};
use slotwise_store::{Event, Stream};

use crate::{Error, Handler, Spec, shown};

pub const COMMANDS: &[Spec<Handler>] = commands! { Stream;
    "xadd" -5 => write::xadd, [WRITE DENYOOM FAST],
        "key [NOMKSTREAM] [MAXLEN|MINID [=|~] threshold [LIMIT count]] *|id field value [field value ...]",
        "Appends an entry to a stream.",
        keys [at(1): RW UPDATE], tips ["nondeterministic_output"];
    "xtrim" -4 => write::xtrim, [WRITE], "key MAXLEN|MINID [=|~] threshold [LIMIT count]",
        "Removes a stream's oldest entries.",
        keys [at(1): RW DELETE], tips ["nondeterministic_output"];
    "xdel" -3 => write::xdel, [WRITE FAST], "key id [id ...]", "Removes entries by their ids.",
        keys [at(1): RW DELETE];
    "xsetid" -3 => write::xsetid, [WRITE DENYOOM FAST],
        "key last-id [ENTRIESADDED entries-added] [MAXDELETEDID max-deleted-id]",
        "Sets what a stream remembers of its past entries.",
        keys [at(1): RW UPDATE];
    "xlen" 2 => read::xlen, [READONLY FAST], "key", "Counts a stream's entries.",
        keys [at(1): RO];
    "xrange" -4 => read::xrange, [READONLY], "key start end [COUNT count]",
        "Gets the entries between two ids, oldest first.",
        keys [at(1): RO ACCESS];
    "xrevrange" -4 => read::xrevrange, [READONLY], "key end start [COUNT count]",
        "Gets the entries between two ids, newest first.",
        keys [at(1): RO ACCESS];
    "xread" -4 => read::xread, [READONLY BLOCKING],
        "[COUNT count] [BLOCK milliseconds] STREAMS key [key ...] id [id ...]",
        "Gets the entries after an id from each stream, or waits for some.",
        keys [all_after("STREAMS", 1, 2): RO ACCESS], finder [read::stream_keys];
    "xreadgroup" -7 => read::xreadgroup, [WRITE BLOCKING],
        "GROUP group consumer [COUNT count] [BLOCK milliseconds] [NOACK] STREAMS key [key ...] id [id ...]",
        "Delivers new entries to one consumer of a group, or shows it those that it has not acknowledged.",
        keys [all_after("STREAMS", 4, 2): RO ACCESS], finder [read::stream_keys];
    "xack" -4 => pending::xack, [WRITE FAST], "key group id [id ...]", "Marks delivered entries as dealt with.",
        keys [at(1): RW UPDATE];
    "xpending" -3 => pending::xpending, [READONLY], "key group [[IDLE min-idle-time] start end count [consumer]]",
        "Shows the entries that a group has delivered and that nobody has acknowledged.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "xclaim" -6 => claim::xclaim, [WRITE FAST],
        "key group consumer min-idle-time id [id ...] [IDLE ms] [TIME unix-time-milliseconds] [RETRYCOUNT count] [FORCE] [JUSTID] [LASTID lastid]",
        "Hands the given pending entries to another consumer.",
        keys [at(1): RW UPDATE], tips ["nondeterministic_output"];
    "xautoclaim" -6 => claim::xautoclaim, [WRITE FAST], "key group consumer min-idle-time start [COUNT count] [JUSTID]",
        "Looks for pending entries that have waited too long, and hands them to another consumer.",
        keys [at(1): RW DELETE], tips ["nondeterministic_output"];
    "xgroup|create" -5 => group::create, [WRITE DENYOOM], "key group id|$ [MKSTREAM] [ENTRIESREAD entries-read]",
        "Starts a consumer group that reads on from an id.",
        keys [at(2): RW INSERT];
    "xgroup|setid" -5 => group::setid, [WRITE], "key group id|$ [ENTRIESREAD entries-read]",
        "Moves a consumer group to another id.",
        keys [at(2): RW UPDATE];
    "xgroup|destroy" 4 => group::destroy, [WRITE], "key group", "Removes a consumer group.",
        keys [at(2): RW DELETE];
    "xgroup|createconsumer" 5 => group::createconsumer, [WRITE DENYOOM], "key group consumer",
        "Adds a consumer to a group.",
        keys [at(2): RW INSERT];
    "xgroup|delconsumer" 5 => group::delconsumer, [WRITE], "key group consumer",
        "Removes a consumer from a group, with its pending entries.",
        keys [at(2): RW DELETE];
    "xinfo|stream" -3 => info::stream, [READONLY], "key [FULL [COUNT count]]", "Describes a stream.",
        keys [at(2): RO ACCESS];
    "xinfo|groups" 3 => info::groups, [READONLY], "key", "Describes a stream's consumer groups.",
        keys [at(2): RO ACCESS];
    "xinfo|consumers" 4 => info::consumers, [READONLY], "key group", "Describes a group's consumers.",
        keys [at(2): RO ACCESS], tips ["nondeterministic_output"];
};

/// Deliveries and acknowledgements change no entry, so they disturb neither WATCH nor a client's cache.
const DELIVERY: Event = Event::UNANNOUNCED.unwatched();

fn reply_id(reply: &mut Reply, id: StreamId) {
    reply.bulk(id.text().as_bytes());
}

fn reply_entry(reply: &mut Reply, entry: Entry<'_>) {
    let fields = entry.fields();
    reply.array(2);
    reply_id(reply, entry.id);
    reply.array(fields.len() * 2);
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

/// An array of however many items there turn out to be.
fn reply_each<T>(reply: &mut Reply, items: impl Iterator<Item = T>, mut write: impl FnMut(&mut Reply, T)) {
    let header = reply.defer();
    let count = items.map(|item| write(reply, item)).count();
    reply.finish_array(header, count);
}

/// A `COUNT` for which zero and less mean "all".
fn count_or_all(count: i64) -> usize {
    usize::try_from(count).ok().filter(|&count| count > 0).unwrap_or(usize::MAX)
}

fn find_group<'a>(stream: Option<&'a Stream>, key: &[u8], group: &[u8]) -> Result<(&'a Group, &'a Log), Error> {
    stream.and_then(|stream| Some((stream.group(group)?, stream.log()))).ok_or_else(|| no_key_or_group(key, group))
}

fn no_key_or_group(key: &[u8], group: &[u8]) -> Error {
    Error::new(format!("NOGROUP No such key '{}' or consumer group '{}'", shown(key), shown(group)))
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    Error::new(format!("NOGROUP No such consumer group '{}' for key name '{}'", shown(group), shown(key)))
}
