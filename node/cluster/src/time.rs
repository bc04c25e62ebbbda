//! The protocol's clock.

use std::ops::Add;
use std::time::Duration;

/// Milliseconds on a clock that never goes back. It should start near the Unix time, as gossip and `CLUSTER NODES`
/// show it to others.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Timestamp) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Timestamp;

    fn add(self, span: Duration) -> Timestamp {
        Timestamp(self.0.saturating_add(u64::try_from(span.as_millis()).unwrap_or(u64::MAX)))
    }
}

pub(crate) const fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}
