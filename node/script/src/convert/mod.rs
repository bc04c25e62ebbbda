//! Between Lua values and RESP.

mod allowance;
mod from_reply;
mod to_reply;

pub(crate) use allowance::{Allowance, DEEPEST_NESTING};
pub(crate) use from_reply::read_reply;
pub(crate) use to_reply::write_reply;
