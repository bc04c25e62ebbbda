//! Writing RDB's lengths and strings.

use slotwise_resp::number::parse_i64;

use super::lzf::Compressor;

/// Shorter strings gain too little from compression.
const MIN_COMPRESSED_BYTES: usize = 21;

/// Longer strings are stored as they are: their length would have to be known before their first slice is written.
pub const MAX_COMPRESSED_BYTES: usize = 1 << 20;

#[inline]
pub fn put_length(out: &mut Vec<u8>, len: u64) {
    if len < 1 << 6 {
        out.push(len as u8);
    } else if len < 1 << 14 {
        out.extend_from_slice(&(len as u16 | 0x4000).to_be_bytes());
    } else if let Ok(len) = u32::try_from(len) {
        out.push(0x80);
        out.extend_from_slice(&len.to_be_bytes());
    } else {
        out.push(0x81);
        out.extend_from_slice(&len.to_be_bytes());
    }
}

/// Writes each string in its shortest form.
pub struct Strings {
    compress: bool,
    /// Made on first use: most DUMP payloads never need its table.
    compressor: Option<Compressor>,
    block: Vec<u8>,
}

impl Strings {
    pub fn new(compress: bool) -> Self {
        Self { compress, compressor: None, block: Vec::new() }
    }

    #[inline]
    pub fn put(&mut self, out: &mut Vec<u8>, string: &[u8]) {
        if let Some(number) = small_integer(string) {
            return put_integer(out, number);
        }
        if self.compress && (MIN_COMPRESSED_BYTES..=MAX_COMPRESSED_BYTES).contains(&string.len()) {
            self.block.clear();
            self.compressor.get_or_insert_default().compress(string, &mut self.block);
            if self.block.len() + 4 <= string.len() {
                out.push(0xC3);
                put_length(out, self.block.len() as u64);
                put_length(out, string.len() as u64);
                return out.extend_from_slice(&self.block);
            }
        }
        put_length(out, string.len() as u64);
        out.extend_from_slice(string);
    }
}

#[inline]
fn small_integer(string: &[u8]) -> Option<i32> {
    let plausible = string.len() <= 11 && matches!(string.first(), Some(b'-' | b'0'..=b'9'));
    if plausible { parse_i64(string)?.try_into().ok() } else { None }
}

fn put_integer(out: &mut Vec<u8>, number: i32) {
    let [a, b, c, d] = number.to_le_bytes();
    match number {
        -0x80..0x80 => out.extend_from_slice(&[0xC0, a]),
        -0x8000..0x8000 => out.extend_from_slice(&[0xC1, a, b]),
        _ => out.extend_from_slice(&[0xC2, a, b, c, d]),
    }
}
