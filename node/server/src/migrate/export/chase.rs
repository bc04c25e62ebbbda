//! Getting the target close enough behind the writes that a hold of the slots is short.

use std::time::Duration;

use crate::time::Moment;

/// With no more changes than this left, holding the slots costs their clients about a millisecond.
const SMALL_BACKLOG_BYTES: u64 = 128 << 10;
/// A backlog that has not shrunk for this long never will, unless its writers wait.
const PATIENCE: Duration = Duration::from_secs(1);
/// Writers that are only just slower than the target let the backlog shrink for as long as they like.
const LONGEST_UNBRAKED: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Writers {
    GoOn,
    /// Until the target has confirmed some more.
    Wait,
    /// Until the handover. Little is left, or waiting has not helped, and the seal has a time limit.
    Hold,
}

pub(super) struct Chase {
    began: Moment,
    least_bytes: u64,
    shrunk_at: Moment,
    /// Once set, writers may add only half of what the target confirms: many short waits, instead of one for the whole
    /// backlog.
    ceiling: Option<u64>,
    pub writers: Writers,
}

impl Chase {
    pub fn new(now: Moment) -> Chase {
        Chase { began: now, least_bytes: u64::MAX, shrunk_at: now, ceiling: None, writers: Writers::GoOn }
    }

    /// `confirmed_bytes` counts from the start of the move.
    pub fn follow(&mut self, backlog_bytes: u64, confirmed_bytes: u64, now: Moment) {
        let level = backlog_bytes + confirmed_bytes / 2;
        let starts_braking = self.ceiling.is_none() && (self.is_stuck(now) || now.since(self.began) > LONGEST_UNBRAKED);
        if starts_braking {
            self.ceiling = Some(level);
        }
        if backlog_bytes < self.least_bytes || starts_braking {
            (self.least_bytes, self.shrunk_at) = (backlog_bytes, now);
        }
        self.writers = match self.ceiling {
            _ if backlog_bytes <= SMALL_BACKLOG_BYTES || self.is_stuck(now) => Writers::Hold,
            Some(ceiling) if level > ceiling => Writers::Wait,
            _ => Writers::GoOn,
        };
    }

    fn is_stuck(&self, now: Moment) -> bool {
        now.since(self.shrunk_at) > PATIENCE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds until the hold, with 100 MB of backlog and a target that takes 10 MB a second.
    fn seconds_to_hold(written_bytes_a_ms: u64) -> Option<u64> {
        let (mut chase, mut backlog_bytes) = (Chase::new(Moment::default()), 100_000_000);
        (1..=600_000).find_map(|ms| {
            backlog_bytes += if chase.writers == Writers::GoOn { written_bytes_a_ms } else { 0 };
            backlog_bytes -= 10_000;
            chase.follow(backlog_bytes, ms * 10_000, Moment::default() + Duration::from_millis(ms));
            (chase.writers == Writers::Hold).then(|| {
                assert!(backlog_bytes <= SMALL_BACKLOG_BYTES, "the hold would be long");
                ms / 1000
            })
        })
    }

    #[test]
    fn a_chase_ends_soon_at_any_pace_of_the_writers() {
        for pace in [0, 4_000, 9_000, 9_990, 10_000, 30_000] {
            let seconds = seconds_to_hold(pace);
            assert!(seconds.is_some_and(|seconds| seconds <= 30), "{pace}: {seconds:?}");
        }
    }
}
