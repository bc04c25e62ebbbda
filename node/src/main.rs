//! A Redis-compatible server.

fn main() {}
