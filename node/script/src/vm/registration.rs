//! `redis.register_function`, in its positional and its named form.

use mlua::{Function, LuaString, RegistryKey, Table, Value};

use super::Arguments;
use super::errors::Raised;
use crate::ScriptFlags;

const MOST_FUNCTIONS_IN_A_LIBRARY: usize = 10_000;

pub(crate) struct Registered {
    pub name: String,
    pub callback: RegistryKey,
    pub flags: ScriptFlags,
    pub description: Option<Vec<u8>>,
}

struct Declaration {
    name: LuaString,
    callback: Function,
    flags: ScriptFlags,
    description: Option<Vec<u8>>,
}

type Refusal = &'static str;

/// The rule for the names of libraries and of functions.
pub(crate) fn check_name(name: &[u8]) -> Result<String, Refusal> {
    if name.is_empty() || !name.iter().all(|byte| byte.is_ascii_alphanumeric() || *byte == b'_') {
        return Err(
            "Library names can only contain letters, numbers, or underscores(_) and must be at least one character long",
        );
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

pub(super) fn register(args: &Arguments, library: &mut Option<Vec<Registered>>) -> mlua::Result<()> {
    let Some(library) = library else {
        return Err(Raised::other("redis.register_function can only be called on FUNCTION LOAD command"));
    };
    let Declaration { name, callback, flags, description } = declaration(args).map_err(Raised::other)?;
    let name = check_name(&name.as_bytes()).map_err(Raised::other)?;
    if library.iter().any(|earlier| earlier.name.eq_ignore_ascii_case(&name)) {
        return Err(Raised::other("Function already exists in the library"));
    }
    if library.len() == MOST_FUNCTIONS_IN_A_LIBRARY {
        return Err(Raised::other("Too many functions in the library"));
    }
    library.push(Registered { name, callback: args.lua.create_registry_value(callback)?, flags, description });
    Ok(())
}

fn declaration(args: &Arguments) -> Result<Declaration, Refusal> {
    match (args.count(), args.get(1)) {
        (1, Some(Value::Table(fields))) => named(fields),
        (1, _) => Err("calling redis.register_function with a single argument is only applicable to Lua table \
                       (representing named arguments)."),
        (2, _) => Ok(Declaration {
            name: args.string(1).map_err(|_| "first argument to redis.register_function must be a string")?,
            callback: (args.get(2).and_then(Value::as_function).cloned())
                .ok_or("second argument to redis.register_function must be a function")?,
            flags: ScriptFlags::empty(),
            description: None,
        }),
        _ => Err("wrong number of arguments to redis.register_function"),
    }
}

fn named(fields: &Table) -> Result<Declaration, Refusal> {
    let (mut name, mut callback, mut flags, mut description) = (None, None, ScriptFlags::empty(), None);
    for field in fields.pairs::<String, Value>() {
        let (key, value) = field.map_err(|_| "named argument key given to redis.register_function is not a string")?;
        match (key.to_ascii_lowercase().as_str(), value) {
            ("function_name", Value::String(text)) => name = Some(text),
            ("function_name", _) => {
                return Err("function_name argument given to redis.register_function must be a string");
            }
            ("description", Value::String(text)) => description = Some(text.as_bytes().to_vec()),
            ("description", _) => return Err("description argument given to redis.register_function must be a string"),
            ("callback", Value::Function(function)) => callback = Some(function),
            ("callback", _) => return Err("callback argument given to redis.register_function must be a function"),
            ("flags", Value::Table(names)) => flags = listed_flags(&names).ok_or("unknown flag given")?,
            ("flags", _) => {
                return Err("flags argument to redis.register_function must be a table representing function flags");
            }
            _ => return Err("unknown argument given to redis.register_function"),
        }
    }
    Ok(Declaration {
        name: name.ok_or("redis.register_function must get a function name argument")?,
        callback: callback.ok_or("redis.register_function must get a callback argument")?,
        flags,
        description,
    })
}

fn listed_flags(names: &Table) -> Option<ScriptFlags> {
    names
        .sequence_values::<String>()
        .map(|name| ScriptFlags::named(name.ok()?.to_ascii_lowercase().as_bytes()))
        .collect()
}
