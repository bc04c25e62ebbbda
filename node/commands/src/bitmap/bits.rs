//! A string as a row of bits. Bit 0 is the highest of the first byte, and bits past the end read as zeros.

use std::ops::Range;

/// The `width` bits from `offset` on, as a number. `width` is 1 to 64.
pub fn read(bytes: &[u8], offset: usize, width: u32) -> u64 {
    (window(bytes, offset / 8) << (offset % 8) >> (128 - width)) as u64
}

/// Writes the low `width` bits of `value`. The string must be long enough.
pub fn write(bytes: &mut [u8], offset: usize, width: u32, value: u64) {
    let in_place = |bits: u64| u128::from(bits) << (128 - width) >> (offset % 8);
    let updated = window(bytes, offset / 8) & !in_place(u64::MAX) | in_place(value);
    let covered = &mut bytes[offset / 8..(offset + width as usize).div_ceil(8)];
    covered.copy_from_slice(&updated.to_be_bytes()[..covered.len()]);
}

fn window(bytes: &[u8], start: usize) -> u128 {
    let mut window = [0; 16];
    window.iter_mut().zip(bytes.iter().skip(start)).for_each(|(to, from)| *to = *from);
    u128::from_be_bytes(window)
}

/// Splits a range into the bits before its first whole word, the words, and the bits after them.
fn split(bytes: &[u8], bits: Range<usize>) -> (Range<usize>, &[[u8; 8]], Range<usize>) {
    let start = bits.start.next_multiple_of(8).min(bits.end);
    let end = start + (bits.end - start) / 64 * 64;
    (bits.start..start, bytes[start / 8..end / 8].as_chunks().0, end..bits.end)
}

fn is_set(bytes: &[u8], bit: usize) -> bool {
    bytes[bit / 8] & (0x80 >> (bit % 8)) != 0
}

/// Counts the ones in a range that lies within the string.
pub fn count_ones(bytes: &[u8], bits: Range<usize>) -> usize {
    let (head, words, tail) = split(bytes, bits);
    let in_words: usize = words.iter().map(|word| u64::from_ne_bytes(*word).count_ones() as usize).sum();
    in_words + head.chain(tail).filter(|&bit| is_set(bytes, bit)).count()
}

/// The first bit with the wanted value, in a range that lies within the string.
pub fn find(bytes: &[u8], bits: Range<usize>, wanted: bool) -> Option<usize> {
    let (head, words, tail) = split(bytes, bits);
    let useless = if wanted { [0; 8] } else { [0xff; 8] };
    let skipped = words.iter().take_while(|&&word| word == useless).count();
    let rest = head.end + 64 * skipped..tail.end;
    head.chain(rest).find(|&bit| is_set(bytes, bit) == wanted)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_operation_agrees_with_going_bit_by_bit() {
        let mut rng = fastrand::Rng::with_seed(3);
        for _ in 0..2000 {
            let background = if rng.bool() { 0 } else { 0xff };
            let mut bytes: Vec<u8> = (0..40).map(|_| if rng.u8(..12) == 0 { rng.u8(..) } else { background }).collect();
            let mut model: Vec<bool> = (0..320).map(|bit| is_set(&bytes, bit)).collect();

            let (width, value) = (rng.u32(1..=64), rng.u64(..));
            let offset = rng.usize(..=320 - width as usize);
            write(&mut bytes, offset, width, value);
            (0..width).for_each(|bit| model[offset + bit as usize] = value >> (width - 1 - bit) & 1 == 1);
            assert!((0..320).all(|bit| is_set(&bytes, bit) == model[bit]));
            assert_eq!(read(&bytes, offset, width), value & u64::MAX >> (64 - width));

            let start = rng.usize(..=320);
            let (range, wanted) = (start..rng.usize(start..=320), rng.bool());
            assert_eq!(count_ones(&bytes, range.clone()), range.clone().filter(|&bit| model[bit]).count());
            assert_eq!(find(&bytes, range.clone(), wanted), range.clone().find(|&bit| model[bit] == wanted));
        }
    }
}
