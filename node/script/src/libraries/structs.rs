//! `struct`: numbers and strings in binary records, laid out by a format string.

use mlua::{Lua, LuaString, MultiValue, Result, Table, Value};

use super::MOST_RESULTS;
use crate::convert::Allowance;
use crate::vm::{Arguments, define, number};

const WIDEST_INTEGER: usize = 32;
/// Of a C `long`, a `size_t`, and the strictest alignment.
const WORD: usize = 8;

pub(super) fn open(lua: &Lua) -> Result<Table> {
    let library = lua.create_table()?;
    define(lua, &library, "pack", pack)?;
    define(lua, &library, "unpack", unpack)?;
    define(lua, &library, "size", size)?;
    Ok(library)
}

#[derive(Clone, Copy)]
enum Field {
    Padding,
    Integer {
        width: usize,
        signed: bool,
    },
    Float,
    Double,
    Chars(usize),
    /// `c0`: a whole string when packing; when unpacking, as long as the number before it says.
    Counted,
    /// `s`: ends with a zero byte.
    Terminated,
}

impl Field {
    /// Zero if it depends on the data.
    fn width(self) -> usize {
        match self {
            Field::Padding => 1,
            Field::Integer { width, .. } | Field::Chars(width) => width,
            Field::Float => 4,
            Field::Double => 8,
            Field::Counted | Field::Terminated => 0,
        }
    }
}

/// A format string that is being read, with the byte order and alignment that it has set so far.
struct Layout<'a> {
    args: &'a Arguments<'a>,
    rest: &'a [u8],
    big_endian: bool,
    alignment: usize,
}

impl<'a> Layout<'a> {
    fn new(args: &'a Arguments, format: &'a [u8]) -> Layout<'a> {
        Layout { args, rest: format, big_endian: false, alignment: 1 }
    }

    fn next_field(&mut self) -> Result<Option<Field>> {
        while let Some(&letter) = self.rest.split_off_first() {
            let integer = |width| Field::Integer { width, signed: letter.is_ascii_lowercase() };
            return Ok(Some(match letter {
                b'b' | b'B' => integer(1),
                b'h' | b'H' => integer(2),
                b'l' | b'L' | b'T' => integer(WORD),
                b'i' | b'I' => match self.count(4)? {
                    width @ ..=WIDEST_INTEGER => integer(width),
                    width => {
                        let reason = format!("integral size {width} is larger than limit of {WIDEST_INTEGER}");
                        return Err(self.args.fail(reason));
                    }
                },
                b'c' => match self.count(1)? {
                    0 => Field::Counted,
                    width => Field::Chars(width),
                },
                b'f' => Field::Float,
                b'd' => Field::Double,
                b's' => Field::Terminated,
                b'x' => Field::Padding,
                _ => {
                    self.control(letter)?;
                    continue;
                }
            }));
        }
        Ok(None)
    }

    fn control(&mut self, letter: u8) -> Result<()> {
        match letter {
            b' ' => {}
            b'>' | b'<' => self.big_endian = letter == b'>',
            b'!' => match self.count(WORD)? {
                alignment if alignment.is_power_of_two() => self.alignment = alignment,
                alignment => return Err(self.args.fail(format_args!("alignment {alignment} is not a power of 2"))),
            },
            _ => return Err(self.args.bad(1, format_args!("invalid format option '{}'", letter.escape_ascii()))),
        }
        Ok(())
    }

    /// The digits after a letter.
    fn count(&mut self, default: usize) -> Result<usize> {
        let (digits, rest) = self.rest.split_at(self.rest.iter().take_while(|byte| byte.is_ascii_digit()).count());
        self.rest = rest;
        match String::from_utf8_lossy(digits).parse::<i32>() {
            Ok(count) => Ok(count as usize),
            Err(_) if digits.is_empty() => Ok(default),
            Err(_) => Err(self.args.fail("integral size overflow")),
        }
    }

    /// Where a field starts, when the one before it ends at `offset`.
    fn start_of(&self, field: Field, offset: usize) -> usize {
        match field {
            Field::Chars(_) => offset,
            _ => offset.next_multiple_of(field.width().clamp(1, self.alignment)),
        }
    }

    /// Appends the first `width` bytes of a little-endian number.
    fn write(&self, out: &mut Vec<u8>, bits: u64, width: usize) {
        let start = out.len();
        out.extend(bits.to_le_bytes().into_iter().chain(std::iter::repeat(0)).take(width));
        if self.big_endian {
            out[start..].reverse();
        }
    }

    /// The low 64 bits of a number.
    fn read(&self, bytes: &[u8]) -> u64 {
        let push = |bits: u64, byte: &u8| bits << 8 | u64::from(*byte);
        if self.big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rfold(0, push) }
    }
}

fn pack(args: &Arguments) -> Result<LuaString> {
    let format = args.string(1)?.as_bytes();
    let mut layout = Layout::new(args, &format);
    let mut allowance = Allowance::current(args.lua);
    let mut out = Vec::new();
    let mut position = 1;
    while let Some(field) = layout.next_field()? {
        allowance.spend(out.len())?;
        out.resize(layout.start_of(field, out.len()), 0);
        position += usize::from(!matches!(field, Field::Padding));
        match field {
            Field::Padding => out.push(0),
            Field::Integer { width, .. } => layout.write(&mut out, args.number(position)? as i128 as u64, width),
            Field::Float => layout.write(&mut out, (args.number(position)? as f32).to_bits().into(), 4),
            Field::Double => layout.write(&mut out, args.number(position)?.to_bits(), 8),
            Field::Chars(width) => {
                let text = args.string(position)?.as_bytes();
                out.extend_from_slice(text.get(..width).ok_or_else(|| args.bad(position, "string too short"))?);
            }
            Field::Counted => out.extend_from_slice(&args.string(position)?.as_bytes()),
            Field::Terminated => out.extend_from_slice(&args.string(position)?.as_bytes_with_nul()),
        }
    }
    args.lua.create_string(out)
}

/// Gives the fields, then the position after them.
fn unpack(args: &Arguments) -> Result<MultiValue> {
    let (format, data) = (args.string(1)?.as_bytes(), args.string(2)?.as_bytes());
    let first = usize::try_from(args.integer_or(3, 1)?).ok().and_then(|position| position.checked_sub(1));
    let mut offset = first.ok_or_else(|| args.bad(3, "offset must be 1 or greater"))?;
    let mut layout = Layout::new(args, &format);
    let mut values = MultiValue::new();
    let too_short = || args.bad(2, "data string too short");
    while let Some(field) = layout.next_field()? {
        if values.len() == MOST_RESULTS {
            return Err(args.fail("too many results"));
        }
        offset = layout.start_of(field, offset);
        let rest = data.get(offset..).ok_or_else(too_short)?;
        let width = match field {
            Field::Counted => (values.pop_back().as_ref().and_then(number))
                .ok_or_else(|| args.fail("format 'c0' needs a previous size"))? as usize,
            Field::Terminated => {
                rest.iter().position(|&byte| byte == 0).ok_or_else(|| args.fail("unfinished string in data"))? + 1
            }
            _ => field.width(),
        };
        let bytes = rest.get(..width).ok_or_else(too_short)?;
        offset += width;
        values.push_back(match field {
            Field::Padding => continue,
            Field::Integer { signed: false, .. } => Value::Number(layout.read(bytes) as f64),
            Field::Integer { signed: true, .. } => {
                let unused_bits = 64 - 8 * width.clamp(1, 8);
                Value::Number(((layout.read(bytes) << unused_bits).cast_signed() >> unused_bits) as f64)
            }
            Field::Float => Value::Number(f32::from_bits(layout.read(bytes) as u32).into()),
            Field::Double => Value::Number(f64::from_bits(layout.read(bytes))),
            Field::Chars(_) | Field::Counted => Value::String(args.lua.create_string(bytes)?),
            Field::Terminated => Value::String(args.lua.create_string(&bytes[..width - 1])?),
        });
    }
    values.push_back(Value::Number(offset as f64 + 1.0));
    Ok(values)
}

fn size(args: &Arguments) -> Result<usize> {
    let format = args.string(1)?.as_bytes();
    let mut layout = Layout::new(args, &format);
    let mut size = 0;
    while let Some(field) = layout.next_field()? {
        size = match field {
            Field::Counted => return Err(args.bad(1, "option 'c0' has no fixed size")),
            Field::Terminated => return Err(args.bad(1, "option 's' has no fixed size")),
            _ => layout.start_of(field, size) + field.width(),
        };
    }
    Ok(size)
}
