//! The listpack: size and count, then entries that each end with their own size. Streams are written in it too.

use super::{Element, TERMINATOR, UNCOUNTED, array, byte, bytes, integer, length};

const HEADER_BYTES: usize = 6;

pub fn unpack(packed: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut rest = packed;
    let (size, count) = (length(&mut rest)?, u16::from_le_bytes(array(&mut rest)?));
    let mut elements = Vec::with_capacity(usize::from(count).min(rest.len()));
    while rest != [TERMINATOR] {
        let before = rest.len();
        elements.push(element(&mut rest)?);
        for expected in trailer(before - rest.len()) {
            if byte(&mut rest)? != expected {
                return None;
            }
        }
    }
    (size == packed.len() && (count == UNCOUNTED || usize::from(count) == elements.len())).then_some(elements)
}

fn element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let len = match byte(rest)? {
        tiny @ ..0x80 => return Some(Element::Integer(tiny.into())),
        short @ ..0xC0 => (short & 0x3F).into(),
        high @ ..0xE0 => return Some(Element::Integer((i16::from_be_bytes([high, byte(rest)?]) << 3 >> 3).into())),
        high @ ..0xF0 => u16::from_be_bytes([high & 0x0F, byte(rest)?]).into(),
        0xF0 => length(rest)?,
        0xF1 => return integer(rest, 2),
        0xF2 => return integer(rest, 3),
        0xF3 => return integer(rest, 4),
        0xF4 => return integer(rest, 8),
        _ => return None,
    };
    bytes(rest, len)
}

/// An entry's size in groups of 7 bits, all but the first with the top bit set. From two groups on, Redis takes one
/// more group a size earlier than it must.
fn trailer(size: usize) -> impl Iterator<Item = u8> {
    let groups = match size {
        ..128 => 1,
        128..16_383 => 2,
        16_383..2_097_151 => 3,
        2_097_151..268_435_455 => 4,
        _ => 5,
    };
    (0..groups).rev().map(move |group| (size >> (7 * group)) as u8 & 0x7F | if group + 1 < groups { 0x80 } else { 0 })
}

pub struct Builder {
    packed: Vec<u8>,
    count: usize,
}

impl Default for Builder {
    fn default() -> Self {
        Self { packed: vec![0; HEADER_BYTES], count: 0 }
    }
}

impl Builder {
    pub fn push(&mut self, element: Element) {
        let out = &mut self.packed;
        let start = out.len();
        match element {
            Element::Integer(tiny @ 0..128) => out.push(tiny as u8),
            Element::Integer(small @ -4096..4096) => out.extend((small as u16 & 0x1FFF | 0xC000).to_be_bytes()),
            Element::Integer(number) => {
                let (tag, width) = match number {
                    -0x8000..0x8000 => (0xF1, 2),
                    -0x80_0000..0x80_0000 => (0xF2, 3),
                    -0x8000_0000..0x8000_0000 => (0xF3, 4),
                    _ => (0xF4, 8),
                };
                out.push(tag);
                out.extend_from_slice(&number.to_le_bytes()[..width]);
            }
            Element::Bytes(bytes) => {
                match bytes.len() {
                    len @ ..64 => out.push(0x80 | len as u8),
                    len @ ..4096 => out.extend((len as u16 | 0xE000).to_be_bytes()),
                    len => out.extend([0xF0].into_iter().chain((len as u32).to_le_bytes())),
                }
                out.extend_from_slice(bytes);
            }
        }
        out.extend(trailer(out.len() - start));
        self.count += 1;
    }

    pub fn finish(&mut self) -> &[u8] {
        self.packed.push(TERMINATOR);
        let size = self.packed.len() as u32;
        self.packed[..4].copy_from_slice(&size.to_le_bytes());
        self.packed[4..HEADER_BYTES].copy_from_slice(&u16::try_from(self.count).unwrap_or(UNCOUNTED).to_le_bytes());
        &self.packed
    }
}
