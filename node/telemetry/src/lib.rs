//! The formats of metrics and logs, which the node and the operator share.

mod log;
mod page;

pub use log::log_lines;
pub use page::{CONTENT_TYPE, Family, Kind, Labels, Page};
