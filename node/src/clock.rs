//! The machine's clocks.

use std::time::{Duration, SystemTime};

use slotwise_server::Clock;

/// Its monotonic time comes from the processor's cycle counter where that is steady, which spares a call into the
/// kernel's library for each command.
pub struct SystemClock {
    cycles: quanta::Clock,
    start: u64,
}

impl SystemClock {
    pub fn new() -> SystemClock {
        let cycles = quanta::Clock::new();
        SystemClock { start: cycles.raw(), cycles }
    }
}

impl Clock for SystemClock {
    fn monotonic_ns(&self) -> u64 {
        self.cycles.delta_as_nanos(self.start, self.cycles.raw())
    }

    fn since_unix_epoch(&self) -> Duration {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
    }

    fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}
