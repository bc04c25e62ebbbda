//! The 32 bits in which each key remembers how it has been used.

use fastrand::Rng;

/// What keys remember, which follows from the eviction policy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum UsageTracking {
    /// The time of the last use, in steps of 16 ms. It wraps after two years.
    #[default]
    Recency,
    /// A logarithmic count of uses in 8 bits, and the second of the last use in 24, which wrap after half a year.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

/// How a key has been used, in the terms of OBJECT, RESTORE and RDB files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Idle { seconds: u64 },
    Frequency(u8),
}

const TICK_MS: i64 = 16;
const SECONDS_MASK: u32 = (1 << 24) - 1;

/// A new key's count: above zero, so that it has time to prove itself.
const INITIAL_COUNT: u8 = 5;

/// A last use that seems to be this little ahead comes from a clock that was set back, and is not an ancient one.
const CLOCK_SLIP_SECONDS: u32 = 24 * 3600;

fn ticks(now_ms: i64) -> u32 {
    (now_ms / TICK_MS) as u32
}

fn counted(count: u8, now_ms: i64) -> u32 {
    ((now_ms / 1000) as u32) << 8 | u32::from(count)
}

impl UsageTracking {
    #[inline]
    pub(crate) fn fresh(self, now_ms: i64) -> u32 {
        match self {
            Self::Recency => ticks(now_ms),
            Self::Frequency { .. } => counted(INITIAL_COUNT, now_ms),
        }
    }

    #[inline]
    pub(crate) fn touched(self, bits: u32, now_ms: i64, rng: &mut Rng) -> u32 {
        let Self::Frequency { log_factor, .. } = self else { return ticks(now_ms) };
        let count = self.count(bits, now_ms);
        let odds = u64::from(count.saturating_sub(INITIAL_COUNT)) * u64::from(log_factor);
        counted(count.saturating_add(u8::from(rng.u64(..=odds) == 0)), now_ms)
    }

    pub(crate) fn idle_ms(self, bits: u32, now_ms: i64) -> i64 {
        let (idle, wrap, unit_ms) = match self {
            Self::Recency => (ticks(now_ms).wrapping_sub(bits), u32::MAX, TICK_MS),
            Self::Frequency { .. } => {
                (((now_ms / 1000) as u32).wrapping_sub(bits >> 8) & SECONDS_MASK, SECONDS_MASK, 1000)
            }
        };
        let ahead_ms = i64::from(wrap - idle) * unit_ms;
        if ahead_ms < i64::from(CLOCK_SLIP_SECONDS) * 1000 { 0 } else { i64::from(idle) * unit_ms }
    }

    /// The time of the last use. Unlike the present less the idle time, it does not jitter as the clock runs.
    pub(crate) fn last_use_ms(self, bits: u32, now_ms: i64) -> i64 {
        let unit_ms = if self == Self::Recency { TICK_MS } else { 1000 };
        now_ms - now_ms % unit_ms - self.idle_ms(bits, now_ms)
    }

    /// The count of uses, less one for each decay period since the last.
    pub(crate) fn count(self, bits: u32, now_ms: i64) -> u8 {
        let Self::Frequency { decay_minutes, .. } = self else { return INITIAL_COUNT };
        let periods = self.idle_ms(bits, now_ms).checked_div(i64::from(decay_minutes) * 60_000).unwrap_or(0);
        (bits as u8).saturating_sub(u8::try_from(periods).unwrap_or(u8::MAX))
    }

    pub(crate) fn decode(self, bits: u32, now_ms: i64) -> Usage {
        match self {
            Self::Recency => Usage::Idle { seconds: (self.idle_ms(bits, now_ms) / 1000) as u64 },
            Self::Frequency { .. } => Usage::Frequency(self.count(bits, now_ms)),
        }
    }

    /// The bits for `usage`, or those of a new key if it is of the kind that is not being tracked.
    pub(crate) fn encode(self, usage: Usage, now_ms: i64) -> u32 {
        const LONGEST_IDLE_SECONDS: u64 = 2 * 365 * 24 * 3600;
        match (self, usage) {
            (Self::Recency, Usage::Idle { seconds }) => {
                let idle_ticks = (seconds.min(LONGEST_IDLE_SECONDS) * 1000).div_ceil(TICK_MS as u64);
                ticks(now_ms).wrapping_sub(idle_ticks as u32)
            }
            (Self::Frequency { .. }, Usage::Frequency(count)) => counted(count, now_ms),
            _ => self.fresh(now_ms),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_700_000_000_123;
    const LFU: UsageTracking = UsageTracking::Frequency { log_factor: 10, decay_minutes: 1 };

    #[test]
    fn idle_time_survives_encoding() {
        for seconds in [0, 1, 7, 1000, 50_000_000] {
            let bits = UsageTracking::Recency.encode(Usage::Idle { seconds }, NOW);
            assert_eq!(UsageTracking::Recency.decode(bits, NOW), Usage::Idle { seconds });
        }
    }

    #[test]
    fn a_clock_set_back_does_not_make_keys_ancient() {
        for tracking in [UsageTracking::Recency, LFU] {
            assert_eq!(tracking.idle_ms(tracking.fresh(NOW), NOW - 60_000), 0);
        }
    }

    #[test]
    fn the_count_grows_logarithmically_and_decays_by_the_minute() {
        let mut rng = Rng::with_seed(1);
        let bits = (0..1000).fold(LFU.fresh(NOW), |bits, _| LFU.touched(bits, NOW, &mut rng));
        let count = LFU.count(bits, NOW);
        assert!((14..=25).contains(&count), "{count}");
        assert_eq!(LFU.count(bits, NOW + 3 * 60_000), count - 3);
        assert_eq!(LFU.count(bits, NOW + 1000 * 60_000), 0);
    }
}
