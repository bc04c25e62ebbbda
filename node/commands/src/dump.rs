//! DUMP and RESTORE: a value in the form in which it travels between servers.

use slotwise_persist::dump::{self, Payload, PayloadError};
use slotwise_persist::rdb::{Checksum, Problem, RdbError, ValueLimits};
use slotwise_store::{Event, Expired, Expiry, Usage, Value};

use crate::args::{self, Options};
use crate::{Call, Error, Handler, Outcome, Spec, commands};

pub const COMMANDS: &[Spec<Handler>] = commands! { Generic;
    "dump" 2 => dump, [READONLY], "key", "Gives a key's value in a form that RESTORE takes.",
        keys [at(1): RO ACCESS], tips ["nondeterministic_output"];
    "restore" -4 => restore, [WRITE DENYOOM], "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "Creates a key from the output of DUMP.",
        keys [at(1): OW UPDATE], acl [KEYSPACE DANGEROUS];
    "restore-asking" -4 => restore, [WRITE DENYOOM ASKING],
        "key ttl payload [REPLACE] [ABSTTL] [IDLETIME seconds] [FREQ frequency]",
        "RESTORE into a slot that is being imported, as MIGRATE sends it.",
        keys [at(1): OW UPDATE], acl [KEYSPACE DANGEROUS];
};

fn dump(call: &mut Call) -> Outcome {
    let payload = call.db.get(call.arg(1)).map(|item| dump::encode(item.value(), call.config.rdbcompression));
    call.reply.bulk_or_null(payload);
    Ok(())
}

#[derive(Default)]
struct RestoreOptions {
    replace: bool,
    absolute: bool,
    usage: Option<Usage>,
}

impl RestoreOptions {
    fn parse(mut options: Options) -> Result<Self, Error> {
        let mut parsed = Self::default();
        while let Some(word) = options.keyword() {
            match (word.as_bytes(), parsed.usage) {
                (b"REPLACE", _) => parsed.replace = true,
                (b"ABSTTL", _) => parsed.absolute = true,
                (b"IDLETIME", None | Some(Usage::Idle { .. })) => {
                    let seconds = options.integer()?.try_into();
                    let seconds = seconds.map_err(|_| Error::fixed("ERR Invalid IDLETIME value, must be >= 0"))?;
                    parsed.usage = Some(Usage::Idle { seconds });
                }
                (b"FREQ", None | Some(Usage::Frequency(_))) => {
                    let count = options.integer()?.try_into();
                    let count = count.map_err(|_| Error::fixed("ERR Invalid FREQ value, must be >= 0 and <= 255"))?;
                    parsed.usage = Some(Usage::Frequency(count));
                }
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn restore(call: &mut Call) -> Outcome {
    let (key, options) = (call.arg(1), RestoreOptions::parse(call.options(4))?);
    if !options.replace && call.db.open(key).exists() {
        return Err(Error::fixed("BUSYKEY Target key name already exists."));
    }
    let now_ms = call.db.now_ms();
    let deadline = match args::integer(call.arg(2))? {
        ..0 => return Err(Error::fixed("ERR Invalid TTL value, must be >= 0")),
        0 => None,
        ttl => Some(if options.absolute { ttl } else { now_ms.saturating_add(ttl) }),
    };
    let value = decode(call)?;
    call.reply.ok();

    if deadline.is_some_and(|deadline| deadline <= now_ms) && call.db.expired() == Expired::Delete {
        if call.db.remove(key, Event::DEL) {
            call.propagate(&[if call.config.lazyfree_lazy_server_del { b"UNLINK" } else { b"DEL" }, key]);
        }
        return Ok(());
    }
    let mut target = call.db.open(key);
    target.set_anew(value, deadline.map_or(Expiry::Never, Expiry::At), Event::generic("restore"));
    if let Some(usage) = options.usage {
        target.set_usage(usage);
    }
    if let Some(deadline) = deadline.filter(|_| !options.absolute) {
        let mut digits = itoa::Buffer::new();
        call.propagate(
            &[&[call.arg(0), key, digits.format(deadline).as_bytes()], call.args_from(3), &[b"ABSTTL"]].concat(),
        );
    }
    Ok(())
}

fn decode(call: &mut Call) -> Result<Value, Error> {
    let limits = ValueLimits::new(call.config, call.db.rng().u64(..));
    let checksum = if call.caller.skips_checksums { Checksum::Skip } else { Checksum::Verify };
    let payload = Payload::open(call.arg(3), checksum);
    payload.and_then(|payload| payload.value(&limits)).map_err(|error| match error {
        PayloadError::Footer => Error::other(error),
        PayloadError::Content(RdbError { problem: problem @ Problem::Unsupported(_), .. }) => {
            Error::other(format_args!("Bad data format: {problem}"))
        }
        PayloadError::Content(cause) => {
            // Clients match the reply against Redis's, so the details go to the log.
            tracing::debug!("RESTORE refused a payload: {cause}");
            Error::fixed("ERR Bad data format")
        }
    })
}
