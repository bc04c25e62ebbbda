//! SET with its options, the commands that are special cases of it, and GETEX, which shares its expiry options.

use slotwise_store::{Event, Expiry};

use super::SET;
use crate::args::{self, Options};
use crate::expiry::{Time, remove_deadline, set_deadline};
use crate::{BadKeyCount, Call, Error, KeyFlags, Outcome};

#[derive(Clone, Copy)]
enum Lifetime<'a> {
    /// SET's KEEPTTL, or GETEX's PERSIST: the opposite of what the command does by default.
    Exception,
    Given(Time, &'a [u8]),
}

#[derive(Default)]
struct SetOptions<'a> {
    /// Whether the key must be there (XX), or must not (NX).
    must_exist: Option<bool>,
    get: bool,
    lifetime: Option<Lifetime<'a>>,
}

impl<'a> SetOptions<'a> {
    fn parse(mut words: Options<'a>) -> Result<Self, Error> {
        let mut options = Self::default();
        while let Some(word) = words.keyword() {
            match word.as_bytes() {
                b"NX" if options.must_exist != Some(true) => options.must_exist = Some(false),
                b"XX" if options.must_exist != Some(false) => options.must_exist = Some(true),
                b"GET" => options.get = true,
                word => options.lifetime = Some(parse_lifetime(word, b"KEEPTTL", &mut words, options.lifetime)?),
            }
        }
        Ok(options)
    }
}

/// An option may be repeated, but not followed by another kind.
fn parse_lifetime<'a>(
    word: &[u8],
    exception: &[u8],
    words: &mut Options<'a>,
    earlier: Option<Lifetime<'a>>,
) -> Result<Lifetime<'a>, Error> {
    let lifetime = match word {
        b"EX" => Lifetime::Given(Time::Seconds, words.value()?),
        b"PX" => Lifetime::Given(Time::Millis, words.value()?),
        b"EXAT" => Lifetime::Given(Time::UnixSeconds, words.value()?),
        b"PXAT" => Lifetime::Given(Time::UnixMillis, words.value()?),
        _ if word == exception => Lifetime::Exception,
        _ => return Err(Error::SYNTAX),
    };
    match (earlier, lifetime) {
        (None, _) | (Some(Lifetime::Exception), Lifetime::Exception) => Ok(lifetime),
        (Some(Lifetime::Given(earlier, _)), Lifetime::Given(time, _)) if earlier == time => Ok(lifetime),
        _ => Err(Error::SYNTAX),
    }
}

/// SET reads its key only with GET.
pub fn find_key(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    let reads = args.iter().skip(3).any(|arg| args::is(arg, "GET"));
    found(1, KeyFlags::UPDATE | if reads { KeyFlags::RW | KeyFlags::ACCESS } else { KeyFlags::OW });
    Ok(())
}

pub fn set(call: &mut Call) -> Outcome {
    if let [_, key, value] = *call.args {
        call.db.open(key).set_string(value, Expiry::Never, SET);
        call.reply.ok();
        return Ok(());
    }
    set_with(call, call.arg(2), &SetOptions::parse(call.options(3))?)
}

pub fn setex(call: &mut Call, time: Time) -> Outcome {
    let lifetime = Some(Lifetime::Given(time, call.arg(2)));
    set_with(call, call.arg(3), &SetOptions { lifetime, ..SetOptions::default() })
}

pub fn getset(call: &mut Call) -> Outcome {
    set_with(call, call.arg(2), &SetOptions { get: true, ..SetOptions::default() })
}

fn set_with(call: &mut Call, value: &[u8], options: &SetOptions) -> Outcome {
    let key = call.arg(1);
    let expiry = match options.lifetime {
        None => Expiry::Never,
        Some(Lifetime::Exception) => Expiry::Keep,
        Some(Lifetime::Given(time, amount)) => Expiry::At(time.positive_deadline(amount, call)?),
    };
    if options.get {
        call.reply.bulk_or_null(call.db.string(key)?);
    }
    let mut open = call.db.open(key);
    let is_allowed = options.must_exist.is_none_or(|must_exist| must_exist == open.exists());
    if is_allowed {
        open.set_string(value, expiry, SET);
        match expiry {
            Expiry::At(deadline) => {
                open.announce(Event::EXPIRE);
                let is_absolute = matches!(options.lifetime, Some(Lifetime::Given(Time::UnixMillis, _)));
                if call.effects.propagating && (options.get || !is_absolute) {
                    call.propagate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
                }
            }
            Expiry::Keep if options.get => call.propagate(&[b"SET", key, value, b"KEEPTTL"]),
            Expiry::Never if options.get => call.propagate(&[b"SET", key, value]),
            Expiry::Keep | Expiry::Never => {}
        }
    }
    match (options.get, is_allowed) {
        (true, _) => {}
        (false, true) => call.reply.ok(),
        (false, false) => call.reply.null(),
    }
    Ok(())
}

pub fn setnx(call: &mut Call) -> Outcome {
    let value = call.arg(2);
    let mut key = call.db.open(call.arg(1));
    call.reply.flag(!key.exists());
    if !key.exists() {
        key.set_string(value, Expiry::Never, SET);
    }
    Ok(())
}

pub fn mset(call: &mut Call) -> Outcome {
    set_all(call, pairs(call, "mset")?);
    call.reply.ok();
    Ok(())
}

pub fn msetnx(call: &mut Call) -> Outcome {
    let pairs = pairs(call, "msetnx")?;
    let are_free = !pairs.iter().any(|[key, _]| call.db.open(key).exists());
    if are_free {
        set_all(call, pairs);
    }
    call.reply.flag(are_free);
    Ok(())
}

fn pairs<'a>(call: &Call<'a>, command: &str) -> Result<&'a [[&'a [u8]; 2]], Error> {
    match call.args_from(1).as_chunks() {
        (pairs, []) => Ok(pairs),
        _ => Err(Error::wrong_arity(command)),
    }
}

fn set_all(call: &mut Call, pairs: &[[&[u8]; 2]]) {
    call.db.prefetch(pairs.iter().map(|[key, _]| *key));
    for [key, value] in pairs {
        call.db.open(key).set_string(value, Expiry::Never, SET);
    }
}

pub fn getex(call: &mut Call) -> Outcome {
    let (key, mut words, mut lifetime) = (call.arg(1), call.options(2), None);
    while let Some(word) = words.keyword() {
        lifetime = Some(parse_lifetime(word.as_bytes(), b"PERSIST", &mut words, lifetime)?);
    }
    let value = call.db.string(key)?;
    call.reply.bulk_or_null(value);
    match lifetime.filter(|_| value.is_some()) {
        Some(Lifetime::Given(time, amount)) => set_deadline(call, key, time.positive_deadline(amount, call)?),
        Some(Lifetime::Exception) if remove_deadline(call, key) => call.propagate(&[b"PERSIST", key]),
        _ => {}
    }
    Ok(())
}
