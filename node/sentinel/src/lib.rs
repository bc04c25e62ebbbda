//! Sentinel: watching primaries and their replicas, agreeing with other sentinels that one is down, and replacing it.
//!
//! [`Sentinel`] is one sentinel's side of the protocol, with no I/O. Its driver reports what happened with the
//! `handle_*` methods, each with the time, saves its state whenever [`Sentinel::must_save`], and carries out what
//! [`Sentinel::poll_action`] gives back.

mod address;
mod conf;
mod contact;
mod group;
mod hello;
mod link;
mod local;
mod node;
mod report;
mod scripts;
mod sentinel;
mod settings;

pub use address::Address;
pub use group::{Fields, Summary};
pub use hello::CHANNEL as HELLO_CHANNEL;
pub use link::LinkId;
pub use local::{Action, Crashes, Epoch, Moment};
pub use scripts::{Exit, PendingScript, ScriptId};
pub use sentinel::{Answer, Own, Refusal, Sentinel};
pub use settings::IsExecutable;
