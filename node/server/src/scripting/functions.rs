//! `FCALL` and `FUNCTION`.

use std::time::Duration;

use slotwise_commands::args::{Keyword, is};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_persist::dump::{Payload, PayloadError, encode_functions};
use slotwise_persist::rdb::Checksum;
use slotwise_resp::Reply;
use slotwise_resp::glob::Pattern;
use slotwise_resp::number::parse_i64;
use slotwise_script::{Functions, Library, OnConflict};

use super::run::{Family, Parameters, kill, run};
use super::{ample_patience, flush_libraries, is_flush_mode, libraries, limits, refusal};
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Scripting;
    "fcall" -3 => fcall, [NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS MAY_REPLICATE],
        "function numkeys [key [key ...]] [arg [arg ...]]", "Runs a library's function.",
        keys [counted(2): RW ACCESS UPDATE];
    "fcall_ro" -3 => fcall, [READONLY NOSCRIPT STALE SKIP_MONITOR NO_MANDATORY_KEYS],
        "function numkeys [key [key ...]] [arg [arg ...]]", "Runs a function that is flagged no-writes.",
        keys [counted(2): RO ACCESS];
    "function|delete" 3 => delete, [WRITE NOSCRIPT],
        "library-name", "Deletes a library with its functions.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "function|dump" 2 => dump, [NOSCRIPT],
        "", "Gives all libraries as one payload for FUNCTION RESTORE.";
    "function|flush" -2 => flush, [WRITE NOSCRIPT],
        "[ASYNC|SYNC]", "Deletes all libraries.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "function|kill" 2 => |server, request| kill(server, request, Family::Function), [NOSCRIPT ALLOW_BUSY],
        "", "Stops the running function, if it has not written.",
        tips ["request_policy:all_shards", "response_policy:one_succeeded"];
    "function|list" -2 => list, [NOSCRIPT],
        "[LIBRARYNAME library-name-pattern] [WITHCODE]", "Describes the libraries and their functions.",
        tips ["nondeterministic_output_order"];
    "function|load" -3 => load, [WRITE DENYOOM NOSCRIPT],
        "[REPLACE] function-code", "Adds a library.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "function|restore" -3 => restore, [WRITE DENYOOM NOSCRIPT],
        "serialized-value [FLUSH|APPEND|REPLACE]", "Adds all the libraries of a FUNCTION DUMP, or none.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "function|stats" 2 => stats, [NOSCRIPT ALLOW_BUSY],
        "", "Describes the running function, and counts the libraries.",
        tips ["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];
};

/// Nobody is served, and nothing can be killed, while a library's code runs.
const LONGEST_LOAD: Duration = Duration::from_millis(500);

fn fcall(server: &mut Server, request: &mut Request) -> Outcome {
    let script = server.scripting.functions.get(request.arg(1)).ok_or(Error::fixed("ERR Function not found"))?.clone();
    let key_count = parse_i64(request.arg(2)).ok_or(Error::fixed("ERR Bad number of keys provided"))?;
    run(server, request, Family::Function, script, Parameters::split(request, key_count)?)
}

/// Gives the library's name.
fn load_into(
    functions: &mut Functions,
    server: &Server,
    request: &Request,
    source: &[u8],
    on_conflict: OnConflict,
) -> Result<String, Error> {
    let is_replayed = server.clients[request.client].must_be_obeyed();
    let mut time = server.time;
    let deadline = time.refresh(&*server.host.clock) + LONGEST_LOAD;
    let mut patience = ample_patience();
    let mut has_time = || if is_replayed { patience() } else { time.refresh(&*server.host.clock) < deadline };
    functions.load(source, on_conflict, limits(&server.config), &mut has_time).map_err(refusal)
}

/// The libraries are data, so a change to them is saved and replicated.
fn record_change(server: &mut Server, request: &Request) {
    server.keyspace.add_dirty(1);
    server.propagate(None, request.args);
}

fn load(server: &mut Server, request: &mut Request) -> Outcome {
    let (source, options) = (request.arg(request.args.len() - 1), &request.args[2..request.args.len() - 1]);
    if let Some(unknown) = options.iter().find(|option| !is(option, "REPLACE")) {
        return Err(Error::other(format_args!("Unknown option given: {}", shown(unknown))));
    }
    let on_conflict = if options.is_empty() { OnConflict::Fail } else { OnConflict::Replace };
    let mut functions = std::mem::take(&mut server.scripting.functions);
    let name = load_into(&mut functions, server, request, source, on_conflict);
    server.scripting.functions = functions;
    request.reply.bulk(name?);
    record_change(server, request);
    Ok(())
}

fn delete(server: &mut Server, request: &mut Request) -> Outcome {
    if !server.scripting.functions.delete(request.arg(2)) {
        return Err(Error::fixed("ERR Library not found"));
    }
    record_change(server, request);
    request.ok()
}

fn flush(server: &mut Server, request: &mut Request) -> Outcome {
    if request.args.len() > 3 {
        return Err(Error::subcommand_syntax(request.args));
    }
    if !is_flush_mode(request.args_from(2)) {
        return Err(Error::fixed("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    flush_libraries(server);
    record_change(server, request);
    request.ok()
}

fn dump(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk(encode_functions(libraries(server)));
    Ok(())
}

fn restore(server: &mut Server, request: &mut Request) -> Outcome {
    let policy = match request.args_from(3) {
        [] => Keyword::new(b"APPEND"),
        [policy] => Keyword::new(policy),
        _ => return Err(Error::subcommand_syntax(request.args)),
    };
    let (mut functions, on_conflict) = match policy.as_bytes() {
        b"APPEND" => (server.scripting.functions.clone(), OnConflict::Fail),
        b"REPLACE" => (server.scripting.functions.clone(), OnConflict::Replace),
        b"FLUSH" => (Functions::default(), OnConflict::Fail),
        _ => {
            return Err(Error::fixed(
                "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
            ));
        }
    };
    let sources =
        Payload::open(request.arg(2), Checksum::Verify).and_then(Payload::functions).map_err(|error| match error {
            PayloadError::Footer => Error::fixed("ERR DUMP payload version or checksum are wrong"),
            PayloadError::Content(error) => Error::other(error.problem),
        })?;
    // A function may move from one library of the payload to another, so all that are replaced go first.
    for name in sources.iter().filter_map(|source| Functions::library_name(source)) {
        match on_conflict {
            OnConflict::Replace => _ = functions.delete(name.as_bytes()),
            OnConflict::Fail if functions.libraries().any(|library| library.name == name) => {
                return Err(Error::other(format_args!("Library {name} already exists")));
            }
            OnConflict::Fail => {}
        }
    }
    for source in &sources {
        load_into(&mut functions, server, request, source, OnConflict::Fail)?;
    }
    server.scripting.functions = functions;
    record_change(server, request);
    request.ok()
}

fn list(server: &mut Server, request: &mut Request) -> Outcome {
    let (mut with_code, mut pattern) = (false, None);
    let mut options = request.options(2);
    while let Ok(option) = options.value() {
        match Keyword::new(option).as_bytes() {
            b"WITHCODE" if !with_code => with_code = true,
            b"LIBRARYNAME" if pattern.is_none() => {
                pattern = Some(options.value().map_err(|_| Error::fixed("ERR library name argument was not given"))?);
            }
            _ => return Err(Error::other(format_args!("Unknown argument {}", shown(option)))),
        }
    }
    let pattern = pattern.map(Pattern::new).transpose()?;
    let is_listed =
        |library: &&Library| pattern.is_none_or(|pattern| pattern.matches_ignoring_case(library.name.as_bytes()));
    let libraries: Vec<_> = server.scripting.functions.libraries().filter(is_listed).collect();
    request.reply.array(libraries.len());
    libraries.into_iter().for_each(|library| describe(library, with_code, request.reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply) {
    reply.map(3 + usize::from(with_code));
    ["library_name", &library.name, "engine", "LUA", "functions"].into_iter().for_each(|word| reply.bulk(word));
    reply.array(library.functions.len());
    for function in &library.functions {
        let flags = function.script.flags().unwrap_or_default();
        reply.map(3);
        ["name", function.script.name(), "description"].into_iter().for_each(|word| reply.bulk(word));
        reply.bulk_or_null(function.description.as_ref());
        reply.bulk("flags");
        reply.set(flags.names().count());
        flags.names().for_each(|flag| reply.status(flag));
    }
    if with_code {
        reply.bulk("library_code");
        reply.bulk(&library.source);
    }
}

fn stats(server: &mut Server, request: &mut Request) -> Outcome {
    let reply = &mut *request.reply;
    reply.map(2);
    reply.bulk("running_script");
    match &server.scripting.running {
        None => reply.null(),
        Some(running) if running.family == Family::Eval => return Err(running.family.busy_error()),
        Some(running) => {
            reply.map(3);
            ["name", running.script.name(), "command"].into_iter().for_each(|word| reply.bulk(word));
            reply.bulks(running.busy_with.as_ref().map_or(&[][..], |request| &request.0));
            reply.bulk("duration_ms");
            reply.count(running.elapsed(server).as_millis() as usize);
        }
    }
    let functions = &server.scripting.functions;
    reply.bulk("engines");
    reply.map(1);
    reply.bulk("LUA");
    reply.map(2);
    reply.bulk("libraries_count");
    reply.count(functions.libraries().len());
    reply.bulk("functions_count");
    reply.count(functions.count());
    Ok(())
}
