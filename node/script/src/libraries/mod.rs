//! The libraries that scripts expect beside Lua's own.

mod bit;
mod json;
mod msgpack;
mod random;
mod strings;
mod structs;

pub(crate) use json::JsonSettings;
use mlua::{Lua, Result, Table};

/// Lua's stack holds no more values for one call of a library function.
const MOST_RESULTS: usize = 8000;

/// The libraries by name. `math` and `string` hold only the functions that replace Lua's.
pub(crate) fn open(lua: &Lua, json_settings: &JsonSettings) -> Result<Table> {
    lua.create_table_from([
        ("bit", bit::open(lua)?),
        ("cjson", json::open(lua, json_settings)?),
        ("cmsgpack", msgpack::open(lua)?),
        ("math", random::open(lua)?),
        ("string", strings::open(lua)?),
        ("struct", structs::open(lua)?),
    ])
}
