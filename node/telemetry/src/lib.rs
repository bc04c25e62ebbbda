//! The formats of metrics and logs, which the node and the operator share.

#[cfg(feature = "log")]
mod log;
mod page;

#[cfg(feature = "log")]
pub use log::log_lines;
pub use page::{CONTENT_TYPE, Family, Kind, Labels, Page};
