//! The RDB and AOF formats.
