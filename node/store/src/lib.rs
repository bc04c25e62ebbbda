//! The keyspace, value types, expiry, eviction and the snapshot walk.
//!
//! The server owns a [`Keyspace`] and opens a [`Db`] on it for each command. Every change goes through an
//! [`OpenKey`], which keeps the snapshot, the statistics and the [`Journal`] right, so that no command can forget one.

mod container;
mod database;
mod db;
mod dict;
mod drain;
mod eviction;
mod expiry;
mod garbage;
mod journal;
mod keyspace;
mod open_key;
mod packing;
mod prefetch;
mod slots;
mod snapshot;
mod string;
mod usage;
mod value;
mod writer;

pub mod hash;
pub mod list;
pub mod set;
pub mod sorted_set;
pub mod stream;

pub use db::{Access, Db, Expired, Item};
pub use dict::{ChunkOrder, Located, MemoryStats, SlotStats, prefetch_bytes};
pub use drain::{Drain, Element};
pub use eviction::{Candidates, Rank};
pub use expiry::ExpiryProgress;
pub use garbage::Garbage;
pub use hash::Hash;
pub use journal::{Change, Event, EventClass, Journal, Listening};
pub use keyspace::{DatabaseStats, Keyspace, Layout, Stats};
pub use list::{End, List};
pub use open_key::{Expiry, OpenKey};
pub use packing::Packing;
pub use prefetch::{PREFETCH_BATCH, Wanted};
pub use set::Set;
pub use snapshot::{Progress, Scope, SnapshotEntry};
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::{SharedString, Str};
pub use usage::{Usage, UsageTracking};
pub use value::{Collection, Stored, Type, Value, ValueMut, ValueRef, WrongType};
pub use writer::Writer;
