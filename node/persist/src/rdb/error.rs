//! Why an RDB file or a DUMP payload can't be read.

use thiserror::Error;

#[derive(Debug, Clone, PartialEq, Eq, Error)]
#[error("{problem} at offset {offset}{}", key.as_ref().map(|key| format!(", in key \"{key}\"")).unwrap_or_default())]
pub struct RdbError {
    /// Where the record or element at fault starts.
    pub offset: u64,
    /// The start of the key being read, escaped for a log.
    pub key: Option<String>,
    pub problem: Problem,
}

#[derive(Debug, Clone, PartialEq, Eq, Error)]
pub enum Problem {
    #[error("not an RDB file: wrong signature")]
    Signature,
    #[error("can't handle RDB format version {0}")]
    Version(String),
    #[error("unknown RDB type {0}")]
    UnknownType(u8),
    /// Sound data of a kind that this server has no place for.
    #[error("can't hold {0}")]
    Unsupported(&'static str),
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0} integrity check failed")]
    Packed(&'static str),
    #[error("RDB CRC error: the checksum is {stored:016x} but the content gives {computed:016x}")]
    Checksum { stored: u64, computed: u64 },
    #[error("unexpected end of file")]
    Truncated,
    /// The receiver of the data turned it down.
    #[error("{0}")]
    Refused(String),
}
