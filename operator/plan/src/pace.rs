//! How long a reshard has yet to run.

use std::time::Duration;

#[derive(Default)]
pub(crate) struct Pace {
    /// When the work last stood at its most, and the slots that were to move then.
    since: Duration,
    slots_then: usize,
    slots_last: usize,
}

impl Pace {
    /// At the pace so far. More work than at the last call is a new reshard, of which nothing is known yet.
    pub fn time_left(&mut self, now: Duration, slots_left: usize) -> Option<Duration> {
        if slots_left > self.slots_last || slots_left == self.slots_then {
            (self.since, self.slots_then) = (now, slots_left);
        }
        self.slots_last = slots_left;
        let moved = self.slots_then - slots_left;
        (moved > 0 && slots_left > 0).then(|| (now - self.since).mul_f64(slots_left as f64 / moved as f64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_follows_the_pace_and_forgets_waits_pauses_and_an_earlier_spec() {
        let mut pace = Pace::default();
        let mut at = |second, slots| pace.time_left(Duration::from_secs(second), slots).map(|left| left.as_secs());
        assert_eq!([at(0, 1000), at(60, 1000), at(70, 900), at(110, 500)], [None, None, Some(90), Some(50)]);
        assert_eq!([at(111, 0), at(900, 500), at(901, 400)], [None, None, Some(4)]);
        assert_eq!([at(902, 450), at(912, 225)], [None, Some(10)]);
    }
}
