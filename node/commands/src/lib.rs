//! The data commands. A handler sees its arguments, the database and the reply; routing, permissions, expiry,
//! notifications and propagation happen around it, once.

pub mod args;
mod call;
mod dump;
mod error;
#[macro_use]
mod spec;

mod element_scan;
mod geo;
mod hash;
mod list;
mod popping;
mod ranks;
mod sampling;
mod set;
mod sort;
mod sorted_set;

pub use call::{Call, Caller, Effects, Handler, Wait};
pub use error::{Error, Outcome, shown};
pub use spec::{BadKeyCount, Begin, Categories, Find, Flags, Group, KeyFinder, KeyFlags, KeySpec, Spec};

/// Every data command.
#[rustfmt::skip]
pub const COMMANDS: &[&[Spec<Handler>]] = &[
    list::COMMANDS,
    hash::COMMANDS,
    set::COMMANDS,
    sorted_set::COMMANDS,
    geo::COMMANDS,
    sort::COMMANDS,
    dump::COMMANDS,
];
