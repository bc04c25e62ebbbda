//! Waiting on a condition instead of on a sleep.

use std::fmt::Debug;
use std::thread;
use std::time::{Duration, Instant};

/// How long anything may take before it counts as hung. Generous, because only failing tests ever wait this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// What a check may return: `bool`, `Option`, or a `Result` whose last error is shown on a timeout.
pub trait Progress {
    type Done;

    fn into_result(self) -> Result<Self::Done, String>;
}

impl Progress for bool {
    type Done = ();

    fn into_result(self) -> Result<(), String> {
        self.then_some(()).ok_or_else(String::new)
    }
}

impl<T> Progress for Option<T> {
    type Done = T;

    fn into_result(self) -> Result<T, String> {
        self.ok_or_else(String::new)
    }
}

impl<T, E: Debug> Progress for Result<T, E> {
    type Done = T;

    fn into_result(self) -> Result<T, String> {
        self.map_err(|error| format!("; last seen: {error:?}"))
    }
}

/// Repeats `check` until it succeeds. `what` completes "timed out waiting for …".
#[track_caller]
pub fn until<P: Progress>(what: &str, check: impl FnMut() -> P) -> P::Done {
    until_within(PATIENCE, what, check)
}

#[track_caller]
pub fn until_within<P: Progress>(limit: Duration, what: &str, mut check: impl FnMut() -> P) -> P::Done {
    let start = Instant::now();
    loop {
        let asked = Instant::now();
        match check().into_result() {
            Ok(done) => return done,
            Err(detail) => assert!(start.elapsed() < limit, "timed out after {limit:?} waiting for {what}{detail}"),
        }
        // Quick conditions are seen quickly, and slow ones don't take the processor from what they wait for.
        let pause = (start.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(500));
        thread::sleep(pause.max(asked.elapsed().min(Duration::from_secs(1))));
    }
}
