//! The slower cases, which only `make soak` runs.

mod repairs;
mod reshaping;
mod workers;
