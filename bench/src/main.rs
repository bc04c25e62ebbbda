//! Measures the node beside its peers.

fn main() {}
