//! The RDB format. We write version 11, and read every version whose content we can hold.

mod collection;
mod error;
pub(crate) mod format;
pub(crate) mod input;
mod lzf;
pub(crate) mod output;
pub(crate) mod packed;
mod reader;
mod stream;
pub(crate) mod value_reader;
pub(crate) mod value_writer;

use crc_fast::{CrcAlgorithm, Digest};
pub use error::{Problem, RdbError};
pub use format::{Dialect, has_signature};
pub use reader::{Fed, Key, RdbReader, Record};
pub use value_reader::{Loaded, ValueLimits};

/// What a reader does about the checksum at the end of a file or payload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    Verify,
    Skip,
}

pub(crate) fn new_checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}
