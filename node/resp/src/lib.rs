//! The client protocol, and the mapping from keys to slots.
