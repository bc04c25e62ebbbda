//! LATENCY: events that took longer than `latency-monitor-threshold`, and each command's histogram.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use slotwise_commands::{Error, Outcome, Spec, commands, shown};

use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "latency|latest" 2 => latest, [ADMIN NOSCRIPT LOADING STALE], "", "Gives each event's latest and worst delay.",
        tips ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
    "latency|history" 3 => history, [ADMIN NOSCRIPT LOADING STALE], "event", "Gives an event's recent delays.",
        tips ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
    "latency|graph" 3 => graph, [ADMIN NOSCRIPT LOADING STALE], "event", "Draws an event's recent delays.",
        tips ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
    "latency|doctor" 2 => doctor, [ADMIN NOSCRIPT LOADING STALE], "", "Sums the events up in words.",
        tips ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
    "latency|histogram" -2 => histogram, [ADMIN NOSCRIPT LOADING STALE],
        "[command ...]", "Counts the calls of commands by how long they took.",
        tips ["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];
    "latency|reset" -2 => reset, [ADMIN NOSCRIPT LOADING STALE], "[event ...]", "Forgets events, or all of them.",
        tips ["request_policy:all_nodes", "response_policy:agg_sum"];
};

const MOST_SAMPLES: usize = 160;

pub(super) type Events = BTreeMap<&'static str, Series>;

#[derive(Debug, Default)]
pub(super) struct Series {
    /// A Unix second and its worst delay in milliseconds, oldest first.
    samples: VecDeque<[i64; 2]>,
    worst_ms: i64,
}

impl Series {
    fn delays_ms(&self) -> impl Iterator<Item = i64> {
        self.samples.iter().map(|&[_, ms]| ms)
    }
}

impl Server {
    /// Records how long something held up the loop, if that passes the threshold.
    pub(crate) fn note_latency(&mut self, event: &'static str, delay: Duration) {
        let threshold = self.config.latency_monitor_threshold;
        if threshold.is_zero() || delay < threshold {
            return;
        }
        let (second, ms) = ((self.time.unix_us() / 1_000_000) as i64, delay.as_millis() as i64);
        let series = self.stats.latency.entry(event).or_default();
        series.worst_ms = series.worst_ms.max(ms);
        match series.samples.back_mut() {
            Some([same, worst]) if *same == second => *worst = ms.max(*worst),
            _ => series.samples.push_back([second, ms]),
        }
        if series.samples.len() > MOST_SAMPLES {
            series.samples.pop_front();
        }
    }
}

fn latest(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.array(server.stats.latency.len());
    for (event, series) in &server.stats.latency {
        let [second, ms] = series.samples.back().copied().unwrap_or_default();
        request.reply.array(4);
        request.reply.bulk(event);
        [second, ms, series.worst_ms].into_iter().for_each(|number| request.reply.integer(number));
    }
    Ok(())
}

fn history(server: &mut Server, request: &mut Request) -> Outcome {
    let series = server.stats.latency.get(&*shown(request.arg(2)));
    request.reply.array(series.map_or(0, |series| series.samples.len()));
    for sample in series.into_iter().flat_map(|series| &series.samples) {
        request.reply.array(2);
        sample.iter().for_each(|&number| request.reply.integer(number));
    }
    Ok(())
}

fn graph(server: &mut Server, request: &mut Request) -> Outcome {
    const BAR_WIDTH: i64 = 50;
    let event = shown(request.arg(2));
    let series = server.stats.latency.get(&*event);
    let series = series.ok_or_else(|| Error::other(format_args!("No samples available for event '{event}'")))?;
    let (high, low) = (series.delays_ms().max().unwrap_or(0), series.delays_ms().min().unwrap_or(0));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", series.worst_ms);
    for &[second, ms] in &series.samples {
        let (age, bar) = (server.time.unix_seconds() - second, "#".repeat((ms * BAR_WIDTH / high.max(1)) as usize));
        text += &format!("{age:>7} s ago {ms:>6} ms {bar}\n");
    }
    request.reply.verbatim(b"txt", text);
    Ok(())
}

fn doctor(server: &mut Server, request: &mut Request) -> Outcome {
    let lines = server.stats.latency.iter().map(|(event, series)| {
        let (count, worst) = (series.samples.len() as i64, series.worst_ms);
        let mean = series.delays_ms().sum::<i64>() / count.max(1);
        format!("{event}: {count} latency spikes, {mean} ms on average, {worst} ms at worst.\n")
    });
    let text = match lines.collect::<String>() {
        lines if !lines.is_empty() => lines + "SLOWLOG GET names the slow commands.\n",
        _ if server.config.latency_monitor_threshold.is_zero() => {
            "Latency monitoring is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".into()
        }
        _ => "Nothing has taken longer than latency-monitor-threshold.\n".into(),
    };
    request.reply.verbatim(b"txt", text);
    Ok(())
}

fn histogram(server: &mut Server, request: &mut Request) -> Outcome {
    let table = &server.table;
    let chosen: BTreeSet<_> = match request.args_from(2) {
        [] => table.iter().map(|command| command.id).collect(),
        names => {
            let commands = names.iter().filter_map(|name| table.named(name));
            commands.flat_map(|command| command.subcommands.iter().copied().chain([command.id])).collect()
        }
    };
    let durations = |id: crate::table::CommandId| Some((id, server.stats.commands[id.index()].durations_ns.as_ref()?));
    let histograms: Vec<_> = chosen.into_iter().filter_map(durations).collect();
    let reply = &mut *request.reply;
    reply.map(histograms.len());
    for (id, durations_ns) in histograms {
        reply.bulk(table[id].spec.name);
        reply.map(2);
        reply.bulk("calls");
        reply.integer(durations_ns.len() as i64);
        reply.bulk("histogram_usec");
        let buckets = durations_ns.iter_log(1024, 2.0).filter(|bucket| bucket.count_since_last_iteration() > 0);
        let buckets: Vec<_> = buckets.collect();
        reply.map(buckets.len());
        let mut calls_so_far = 0;
        for bucket in buckets {
            calls_so_far += bucket.count_since_last_iteration();
            reply.integer((bucket.value_iterated_to() / 1000) as i64);
            reply.integer(calls_so_far as i64);
        }
    }
    Ok(())
}

fn reset(server: &mut Server, request: &mut Request) -> Outcome {
    let (events, names) = (&mut server.stats.latency, request.args_from(2));
    let before = events.len();
    events.retain(|event, _| !names.is_empty() && !names.contains(&event.as_bytes()));
    request.reply.count(before - events.len());
    Ok(())
}
