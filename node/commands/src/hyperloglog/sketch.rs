//! A HyperLogLog's bytes, which are Redis's, so that values move between servers.
//!
//! The header is `HYLL`, the encoding, three spare bytes, and the last estimate as a little-endian number whose top
//! bit marks it stale. Dense registers are six bits each, low bits first. Sparse ones are runs:
//! `00llllll` for up to 64 zeros, `01llllll llllllll` for up to 16,384, and `1rrrrrll` for up to 4 of a rank up to 32.

use std::fmt;

use super::estimate::REGISTERS;
use crate::Error;

const HEADER_BYTES: usize = 16;
const ENCODING_AT: usize = 4;
const ESTIMATE_AT: usize = 8;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const DENSE_BYTES: usize = HEADER_BYTES + REGISTERS * 6 / 8;

const MAX_SHORT_ZEROS: usize = 64;
const MAX_RANK_RUN: usize = 4;
const MAX_SPARSE_RANK: u8 = 32;

const NOT_A_SKETCH: Error = Error::fixed("WRONGTYPE Key is not a valid HyperLogLog string value.");
const CORRUPT: Error = Error::fixed("INVALIDOBJ Corrupted HLL object detected");

pub type Registers = [u8; REGISTERS];

/// Bytes whose header has been checked. Sparse runs are checked as they are read.
pub struct Sketch<B>(B);

impl<B: AsRef<[u8]>> Sketch<B> {
    pub fn new(bytes: B) -> Result<Self, Error> {
        match bytes.as_ref() {
            all @ [b'H', b'Y', b'L', b'L', DENSE, ..] if all.len() == DENSE_BYTES => Ok(Self(bytes)),
            all @ [b'H', b'Y', b'L', b'L', SPARSE, ..] if all.len() >= HEADER_BYTES => Ok(Self(bytes)),
            _ => Err(NOT_A_SKETCH),
        }
    }

    pub fn is_dense(&self) -> bool {
        self.0.as_ref()[ENCODING_AT] == DENSE
    }

    fn body(&self) -> &[u8] {
        &self.0.as_ref()[HEADER_BYTES..]
    }

    pub fn cached_estimate(&self) -> Option<i64> {
        let bytes = self.0.as_ref()[ESTIMATE_AT..].first_chunk()?;
        Some(i64::from_le_bytes(*bytes)).filter(|&estimate| estimate >= 0)
    }

    pub fn runs(&self) -> impl Iterator<Item = Run> {
        Runs(self.body())
    }

    /// Raises each of `registers` to this sketch's.
    pub fn merge_into(&self, registers: &mut Registers) -> Result<(), Error> {
        if self.is_dense() {
            for (ranks, &[a, b, c]) in registers.as_chunks_mut::<4>().0.iter_mut().zip(self.body().as_chunks().0) {
                let packed = u32::from_le_bytes([a, b, c, 0]);
                (0..4).for_each(|i| ranks[i] = ranks[i].max((packed >> (6 * i)) as u8 & 63));
            }
            return Ok(());
        }
        let mut rest = registers.as_mut_slice();
        for run in self.runs() {
            let covered = rest.split_off_mut(..run.len).ok_or(CORRUPT)?;
            if run.rank > 0 {
                covered.iter_mut().for_each(|rank| *rank = run.rank.max(*rank));
            }
        }
        if rest.is_empty() { Ok(()) } else { Err(CORRUPT) }
    }

    pub fn registers(&self) -> Result<Registers, Error> {
        let mut registers = [0; REGISTERS];
        self.merge_into(&mut registers).map(|()| registers)
    }

    /// Refuses a sketch that [`Sketch::raise`] could fail on half-way through a command.
    pub fn check_runs(&self) -> Result<(), Error> {
        if self.is_dense() || self.runs().map(|run| run.len).sum::<usize>() == REGISTERS {
            Ok(())
        } else {
            Err(CORRUPT)
        }
    }
}

pub fn empty() -> Vec<u8> {
    let mut bytes = b"HYLL".to_vec();
    bytes.push(SPARSE);
    bytes.resize(HEADER_BYTES, 0);
    Run { rank: 0, len: REGISTERS }.encode(&mut bytes);
    bytes
}

impl Sketch<&mut Vec<u8>> {
    pub fn cache_estimate(&mut self, estimate: i64) {
        self.0[ESTIMATE_AT..HEADER_BYTES].copy_from_slice(&estimate.to_le_bytes());
    }

    pub fn mark_stale(&mut self) {
        self.0[HEADER_BYTES - 1] |= 0x80;
    }

    pub fn make_dense(&mut self) -> Result<(), Error> {
        if !self.is_dense() {
            let registers = self.registers()?;
            self.0.truncate(HEADER_BYTES);
            self.0.reserve_exact(DENSE_BYTES - HEADER_BYTES);
            self.0.resize(DENSE_BYTES, 0);
            self.0[ENCODING_AT] = DENSE;
            for (index, rank) in registers.into_iter().enumerate() {
                self.raise_dense(index, rank);
            }
        }
        Ok(())
    }

    /// Raises a register to `rank`, and says whether it was lower. Past `max_sparse_bytes`, the sketch turns dense.
    pub fn raise(&mut self, index: usize, rank: u8, max_sparse_bytes: usize) -> Result<bool, Error> {
        if !self.is_dense() {
            if rank <= MAX_SPARSE_RANK
                && let Some(was_lower) = self.raise_sparse(index, rank, max_sparse_bytes)?
            {
                return Ok(was_lower);
            }
            self.make_dense()?;
        }
        Ok(self.raise_dense(index, rank))
    }

    fn raise_dense(&mut self, index: usize, rank: u8) -> bool {
        let (group, shift) = (&mut self.0[HEADER_BYTES + index / 4 * 3..][..3], index % 4 * 6);
        let packed = u32::from_le_bytes([group[0], group[1], group[2], 0]);
        let was_lower = packed >> shift & 63 < u32::from(rank);
        if was_lower {
            group.copy_from_slice(&(packed & !(63 << shift) | u32::from(rank) << shift).to_le_bytes()[..3]);
        }
        was_lower
    }

    /// Returns `None` if the runs would grow too long.
    fn raise_sparse(&mut self, index: usize, rank: u8, max_bytes: usize) -> Result<Option<bool>, Error> {
        let (mut runs, mut offset, mut previous_at) = (Runs(self.body()), index, None);
        let (run, at) = loop {
            let at = self.0.len() - runs.0.len();
            let run = runs.next().ok_or(CORRUPT)?;
            if offset < run.len {
                break (run, at);
            }
            (offset, previous_at) = (offset - run.len, Some(at));
        };
        if run.rank >= rank {
            return Ok(Some(false));
        }
        let (replaced, mut pieces) = (at..self.0.len() - runs.0.len(), Vec::new());
        Run { len: offset, ..run }.encode(&mut pieces);
        Run { rank, len: 1 }.encode(&mut pieces);
        Run { len: run.len - offset - 1, ..run }.encode(&mut pieces);
        if pieces.len() > replaced.len() && self.0.len() + pieces.len() - replaced.len() > max_bytes {
            return Ok(None);
        }
        let end = at + pieces.len();
        self.0.splice(replaced, pieces);
        self.join_runs(previous_at.unwrap_or(at), end);
        Ok(Some(true))
    }

    /// Joins neighbouring runs of one rank, among those that start from byte `at` to byte `last`.
    fn join_runs(&mut self, mut at: usize, mut last: usize) {
        while at <= last {
            let mut runs = Runs(&self.0[at..]);
            let Some(run) = runs.next() else { return };
            let next_at = self.0.len() - runs.0.len();
            match runs.next() {
                Some(next) if run.rank > 0 && next.rank == run.rank && run.len + next.len <= MAX_RANK_RUN => {
                    self.0[at] += next.len as u8;
                    self.0.remove(next_at);
                    last -= 1;
                }
                _ => at = next_at,
            }
        }
    }
}

/// Consecutive registers of one rank.
#[derive(Clone, Copy)]
pub struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    fn encode(self, bytes: &mut Vec<u8>) {
        let Some(extra) = self.len.checked_sub(1) else { return };
        match self.rank {
            0 if self.len <= MAX_SHORT_ZEROS => bytes.push(extra as u8),
            0 => bytes.extend((0x4000 | extra as u16).to_be_bytes()),
            rank => bytes.push(0x80 | (rank - 1) << 2 | extra as u8),
        }
    }
}

/// As PFDEBUG DECODE shows it.
impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.rank {
            0 if self.len <= MAX_SHORT_ZEROS => write!(f, "z:{}", self.len),
            0 => write!(f, "Z:{}", self.len),
            rank => write!(f, "v:{rank},{}", self.len),
        }
    }
}

struct Runs<'a>(&'a [u8]);

impl Iterator for Runs<'_> {
    type Item = Run;

    #[inline]
    fn next(&mut self) -> Option<Run> {
        let first = *self.0.split_off_first()?;
        Some(match first >> 6 {
            0 => Run { rank: 0, len: usize::from(first) + 1 },
            1 => {
                // A run that is cut off counts as too long, so that the sketch is refused.
                let low = self.0.split_off_first().map_or(REGISTERS, |&low| low.into());
                Run { rank: 0, len: (usize::from(first & 63) << 8) + low + 1 }
            }
            _ => Run { rank: (first >> 2 & 31) + 1, len: usize::from(first & 3) + 1 },
        })
    }
}
