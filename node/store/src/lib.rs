//! The keyspace, value types, expiry, eviction and the snapshot walk.

mod container;
mod packing;

pub mod hash;
pub mod list;
pub mod set;
pub mod sorted_set;
pub mod stream;

pub use hash::Hash;
pub use list::{End, List};
pub use packing::Packing;
pub use set::Set;
pub use sorted_set::SortedSet;
