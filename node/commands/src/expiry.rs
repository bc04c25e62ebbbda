//! Setting, reading and removing the time at which a key expires.

use slotwise_store::{Event, Expired};

use crate::args::{self, Keyword};
use crate::{Call, Error, Handler, Outcome, Spec, shown};

pub const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "expire" -3 => |call| expire(call, Time::Seconds), [WRITE FAST], "key seconds [NX|XX|GT|LT]",
        "Makes a key expire after some seconds.", keys [at(1): RW UPDATE];
    "pexpire" -3 => |call| expire(call, Time::Millis), [WRITE FAST], "key milliseconds [NX|XX|GT|LT]",
        "Makes a key expire after some milliseconds.", keys [at(1): RW UPDATE];
    "expireat" -3 => |call| expire(call, Time::UnixSeconds), [WRITE FAST], "key unix-time-seconds [NX|XX|GT|LT]",
        "Makes a key expire at a Unix time in seconds.", keys [at(1): RW UPDATE];
    "pexpireat" -3 => |call| expire(call, Time::UnixMillis), [WRITE FAST], "key unix-time-milliseconds [NX|XX|GT|LT]",
        "Makes a key expire at a Unix time in milliseconds.", keys [at(1): RW UPDATE];
    "ttl" 2 => |call| ttl(call, Time::Seconds), [READONLY FAST], "key",
        "Gets the seconds that a key has left.", keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "pttl" 2 => |call| ttl(call, Time::Millis), [READONLY FAST], "key",
        "Gets the milliseconds that a key has left.", keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "expiretime" 2 => |call| ttl(call, Time::UnixSeconds), [READONLY FAST], "key",
        "Gets the Unix time in seconds at which a key expires.", keys [at(1): RO ACCESS];
    "pexpiretime" 2 => |call| ttl(call, Time::UnixMillis), [READONLY FAST], "key",
        "Gets the Unix time in milliseconds at which a key expires.", keys [at(1): RO ACCESS];
    "persist" 2 => persist, [WRITE FAST], "key", "Keeps a key from expiring.", keys [at(1): RW UPDATE];
};

/// The four ways in which a command gives a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Time {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Time {
    /// The milliseconds in a unit, and the Unix time that counts as zero.
    fn scale(self, now_ms: i64) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, now_ms),
            Self::Millis => (1, now_ms),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    fn deadline(self, amount: i64, call: &Call) -> Result<i64, Error> {
        let (unit_ms, origin_ms) = self.scale(call.db.now_ms());
        amount.checked_mul(unit_ms).and_then(|ms| ms.checked_add(origin_ms)).ok_or_else(|| invalid_time(call))
    }

    /// The deadline of SET and its kin, which take only positive amounts.
    pub fn positive_deadline(self, arg: &[u8], call: &Call) -> Result<i64, Error> {
        match args::integer(arg)? {
            ..=0 => Err(invalid_time(call)),
            amount => self.deadline(amount, call),
        }
    }
}

fn invalid_time(call: &Call) -> Error {
    Error::other(format_args!("invalid expire time in '{}' command", shown(call.arg(0)).to_lowercase()))
}

#[derive(Default)]
struct Conditions {
    without_expiry: bool,
    with_expiry: bool,
    later: bool,
    sooner: bool,
}

impl Conditions {
    fn parse(words: &[&[u8]]) -> Result<Self, Error> {
        let mut conditions = Self::default();
        for word in words {
            match Keyword::new(word).as_bytes() {
                b"NX" => conditions.without_expiry = true,
                b"XX" => conditions.with_expiry = true,
                b"GT" => conditions.later = true,
                b"LT" => conditions.sooner = true,
                _ => return Err(Error::other(format_args!("Unsupported option {}", shown(word)))),
            }
        }
        if conditions.without_expiry && (conditions.with_expiry || conditions.later || conditions.sooner) {
            return Err(Error::fixed("ERR NX and XX, GT or LT options at the same time are not compatible"));
        }
        if conditions.later && conditions.sooner {
            return Err(Error::fixed("ERR GT and LT options at the same time are not compatible"));
        }
        Ok(conditions)
    }

    /// A key without an expiry counts as expiring later than any time.
    fn allow(&self, old: Option<i64>, new: i64) -> bool {
        match old {
            None => !self.with_expiry && !self.later,
            Some(old) => !self.without_expiry && (!self.later || new > old) && (!self.sooner || new < old),
        }
    }
}

fn expire(call: &mut Call, time: Time) -> Outcome {
    let (key, conditions) = (call.arg(1), Conditions::parse(call.args_from(3))?);
    let deadline = time.deadline(args::integer(call.arg(2))?, call)?;
    let open = call.db.open(key);
    let is_allowed = open.exists() && conditions.allow(open.expires_at(), deadline);
    if is_allowed {
        set_deadline(call, key, deadline);
    }
    call.reply.flag(is_allowed);
    Ok(())
}

/// Gives a key its deadline, and propagates that as a Unix time, so that it means the same whenever it is applied.
///
/// Only a primary deletes the key for a time that has passed: a replica or a replay waits for the primary's DEL.
pub(crate) fn set_deadline(call: &mut Call, key: &[u8], deadline: i64) {
    if deadline <= call.db.now_ms() && call.db.expired() == Expired::Delete {
        call.db.remove(key, Event::DEL);
        call.propagate(&[if call.config.lazyfree_lazy_expire { b"UNLINK" } else { b"DEL" }, key]);
    } else {
        call.db.open(key).set_expiry(Some(deadline), Event::EXPIRE);
        call.propagate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

fn ttl(call: &mut Call, time: Time) -> Outcome {
    let (unit_ms, origin_ms) = time.scale(call.db.now_ms());
    let answer = match call.db.inspect(call.arg(1)).map(|item| item.expires_at()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            let ms = deadline.saturating_sub(origin_ms).max(0);
            ms / unit_ms + i64::from(2 * (ms % unit_ms) >= unit_ms)
        }
    };
    call.reply.integer(answer);
    Ok(())
}

fn persist(call: &mut Call) -> Outcome {
    let had_expiry = remove_deadline(call, call.arg(1));
    call.reply.flag(had_expiry);
    Ok(())
}

pub(crate) fn remove_deadline(call: &mut Call, key: &[u8]) -> bool {
    let mut open = call.db.open(key);
    let had_expiry = open.expires_at().is_some();
    if had_expiry {
        open.set_expiry(None, Event::generic("persist"));
    }
    had_expiry
}
