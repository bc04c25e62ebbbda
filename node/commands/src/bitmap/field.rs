//! BITFIELD: integers of any width, at any bit of a string.

use slotwise_resp::number::parse_i64;

use super::{SETBIT, bits, parse_offset};
use crate::args::{self, Keyword};
use crate::{BadKeyCount, Call, Error, KeyFlags, Outcome};

#[derive(Clone, Copy)]
struct Field {
    is_signed: bool,
    width: u32,
    offset: usize,
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy)]
enum Action {
    Get,
    Set(i64, Overflow),
    Add(i64, Overflow),
}

impl Field {
    fn parse(encoding: &[u8], offset: &[u8], call: &Call) -> Result<Self, Error> {
        let (is_signed, width) = match encoding.split_first().map(|(sign, width)| (sign, parse_i64(width))) {
            Some((b'i', Some(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Some(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(Error::fixed(
                    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let offset = match offset {
            [b'#', index @ ..] => parse_offset(index, width, call)?,
            bits => parse_offset(bits, 1, call)?,
        };
        Ok(Self { is_signed, width, offset })
    }

    fn read(self, bytes: &[u8]) -> i64 {
        self.wrap(bits::read(bytes, self.offset, self.width))
    }

    /// The number that the low bits stand for.
    fn wrap(self, bits: u64) -> i64 {
        let spare = 64 - self.width;
        if self.is_signed { (bits << spare) as i64 >> spare } else { (bits << spare >> spare) as i64 }
    }

    fn fit(self, number: i128, overflow: Overflow) -> Option<i64> {
        let min = if self.is_signed { -(1 << (self.width - 1)) } else { 0 };
        let nearest = number.clamp(min, min + (1 << self.width) - 1);
        match overflow {
            Overflow::Wrap => Some(self.wrap(number as u64)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == number).then_some(nearest as i64),
        }
    }

    /// The value to store and the one to reply with, unless the action fails.
    fn apply(self, action: Action, old: i64) -> Option<(i64, i64)> {
        match action {
            Action::Get => Some((old, old)),
            Action::Set(new, overflow) => {
                // To an unsigned field, a negative number is a very large one.
                let new = if self.is_signed { i128::from(new) } else { i128::from(new as u64) };
                self.fit(new, overflow).map(|new| (new, old))
            }
            Action::Add(step, overflow) => self.fit(i128::from(old) + i128::from(step), overflow).map(|new| (new, new)),
        }
    }
}

fn parse_actions(call: &Call) -> Result<Vec<(Field, Action)>, Error> {
    let (mut actions, mut overflow, mut words) = (Vec::new(), Overflow::Wrap, call.options(2));
    while let Some(word) = words.keyword() {
        match word.as_bytes() {
            b"GET" => actions.push((Field::parse(words.value()?, words.value()?, call)?, Action::Get)),
            name @ (b"SET" | b"INCRBY") => {
                let (encoding, offset, number) = (words.value()?, words.value()?, words.value()?);
                let action = if name == b"SET" { Action::Set } else { Action::Add };
                actions.push((Field::parse(encoding, offset, call)?, action(args::integer(number)?, overflow)));
            }
            b"OVERFLOW" => {
                overflow = match Keyword::new(words.value()?).as_bytes() {
                    b"WRAP" => Overflow::Wrap,
                    b"SAT" => Overflow::Saturate,
                    b"FAIL" => Overflow::Fail,
                    _ => return Err(Error::fixed("ERR Invalid OVERFLOW type specified")),
                }
            }
            _ => return Err(Error::SYNTAX),
        }
    }
    Ok(actions)
}

/// The length that the string needs for the writes, if there are any.
fn written_len(actions: &[(Field, Action)]) -> Option<usize> {
    let writes = actions.iter().filter(|(_, action)| !matches!(action, Action::Get));
    writes.map(|(field, _)| (field.offset + field.width as usize).div_ceil(8)).max()
}

/// BITFIELD only reads its key if it is made of GET and OVERFLOW.
pub fn find_key(args: &[&[u8]], found: &mut dyn FnMut(usize, KeyFlags)) -> Result<(), BadKeyCount> {
    let mut rest = args.get(2..).unwrap_or_default();
    loop {
        rest = match rest {
            [word, _, _, rest @ ..] if args::is(word, "GET") => rest,
            [word, _, rest @ ..] if args::is(word, "OVERFLOW") => rest,
            _ => break,
        }
    }
    found(1, KeyFlags::ACCESS | if rest.is_empty() { KeyFlags::RO } else { KeyFlags::RW | KeyFlags::UPDATE });
    Ok(())
}

pub fn bitfield_ro(call: &mut Call) -> Outcome {
    let actions = parse_actions(call)?;
    if written_len(&actions).is_some() {
        return Err(Error::fixed("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_fields(call, &actions)
}

fn read_fields(call: &mut Call, actions: &[(Field, Action)]) -> Outcome {
    let bytes = call.db.string(call.arg(1))?.unwrap_or_default();
    call.reply.array(actions.len());
    actions.iter().for_each(|(field, _)| call.reply.integer(field.read(bytes)));
    Ok(())
}

pub fn bitfield(call: &mut Call) -> Outcome {
    let actions = parse_actions(call)?;
    let Some(len) = written_len(&actions) else { return read_fields(call, &actions) };
    let mut string = call.db.open(call.arg(1)).edit_string(SETBIT)?;
    if string.len() < len {
        string.pad_to(len);
    }
    call.reply.array(actions.len());
    for (field, action) in actions {
        let old = field.read(&string);
        let Some((new, answer)) = field.apply(action, old) else {
            call.reply.null();
            continue;
        };
        if new != old {
            bits::write(string.bytes_mut(), field.offset, field.width, new as u64);
        }
        call.reply.integer(answer);
    }
    Ok(())
}
