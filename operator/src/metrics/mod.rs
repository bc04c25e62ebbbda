//! The operator's metrics. Each series belongs to a [`Scope`], and leaves the page when that is dropped.
//!
//! A new metric is a [`Family`] constant beside the code that records it, and a row in docs/monitoring.md.

mod api;
mod cluster;

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

pub use api::CountRequests;
pub use cluster::ClusterMetrics;
pub use slotwise_telemetry::Family;
use slotwise_telemetry::{Labels, Page};

const BUILD: Family = Family::gauge("slotwise_operator_build_info", "Always 1, with the version as a label.");
const LEADER: Family = Family::gauge("slotwise_operator_leader", "Whether this replica holds the Lease.");
const CPU: Family = Family::counter("process_cpu_seconds_total", "User and system time.");
const RESIDENT: Family = Family::gauge("process_resident_memory_bytes", "Resident memory.");

const BOUNDS_SECONDS: [f64; 13] = [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

/// For what belongs to no cluster.
pub static OPERATOR: LazyLock<Scope> = LazyLock::new(|| Scope::new(&[]));

static SCOPES: Mutex<Vec<Weak<Mutex<AllSeries>>>> = Mutex::new(Vec::new());

type OwnedLabels = Vec<(&'static str, String)>;
type AllSeries = BTreeMap<(&'static str, OwnedLabels), Series>;

#[derive(Clone)]
struct Series {
    family: Family,
    /// In a histogram, the sum.
    value: f64,
    count: u64,
    /// Empty but in a histogram.
    buckets: Vec<(f64, u64)>,
}

pub struct Scope {
    labels: OwnedLabels,
    series: Arc<Mutex<AllSeries>>,
}

impl Scope {
    /// The label is not `cluster`, by which many a Prometheus names its Kubernetes.
    pub fn of_cluster(namespace: &str, name: &str) -> Scope {
        Scope::new(&[("namespace", namespace), ("redis_cluster", name)])
    }

    fn new(labels: &Labels) -> Scope {
        let series = Arc::default();
        let mut scopes = lock(&SCOPES);
        scopes.retain(|scope| scope.strong_count() > 0);
        scopes.push(Arc::downgrade(&series));
        Scope { labels: owned(labels).collect(), series }
    }

    pub fn set(&self, gauge: &Family, labels: &Labels, value: f64) {
        self.update(gauge, labels, |series| series.value = value);
    }

    pub fn add(&self, counter: &Family, labels: &Labels, amount: f64) {
        self.update(counter, labels, |series| series.value += amount);
    }

    pub fn observe(&self, histogram: &Family, labels: &Labels, time: Duration) {
        let seconds = time.as_secs_f64();
        self.update(histogram, labels, |series| {
            if series.buckets.is_empty() {
                series.buckets.extend(BOUNDS_SECONDS.map(|bound| (bound, 0)));
            }
            series.buckets.iter_mut().filter(|(bound, _)| seconds <= *bound).for_each(|(_, count)| *count += 1);
            series.value += seconds;
            series.count += 1;
        });
    }

    /// Drops a family's series, before those that still hold are set again.
    pub fn clear(&self, family: &Family) {
        lock(&self.series).retain(|(name, _), _| *name != family.name);
    }

    fn update(&self, family: &Family, labels: &Labels, change: impl FnOnce(&mut Series)) {
        let key = (family.name, self.labels.iter().cloned().chain(owned(labels)).collect());
        let blank = || Series { family: *family, value: 0.0, count: 0, buckets: Vec::new() };
        change(lock(&self.series).entry(key).or_insert_with(blank));
    }
}

pub fn set_leading(leads: bool) {
    OPERATOR.set(&LEADER, &[], f64::from(leads));
}

/// What `/metrics` answers.
pub fn page() -> String {
    OPERATOR.set(&BUILD, &[("version", env!("CARGO_PKG_VERSION"))], 1.0);
    measure_process();
    // The scope of a deleted cluster may outlive the birth of its namesake by a moment. The younger one wins.
    let all: AllSeries = lock(&SCOPES).iter().filter_map(Weak::upgrade).flat_map(|it| lock(&it).clone()).collect();
    let mut page = Page::default();
    for ((_, labels), Series { family, value, count, buckets }) in &all {
        let labels: Vec<_> = labels.iter().map(|(name, text)| (*name, text.as_str())).collect();
        if buckets.is_empty() {
            page.sample(family, &labels, *value);
        } else {
            page.histogram(family, &labels, buckets, *value, *count);
        }
    }
    page.to_string()
}

fn measure_process() {
    /// The unit of times in /proc, on every Linux.
    const TICKS_A_SECOND: f64 = 100.0;
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    if let Some((_, fields)) = read("/proc/self/stat").rsplit_once(") ") {
        let ticks: f64 = fields.split(' ').skip(11).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum();
        OPERATOR.set(&CPU, &[], ticks / TICKS_A_SECOND);
    }
    let kibibytes = |line: &str| line.strip_prefix("VmRSS:")?.split_whitespace().next()?.parse::<f64>().ok();
    if let Some(kibibytes) = read("/proc/self/status").lines().find_map(kibibytes) {
        OPERATOR.set(&RESIDENT, &[], kibibytes * 1024.0);
    }
}

fn owned(labels: &Labels) -> impl Iterator<Item = (&'static str, String)> {
    labels.iter().map(|&(name, text)| (name, text.to_owned()))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn series_of_a_cluster_go_with_it() {
        let (scope, time) = (Scope::of_cluster("tests", "gone"), Family::histogram("time_seconds", "Time."));
        [3, 30].into_iter().for_each(|ms| scope.observe(&time, &[], Duration::from_millis(ms)));
        for (bound, count) in [("0.0025", 0), ("0.005", 1), ("+Inf", 2)] {
            let line =
                format!("time_seconds_bucket{{namespace=\"tests\",redis_cluster=\"gone\",le=\"{bound}\"}} {count}");
            assert!(page().contains(&line), "{line}");
        }
        drop(scope);
        assert!(!page().contains("\"gone\""));
    }
}
