//! XGROUP: making and removing consumer groups and their consumers.

use slotwise_store::stream::{Activity, Cursor, Group, StreamId};
use slotwise_store::{Db, Event, Stream, Writer};

use super::{ids, no_group};
use crate::{Call, Error, Outcome};

pub const CONSUMER_CREATED: Event = Event::stream("xgroup-createconsumer").unwatched();

const NO_KEY: Error = Error::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option \
     to create an empty stream automatically.",
);

pub fn create(call: &mut Call) -> Outcome {
    const CREATED: Event = Event::stream("xgroup-create");
    let (key, name, id) = (call.arg(2), call.arg(3), call.arg(4));
    let (makes_stream, entries_read) = parse_options(call, true)?;
    let last_id = match call.db.check::<Stream>(key)? {
        None if !makes_stream => return Err(NO_KEY),
        _ if call.args.len() > 8 => return Err(Error::subcommand_syntax(call.args)),
        stream if id == b"$" => stream.map_or(StreamId::MIN, |stream| stream.log().counters().last_id),
        _ => ids::exact(id)?,
    };
    let mut stream = call.db.write_or_create::<Stream>(key, CREATED.unwatched())?;
    if stream.group(name).is_some() {
        return Err(Error::fixed("BUSYGROUP Consumer Group name already exists"));
    }
    if stream.is_new() {
        stream.set_event(CREATED);
    }
    stream.add_group(name, Group::new(Cursor { last_id, entries_read }));
    call.reply.ok();
    Ok(())
}

pub fn setid(call: &mut Call) -> Outcome {
    let (key, name, id) = (call.arg(2), call.arg(3), call.arg(4));
    let (_, entries_read) = parse_options(call, false)?;
    let mut stream = open_group(&mut call.db, key, name, Event::stream("xgroup-setid").unwatched())?;
    if call.args.len() > 7 {
        return Err(Error::subcommand_syntax(call.args));
    }
    let last_id = if id == b"$" { stream.log().counters().last_id } else { ids::exact_or_extreme(id)? };
    stream.edit_group(name, |group, _| group.cursor = Cursor { last_id, entries_read });
    call.reply.ok();
    Ok(())
}

pub fn destroy(call: &mut Call) -> Outcome {
    let (key, name) = (call.arg(2), call.arg(3));
    let mut stream = call.db.write::<Stream>(key, Event::stream("xgroup-destroy").unwatched())?.ok_or(NO_KEY)?;
    call.reply.flag(stream.group(name).is_some() && stream.remove_group(name));
    Ok(())
}

pub fn createconsumer(call: &mut Call) -> Outcome {
    let (key, name, consumer) = (call.arg(2), call.arg(3), call.arg(4));
    let activity = Activity { seen_ms: call.db.now_ms(), active_ms: None };
    let mut stream = open_group(&mut call.db, key, name, CONSUMER_CREATED)?;
    let created = stream.edit_group(name, |group, _| group.add_consumer(consumer, activity)) == Some(true);
    stream.changes(created.into());
    call.reply.flag(created);
    Ok(())
}

pub fn delconsumer(call: &mut Call) -> Outcome {
    let (key, name, consumer) = (call.arg(2), call.arg(3), call.arg(4));
    let mut stream = open_group(&mut call.db, key, name, Event::stream("xgroup-delconsumer").unwatched())?;
    let pending = stream.edit_group(name, |group, _| group.remove_consumer(consumer)).flatten();
    stream.changes(pending.is_some().into());
    call.reply.count(pending.unwrap_or(0));
    Ok(())
}

fn open_group<'a>(db: &'a mut Db, key: &'a [u8], group: &[u8], event: Event) -> Result<Writer<'a, Stream>, Error> {
    let stream = db.write::<Stream>(key, event)?.ok_or(NO_KEY)?;
    if stream.group(group).is_none() { Err(no_group(key, group)) } else { Ok(stream) }
}

/// `[MKSTREAM] [ENTRIESREAD count]`
fn parse_options(call: &Call, may_make_stream: bool) -> Result<(bool, Option<u64>), Error> {
    let (mut options, mut makes_stream, mut entries_read) = (call.options(5), false, None);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"MKSTREAM" if may_make_stream => makes_stream = true,
            b"ENTRIESREAD" if !options.rest().is_empty() => match options.integer()? {
                ..-1 => return Err(Error::fixed("ERR value for ENTRIESREAD must be positive or -1")),
                count => entries_read = u64::try_from(count).ok(),
            },
            _ => return Err(Error::subcommand_syntax(call.args)),
        }
    }
    Ok((makes_stream, entries_read))
}
