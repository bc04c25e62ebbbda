//! What the commands share that pop from the first of several lists or sorted sets.

use slotwise_store::Collection;

use crate::args::{self, Options, Timeout};
use crate::{Call, Error, Outcome};

pub(crate) const NO_KEYS: Error = Error::fixed("ERR numkeys should be greater than 0");

/// `numkeys key [key ...] side [COUNT count]`.
pub(crate) struct MultiPop<'a, Side> {
    pub keys: &'a [&'a [u8]],
    pub side: Side,
    pub count: usize,
}

impl<'a, Side> MultiPop<'a, Side> {
    pub fn parse(mut options: Options<'a>, side: fn(&[u8]) -> Result<Side, Error>) -> Result<Self, Error> {
        let key_count = args::at_least(options.value()?, 1, NO_KEYS)?;
        let keys = options.0.split_off(..key_count).ok_or(Error::SYNTAX)?;
        let side = side(options.value()?)?;
        let count = match options.take("COUNT") {
            true => args::at_least(options.value()?, 1, Error::fixed("ERR count should be greater than 0"))?,
            false => 1,
        };
        if options.rest().is_empty() { Ok(Self { keys, side, count }) } else { Err(Error::SYNTAX) }
    }
}

/// Runs `pop` on the first of the keys that exists. With none, waits for one if there is a timeout and the caller can.
pub(crate) fn from_first<T: Collection>(
    call: &mut Call,
    keys: &[&[u8]],
    timeout: Option<Timeout>,
    pop: impl FnOnce(&mut Call, &[u8], usize) -> Outcome,
) -> Outcome {
    for key in keys {
        if let Some(len) = call.db.check::<T>(key)?.map(T::len) {
            return pop(call, key, len);
        }
    }
    match timeout {
        Some(timeout) if call.caller.can_block => call.block(keys, T::TYPE, timeout),
        _ => {
            call.reply.null_array();
            Ok(())
        }
    }
}

/// The keys and the timeout of `command key [key ...] timeout`.
pub(crate) fn keys_and_timeout<'a>(call: &Call<'a>) -> Result<(&'a [&'a [u8]], Timeout), Error> {
    let last = call.args.len() - 1;
    Ok((&call.args[1..last], Timeout::from_seconds(call.arg(last), call.db.now_ms())?))
}

/// The optional last argument of `command key [count]`.
pub(crate) fn count(call: &Call) -> Result<Option<usize>, Error> {
    match call.args_from(2) {
        [] => Ok(None),
        [count] => args::at_least(count, 0, Error::NOT_POSITIVE).map(Some),
        _ => Err(Error::SYNTAX),
    }
}
