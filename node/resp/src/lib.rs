//! The client protocol, and the mapping from keys to slots.

mod crc;
pub mod glob;
pub mod info;
pub mod number;
mod reply;
mod request;
mod slot;
mod value;
pub mod words;

pub use reply::{Deferred, Protocol, Reply, error_text};
pub use request::{Limits, MAX_INLINE_BYTES, Parsed, ProtocolError, RequestParser, encode_command};
pub use slot::{Slot, SlotSet, hash_tag};
pub use value::{MalformedReply, Value};

/// The Redis whose protocol and commands we speak, as clients and scripts are told.
pub const REDIS_VERSION: &str = "7.2.11";
