//! The keyspace, value types, expiry, eviction and the snapshot walk.

pub mod stream;
