//! `EVAL`, `EVALSHA` and `SCRIPT`.

use slotwise_commands::args::{Keyword, integer};
use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_script::{Digest, Scripts};

use super::run::{Family, Parameters, kill, run};
use super::{is_flush_mode, limits, refusal};
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Scripting;
    "eval" -3 => eval, [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE],
        "script numkeys [key [key ...]] [arg [arg ...]]", "Runs a Lua script.",
        keys [counted(2): RW ACCESS UPDATE];
    "eval_ro" -3 => eval, [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS],
        "script numkeys [key [key ...]] [arg [arg ...]]", "Runs a Lua script that may only read.",
        keys [counted(2): RO ACCESS];
    "evalsha" -3 => evalsha, [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE],
        "sha1 numkeys [key [key ...]] [arg [arg ...]]", "Runs a cached script, named by its SHA-1.",
        keys [counted(2): RW ACCESS UPDATE];
    "evalsha_ro" -3 => evalsha, [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS],
        "sha1 numkeys [key [key ...]] [arg [arg ...]]", "Runs a cached script that may only read.",
        keys [counted(2): RO ACCESS];
    "script|debug" 3 => debug, [NOSCRIPT],
        "YES|SYNC|NO", "Accepts only NO: there is no Lua debugger.";
    "script|exists" -3 => exists, [NOSCRIPT],
        "sha1 [sha1 ...]", "Says which of these scripts are cached.",
        tips ["request_policy:all_shards", "response_policy:agg_logical_and"];
    "script|flush" -2 => flush, [NOSCRIPT],
        "[ASYNC|SYNC]", "Empties the cache of scripts.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
    "script|kill" 2 => |server, request| kill(server, request, Family::Eval), [NOSCRIPT ALLOW_BUSY],
        "", "Stops the running script, if it has not written.",
        tips ["request_policy:all_shards", "response_policy:one_succeeded"];
    "script|load" 3 => load, [NOSCRIPT STALE],
        "script", "Caches a script, and gives its SHA-1.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
};

const NO_SCRIPT: Error = Error::fixed("NOSCRIPT No matching script. Please use EVAL.");

fn eval(server: &mut Server, request: &mut Request) -> Outcome {
    let parameters = Parameters::split(request, integer(request.arg(2))?)?;
    let script = server.scripting.scripts.compile(request.arg(1), limits(&server.config)).map_err(refusal)?;
    run(server, request, Family::Eval, script, parameters)
}

fn evalsha(server: &mut Server, request: &mut Request) -> Outcome {
    let digest = Digest::parse(request.arg(1)).ok_or(NO_SCRIPT)?;
    let parameters = Parameters::split(request, integer(request.arg(2))?)?;
    let script = server.scripting.scripts.get(&digest).ok_or(NO_SCRIPT)?.clone();
    run(server, request, Family::Eval, script, parameters)
}

fn load(server: &mut Server, request: &mut Request) -> Outcome {
    let script = server.scripting.scripts.load(request.arg(2), limits(&server.config)).map_err(refusal)?;
    request.reply.bulk(script.name());
    Ok(())
}

fn exists(server: &mut Server, request: &mut Request) -> Outcome {
    let digests = request.args_from(2);
    request.reply.array(digests.len());
    for digest in digests {
        request.reply.flag(Digest::parse(digest).is_some_and(|digest| server.scripting.scripts.get(&digest).is_some()));
    }
    Ok(())
}

fn flush(server: &mut Server, request: &mut Request) -> Outcome {
    if !is_flush_mode(request.args_from(2)) {
        return Err(Error::fixed("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    server.scripting.scripts = Scripts::default();
    request.ok()
}

fn debug(_: &mut Server, request: &mut Request) -> Outcome {
    match Keyword::new(request.arg(2)).as_bytes() {
        b"NO" => request.ok(),
        b"YES" | b"SYNC" => Err(Error::fixed("ERR the Lua debugger is not supported")),
        _ => Err(Error::fixed("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
    }
}
