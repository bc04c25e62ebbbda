//! A copy of what commands have done, for `/metrics`.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use slotwise_telemetry::{Family, Kind, Labels, Page};

use super::CommandStats;
use crate::Server;

const CALLS: Family = Family::counter("redis_commands_total", "Calls of a command.");
const TIME: Family = Family::counter("redis_commands_duration_seconds_total", "Time spent in a command.");
const REJECTED: Family = Family::counter("redis_commands_rejected_calls_total", "Calls that were refused.");
const FAILED: Family = Family::counter("redis_commands_failed_calls_total", "Calls that ran and gave an error.");
const ERRORS: Family = Family::counter("redis_errors_total", "Error replies, by their first word.");
const LATENCIES: Family = Family::histogram("redis_commands_latencies_usec", "Microseconds that calls took.");
const PERCENTILES: Family =
    Family { kind: Kind::Summary, name: "redis_latency_percentiles_usec", help: "The same, since the start." };

const SLOW_CALLS: Family = Family::gauge("redis_slowlog_length", "Entries in the slow log.");
const LAST_SLOW_ID: Family = Family::gauge("redis_slowlog_last_id", "The id of the slow log's newest entry.");
const LAST_SLOW_TIME: Family = Family::gauge("redis_last_slow_execution_duration_seconds", "That entry's time.");

/// The buckets end at 1, 2, 4 and so on microseconds, up to half a second.
const BUCKETS: usize = 20;

pub struct Activity {
    commands: Vec<(&'static str, CommandStats)>,
    errors_by_code: BTreeMap<String, u64>,
    percentiles: Vec<f64>,
    slow_calls: usize,
    /// Its id and its microseconds.
    last_slow_call: (i64, u64),
}

impl Activity {
    pub fn of(server: &Server) -> Activity {
        let stats = &server.stats;
        let commands = server.table.iter().map(|command| command.spec.name).zip(&stats.commands);
        let used = commands.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0);
        let (slow_calls, last_slow_call) = stats.slowlog.summary();
        Activity {
            commands: used.map(|(name, stats)| (name, stats.clone())).collect(),
            errors_by_code: stats.errors_by_code.clone(),
            percentiles: server.config.latency_tracking_info_percentiles.clone(),
            slow_calls,
            last_slow_call: last_slow_call.unwrap_or_default(),
        }
    }

    pub fn write(&self, page: &mut Page) {
        for (name, stats) in &self.commands {
            let labels = [("cmd", *name)];
            page.sample(&CALLS, &labels, stats.calls as f64);
            page.sample(&TIME, &labels, stats.total_ns as f64 / 1e9);
            page.sample(&REJECTED, &labels, stats.rejected as f64);
            page.sample(&FAILED, &labels, stats.failed as f64);
            if let Some(durations_ns) = &stats.durations_ns {
                self.write_latencies(&labels, durations_ns, stats.total_ns as f64 / 1e3, page);
            }
        }
        for (code, &count) in &self.errors_by_code {
            page.sample(&ERRORS, &[("err", code)], count as f64);
        }
        page.sample(&SLOW_CALLS, &[], self.slow_calls as f64);
        page.sample(&LAST_SLOW_ID, &[], self.last_slow_call.0 as f64);
        page.sample(&LAST_SLOW_TIME, &[], self.last_slow_call.1 as f64 / 1e6);
    }

    fn write_latencies(&self, labels: &Labels, durations_ns: &Histogram<u64>, sum_us: f64, page: &mut Page) {
        let mut buckets: [(f64, u64); BUCKETS] = std::array::from_fn(|power| (f64::from(1 << power), 0));
        for recorded in durations_ns.iter_recorded() {
            let covering =
                buckets.iter_mut().filter(|(bound_us, _)| recorded.value_iterated_to() as f64 <= bound_us * 1e3);
            covering.for_each(|(_, count)| *count += recorded.count_at_value());
        }
        page.histogram(&LATENCIES, labels, &buckets, sum_us, durations_ns.len());

        // Rounded, so that 99.9 gives the label 0.999; and a percentile that is configured twice comes once.
        let mut fractions: Vec<f64> = self.percentiles.iter().map(|percent| (percent * 1e7).round() / 1e9).collect();
        fractions.sort_by(f64::total_cmp);
        fractions.dedup();
        let at = |fraction| (fraction, durations_ns.value_at_quantile(fraction) as f64 / 1e3);
        let quantiles: Vec<_> = fractions.into_iter().map(at).collect();
        page.summary(&PERCENTILES, labels, &quantiles, sum_us, durations_ns.len());
    }
}
