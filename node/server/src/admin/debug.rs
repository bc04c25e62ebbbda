//! DEBUG, for test suites. Each part has its own subcommands; those here belong to none.

use std::time::Duration;

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_resp::{Reply, words};

use crate::Server;
use crate::dispatch::{Handler, Request};
use crate::part::PARTS;

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "debug" -2 => debug, [ADMIN NOSCRIPT LOADING STALE PROTECTED], "subcommand [arg ...]", "Serves tests of the server.";
};

fn debug(server: &mut Server, request: &mut Request) -> Outcome {
    let outcome = PARTS.iter().find_map(|part| (part.debug)(server, request));
    outcome.unwrap_or_else(|| Err(Error::subcommand_syntax(request.args)))
}

pub(super) fn run_own(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    Some(match (Keyword::new(request.arg(1)).as_bytes(), request.args_from(2)) {
        (b"HELP", []) => {
            request.reply.array(1);
            request.reply.status("DEBUG <subcommand> [<argument> ...]; docs/compatibility.md lists them.");
            Ok(())
        }
        (b"SLEEP", [seconds]) => args::float(seconds).and_then(|seconds| {
            server.host.clock.sleep(Duration::try_from_secs_f64(seconds).map_err(|_| Error::NOT_FLOAT)?);
            request.ok()
        }),
        (b"LOG", [text]) => {
            tracing::warn!("DEBUG LOG: {}", words::quote(text).trim_matches('"'));
            request.ok()
        }
        (b"ERROR", [text]) => Err(Error::new(String::from_utf8_lossy(text))),
        (b"PROTOCOL", [kind]) => sample_reply(kind, request.reply),
        (b"CONFIG-REWRITE-FORCE-ALL", []) => super::config::rewrite(server, request, true),
        (b"PAUSE-CRON", [paused]) => args::integer(paused).and_then(|paused| {
            server.schedule.skips_ticks = paused != 0;
            request.ok()
        }),
        _ => return None,
    })
}

/// A reply of each type, for client libraries to test their parsers on.
fn sample_reply(kind: &[u8], reply: &mut Reply) -> Outcome {
    let three_integers = |reply: &mut Reply| (0..3).for_each(|number| reply.integer(number));
    match Keyword::new(kind).as_bytes() {
        b"STRING" => reply.bulk("Hello World"),
        b"INTEGER" => reply.integer(12345),
        b"DOUBLE" => reply.double(f64::from(3141) / 1000.0),
        b"BIGNUM" => reply.big_number("1234567999999999999999999999999999999"),
        b"NULL" => reply.null(),
        b"TRUE" => reply.boolean(true),
        b"FALSE" => reply.boolean(false),
        b"VERBATIM" => reply.verbatim(b"txt", "This is a verbatim\nstring"),
        b"ARRAY" => {
            reply.array(3);
            three_integers(reply);
        }
        b"SET" => {
            reply.set(3);
            three_integers(reply);
        }
        b"MAP" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        b"ATTRIB" => {
            if reply.is_resp3() {
                reply.raw(b"|1\r\n$14\r\nkey-popularity\r\n*2\r\n$7\r\nkey:123\r\n:90\r\n");
            }
            reply.bulk("Some real reply following the attribute");
        }
        b"PUSH" if reply.is_resp3() => {
            reply.bulk("Some real reply following the push reply");
            reply.push(2);
            reply.bulk("server-cpu-usage");
            reply.integer(42);
        }
        b"PUSH" => return Err(Error::fixed("ERR RESP2 is not supported by this command")),
        _ => return Err(Error::other(format_args!("Wrong protocol type name '{}'", shown(kind)))),
    }
    Ok(())
}
