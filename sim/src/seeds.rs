//! Runs a scenario over many seeds. `SIM_SEED=n` runs that one alone, with every node's log.

use std::cell::RefCell;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fmt, thread};

use tracing::subscriber::DefaultGuard;
use tracing_subscriber::fmt::format::Writer;

use crate::Executor;

/// Past this many failures, more only bury the first.
const MOST_FAILURES: usize = 5;

fn chosen_seed() -> Option<u64> {
    env::var("SIM_SEED").ok().map(|seed| seed.parse().expect("SIM_SEED is a number"))
}

/// Panics, naming the seeds for which `check` does.
pub fn check_seeds(seeds: Range<u64>, check: impl Fn(u64) + Sync) {
    check_while(seeds.start, |seed| seed < seeds.end, check);
}

/// The same for seeds that no earlier run has had, for a while. Gives how many there were.
pub fn check_fresh_seeds(span: Duration, check: impl Fn(u64) + Sync) -> u64 {
    let (first, started) = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64, Instant::now());
    check_while(first, |_| started.elapsed() < span, check)
}

fn check_while(first: u64, goes_on: impl Fn(u64) -> bool + Sync, check: impl Fn(u64) + Sync) -> u64 {
    if let Some(seed) = chosen_seed() {
        check(seed);
        return 1;
    }
    let (next, passed, failed) = (AtomicU64::new(first), AtomicU64::new(0), Mutex::new(Vec::new()));
    let work = || {
        let seeds = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
        for seed in seeds.take_while(|&seed| goes_on(seed) && failed.lock().unwrap().len() < MOST_FAILURES) {
            if catch_unwind(AssertUnwindSafe(|| check(seed))).is_ok() {
                passed.fetch_add(1, Ordering::Relaxed);
            } else {
                eprintln!("That was seed {seed}; SIM_SEED={seed} replays it.");
                failed.lock().unwrap().push(seed);
            }
        }
    };
    thread::scope(|scope| {
        (0..thread::available_parallelism().map_or(1, usize::from)).for_each(|_| _ = scope.spawn(work))
    });
    let (passed, failed) = (passed.into_inner(), failed.into_inner().unwrap());
    assert!(failed.is_empty(), "these seeds failed, and {passed} passed: {failed:?}");
    passed
}

thread_local! {
    /// A subscriber must be `Send`, which an executor is not.
    static LOG_CLOCK: RefCell<Executor> = RefCell::default();
}

pub(crate) fn log_if_replaying(executor: &Executor) -> Option<DefaultGuard> {
    chosen_seed()?;
    LOG_CLOCK.set(executor.clone());
    let time: fn(&mut Writer) -> fmt::Result =
        |out| write!(out, "{:8.3}", LOG_CLOCK.with_borrow(Executor::now).as_secs_f64());
    Some(tracing::subscriber::set_default(tracing_subscriber::fmt().with_timer(time).with_target(false).finish()))
}
