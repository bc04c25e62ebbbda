//! Strings as bitmaps.

mod bits;
mod field;

use std::ops::Range;

use slotwise_resp::number::parse_i64;
use slotwise_store::{Event, SharedString};

use crate::args::{self, Keyword};
use crate::string::{SET, clamp_range, max_len};
use crate::{Call, Error, Handler, Outcome, Spec};

pub const COMMANDS: &[Spec<Handler>] = commands! { Bitmap;
    "getbit" 3 => getbit, [READONLY FAST], "key offset", "Gets one bit of a string.", keys [at(1): RO ACCESS];
    "setbit" 4 => setbit, [WRITE DENYOOM], "key offset value", "Sets one bit of a string, and returns its old value.",
        keys [at(1): RW ACCESS UPDATE];
    "bitcount" -2 => bitcount, [READONLY], "key [start end [BYTE|BIT]]", "Counts the bits of a string that are set.",
        keys [at(1): RO ACCESS];
    "bitpos" -3 => bitpos, [READONLY], "key bit [start [end [BYTE|BIT]]]",
        "Finds the first bit of a string that is set, or clear.", keys [at(1): RO ACCESS];
    "bitop" -4 => bitop, [WRITE DENYOOM], "AND|OR|XOR|NOT destkey key [key ...]",
        "Combines strings bit by bit, and stores the result.", keys [at(2): OW UPDATE, range(3, -1, 1): RO ACCESS];
    "bitfield" -2 => field::bitfield, [WRITE DENYOOM],
        "key [GET encoding offset|SET encoding offset value|INCRBY encoding offset increment|OVERFLOW WRAP|SAT|FAIL ...]",
        "Reads and changes integers of any width inside a string.",
        keys [at(1): RW ACCESS UPDATE VARIABLE_FLAGS], finder [field::find_key];
    "bitfield_ro" -2 => field::bitfield_ro, [READONLY FAST], "key [GET encoding offset ...]",
        "Reads integers of any width inside a string.", keys [at(1): RO ACCESS];
};

const SETBIT: Event = Event::string("setbit");

/// An offset that is given in units of `unit_bits`, as a number of bits.
fn parse_offset(arg: &[u8], unit_bits: u32, call: &Call) -> Result<usize, Error> {
    parse_i64(arg)
        .and_then(|units| usize::try_from(units.checked_mul(unit_bits.into())?).ok())
        .filter(|offset| offset / 8 < max_len(call))
        .ok_or(Error::fixed("ERR bit offset is not an integer or out of range"))
}

fn getbit(call: &mut Call) -> Outcome {
    let offset = parse_offset(call.arg(2), 1, call)?;
    let bytes = call.db.string(call.arg(1))?.unwrap_or_default();
    call.reply.flag(bits::read(bytes, offset, 1) == 1);
    Ok(())
}

fn setbit(call: &mut Call) -> Outcome {
    let offset = parse_offset(call.arg(2), 1, call)?;
    let new = match call.arg(3) {
        b"0" => 0,
        b"1" => 1,
        _ => return Err(Error::fixed("ERR bit is not an integer or out of range")),
    };
    let mut string = call.db.open(call.arg(1)).edit_string(SETBIT)?;
    let old = bits::read(&string, offset, 1);
    if old != new || offset / 8 >= string.len() {
        string.pad_to(offset / 8 + 1);
        bits::write(string.bytes_mut(), offset, 1, new);
    }
    call.reply.flag(old == 1);
    Ok(())
}

/// The bits in a unit of a range.
fn parse_unit(word: Option<&&[u8]>) -> Result<usize, Error> {
    match word.map(|word| Keyword::new(word)).as_ref().map(Keyword::as_bytes) {
        None | Some(b"BYTE") => Ok(8),
        Some(b"BIT") => Ok(1),
        Some(_) => Err(Error::SYNTAX),
    }
}

fn bit_range(bytes: &[u8], start: i64, end: i64, unit_bits: usize) -> Range<usize> {
    let units = clamp_range(start, end, bytes.len() * 8 / unit_bits);
    units.start * unit_bits..units.end * unit_bits
}

fn bitcount(call: &mut Call) -> Outcome {
    let range = call.args_from(2);
    let count = match (call.db.string(call.arg(1))?, range) {
        (None, _) => 0,
        (Some(bytes), []) => bits::count_ones(bytes, 0..bytes.len() * 8),
        (Some(bytes), [start, end, unit @ ..]) if unit.len() <= 1 => match (args::integer(start)?, args::integer(end)?)
        {
            (start @ ..0, end) if end < start => 0,
            (start, end) => bits::count_ones(bytes, bit_range(bytes, start, end, parse_unit(unit.first())?)),
        },
        _ => return Err(Error::SYNTAX),
    };
    call.reply.count(count);
    Ok(())
}

fn bitpos(call: &mut Call) -> Outcome {
    let wanted = match args::integer(call.arg(2))? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::fixed("ERR The bit argument must be 1 or 0.")),
    };
    let range = call.args_from(3);
    let position = match call.db.string(call.arg(1))? {
        None => (!wanted).then_some(0),
        Some(_) if range.len() > 3 => return Err(Error::SYNTAX),
        Some(bytes) => {
            let start = range.first().map_or(Ok(0), |start| args::integer(start))?;
            let unit_bits = parse_unit(range.get(2))?;
            let end = range.get(1).map(|end| args::integer(end)).transpose()?;
            let bits = bit_range(bytes, start, end.unwrap_or(-1), unit_bits);
            // With no end given, the zeros that follow the string count.
            let after = (!wanted && end.is_none() && !bits.is_empty()).then_some(bits.end);
            bits::find(bytes, bits, wanted).or(after)
        }
    };
    call.reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

/// Folds a source into a result that is at least as long.
type Merge = fn(&mut [u8], &[u8]);

fn bitop(call: &mut Call) -> Outcome {
    let (destination, keys) = (call.arg(2), call.args_from(3));
    let (start, merge): (u8, Merge) = match Keyword::new(call.arg(1)).as_bytes() {
        b"AND" => (0xff, and),
        b"OR" => (0, or),
        b"XOR" => (0, xor),
        b"NOT" if keys.len() == 1 => (0xff, xor),
        b"NOT" => return Err(Error::fixed("ERR BITOP NOT must be called with a single source key.")),
        _ => return Err(Error::SYNTAX),
    };
    let mut len = 0;
    for key in keys {
        len = len.max(call.db.string(key)?.map_or(0, <[u8]>::len));
    }
    let mut result = vec![start; len];
    for key in keys {
        merge(&mut result, call.db.peek(key).map_or(Ok(&[][..]), |item| item.value().as_string())?);
    }
    if result.is_empty() {
        call.db.remove(destination, Event::DEL);
    } else {
        call.db.store(destination, SharedString::from(result), SET);
    }
    call.reply.count(len);
    Ok(())
}

fn and(result: &mut [u8], source: &[u8]) {
    result.iter_mut().zip(source).for_each(|(to, from)| *to &= from);
    result[source.len()..].fill(0);
}

fn or(result: &mut [u8], source: &[u8]) {
    result.iter_mut().zip(source).for_each(|(to, from)| *to |= from);
}

fn xor(result: &mut [u8], source: &[u8]) {
    result.iter_mut().zip(source).for_each(|(to, from)| *to ^= from);
}
