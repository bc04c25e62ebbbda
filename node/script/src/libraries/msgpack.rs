//! `cmsgpack`: MessagePack without the binary and extension types, as scripts know it from Redis.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::MOST_RESULTS;
use crate::convert::Allowance;
use crate::vm::{Arguments, define};

/// Tables below this depth are packed as nil, which is what ends a cycle.
const DEEPEST_PACKED: usize = 16;
const DEEPEST_UNPACKED: usize = 256;
const NIL: u8 = 0xc0;

pub(super) fn open(lua: &Lua) -> Result<Table> {
    let library = lua.create_table_from([("_NAME", "cmsgpack"), ("_VERSION", "lua-cmsgpack 0.4.0")])?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", |args| unpack(args, 0, 0))?;
    define(lua, &library, "unpack_one", |args| unpack(args, 1, args.integer_or(2, 0)?))?;
    define(lua, &library, "unpack_limit", |args| unpack(args, args.integer(2)?, args.integer_or(3, 0)?))?;
    Ok(library)
}

fn pack(args: &Arguments) -> Result<LuaString> {
    if args.count() == 0 {
        return Err(args.bad(0, "MessagePack pack needs input."));
    }
    let mut packer = Packer { out: Vec::new(), allowance: Allowance::current(args.lua) };
    args.values.iter().try_for_each(|value| packer.value(value, 0))?;
    args.lua.create_string(packer.out)
}

struct Packer {
    out: Vec<u8>,
    allowance: Allowance,
}

impl Packer {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.allowance.spend(self.out.len())?;
        match *value {
            Value::Boolean(yes) => self.out.push(0xc2 + u8::from(yes)),
            Value::Integer(integer) => self.integer(integer),
            Value::Number(0.0) => self.integer(0),
            Value::Number(number) if f64::from(number as f32) == number => {
                self.tagged(0xca, (number as f32).to_bits().into(), 4);
            }
            Value::Number(number) => self.tagged(0xcb, number.to_bits(), 8),
            Value::String(ref text) => self.string(&text.as_bytes()),
            Value::Table(ref table) if depth < DEEPEST_PACKED => self.table(table, depth + 1)?,
            _ => self.out.push(NIL),
        }
        Ok(())
    }

    /// A tag, then the low `width` bytes of `bits`.
    fn tagged(&mut self, tag: u8, bits: u64, width: usize) {
        self.out.push(tag);
        self.out.extend_from_slice(&bits.to_be_bytes()[8 - width..]);
    }

    fn integer(&mut self, integer: i64) {
        let (tag, width) = match integer {
            -0x20..0x80 => (integer as u8, 0),
            0x80..0x100 => (0xcc, 1),
            0x100..0x1_0000 => (0xcd, 2),
            0x1_0000..0x1_0000_0000 => (0xce, 4),
            0x1_0000_0000.. => (0xcf, 8),
            -0x80..-0x20 => (0xd0, 1),
            -0x8000..-0x80 => (0xd1, 2),
            -0x8000_0000..-0x8000 => (0xd2, 4),
            _ => (0xd3, 8),
        };
        self.tagged(tag, integer.cast_unsigned(), width);
    }

    fn string(&mut self, text: &[u8]) {
        let (tag, width) = match text.len() {
            len @ ..0x20 => (0xa0 | len as u8, 0),
            0x20..0x100 => (0xd9, 1),
            0x100..0x1_0000 => (0xda, 2),
            _ => (0xdb, 4),
        };
        self.tagged(tag, text.len() as u64, width);
        self.out.extend_from_slice(text);
    }

    fn header(&mut self, short_tag: u8, long_tag: u8, len: usize) {
        match len {
            ..0x10 => self.out.push(short_tag | len as u8),
            0x10..0x1_0000 => self.tagged(long_tag, len as u64, 2),
            _ => self.tagged(long_tag + 1, len as u64, 4),
        }
    }

    /// A table is an array if its keys are exactly 1 to n, so an empty one is.
    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        let (mut len, mut highest_index) = (0, Some(0));
        table.for_each(|key: Value, _: bool| {
            len += 1;
            let index = key.as_usize().filter(|index| *index > 0);
            highest_index = highest_index.zip(index).map(|(highest, index)| index.max(highest));
            Ok(())
        })?;
        if highest_index == Some(len) {
            self.header(0x90, 0xdc, len);
            return table.sequence_values().try_for_each(|item| self.value(&item?, depth));
        }
        self.header(0x80, 0xde, len);
        table.for_each(|key, value| self.value(&key, depth).and_then(|()| self.value(&value, depth)))
    }
}

/// With no limit and no offset, gives every value. Otherwise gives where to go on, or -1 at the end, then the values.
fn unpack(args: &Arguments, limit: i64, offset: i64) -> Result<MultiValue> {
    let data = args.string(1)?.as_bytes();
    let (Ok(most), Ok(start)) = (usize::try_from(limit), usize::try_from(offset)) else {
        return Err(args.fail(format_args!("Invalid request to unpack with offset of {offset} and limit of {limit}.")));
    };
    let Some(rest) = data.get(start..) else {
        return Err(args.fail(format_args!("Start offset {offset} greater than input length {}.", data.len())));
    };
    let unpacks_all = most == 0 && start == 0;
    let mut unpacker = Unpacker { args, rest };
    let mut values = MultiValue::new();
    while !unpacker.rest.is_empty() && (unpacks_all || values.len() < most) {
        if values.len() == MOST_RESULTS {
            return Err(args.fail("too many return values at once; use unpack_one or unpack_limit instead."));
        }
        values.push_back(unpacker.value(0)?);
    }
    if !unpacks_all {
        let left = unpacker.rest.len();
        values.push_front(Value::Number(if left == 0 { -1.0 } else { (data.len() - left) as f64 }));
    }
    Ok(values)
}

struct Unpacker<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
}

impl<'a> Unpacker<'a> {
    fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > DEEPEST_UNPACKED {
            return Err(self.args.fail("Input is nested too deeply."));
        }
        let tag = self.take(1)?[0];
        Ok(match tag {
            0x00..0x80 | 0xe0.. => Value::Number(tag.cast_signed().into()),
            0x80..0x90 => self.map(usize::from(tag & 0x0f), depth)?,
            0x90..0xa0 => self.array(usize::from(tag & 0x0f), depth)?,
            0xa0..0xc0 => self.string(usize::from(tag & 0x1f))?,
            NIL => Value::Nil,
            0xc2 | 0xc3 => Value::Boolean(tag == 0xc3),
            0xca => Value::Number(f32::from_bits(self.bits(4)? as u32).into()),
            0xcb => Value::Number(f64::from_bits(self.bits(8)?)),
            0xcc..=0xcf => Value::Number(self.bits(1 << (tag - 0xcc))? as f64),
            0xd0..=0xd3 => {
                let width = 1 << (tag - 0xd0);
                let unused_bits = 64 - 8 * width;
                Value::Number(((self.bits(width)? << unused_bits).cast_signed() >> unused_bits) as f64)
            }
            0xd9..=0xdb => self.bits(1 << (tag - 0xd9)).and_then(|len| self.string(len as usize))?,
            0xdc | 0xdd => self.bits(2 << (tag - 0xdc)).and_then(|len| self.array(len as usize, depth))?,
            0xde | 0xdf => self.bits(2 << (tag - 0xde)).and_then(|len| self.map(len as usize, depth))?,
            _ => return Err(self.args.fail("Bad data format in input.")),
        })
    }

    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..len).ok_or_else(|| self.args.fail("Missing bytes in input."))
    }

    fn bits(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
    }

    fn string(&mut self, len: usize) -> Result<Value> {
        self.args.lua.create_string(self.take(len)?).map(Value::String)
    }

    fn array(&mut self, len: usize, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        (1..=len).try_for_each(|index| table.raw_seti(index, self.value(depth + 1)?))?;
        Ok(Value::Table(table))
    }

    fn map(&mut self, len: usize, depth: usize) -> Result<Value> {
        let table = self.args.lua.create_table()?;
        (0..len).try_for_each(|_| table.raw_set(self.value(depth + 1)?, self.value(depth + 1)?))?;
        Ok(Value::Table(table))
    }
}
