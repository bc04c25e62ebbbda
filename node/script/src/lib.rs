//! Lua 5.1 for `EVAL` and `FCALL`.
//!
//! [`Scripts`] is the cache behind `EVAL`, and [`Functions`] holds the libraries behind `FCALL`. Each has a Lua VM of
//! its own, made on first use. Both hand out a [`Script`], which runs against a [`Host`] without borrowing from them,
//! so the host may look at them, or serve other clients, while it runs.

mod convert;
mod eval;
mod flags;
mod functions;
mod host;
mod libraries;
mod script;
mod vm;

pub use eval::{Digest, Scripts};
pub use flags::ScriptFlags;
pub use functions::{Function, Functions, Library, OnConflict};
pub use host::{Failure, Host, Limits, Targets};
pub use script::{Returned, Script};
