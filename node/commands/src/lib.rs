//! The data commands. A handler sees its arguments, the database and the reply; routing, permissions, expiry,
//! notifications and propagation happen around it, once.

pub mod args;
mod call;
mod dump;
mod error;
#[macro_use]
mod spec;

mod bitmap;
mod expiry;
mod geo;
mod hash;
mod hyperloglog;
mod keys;
mod list;
mod long_double;
mod popping;
mod ranks;
mod sampling;
mod scan;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;

pub use call::{Call, Caller, Effects, Handler, Wait};
pub use error::{Error, Outcome, shown};
pub use spec::{BadKeyCount, Begin, Categories, Find, Flags, Group, KeyFinder, KeyFlags, KeySpec, Spec};

/// Every data command.
#[rustfmt::skip]
pub const COMMANDS: &[&[Spec<Handler>]] = &[
    string::COMMANDS,
    keys::COMMANDS,
    keys::SERVER_COMMANDS,
    expiry::COMMANDS,
    scan::COMMANDS,
    bitmap::COMMANDS,
    hyperloglog::COMMANDS,
    list::COMMANDS,
    hash::COMMANDS,
    set::COMMANDS,
    sorted_set::COMMANDS,
    geo::COMMANDS,
    sort::COMMANDS,
    dump::COMMANDS,
    stream::COMMANDS,
];
