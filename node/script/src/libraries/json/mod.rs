//! `cjson`: JSON, with the settings and the error texts that scripts know from Redis.

mod decode;
mod encode;

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;

use mlua::{IntoLuaMulti, Lua, MultiValue, Result, Table, Value};

use crate::convert::DEEPEST_NESTING;
use crate::vm::{Arguments, define};

const ANY_COUNT: RangeInclusive<usize> = 0..=i32::MAX as usize;
const ANY_DEPTH: RangeInclusive<usize> = 1..=i32::MAX as usize;

/// What becomes of NaN and the infinities, which JSON lacks.
#[derive(Clone, Copy)]
enum InvalidNumbers {
    Refused,
    Spelled,
    Null,
}

#[derive(Clone, Copy)]
struct Settings {
    /// An array is sparse if it is longer than `sparse_safe`, and `sparse_ratio` times longer than its count of items.
    sparse_ratio: usize,
    sparse_safe: usize,
    sparse_as_object: bool,
    encode_max_depth: usize,
    decode_max_depth: usize,
    significant_digits: usize,
    keep_buffer: bool,
    encode_invalid_numbers: InvalidNumbers,
    decode_invalid_numbers: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            sparse_ratio: 2,
            sparse_safe: 10,
            sparse_as_object: false,
            encode_max_depth: DEEPEST_NESTING,
            decode_max_depth: DEEPEST_NESTING,
            significant_digits: 14,
            keep_buffer: true,
            encode_invalid_numbers: InvalidNumbers::Refused,
            decode_invalid_numbers: true,
        }
    }
}

/// The settings of one `cjson` table.
#[derive(Clone, Default)]
pub(crate) struct JsonSettings(Rc<Cell<Settings>>);

impl JsonSettings {
    /// Before each run, so that one script's settings never change what another writes.
    pub fn reset(&self) {
        self.0.take();
    }
}

pub(super) fn open(lua: &Lua, settings: &JsonSettings) -> Result<Table> {
    let json = lua.create_table_from([("_NAME", "cjson"), ("_VERSION", "2.1.0")])?;
    json.raw_set("null", Value::NULL)?;
    define(lua, &json, "new", |args| open(args.lua, &JsonSettings::default()))?;

    let shared = settings.clone();
    define(lua, &json, "encode", move |args| encode::encode(args, only_argument(args)?, shared.0.get()))?;
    let shared = settings.clone();
    define(lua, &json, "decode", move |args| {
        only_argument(args)?;
        decode::decode(args, &args.string(1)?.as_bytes(), shared.0.get())
    })?;

    // Each of these changes what it is given, and returns what is in force.
    let setting = |name, access: fn(&Arguments, &mut Settings) -> Result<MultiValue>| {
        let shared = settings.clone();
        define(lua, &json, name, move |args| {
            let mut settings = shared.0.get();
            access(args, &mut settings).inspect(|_| shared.0.set(settings))
        })
    };
    setting("encode_sparse_array", |args, settings| {
        let as_object = switch(args, &mut settings.sparse_as_object)?;
        let ratio = count(args, 2, ANY_COUNT, &mut settings.sparse_ratio)?;
        (as_object, ratio, count(args, 3, ANY_COUNT, &mut settings.sparse_safe)?).into_lua_multi(args.lua)
    })?;
    setting("encode_max_depth", |args, settings| {
        count(args, 1, ANY_DEPTH, &mut settings.encode_max_depth)?.into_lua_multi(args.lua)
    })?;
    setting("decode_max_depth", |args, settings| {
        count(args, 1, ANY_DEPTH, &mut settings.decode_max_depth)?.into_lua_multi(args.lua)
    })?;
    setting("encode_number_precision", |args, settings| {
        count(args, 1, 1..=14, &mut settings.significant_digits)?.into_lua_multi(args.lua)
    })?;
    setting("encode_keep_buffer", |args, settings| switch(args, &mut settings.keep_buffer)?.into_lua_multi(args.lua))?;
    setting("decode_invalid_numbers", |args, settings| {
        switch(args, &mut settings.decode_invalid_numbers)?.into_lua_multi(args.lua)
    })?;
    setting("encode_invalid_numbers", encode_invalid_numbers)?;
    Ok(json)
}

fn only_argument<'a>(args: &'a Arguments) -> Result<&'a Value> {
    args.values.front().filter(|_| args.count() == 1).ok_or_else(|| args.bad(1, "expected 1 argument"))
}

fn count(args: &Arguments, position: usize, range: RangeInclusive<usize>, setting: &mut usize) -> Result<usize> {
    if args.get(position).is_some() {
        let given = usize::try_from(args.integer(position)?).ok().filter(|given| range.contains(given));
        let (least, most) = range.into_inner();
        *setting =
            given.ok_or_else(|| args.bad(position, format_args!("expected integer between {least} and {most}")))?;
    }
    Ok(*setting)
}

fn switch(args: &Arguments, setting: &mut bool) -> Result<bool> {
    *setting = match args.get(1) {
        None => *setting,
        Some(Value::Boolean(on)) => *on,
        Some(_) => match args.string(1)?.to_string_lossy().as_str() {
            "on" => true,
            "off" => false,
            other => return Err(args.bad(1, format_args!("invalid option '{other}'"))),
        },
    };
    Ok(*setting)
}

fn encode_invalid_numbers(args: &Arguments, settings: &mut Settings) -> Result<MultiValue> {
    settings.encode_invalid_numbers = match args.get(1) {
        None => settings.encode_invalid_numbers,
        Some(Value::String(word)) if *word == "null" => InvalidNumbers::Null,
        Some(_) if switch(args, &mut false)? => InvalidNumbers::Spelled,
        Some(_) => InvalidNumbers::Refused,
    };
    match settings.encode_invalid_numbers {
        InvalidNumbers::Refused => false.into_lua_multi(args.lua),
        InvalidNumbers::Spelled => true.into_lua_multi(args.lua),
        InvalidNumbers::Null => "null".into_lua_multi(args.lua),
    }
}
