//! `bit`: operations on numbers taken as 32 bits, with signed results.

use mlua::{Lua, Result, Table};

use crate::vm::{Arguments, define};

type Binary = fn(i32, i32) -> i32;

pub(super) fn open(lua: &Lua) -> Result<Table> {
    let bit = lua.create_table()?;
    define(lua, &bit, "tobit", |args| bits(args, 1))?;
    define(lua, &bit, "bnot", |args| Ok(!bits(args, 1)?))?;
    define(lua, &bit, "bswap", |args| Ok(bits(args, 1)?.swap_bytes()))?;
    define(lua, &bit, "tohex", tohex)?;

    let folds: [(_, Binary); 3] = [("band", |a, b| a & b), ("bor", |a, b| a | b), ("bxor", |a, b| a ^ b)];
    for (name, combine) in folds {
        let fold = move |args: &Arguments| {
            (2..=args.count()).try_fold(bits(args, 1)?, |all, position| Ok(combine(all, bits(args, position)?)))
        };
        define(lua, &bit, name, fold)?;
    }

    let shifts: [(_, Binary); 5] = [
        ("lshift", |value, by| value << by),
        ("rshift", |value, by| (value.cast_unsigned() >> by).cast_signed()),
        ("arshift", |value, by| value >> by),
        ("rol", |value, by| value.rotate_left(by.cast_unsigned())),
        ("ror", |value, by| value.rotate_right(by.cast_unsigned())),
    ];
    for (name, shift) in shifts {
        define(lua, &bit, name, move |args| Ok(shift(bits(args, 1)?, bits(args, 2)? & 31)))?;
    }
    Ok(bit)
}

/// The low 32 bits of the nearest integer.
fn bits(args: &Arguments, position: usize) -> Result<i32> {
    Ok(args.number(position)?.round_ties_even() as i64 as i32)
}

/// A negative width asks for capitals.
fn tohex(args: &Arguments) -> Result<String> {
    let value = bits(args, 1)?;
    let width = if args.count() > 1 { bits(args, 2)? } else { 8 };
    let digits = if width < 0 { format!("{value:08X}") } else { format!("{value:08x}") };
    Ok(digits[8 - width.unsigned_abs().min(8) as usize..].to_owned())
}
