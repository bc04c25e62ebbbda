//! The latest reading of the clocks, so that code which needs the time does not read them again.

use std::time::Duration;

use crate::Clock;

/// A reading of the monotonic clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(u64);

impl Moment {
    pub fn since(self, earlier: Moment) -> Duration {
        Duration::from_nanos(self.ns_since(earlier))
    }

    #[inline]
    pub fn ns_since(self, earlier: Moment) -> u64 {
        self.0.saturating_sub(earlier.0)
    }
}

impl std::ops::Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, duration: Duration) -> Moment {
        Moment(self.0.saturating_add(duration.as_nanos().try_into().unwrap_or(u64::MAX)))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Time {
    pub now: Moment,
    /// Stands still during a command, transaction or script, so that no key expires in the middle of one.
    pub unix_ms: i64,
    /// The time of day when the monotonic clock read zero.
    origin_unix_ns: u64,
}

impl Time {
    /// Reads both clocks.
    pub fn read(clock: &dyn Clock) -> Time {
        let now = Moment(clock.monotonic_ns());
        let origin_unix_ns = (clock.since_unix_epoch().as_nanos() as u64).wrapping_sub(now.0);
        let mut time = Time { now, unix_ms: 0, origin_unix_ns };
        time.catch_up();
        time
    }

    /// Reads the monotonic clock alone.
    #[inline]
    pub fn refresh(&mut self, clock: &dyn Clock) -> Moment {
        self.now = Moment(clock.monotonic_ns());
        self.now
    }

    /// Brings `unix_ms` up to `now`.
    #[inline]
    pub fn catch_up(&mut self) {
        self.unix_ms = (self.unix_us() / 1000) as i64;
    }

    #[inline]
    pub fn unix_us(&self) -> u64 {
        self.origin_unix_ns.wrapping_add(self.now.0) / 1000
    }

    pub fn unix_seconds(&self) -> i64 {
        self.unix_ms / 1000
    }
}
