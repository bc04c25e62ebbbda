//! The backlog and both ends of PSYNC, as state machines with no I/O.
//!
//! A primary's writes form one stream of bytes. A [`ReplId`] names that stream and a [`ReplOffset`] a place in it, so
//! two nodes at the same [`Position`] hold the same data.
//!
//! - On a primary: [`History`] and the [`Backlog`] decide whether a replica can continue where it stopped, and a
//!   [`Follower`] tracks each replica that is attached.
//! - On a replica: the [`Handshake`] asks for the stream, and a [`Transfer`] unwraps the snapshot of a full sync.

mod backlog;
mod follower;
mod handshake;
mod history;
mod line;
mod position;
mod transfer;

pub use backlog::Backlog;
pub use follower::{Follower, LagLimit};
pub use handshake::{Credentials, Handshake, HandshakeError, Introduction, Psync, Resync};
pub use history::{History, NoContinuation};
pub use position::{Position, ReplId, ReplOffset};
pub use transfer::{Transfer, TransferError};
