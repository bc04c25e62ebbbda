//! The `redis` table, also known as `server`.

use std::rc::Rc;

use mlua::{Lua, Result, Table, Value};
use slotwise_resp::number::Double;
use slotwise_resp::{Protocol, REDIS_VERSION};

use super::bridge::Bridge;
use super::errors::{Raised, error_table};
use super::{Arguments, Dialect, define, registration};
use crate::{Digest, Failure, Targets, convert};

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
/// Lua gives a native function 8,000 stack slots. Some must be left for the reply, or a command would run and its
/// call still fail.
const MOST_ARGUMENTS: usize = 7950;
const LONGEST_LOG_MESSAGE: usize = 1024;

/// What a library sees while it loads.
pub(super) fn while_loading(lua: &Lua, bridge: &Rc<Bridge>) -> Result<Table> {
    let api = always(lua)?;
    let bridge = bridge.clone();
    define(lua, &api, "register_function", move |args| {
        registration::register(args, &mut bridge.registered.borrow_mut())
    })?;
    Ok(api)
}

pub(super) fn while_running(lua: &Lua, bridge: &Rc<Bridge>, dialect: Dialect) -> Result<Table> {
    let api = always(lua)?;
    let bridged = |name, body: fn(&Arguments, &Bridge) -> Result<Value>| {
        let bridge = bridge.clone();
        define(lua, &api, name, move |args| body(args, &bridge))
    };
    bridged("call", |args, bridge| call(args, bridge)?.map_err(|failure| mlua::Error::external(Raised(failure))))?;
    bridged("pcall", |args, bridge| {
        call(args, bridge)?.or_else(|failure| error_table(args.lua, &failure).map(Value::Table))
    })?;
    bridged("acl_check_cmd", acl_check_cmd)?;
    bridged("setresp", setresp)?;
    bridged("set_repl", set_repl)?;
    define(lua, &api, "sha1hex", sha1hex)?;
    define(lua, &api, "error_reply", error_reply)?;
    define(lua, &api, "status_reply", status_reply)?;

    for (name, targets) in [
        ("REPL_NONE", Targets::empty()),
        ("REPL_AOF", Targets::AOF),
        ("REPL_SLAVE", Targets::REPLICAS),
        ("REPL_REPLICA", Targets::REPLICAS),
        ("REPL_ALL", Targets::all()),
    ] {
        api.raw_set(name, targets.bits())?;
    }
    if dialect == Dialect::Eval {
        // Effects are always what is replicated, and these are the answers outside a debugging session.
        define(lua, &api, "replicate_commands", |_| Ok(true))?;
        define(lua, &api, "breakpoint", |_| Ok(false))?;
        define(lua, &api, "debug", |_| Ok(()))?;
    }
    Ok(api)
}

fn always(lua: &Lua) -> Result<Table> {
    let api = lua.create_table_from(LOG_LEVELS.into_iter().zip(0..))?;
    define(lua, &api, "log", log)?;
    let version_number =
        REDIS_VERSION.split('.').flat_map(str::parse::<u32>).fold(0, |number, part| number << 8 | part);
    api.raw_set("REDIS_VERSION", REDIS_VERSION)?;
    api.raw_set("REDIS_VERSION_NUM", version_number)?;
    Ok(api)
}

/// Leaves the command in the bridge.
fn prepare(args: &Arguments, bridge: &Bridge) -> std::result::Result<(), Failure> {
    if args.count() == 0 {
        return Err(Failure::other("Please specify at least one argument for this redis lib call"));
    }
    if args.count() > MOST_ARGUMENTS {
        return Err(Failure::other(format_args!(
            "a command from a script can have at most {MOST_ARGUMENTS} arguments"
        )));
    }
    let mut command = bridge.command.borrow_mut();
    command.clear();
    for value in &args.values {
        // Not Lua's own spelling of numbers, which keeps 14 digits and would turn ids into `1e+15`.
        match *value {
            Value::String(ref text) => command.push(&text.as_bytes()),
            Value::Integer(integer) => command.push(itoa::Buffer::new().format(integer).as_bytes()),
            Value::Number(0.0) => command.push(b"0"),
            Value::Number(number) => command.push(Double::new(number).as_bytes()),
            _ => return Err(Failure::other("Lua redis lib command arguments must be strings or integers")),
        }
        if command.size() > bridge.limits.get().memory_bytes {
            return Err(Failure::other("the command is larger than script-memory-limit"));
        }
    }
    Ok(())
}

/// The inner error is the command's, which `redis.pcall` returns and `redis.call` raises.
fn call(args: &Arguments, bridge: &Bridge) -> Result<std::result::Result<Value, Failure>> {
    if let Err(failure) = prepare(args, bridge) {
        return Ok(Err(failure));
    }
    let reply = bridge.call()?;
    match reply.strip_prefix(b"-") {
        Some(text) => {
            Ok(Err(Failure { text: String::from_utf8_lossy(text.trim_ascii_end()).into(), from_command: true }))
        }
        None => convert::read_reply(args.lua, &reply).map(Ok),
    }
}

fn acl_check_cmd(args: &Arguments, bridge: &Bridge) -> Result<Value> {
    prepare(args, bridge).map_err(|failure| mlua::Error::external(Raised(failure)))?;
    bridge
        .may_call()
        .map(Value::Boolean)
        .ok_or_else(|| Raised::other("Invalid command passed to redis.acl_check_cmd()"))
}

fn setresp(args: &Arguments, bridge: &Bridge) -> Result<Value> {
    match (args.count(), args.integer(1)) {
        (1, Ok(2)) => bridge.set_protocol(Protocol::Resp2),
        (1, Ok(3)) => bridge.set_protocol(Protocol::Resp3),
        (1, _) => return Err(Raised::other("RESP version must be 2 or 3.")),
        _ => return Err(Raised::other("redis.setresp() requires one argument.")),
    }
    Ok(Value::Nil)
}

fn set_repl(args: &Arguments, bridge: &Bridge) -> Result<Value> {
    if args.count() != 1 {
        return Err(Raised::other("redis.set_repl() requires one argument."));
    }
    let targets = args.integer(1).ok().and_then(|bits| Targets::from_bits(bits.try_into().ok()?));
    let invalid = || Raised::other("Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.");
    bridge.targets.set(targets.ok_or_else(invalid)?);
    Ok(Value::Nil)
}

fn sha1hex(args: &Arguments) -> Result<String> {
    if args.count() != 1 {
        return Err(Raised::other("wrong number of arguments"));
    }
    Ok(args.string(1).map_or_else(|_| Digest::of(b""), |text| Digest::of(&text.as_bytes())).to_string())
}

/// Builds a reply from the one argument, which must be a string.
fn reply_table(args: &Arguments, build: impl FnOnce(&mlua::LuaString) -> Result<Table>) -> Result<Table> {
    match (args.count(), args.get(1)) {
        (1, Some(Value::String(text))) => build(text),
        _ => error_table(args.lua, &Failure::other("wrong number or type of arguments")),
    }
}

fn status_reply(args: &Arguments) -> Result<Table> {
    reply_table(args, |text| args.lua.create_table_from([("ok", text)]))
}

/// The first word is the error's code, so a text of one word gets the general code.
fn error_reply(args: &Arguments) -> Result<Table> {
    reply_table(args, |text| {
        let text = text.to_string_lossy();
        let text = text.strip_prefix('-').unwrap_or(&text);
        let (code, message) = text.split_once(' ').unwrap_or(("ERR", text));
        args.lua.create_table_from([("err", format!("{code} {}", message.trim_matches(['\r', '\n'])))])
    })
}

fn log(args: &Arguments) -> Result<()> {
    if args.count() < 2 {
        return Err(Raised::other("redis.log() requires two arguments or more."));
    }
    let level = args.integer(1).map_err(|_| Raised::other("First argument must be a number (log level)."))?;
    let mut bytes = Vec::new();
    for word in (2..=args.count()).flat_map(|position| args.string(position)) {
        bytes.extend(word.as_bytes().iter().chain(b" ").take(LONGEST_LOG_MESSAGE - bytes.len()));
    }
    // One line, so that a script can't forge an entry of the log.
    let message = String::from_utf8_lossy(bytes.trim_ascii_end()).replace(char::is_control, " ");
    match level {
        0 => tracing::trace!("{message}"),
        1 => tracing::debug!("{message}"),
        2 => tracing::info!("{message}"),
        3 => tracing::warn!("{message}"),
        _ => return Err(Raised::other("Invalid debug level.")),
    }
    Ok(())
}
