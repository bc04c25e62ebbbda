//! One node, with no I/O of its own: it reaches the world through a [`Host`], which the binary builds from real
//! sockets, files and clocks, and a simulator from virtual ones.
//!
//! [`Server::turn`] is one turn of the loop. A request goes through `dispatch`; the folders beside it each hold one
//! feature, with its state, its commands and its [`Part`](part::Part).

mod acl;
mod admin;
mod blocking;
mod client;
mod cluster;
mod dispatch;
mod gate;
mod host;
mod info;
mod key_index;
mod memory;
mod metrics;
mod migrate;
mod moving_in;
mod part;
mod pause;
mod persistence;
mod propagation;
mod pubsub;
mod replication;
mod scripting;
mod sentinel;
mod server;
mod shutdown;
mod stats;
mod table;
mod time;
mod tracking;
mod transaction;
mod turn;

pub use client::ClientId;
pub use host::*;
pub use info::VERSION;
pub use metrics::{Census, metrics_page};
pub use persistence::{check, disk};
pub use server::{Server, StartError};
pub use slotwise_resp::REDIS_VERSION;
