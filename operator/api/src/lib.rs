//! The `slotwise.dev/v1` resources. The CRD is generated from these types, and their comments are its documentation.

pub mod names;
mod quantity;
mod spec;
mod status;

pub use quantity::{DirectiveValue, Quantity};
pub use spec::*;
pub use status::*;
