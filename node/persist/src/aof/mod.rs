//! The append-only file: a manifest, and files of commands with annotations between them.

mod annotation;
mod manifest;
mod reader;
pub(crate) mod rebuild;

pub use annotation::Annotation;
pub use manifest::{BaseFormat, Manifest, ManifestError, Part};
pub use reader::{AofError, Command, CommandReader, Record};
pub use rebuild::Rebuilder;
