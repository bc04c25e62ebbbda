//! The ways in which commands spell stream ids.

use std::ops::RangeInclusive;

use slotwise_store::stream::StreamId;

use crate::Error;

const INVALID: Error = Error::fixed("ERR Invalid stream ID specified as stream command argument");

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(arg: &[u8]) -> Result<StreamId, Error> {
    with_default_seq(arg, 0)
}

/// Like [`exact`], and also `-` and `+` for the least and the greatest.
pub fn exact_or_extreme(arg: &[u8]) -> Result<StreamId, Error> {
    extreme(arg).map_or_else(|| exact(arg), Ok)
}

/// Where a range starts. A `(` in front leaves that id out.
pub fn start(arg: &[u8]) -> Result<StreamId, Error> {
    match arg {
        [b'(', id @ ..] => exact(id)?.next().ok_or(Error::fixed("ERR invalid start ID for the interval")),
        _ => exact_or_extreme(arg),
    }
}

/// An end without a sequence number takes in the whole of its millisecond.
pub fn range(first: &[u8], last: &[u8]) -> Result<RangeInclusive<StreamId>, Error> {
    let first = start(first)?;
    let last = match last {
        [b'(', id @ ..] => {
            with_default_seq(id, u64::MAX)?.previous().ok_or(Error::fixed("ERR invalid end ID for the interval"))?
        }
        _ => extreme(last).map_or_else(|| with_default_seq(last, u64::MAX), Ok)?,
    };
    Ok(first..=last)
}

/// The id that XADD is asked to give.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NewId {
    /// `*`
    FromClock,
    /// `ms-*`
    NextIn(u64),
    Given(StreamId),
}

impl NewId {
    pub fn parse(arg: &[u8]) -> Result<NewId, Error> {
        match arg {
            b"*" => Ok(NewId::FromClock),
            [ms @ .., b'-', b'*'] => number(ms).map(NewId::NextIn),
            _ => exact(arg).map(NewId::Given),
        }
    }

    /// `None` if no such id comes after `last`.
    pub fn after(self, last: StreamId, now_ms: i64) -> Option<StreamId> {
        let id = match self {
            // A clock that went back must not make ids do so.
            NewId::FromClock => last.next()?.max(StreamId::new(now_ms.max(0).cast_unsigned(), 0)),
            NewId::NextIn(ms) if ms == last.ms => StreamId::new(ms, last.seq.checked_add(1)?),
            NewId::NextIn(ms) => StreamId::new(ms, 0),
            NewId::Given(id) => id,
        };
        (id > last).then_some(id)
    }
}

fn extreme(arg: &[u8]) -> Option<StreamId> {
    match arg {
        b"-" => Some(StreamId::MIN),
        b"+" => Some(StreamId::MAX),
        _ => None,
    }
}

fn with_default_seq(arg: &[u8], seq: u64) -> Result<StreamId, Error> {
    match memchr::memchr(b'-', arg) {
        Some(dash) => Ok(StreamId::new(number(&arg[..dash])?, number(&arg[dash + 1..])?)),
        None => Ok(StreamId::new(number(arg)?, seq)),
    }
}

/// Unlike other integers, the parts of an id may have spaces, a `+` or zeros in front.
fn number(digits: &[u8]) -> Result<u64, Error> {
    str::from_utf8(digits.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok()).ok_or(INVALID)
}
