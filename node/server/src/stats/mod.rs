//! What the server has done: counters, each command's calls and time, the slow log, latency events, MONITOR.

mod activity;
mod counters;
mod latency;
mod monitor;
mod redaction;
mod slowlog;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hdrhistogram::Histogram;
use slotwise_commands::Flags;

use crate::client::{Kind, Parked, Parking};
use crate::dispatch::{Origin, Request};
use crate::info::{Info, Section};
use crate::part::Part;
use crate::table::CommandId;
use crate::time::Moment;
use crate::{ClientId, Server};

pub use activity::Activity;

pub const PART: Part = Part {
    commands: &[slowlog::COMMANDS, latency::COMMANDS, monitor::COMMANDS],
    tick: |server| server.stats.rates.sample(&server.stats.counters, server.time.now),
    info,
    reset_stats,
    ..Part::IDLE
};

/// Scripts can make up codes without end.
const MOST_ERROR_CODES: usize = 128;
/// Longer calls count as this long in the histograms.
const LONGEST_CALL_NS: u64 = 1_000_000_000;

pub struct Stats {
    pub started: Moment,
    pub counters: counters::Counters,
    pub monitors: BTreeSet<ClientId>,
    rates: counters::Rates,
    commands: Vec<CommandStats>,
    errors_by_code: BTreeMap<String, u64>,
    slowlog: slowlog::SlowLog,
    latency: latency::Events,
}

#[derive(Clone, Default)]
pub struct CommandStats {
    /// Refused before it ran.
    pub rejected: u64,
    /// It ran, and answered with an error.
    pub failed: u64,
    calls: u64,
    total_ns: u64,
    durations_ns: Option<Box<Histogram<u64>>>,
}

impl Stats {
    pub fn new(commands: usize, started: Moment) -> Stats {
        Stats {
            started,
            counters: Default::default(),
            monitors: BTreeSet::new(),
            rates: Default::default(),
            commands: vec![CommandStats::default(); commands],
            errors_by_code: BTreeMap::new(),
            slowlog: Default::default(),
            latency: Default::default(),
        }
    }

    #[inline]
    pub fn command(&mut self, id: CommandId) -> &mut CommandStats {
        &mut self.commands[id.index()]
    }

    pub fn count_error(&mut self, text: &str) {
        self.counters.error_replies += 1;
        let code = text.split_once(' ').map(|(code, _)| code).filter(|code| code.len() < 32).unwrap_or("ERR");
        let has_room = self.errors_by_code.len() < MOST_ERROR_CODES;
        match self.errors_by_code.get_mut(code) {
            Some(count) => *count += 1,
            None if has_room => _ = self.errors_by_code.insert(code.to_owned(), 1),
            None => {}
        }
    }

    /// For a blocked command that ends without running again.
    pub fn count_call(&mut self, id: CommandId, spent_ns: u64) {
        self.command(id).calls += 1;
        self.command(id).total_ns += spent_ns;
        self.counters.commands += 1;
    }

    pub fn count_turn(&mut self, elapsed_ns: u64) {
        let counters = &mut self.counters;
        let commands = counters.commands - std::mem::replace(&mut counters.commands_before_turn, counters.commands);
        counters.turns += 1;
        counters.turn_ns += elapsed_ns;
        counters.longest_turn_ns = counters.longest_turn_ns.max(elapsed_ns);
        counters.most_commands_a_turn = counters.most_commands_a_turn.max(commands);
    }

    pub fn note_buffers(&mut self, input_bytes: usize, output_bytes: usize) {
        self.rates.note_buffers(input_bytes, output_bytes);
    }

    /// The biggest input and output buffer of the last seconds.
    pub fn recent_biggest_buffers(&self) -> (usize, usize) {
        self.rates.biggest_buffers()
    }
}

impl Server {
    #[inline]
    pub(crate) fn record_call(&mut self, request: &Request, mut elapsed_ns: u64) {
        let client = &mut self.clients[request.client];
        if matches!(client.kind, Kind::Replay) {
            return;
        }
        let Stats { commands, counters, .. } = &mut self.stats;
        counters.command_ns += if request.can_block() { elapsed_ns } else { 0 };
        // A command that waits for a key is one call, which is counted when it ends.
        if let Some(Parked { reason: Parking::Keys(blocked), .. }) = &mut client.parked {
            blocked.spent_ns += elapsed_ns;
            return;
        }
        if request.origin == Origin::Retry {
            elapsed_ns += self.blocking.spent_before_retry_ns();
        }
        let stats = &mut commands[request.command.id.index()];
        stats.calls += 1;
        stats.total_ns += elapsed_ns;
        counters.commands += 1;
        if client.parked.is_some() {
            return;
        }
        if self.config.latency_tracking {
            stats.durations_ns.get_or_insert_with(new_histogram).saturating_record(elapsed_ns);
        }
        // A script is slow as a whole.
        let is_slow = u64::try_from(self.config.slowlog_log_slower_than).is_ok_and(|us| elapsed_ns / 1000 >= us);
        let flags = request.command.spec.flags;
        if is_slow && request.origin != Origin::Script && !flags.contains(Flags::SKIP_SLOWLOG) {
            self.log_slow_call(request, elapsed_ns / 1000);
        }
        if !self.config.latency_monitor_threshold.is_zero() {
            let event = if flags.contains(Flags::FAST) { "fast-command" } else { "command" };
            self.note_latency(event, Duration::from_nanos(elapsed_ns));
        }
    }
}

#[cold]
fn new_histogram() -> Box<Histogram<u64>> {
    Box::new(Histogram::new_with_bounds(1, LONGEST_CALL_NS, 2).expect("the bounds are valid"))
}

fn reset_stats(server: &mut Server) {
    let stats = &mut server.stats;
    stats.commands.fill(CommandStats::default());
    stats.errors_by_code.clear();
    (stats.counters, stats.rates) = Default::default();
}

fn info(server: &Server, section: Section, info: &mut Info) {
    let stats = &server.stats;
    let commands = server.table.iter().map(|command| command.spec.name).zip(&stats.commands);
    match section {
        Section::Stats => counters::describe(&stats.counters, &stats.rates, info),
        Section::Debug => counters::describe_loop(&stats.counters, info),
        Section::Commandstats => {
            for (name, stats) in commands.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0) {
                let CommandStats { calls, rejected, failed, total_ns, .. } = *stats;
                let (usec, mean) = (total_ns / 1000, total_ns as f64 / 1000.0 / calls.max(1) as f64);
                let counts = format!("rejected_calls={rejected},failed_calls={failed}");
                info.field(
                    format_args!("cmdstat_{name}"),
                    format!("calls={calls},usec={usec},usec_per_call={mean:.2},{counts}"),
                );
            }
        }
        Section::Errorstats => {
            for (code, count) in &stats.errors_by_code {
                info.field(format_args!("errorstat_{}", code.replace([':', '#'], "_")), format_args!("count={count}"));
            }
        }
        Section::Latencystats if server.config.latency_tracking => {
            for (name, durations) in commands.filter_map(|(name, stats)| Some((name, stats.durations_ns.as_ref()?))) {
                let at =
                    |percent: &f64| format!("p{percent}={:.3}", durations.value_at_percentile(*percent) as f64 / 1e3);
                let percentiles: Vec<_> = server.config.latency_tracking_info_percentiles.iter().map(at).collect();
                info.field(format_args!("latency_percentiles_usec_{name}"), percentiles.join(","));
            }
        }
        _ => {}
    }
}
