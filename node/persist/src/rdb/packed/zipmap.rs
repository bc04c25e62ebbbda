//! The zipmap, which held small hashes until Redis 2.6: a count, then fields and values, each value with spare bytes.

use super::{Element, TERMINATOR, byte, bytes, length};

/// In a count, "count them yourself"; in a length, "four bytes follow".
const BIG: u8 = 254;

pub fn unpack(mut rest: &[u8]) -> Option<Vec<Element<'_>>> {
    let pairs = byte(&mut rest)?;
    let mut elements = Vec::new();
    while rest != [TERMINATOR] {
        let field_len = string_length(&mut rest)?;
        elements.push(bytes(&mut rest, field_len)?);
        let (value_len, spare) = (string_length(&mut rest)?, byte(&mut rest)?);
        elements.push(bytes(&mut rest, value_len)?);
        bytes(&mut rest, spare.into())?;
    }
    (!elements.is_empty() && (pairs >= BIG || usize::from(pairs) * 2 == elements.len())).then_some(elements)
}

fn string_length(rest: &mut &[u8]) -> Option<usize> {
    match byte(rest)? {
        TERMINATOR => None,
        BIG => length(rest),
        short => Some(short.into()),
    }
}
