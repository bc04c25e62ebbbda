//! Expiry, eviction and the return of memory, on the real binary.

mod eviction;
mod expiry;
mod reports;

use slotwise_testkit::{Client, command};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// Writes `prefix:0` and onwards, each with a value of 1,000 bytes.
fn fill(client: &mut Client, prefix: &str, keys: usize) {
    let value = "x".repeat(1000);
    client.run_all((0..keys).map(|number| command!["SET", format!("{prefix}:{number}"), value.as_str()]));
}
