//! The types of the values that are more than a number, a flag or a name.

mod choices;
mod flags;
mod limits;
mod lists;
mod secret;

pub use choices::*;
pub use flags::{KeyspaceEvents, ShutdownFlags};
pub use limits::{ClientMemoryLimit, OutputBufferLimit, OutputBufferLimits};
pub use lists::{BindAddress, PrimaryAddress, SavePoint};
pub use secret::Secret;
