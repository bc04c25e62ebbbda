//! The numbers of the RDB format: versions, record codes and value types.

use std::fmt;

use super::error::Problem;

/// What we write.
pub const VERSION: u16 = 11;
pub const HEADER: &[u8; 9] = b"REDIS0011";

const NEWEST_REDIS_VERSION: u16 = 14;
const VALKEY_VERSION: u16 = 80;

/// Whether a file that starts with these bytes is an RDB file, or an AOF with an RDB preamble.
pub fn has_signature(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

/// Who wrote a file, and in which version. Past 11 the two families give the same numbers different meanings.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Redis(u16),
    Valkey(u16),
}

impl Dialect {
    pub fn of_header(header: &[u8; 9]) -> Result<Self, Problem> {
        let number = |digits: &[u8]| {
            let digit = |byte: &u8| byte.is_ascii_digit().then(|| u16::from(byte - b'0'));
            digits.iter().try_fold(0, |sum, byte| Some(sum * 10 + digit(byte)?)).ok_or(Problem::Signature)
        };
        let dialect = match (header.strip_prefix(b"REDIS"), header.strip_prefix(b"VALKEY")) {
            (Some(digits), _) => Dialect::Redis(number(digits)?),
            (_, Some(digits)) => Dialect::Valkey(number(digits)?),
            _ => return Err(Problem::Signature),
        };
        dialect.known().ok_or_else(|| Problem::Version(dialect.to_string()))
    }

    /// A DUMP payload names only a number; the families' ranges don't overlap.
    pub fn of_payload(version: u16) -> Option<Self> {
        if version < VALKEY_VERSION { Dialect::Redis(version.max(1)) } else { Dialect::Valkey(version) }.known()
    }

    fn known(self) -> Option<Self> {
        matches!(self, Dialect::Redis(1..=NEWEST_REDIS_VERSION) | Dialect::Valkey(VALKEY_VERSION)).then_some(self)
    }

    pub fn has_checksum(self) -> bool {
        !matches!(self, Dialect::Redis(..5))
    }
}

impl fmt::Display for Dialect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Dialect::Redis(version) => write!(f, "{version}"),
            Dialect::Valkey(version) => write!(f, "{version} (Valkey)"),
        }
    }
}

/// The first byte of a record that is not a key.
pub mod opcode {
    /// Module data attached to a key in Redis, an unfinished slot import in Valkey.
    pub const EXTENSION: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const FUNCTION_PRERELEASE: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const EXPIRE_MILLIS: u8 = 252;
    pub const EXPIRE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

/// The value types that we write. Collections go element by element, which any size can do in slices.
pub mod written {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const HASH: u8 = 4;
    pub const SORTED_SET: u8 = 5;
    pub const STREAM: u8 = 21;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ValueType {
    String,
    Collection(Kind, Layout),
    /// Each revision, from 1 to 5, adds fields to the one before.
    Stream {
        revision: u8,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    List,
    Set,
    SortedSet,
    Hash,
}

/// How a collection's elements are laid out.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// A count, then strings.
    Strings,
    /// A count, then two strings each.
    Pairs,
    DecimalScores,
    BinaryScores,
    /// One string that holds them all.
    Packed(Packing),
    /// A count, then a ziplist each.
    Ziplists,
    /// A count, then a listpack or one large element each.
    Nodes,
    /// Pairs, each after its expiry time. `earliest`: the earliest of these times comes before all.
    ExpiryThenPair {
        earliest: bool,
    },
    /// A listpack of field, value and expiry time.
    PackedTriples {
        earliest: bool,
    },
    PairThenExpiry,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Packing {
    Zipmap,
    Ziplist,
    Intset,
    Listpack,
}

impl ValueType {
    pub fn decode(byte: u8, dialect: Dialect) -> Result<Self, Problem> {
        use {Dialect::*, Kind::*, Layout::*, Packing::*, ValueType::Collection};
        Ok(match (byte, dialect) {
            (written::STRING, _) => ValueType::String,
            (written::LIST, _) => Collection(List, Strings),
            (written::SET, _) => Collection(Set, Strings),
            (3, _) => Collection(SortedSet, DecimalScores),
            (written::HASH, _) => Collection(Hash, Pairs),
            (written::SORTED_SET, _) => Collection(SortedSet, BinaryScores),
            (6 | 7, _) => return Err(Problem::Unsupported("a value of a module's type")),
            (9, _) => Collection(Hash, Packed(Zipmap)),
            (10, _) => Collection(List, Packed(Ziplist)),
            (11, _) => Collection(Set, Packed(Intset)),
            (12, _) => Collection(SortedSet, Packed(Ziplist)),
            (13, _) => Collection(Hash, Packed(Ziplist)),
            (14, _) => Collection(List, Ziplists),
            (15, _) => ValueType::Stream { revision: 1 },
            (16, _) => Collection(Hash, Packed(Listpack)),
            (17, _) => Collection(SortedSet, Packed(Listpack)),
            (18, _) => Collection(List, Nodes),
            (19, _) => ValueType::Stream { revision: 2 },
            (20, _) => Collection(Set, Packed(Listpack)),
            (written::STREAM, _) => ValueType::Stream { revision: 3 },
            (22, Valkey(_)) => Collection(Hash, PairThenExpiry),
            (22 | 24, Redis(12..)) => Collection(Hash, ExpiryThenPair { earliest: byte == 24 }),
            (23 | 25, Redis(12..)) => Collection(Hash, PackedTriples { earliest: byte == 25 }),
            (26, Redis(13..)) => ValueType::Stream { revision: 4 },
            (27, Redis(14..)) => ValueType::Stream { revision: 5 },
            (28, Redis(14..)) => return Err(Problem::Unsupported("a value of type array")),
            _ => return Err(Problem::UnknownType(byte)),
        })
    }
}
