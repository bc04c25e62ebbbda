//! Redis's packed encodings, in which one RDB string holds many elements. Every one is checked in full as it is read.

mod intset;
pub mod listpack;
mod ziplist;
mod zipmap;

use super::error::Problem;
use super::format::Packing;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Element<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

impl<'a> Element<'a> {
    pub fn text(self, digits: &'a mut itoa::Buffer) -> &'a [u8] {
        match self {
            Element::Integer(number) => digits.format(number).as_bytes(),
            Element::Bytes(bytes) => bytes,
        }
    }
}

pub fn unpack(packing: Packing, bytes: &[u8]) -> Result<Vec<Element<'_>>, Problem> {
    match packing {
        Packing::Zipmap => zipmap::unpack(bytes).ok_or(Problem::Packed("Zipmap")),
        Packing::Ziplist => ziplist::unpack(bytes).ok_or(Problem::Packed("Ziplist")),
        Packing::Intset => intset::unpack(bytes).ok_or(Problem::Packed("Intset")),
        Packing::Listpack => listpack::unpack(bytes).ok_or(Problem::Packed("Listpack")),
    }
}

const TERMINATOR: u8 = 0xFF;

/// A 16-bit element count with this value means "count them yourself".
const UNCOUNTED: u16 = u16::MAX;

fn array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn byte(rest: &mut &[u8]) -> Option<u8> {
    rest.split_off_first().copied()
}

fn length(rest: &mut &[u8]) -> Option<usize> {
    Some(u32::from_le_bytes(array(rest)?) as usize)
}

fn bytes<'a>(rest: &mut &'a [u8], len: usize) -> Option<Element<'a>> {
    rest.split_off(..len).map(Element::Bytes)
}

/// A signed little-endian integer of 1 to 8 bytes.
fn integer<'a>(rest: &mut &[u8], width: usize) -> Option<Element<'a>> {
    let mut word = [0; 8];
    word[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(Element::Integer(i64::from_le_bytes(word) >> (64 - 8 * width)))
}

#[cfg(test)]
mod tests {
    use super::Element::{Bytes, Integer};
    use super::*;

    /// The sample decodes; no shortened copy does; and no change of one byte panics.
    fn check(packing: Packing, packed: &[u8], expected: &[Element]) {
        assert_eq!(unpack(packing, packed).unwrap(), expected);
        for at in 0..packed.len().min(200) {
            assert!(unpack(packing, &packed[..at]).is_err());
            for byte in [0, 1, 0x7F, 0x80, 0xF0, 0xFE, 0xFF] {
                let mut damaged = packed.to_vec();
                damaged[at] = byte;
                let _ = unpack(packing, &damaged);
            }
        }
    }

    #[test]
    fn listpacks_hold_every_width_of_integer_and_string() {
        let text = vec![b'x'; 20_000];
        let edges = [7, 12, 15, 23, 31].into_iter().flat_map(|bits| [(1 << bits) - 1, 1 << bits]);
        let mut elements: Vec<_> = edges.flat_map(|edge: i64| [Integer(edge), Integer(-edge - 1)]).collect();
        elements.extend([0, 63, 64, 125, 126, 4095, 4096, 16_377, 16_378, 16_379].map(|len| Bytes(&text[..len])));
        let mut builder = listpack::Builder::default();
        elements.iter().for_each(|&element| builder.push(element));
        check(Packing::Listpack, builder.finish(), &elements);
    }

    #[test]
    fn ziplists_decode() {
        let packed = b"\x19\0\0\0\x13\0\0\0\x04\0\0\x02hi\x04\xF3\x02\xFE\xFB\x03\xF0\0\0\x80\xFF";
        check(Packing::Ziplist, packed, &[Bytes(b"hi"), Integer(2), Integer(-5), Integer(-(1 << 23))]);
    }

    #[test]
    fn zipmaps_decode_past_their_spare_bytes() {
        let packed = b"\x02\x01a\x02\x01xy?\x01b\0\0\xFF";
        check(Packing::Zipmap, packed, &[Bytes(b"a"), Bytes(b"xy"), Bytes(b"b"), Bytes(b"")]);
    }

    #[test]
    fn intsets_must_ascend() {
        check(Packing::Intset, b"\x02\0\0\0\x02\0\0\0\xFF\xFF\x07\0", &[Integer(-1), Integer(7)]);
        assert!(unpack(Packing::Intset, b"\x02\0\0\0\x02\0\0\0\x07\0\xFF\xFF").is_err());
    }
}
