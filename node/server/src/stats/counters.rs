//! Totals since the start, and their recent rates.

use std::collections::VecDeque;
use std::time::Duration;

use crate::info::Info;
use crate::time::Moment;

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    pub connections_received: u64,
    pub connections_rejected: u64,
    pub clients_evicted: u64,
    pub input_limit_disconnections: u64,
    pub output_limit_disconnections: u64,
    pub(super) commands: u64,
    pub(super) command_ns: u64,
    pub(super) error_replies: u64,
    pub(super) turns: u64,
    pub(super) turn_ns: u64,
    pub(super) longest_turn_ns: u64,
    pub(super) commands_before_turn: u64,
    pub(super) most_commands_a_turn: u64,
    pub tick_ns: u64,
    pub aof_ns: u64,
    input: Traffic,
    output: Traffic,
}

#[derive(Clone, Copy, Debug, Default)]
struct Traffic {
    calls: u64,
    bytes: u64,
    replication_bytes: u64,
}

impl Traffic {
    fn add(&mut self, bytes: usize, is_replication: bool) {
        self.calls += 1;
        self.bytes += bytes as u64;
        self.replication_bytes += if is_replication { bytes as u64 } else { 0 };
    }
}

impl Counters {
    pub fn count_read(&mut self, bytes: usize, is_replication: bool) {
        self.input.add(bytes, is_replication);
    }

    pub fn count_write(&mut self, bytes: usize, is_replication: bool) {
        self.output.add(bytes, is_replication);
    }
}

/// The counters as they stood at each of the latest ticks.
#[derive(Debug, Default)]
pub(super) struct Rates {
    samples: VecDeque<Sample>,
}

#[derive(Debug)]
struct Sample {
    at: Moment,
    counters: Counters,
    /// The biggest input and output buffer seen since.
    buffers: (usize, usize),
}

impl Rates {
    const WINDOW: Duration = Duration::from_millis(1600);

    pub fn sample(&mut self, counters: &Counters, now: Moment) {
        self.samples.push_back(Sample { at: now, counters: *counters, buffers: (0, 0) });
        while self.samples.pop_front_if(|oldest| now.since(oldest.at) > Self::WINDOW).is_some() {}
    }

    pub fn note_buffers(&mut self, input_bytes: usize, output_bytes: usize) {
        if let Some(Sample { buffers, .. }) = self.samples.back_mut() {
            *buffers = (buffers.0.max(input_bytes), buffers.1.max(output_bytes));
        }
    }

    pub fn biggest_buffers(&self) -> (usize, usize) {
        self.samples.iter().fold((0, 0), |most, it| (most.0.max(it.buffers.0), most.1.max(it.buffers.1)))
    }

    fn per_second(&self, counter: impl Fn(&Counters) -> u64) -> f64 {
        let (Some(first), Some(last)) = (self.samples.front(), self.samples.back()) else { return 0.0 };
        (counter(&last.counters) - counter(&first.counters)) as f64 / last.at.since(first.at).as_secs_f64().max(1e-3)
    }
}

pub(super) fn describe(counters: &Counters, rates: &Rates, info: &mut Info) {
    let turns_a_second = rates.per_second(|it| it.turns);
    let totals = [
        ("total_connections_received", counters.connections_received),
        ("total_commands_processed", counters.commands),
        ("instantaneous_ops_per_sec", rates.per_second(|it| it.commands) as u64),
        ("total_net_input_bytes", counters.input.bytes),
        ("total_net_output_bytes", counters.output.bytes),
        ("total_net_repl_input_bytes", counters.input.replication_bytes),
        ("total_net_repl_output_bytes", counters.output.replication_bytes),
        ("rejected_connections", counters.connections_rejected),
        ("evicted_clients", counters.clients_evicted),
        ("client_query_buffer_limit_disconnections", counters.input_limit_disconnections),
        ("client_output_buffer_limit_disconnections", counters.output_limit_disconnections),
        ("total_error_replies", counters.error_replies),
        ("total_reads_processed", counters.input.calls),
        ("total_writes_processed", counters.output.calls),
        ("eventloop_cycles", counters.turns),
        ("eventloop_duration_sum", counters.turn_ns / 1000),
        ("eventloop_duration_cmd_sum", counters.command_ns / 1000),
        ("instantaneous_eventloop_cycles_per_sec", turns_a_second as u64),
        ("instantaneous_eventloop_duration_usec", (rates.per_second(|it| it.turn_ns) / turns_a_second / 1e3) as u64),
    ];
    totals.into_iter().for_each(|(name, total)| info.field(name, total));
    let traffic = [
        ("input", rates.per_second(|it| it.input.bytes)),
        ("output", rates.per_second(|it| it.output.bytes)),
        ("input_repl", rates.per_second(|it| it.input.replication_bytes)),
        ("output_repl", rates.per_second(|it| it.output.replication_bytes)),
    ];
    for (name, bytes) in traffic {
        info.field(format_args!("instantaneous_{name}_kbps"), format_args!("{:.2}", bytes / 1024.0));
    }
}

pub(super) fn describe_loop(counters: &Counters, info: &mut Info) {
    info.field("eventloop_duration_aof_sum", counters.aof_ns / 1000);
    info.field("eventloop_duration_cron_sum", counters.tick_ns / 1000);
    info.field("eventloop_duration_max", counters.longest_turn_ns / 1000);
    info.field("eventloop_cmd_per_cycle_max", counters.most_commands_a_turn);
}
