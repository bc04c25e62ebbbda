//! Adding and removing entries.

use slotwise_config::Config;
use slotwise_store::stream::{ChunkLimits, Counters, Keep, Precision, StreamId};
use slotwise_store::{Event, Stream};

use super::ids::{self, NewId};
use super::reply_id;
use crate::args::{self, Keyword, Options};
use crate::{Call, Error, Outcome};

const XTRIM: Event = Event::stream("xtrim");

const NOT_AFTER_TOP: Error =
    Error::fixed("ERR The ID specified in XADD is equal or smaller than the target stream top item");

pub fn xadd(call: &mut Call) -> Outcome {
    let key = call.arg(1);
    let (mut options, mut trim, mut creates) = (call.options(2), TrimOptions::default(), true);
    let new_id = loop {
        if options.take("NOMKSTREAM") {
            creates = false;
        } else if !trim.take_from(&mut options)? {
            break NewId::parse(options.value().map_err(|_| Error::wrong_arity("xadd"))?)?;
        }
    };
    let trim = trim.finish(call)?;
    let (pairs @ [_, ..], []) = options.rest().as_chunks::<2>() else { return Err(Error::wrong_arity("xadd")) };
    if new_id == NewId::Given(StreamId::MIN) {
        return Err(Error::fixed("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if !creates && call.db.check::<Stream>(key)?.is_none() {
        call.reply.null();
        return Ok(());
    }

    let now_ms = call.db.now_ms();
    let mut stream = call.db.write_or_create::<Stream>(key, Event::stream("xadd"))?;
    let last_id = stream.log().counters().last_id;
    if last_id == StreamId::MAX {
        return Err(Error::fixed("ERR The stream has exhausted the last possible ID, unable to add more items"));
    }
    let id = new_id.after(last_id, now_ms).ok_or(NOT_AFTER_TOP)?;
    let log = stream.log_mut();
    let fields = pairs.iter().map(|&[name, value]| (name, value));
    log.append(id, fields, chunk_limits(call.config)).map_err(|_| NOT_AFTER_TOP)?;
    let trimmed = trim.is_some_and(|(keep, precision)| log.trim(keep, precision) > 0);
    let len = log.len();
    drop(stream);

    if trimmed {
        call.db.announce(key, XTRIM);
    }
    if call.effects.propagating && (trim.is_some() || new_id != NewId::Given(id)) {
        let (mut digits, id) = (itoa::Buffer::new(), id.text());
        let trim: &[&[u8]] = if trimmed { &exact_trim(digits.format(len)) } else { &[] };
        call.propagate(&[&[call.arg(0), key], trim, &[id.as_bytes()], options.rest()].concat());
    }
    reply_id(call.reply, id);
    Ok(())
}

pub fn xtrim(call: &mut Call) -> Outcome {
    let key = call.arg(1);
    let (mut options, mut trim) = (call.options(2), TrimOptions::default());
    while trim.take_from(&mut options)? {}
    if !options.rest().is_empty() {
        return Err(Error::SYNTAX);
    }
    let no_strategy = Error::fixed("ERR syntax error, XTRIM must be called with a trimming strategy");
    let (keep, precision) = trim.finish(call)?.ok_or(no_strategy)?;

    let mut removed = 0;
    if let Some(mut stream) = call.db.write::<Stream>(key, XTRIM)?
        && stream.log().needs_trim(keep, precision)
    {
        removed = stream.log_mut().trim(keep, precision) as usize;
        stream.changes(removed);
        let mut digits = itoa::Buffer::new();
        call.effects.propagate(&[&call.args[..2], &exact_trim(digits.format(stream.log().len()))].concat());
    }
    call.reply.count(removed);
    Ok(())
}

pub fn xdel(call: &mut Call) -> Outcome {
    let (key, given) = (call.arg(1), call.args_from(2));
    let mut deleted = 0;
    if let Some(mut stream) = call.db.write::<Stream>(key, Event::stream("xdel"))? {
        let ids: Vec<_> = given.iter().map(|id| ids::exact(id)).collect::<Result<_, _>>()?;
        deleted = ids.into_iter().filter(|&id| stream.log_mut().delete(id)).count();
        stream.changes(deleted);
    }
    call.reply.count(deleted);
    Ok(())
}

pub fn xsetid(call: &mut Call) -> Outcome {
    let too_small = |than| Error::other(format_args!("The ID specified in XSETID is smaller than {than}"));
    let (key, last_id) = (call.arg(1), ids::exact(call.arg(2))?);
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut options = call.options(3);
    while let Some(word) = options.keyword() {
        match word.as_bytes() {
            b"ENTRIESADDED" => {
                let count = u64::try_from(options.integer()?);
                entries_added = Some(count.map_err(|_| Error::fixed("ERR entries_added must be positive"))?);
            }
            b"MAXDELETEDID" => max_deleted_id = ids::exact(options.value()?)?,
            _ => return Err(Error::SYNTAX),
        }
        if last_id < max_deleted_id {
            return Err(too_small("the provided max_deleted_entry_id"));
        }
    }

    let mut stream = call.db.write::<Stream>(key, Event::stream("xsetid").unwatched())?.ok_or(Error::NO_SUCH_KEY)?;
    let (log, old) = (stream.log(), stream.log().counters());
    if last_id < old.max_deleted_id {
        return Err(too_small("current max_deleted_entry_id"));
    }
    if log.last().is_some_and(|top| last_id < top.id) {
        return Err(too_small("the target stream top item"));
    }
    if entries_added.is_some_and(|added| added < log.len()) {
        return Err(Error::fixed("ERR The entries_added specified in XSETID is smaller than the target stream length"));
    }
    let counters = Counters {
        last_id,
        max_deleted_id: if max_deleted_id == StreamId::MIN { old.max_deleted_id } else { max_deleted_id },
        entries_added: entries_added.unwrap_or(old.entries_added),
    };
    stream.log_mut().set_counters(counters).map_err(Error::other)?;
    call.reply.ok();
    Ok(())
}

fn chunk_limits(config: &Config) -> ChunkLimits {
    ChunkLimits { max_bytes: config.stream_node_max_bytes, max_entries: config.stream_node_max_entries }
}

/// How a trim is propagated: a replica's chunks may end elsewhere, so it is told the resulting length.
fn exact_trim(len: &str) -> [&[u8]; 3] {
    [b"MAXLEN", b"=", len.as_bytes()]
}

/// `MAXLEN|MINID [=|~] threshold [LIMIT count]`, as far as it has been read.
#[derive(Default)]
struct TrimOptions {
    keep: Option<Keep>,
    approximate: bool,
    limit: Option<u64>,
}

impl TrimOptions {
    /// Takes one option, if one comes next.
    fn take_from(&mut self, options: &mut Options) -> Result<bool, Error> {
        let (word, approximate, value, rest) = match options.rest() {
            [word, sign @ (b"~" | b"="), value, rest @ ..] if !args::is(word, "LIMIT") => {
                (word, *sign == b"~", value, rest)
            }
            [word, value, rest @ ..] => (word, false, value, rest),
            _ => return Ok(false),
        };
        let count = |name| {
            u64::try_from(args::integer(value)?)
                .map_err(|_| Error::other(format_args!("The {name} argument must be >= 0.")))
        };
        match Keyword::new(word).as_bytes() {
            b"MAXLEN" | b"MINID" if self.keep.is_some() => {
                return Err(Error::fixed(
                    "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                ));
            }
            b"MAXLEN" => (self.keep, self.approximate) = (Some(Keep::MaxLen(count("MAXLEN")?)), approximate),
            b"MINID" => (self.keep, self.approximate) = (Some(Keep::MinId(ids::exact(value)?)), approximate),
            b"LIMIT" => self.limit = Some(count("LIMIT")?),
            _ => return Ok(false),
        }
        *options = Options(rest);
        Ok(true)
    }

    fn finish(self, call: &Call) -> Result<Option<(Keep, Precision)>, Error> {
        let precision = match self {
            Self { keep: None, limit: Some(1..), .. } => {
                return Err(Error::fixed(
                    "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
                ));
            }
            // Redis propagates a trim as an exact one, with its LIMIT left in.
            _ if call.caller.is_replaying && !self.approximate => Precision::Exact,
            Self { approximate: false, limit: Some(_), .. } => {
                return Err(Error::fixed("ERR syntax error, LIMIT cannot be used without the special ~ option"));
            }
            Self { approximate: false, .. } => Precision::Exact,
            Self { limit: Some(0), .. } => Precision::WholeChunks { limit: None },
            Self { limit, .. } => Precision::WholeChunks { limit: limit.or(Some(default_limit(call.config))) },
        };
        Ok(self.keep.map(|keep| (keep, precision)))
    }
}

/// A hundred chunks' worth, so that one command never frees a huge stream.
fn default_limit(config: &Config) -> u64 {
    match config.stream_node_max_entries as u64 {
        0 => 10_000,
        entries => entries.min(10_000) * 100,
    }
}
