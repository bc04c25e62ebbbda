//! Errors on their way between Rust, Lua and the client.
//!
//! Scripts expect an error to be a string, or a table such as `{err = "WRONGTYPE …"}`. mlua raises the errors of Rust
//! functions as opaque values, so the sandbox passes whatever a script catches through `explain` first.

use std::rc::Rc;

use mlua::{Lua, Table, Value};

use super::bridge::Bridge;
use crate::Failure;

pub(super) const SANDBOX_CHUNK: &str = "=sandbox";
/// The field that marks the error of a command, under Redis's name for it.
const FROM_COMMAND: &str = "ignore_error_stats_update";
/// How far up the stack the user's code is looked for.
const DEEPEST_FRAME: usize = 16;

/// An error that Lua is to see as a table with `err`.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub(super) struct Raised(pub Failure);

impl Raised {
    pub fn reply(text: &str) -> mlua::Error {
        mlua::Error::external(Raised(Failure { text: text.to_owned(), from_command: false }))
    }

    pub fn other(message: &str) -> mlua::Error {
        mlua::Error::external(Raised(Failure::other(message)))
    }
}

/// The error that ended a run.
pub(crate) struct Uncaught {
    pub failure: Failure,
    /// Such as `user_script:3`.
    pub place: Option<String>,
}

impl Uncaught {
    pub(super) fn new(error: &Value, place: Option<String>) -> Uncaught {
        let failure = match error {
            Value::Error(error) => raised(error).cloned().unwrap_or_else(|| Failure::other(message_of(error))),
            Value::Table(table) => error_in_table(table).unwrap_or_else(|| Failure::other("unknown error")),
            Value::String(text) => {
                let text = text.to_string_lossy();
                match (without_sandbox_place(&text), &place) {
                    (Some(message), Some(place)) => Failure::other(format_args!("{place}: {message}")),
                    (message, _) => Failure::other(message.unwrap_or(&text)),
                }
            }
            other => Failure::other(other.to_string().unwrap_or_default()),
        };
        Uncaught { failure, place }
    }
}

fn cause(error: &mlua::Error) -> &mlua::Error {
    match error {
        mlua::Error::CallbackError { cause: inner, .. } => cause(inner),
        _ => error,
    }
}

fn raised(error: &mlua::Error) -> Option<&Failure> {
    cause(error).downcast_ref::<Raised>().map(|raised| &raised.0)
}

/// The text of an error as Lua would give it, without what mlua adds.
pub(crate) fn message_of(error: &mlua::Error) -> String {
    match cause(error) {
        mlua::Error::RuntimeError(message)
        | mlua::Error::MemoryError(message)
        | mlua::Error::SyntaxError { message, .. } => {
            message.split("\nstack traceback:").next().unwrap_or_default().to_owned()
        }
        other => other.to_string(),
    }
}

/// A standard function blames its caller, and that is the sandbox where it stands guard in front of one.
fn without_sandbox_place(message: &str) -> Option<&str> {
    Some(message.strip_prefix(&SANDBOX_CHUNK[1..])?.strip_prefix(':')?.split_once(": ")?.1)
}

/// The line of the user's code that the function at this level of the stack is in, if it is the user's.
pub(super) fn place_at(lua: &Lua, level: usize) -> Option<String> {
    lua.inspect_stack(level, |frame| {
        let (line, source) = (frame.current_line()?, frame.source());
        (source.source.as_deref() != Some(SANDBOX_CHUNK))
            .then(|| format!("{}:{line}", source.short_src.unwrap_or_default()))
    })?
}

pub(crate) fn error_table(lua: &Lua, failure: &Failure) -> mlua::Result<Table> {
    let table = lua.create_table_from([("err", failure.text.as_str())])?;
    if failure.from_command {
        table.raw_set(FROM_COMMAND, true)?;
    }
    Ok(table)
}

pub(crate) fn error_in_table(table: &Table) -> Option<Failure> {
    let Ok(Value::String(text)) = table.raw_get("err") else { return None };
    Some(Failure { text: text.to_string_lossy(), from_command: table.raw_get(FROM_COMMAND).unwrap_or_default() })
}

/// Gives the sandbox its two functions for errors.
pub(super) fn install(lua: &Lua, native: &Table, bridge: &Rc<Bridge>) -> mlua::Result<()> {
    let shared = bridge.clone();
    let explain = move |lua: &Lua, error: Value| {
        let explained = match &error {
            Value::Error(error) => match raised(error) {
                Some(failure) => Value::Table(error_table(lua, failure)?),
                None => lua.pack(message_of(error))?,
            },
            Value::String(text) => match without_sandbox_place(&text.to_string_lossy()) {
                Some(message) => lua.pack(message)?,
                None => error,
            },
            _ => error,
        };
        Ok((explained, shared.stopped.get().is_some()))
    };
    native.set("explain", lua.create_function(explain)?)?;

    let shared = bridge.clone();
    let record_uncaught = move |lua: &Lua, error: Value| {
        let place = (1..DEEPEST_FRAME).find_map(|level| place_at(lua, level));
        shared.uncaught.set(Some(Uncaught::new(&error, place)));
        Ok(())
    };
    native.set("record_uncaught", lua.create_function(record_uncaught)?)
}
