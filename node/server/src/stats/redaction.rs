//! Keeps secrets out of what the server shows of a command.

use std::ops::Range;

use slotwise_commands::args::is;
use slotwise_config::Directive;

use crate::dispatch::Request;

/// The request's arguments, with `(redacted)` for each that is secret.
pub fn without_secrets<'a>(request: &Request<'a>) -> Vec<&'a [u8]> {
    let mut args = request.args.to_vec();
    for secret in secrets(request.command.spec.name, request.args) {
        args.iter_mut().take(secret.end).skip(secret.start).for_each(|arg| *arg = b"(redacted)");
    }
    args
}

fn secrets(command: &str, args: &[&[u8]]) -> Vec<Range<usize>> {
    let after = |from: usize, word: &'static str, count: usize| {
        (from..args.len()).filter(move |&at| is(args[at], word)).map(move |at| at + 1..at + 1 + count)
    };
    let all_from = |from: usize| Vec::from_iter(Some(from..args.len()));
    match command {
        "auth" => all_from(1),
        "acl|setuser" | "acl|getuser" | "acl|deluser" => all_from(2),
        "hello" => after(2, "AUTH", 2).collect(),
        "migrate" => after(6, "AUTH", 1).chain(after(6, "AUTH2", 2)).collect(),
        "sentinel|set" => after(3, "auth-pass", 1).collect(),
        "sentinel|config" => after(3, "sentinel-pass", 1).collect(),
        "config|set" => {
            // A name that is misspelled may still have come with a password.
            let is_secret = |&at: &usize| Directive::find(args[at]).is_none_or(|directive| directive.sensitive);
            (2..args.len()).step_by(2).filter(is_secret).map(|at| at + 1..at + 2).collect()
        }
        _ => Vec::new(),
    }
}
