//! The name of a replication stream, and places in it.

use std::fmt;
use std::ops::{Add, AddAssign};

/// Forty hexadecimal digits that name one line of writes. A node takes a new one whenever it starts to write on its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ReplId([u8; Self::LEN]);

impl ReplId {
    pub const LEN: usize = 40;
    /// What `INFO` shows in place of a missing id.
    pub const NONE: Self = Self([b'0'; Self::LEN]);

    pub fn random(rng: &mut fastrand::Rng) -> Self {
        Self(std::array::from_fn(|_| rng.digit(16) as u8))
    }

    pub fn parse(text: &[u8]) -> Option<Self> {
        let digits: [u8; Self::LEN] = text.try_into().ok()?;
        digits.iter().all(u8::is_ascii_hexdigit).then(|| Self(digits.map(|digit| digit.to_ascii_lowercase())))
    }

    pub fn as_bytes(&self) -> &[u8; Self::LEN] {
        &self.0
    }
}

impl fmt::Display for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

impl fmt::Debug for ReplId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// How many bytes of the stream lie before a place: Redis's `master_repl_offset`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplOffset(pub u64);

impl ReplOffset {
    pub const ZERO: Self = Self(0);

    /// Offsets travel as signed numbers, which also keeps sums of them from overflowing.
    pub fn from_wire(number: i64) -> Option<Self> {
        u64::try_from(number).ok().map(Self)
    }

    /// PSYNC and `INFO` name a place by the byte that follows it, counted from 1.
    pub fn next_byte(self) -> u64 {
        self.0 + 1
    }

    pub fn from_next_byte(number: i64) -> Option<Self> {
        Self::from_wire(number.checked_sub(1)?)
    }

    /// Zero if `earlier` is not earlier.
    pub fn bytes_since(self, earlier: Self) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<usize> for ReplOffset {
    type Output = Self;

    fn add(self, bytes: usize) -> Self {
        Self(self.0 + bytes as u64)
    }
}

impl AddAssign<usize> for ReplOffset {
    fn add_assign(&mut self, bytes: usize) {
        *self = *self + bytes;
    }
}

impl fmt::Display for ReplOffset {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// One exact state of the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplId,
    pub offset: ReplOffset,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.id, self.offset)
    }
}
