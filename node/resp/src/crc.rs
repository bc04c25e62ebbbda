//! The checksum that gives a key its slot: CRC-16/XMODEM, eight bytes at a step.

use crc16::{State, XMODEM};

const POLYNOMIAL: u16 = 0x1021;

/// For each place in a word, what each byte there adds to the checksum at the word's end.
static BY_PLACE: [[u16; 256]; 8] = {
    let mut tables = [[0; 256]; 8];
    let mut cell = 0;
    while cell < 8 * 256 {
        let (place, byte) = (cell / 256, cell % 256);
        let (mut crc, mut bits_left) = ((byte as u16) << 8, 8 * (8 - place));
        while bits_left > 0 {
            crc = (crc << 1) ^ ((crc >> 15) * POLYNOMIAL);
            bits_left -= 1;
        }
        tables[place][byte] = crc;
        cell += 1;
    }
    tables
};

#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u16 {
    // The odd bytes go first: the crate's running state is not a checksum, so it can't carry on from ours.
    let (head, words) = bytes.as_rchunks();
    words.iter().fold(State::<XMODEM>::calculate(head), |crc, &word| {
        let word = (u64::from_le_bytes(word) ^ u64::from(crc.swap_bytes())).to_le_bytes();
        BY_PLACE.iter().zip(word).fold(0, |sum, (table, byte)| sum ^ table[usize::from(byte)])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_give_the_checksum_that_single_bytes_do() {
        let bytes: Vec<u8> = (0..4000u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 13) as u8).collect();
        for part in (1..40).flat_map(|len| bytes.windows(len)) {
            assert_eq!(checksum(part), State::<XMODEM>::calculate(part), "{part:?}");
        }
    }
}
