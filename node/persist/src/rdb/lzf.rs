//! LZF, the compression of long strings in RDB files.
//!
//! A block is a series of tokens. A first byte below 32 announces that many literal bytes, plus one. Any other is a
//! copy of earlier output: 3 bits of length (7: a further byte adds to it), then 13 bits of distance.
//!
//! The `lzf` crate clears a 256 KiB table for each string and can't stop in mid-block, so this one is ours.

const MAX_LITERALS: usize = 32;
const MIN_COPY: usize = 3;
const MAX_COPY: usize = 264;
const MAX_DISTANCE: usize = 1 << 13;
const TABLE_BITS: u32 = 12;

/// The most that one byte of a block can stand for: a token of 3 bytes copies `MAX_COPY`.
pub const MAX_RATIO: usize = MAX_COPY / 3;

/// Remembers where each 3-byte sequence was last seen. One is kept for many strings.
pub struct Compressor {
    /// Positions counted across all strings so far, which tells an earlier string's entries apart without clearing
    /// them, and so makes the output depend on the input alone.
    last_seen: Box<[u32; 1 << TABLE_BITS]>,
    next_position: u32,
}

impl Default for Compressor {
    fn default() -> Self {
        Self { last_seen: Box::new([0; 1 << TABLE_BITS]), next_position: 1 }
    }
}

impl Compressor {
    /// Appends tokens for `input`, which is shorter than 4 GiB.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        if self.next_position.checked_add(input.len() as u32).is_none() {
            *self = Self::default();
        }
        let base = self.next_position;
        self.next_position += input.len() as u32;

        let (mut at, mut literals_from, mut misses) = (0, 0, 0);
        while let Some(&[a, b, c]) = input.get(at..at + MIN_COPY) {
            let hash = u32::from_le_bytes([a, b, c, 0]).wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS);
            let seen = std::mem::replace(&mut self.last_seen[hash as usize], base + at as u32);
            let earlier = seen.checked_sub(base).map(|from| from as usize);
            match earlier.filter(|&from| at - from <= MAX_DISTANCE && input[from..from + MIN_COPY] == [a, b, c]) {
                Some(from) => {
                    let len = common_prefix(&input[from..], &input[at..input.len().min(at + MAX_COPY)]);
                    put_literals(&input[literals_from..at], out);
                    put_copy(at - from, len, out);
                    at += len;
                    (literals_from, misses) = (at, 0);
                }
                None => {
                    // Data that doesn't compress is skimmed ever faster.
                    at += 1 + misses / 32;
                    misses += 1;
                }
            }
        }
        put_literals(&input[literals_from..], out);
    }
}

fn common_prefix(a: &[u8], b: &[u8]) -> usize {
    let words = a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count() * 8;
    words + a[words..].iter().zip(&b[words..]).take_while(|(a, b)| a == b).count()
}

fn put_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn put_copy(distance: usize, len: usize, out: &mut Vec<u8>) {
    let [low, high] = (distance as u16 - 1).to_le_bytes();
    match len - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

#[derive(Debug, PartialEq, Eq)]
pub struct Invalid;

/// Decodes the whole tokens of `input` onto `out`, which holds the block's output so far and may grow to `limit`.
/// Gives the number of bytes that they took.
pub fn decompress(input: &[u8], out: &mut Vec<u8>, limit: usize) -> Result<usize, Invalid> {
    let mut rest = input;
    loop {
        let (len, high, low, after) = match *rest {
            [first @ ..32, ref after @ ..] => {
                let Some((literals, after)) = after.split_at_checked(usize::from(first) + 1) else { break };
                if out.len() + literals.len() > limit {
                    return Err(Invalid);
                }
                out.extend_from_slice(literals);
                rest = after;
                continue;
            }
            [first @ 32..224, low, ref after @ ..] => (usize::from(first >> 5) + 2, first & 31, low, after),
            [first @ 224..=255, more, low, ref after @ ..] => (usize::from(more) + 9, first & 31, low, after),
            _ => break,
        };
        let from = out.len().checked_sub(usize::from(u16::from_le_bytes([low, high])) + 1).ok_or(Invalid)?;
        let end = out.len() + len;
        if end > limit {
            return Err(Invalid);
        }
        // A copy may overlap its own output, which repeats the part that exists.
        while out.len() < end {
            out.extend_from_within(from..out.len().min(from + end - out.len()));
        }
        rest = after;
    }
    Ok(input.len() - rest.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_compressed_decompresses_in_any_pieces() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut compressor = Compressor::default();
        for _ in 0..300 {
            let alphabet = *random.choice(&[0, 1, 5, 255]).unwrap();
            let input: Vec<u8> = (0..random.usize(..12_000)).map(|_| random.u8(..=alphabet)).collect();
            let mut block = Vec::new();
            compressor.compress(&input, &mut block);

            let (mut output, mut used, mut arrived) = (Vec::new(), 0, 0);
            while arrived < block.len() {
                arrived = block.len().min(arrived + random.usize(1..100));
                used += decompress(&block[used..arrived], &mut output, input.len()).unwrap();
            }
            assert_eq!((used, output), (block.len(), input));
        }
    }

    #[test]
    fn output_does_not_depend_on_earlier_strings() {
        let mut compressor = Compressor { next_position: u32::MAX - 150, ..Compressor::default() };
        let blocks = [(); 3].map(|()| {
            let mut block = Vec::new();
            compressor.compress(&b"abcdefghij".repeat(10), &mut block);
            block
        });
        assert!(blocks[0].len() < 20);
        assert!(blocks.iter().all(|block| *block == blocks[0]));
    }

    #[test]
    fn copies_from_before_the_start_or_past_the_limit_are_refused() {
        assert_eq!(decompress(&[0, b'a', 0x20, 1], &mut Vec::new(), 100), Err(Invalid));
        assert_eq!(decompress(&[0, b'a', 0x20, 0], &mut Vec::new(), 3), Err(Invalid));
        assert_eq!(decompress(&[1, b'a', b'b'], &mut Vec::new(), 1), Err(Invalid));
    }
}
