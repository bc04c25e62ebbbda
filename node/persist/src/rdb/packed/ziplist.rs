//! The ziplist, used until Redis 7: size, offset of the last entry and count, then entries that each start with the
//! size of the one before.

use super::{Element, TERMINATOR, UNCOUNTED, array, byte, bytes, integer, length};

pub fn unpack(packed: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = packed;
    let (size, last_offset, count) = (length(&mut rest)?, length(&mut rest)?, u16::from_le_bytes(array(&mut rest)?));
    let mut elements = Vec::new();
    let mut previous_offset = packed.len() - rest.len();
    while rest != [TERMINATOR] {
        let offset = packed.len() - rest.len();
        let previous_size = match byte(&mut rest)? {
            TERMINATOR => return None,
            0xFE => length(&mut rest)?,
            short => short.into(),
        };
        if previous_size != offset - previous_offset {
            return None;
        }
        elements.push(element(&mut rest)?);
        previous_offset = offset;
    }
    let counted = count == UNCOUNTED || usize::from(count) == elements.len();
    (size == packed.len() && last_offset == previous_offset && counted).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let len = match byte(rest)? {
        short @ ..0x40 => short.into(),
        high @ ..0x80 => u16::from_be_bytes([high & 0x3F, byte(rest)?]).into(),
        0x80..0xC0 => u32::from_be_bytes(array(rest)?) as usize,
        0xC0 => return integer(rest, 2),
        0xD0 => return integer(rest, 4),
        0xE0 => return integer(rest, 8),
        0xF0 => return integer(rest, 3),
        0xFE => return integer(rest, 1),
        tiny @ 0xF1..=0xFD => return Some(Element::Integer((tiny - 0xF1).into())),
        _ => return None,
    };
    bytes(rest, len)
}
