//! `top`: where a cluster's memory and load are, by shard and by slot.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::ensure;
use serde::Serialize;
use slotwise_plan::{ShardSummary, SlotUsage};

use super::{Answer, Named};
use crate::output::{self, size, table};
use crate::session::{Session, duration};
use crate::survey::Survey;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    named: Named,
    /// How many slots each list has
    #[arg(long, value_name = "N", default_value = "5")]
    limit: usize,
    /// For how long the load is measured
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = duration)]
    over: Duration,
}

#[derive(Serialize)]
struct Report {
    shards: Vec<Row>,
    hottest: Vec<Row>,
    biggest: Vec<Row>,
}

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u16>,
    shard: u32,
    keys: u64,
    bytes: u64,
    commands_per_second: f64,
    /// Of one core.
    cpu_percent: f64,
}

impl Row {
    fn new(slot: Option<u16>, shard: u32, SlotUsage { keys, bytes, commands_per_second, cpu }: SlotUsage) -> Row {
        Row { slot, shard, keys, bytes, commands_per_second, cpu_percent: 100.0 * cpu }
    }
}

pub async fn run(session: &Session, args: &Args) -> anyhow::Result<Answer> {
    ensure!(!args.over.is_zero(), "--over must be more than 0");
    let survey = Survey::of(session, args.named.find(session).await?).await?;
    ensure!(survey.has_slots(), "only a cluster of mode Cluster has slots");
    if let Some(gap) = &survey.pass.assessment.unavailable {
        output::note(&format!("warning: {}", gap.message));
    }
    let (usage, shards) = (survey.measure(args.over).await?, &survey.pass.assessment.shards);
    let slots_of = |summary: &ShardSummary| -> Vec<Row> {
        summary.slots.iter().map(|slot| Row::new(Some(slot.number()), summary.shard, usage[slot])).collect()
    };
    let mut slots: Vec<Row> = shards.iter().flat_map(slots_of).collect();
    slots.sort_by_key(|row| Reverse(row.bytes));
    let biggest = slots.iter().copied().filter(|row| row.bytes > 0).take(args.limit).collect();
    slots.sort_by(|a, b| b.commands_per_second.total_cmp(&a.commands_per_second));
    let hottest = slots.iter().copied().filter(|row| row.commands_per_second > 0.0).take(args.limit).collect();
    let shards = shards.iter().map(|summary| Row::new(None, summary.shard, usage.total(&summary.slots))).collect();

    let report = Report { shards, hottest, biggest };
    if session.wants_json {
        output::json(&report)?;
    } else {
        print(&report);
    }
    Ok(Answer::Yes)
}

fn print(report: &Report) {
    let (bytes, commands) = report
        .shards
        .iter()
        .fold((0.0, 0.0), |(bytes, commands), row| (bytes + row.bytes as f64, commands + row.commands_per_second));
    let share =
        |part: f64, whole: f64| if whole > 0.0 { format!(" ({:.0}%)", 100.0 * part / whole) } else { String::new() };
    let cells = |row: &Row| {
        [
            row.slot.map_or_else(|| "all".to_owned(), |slot| slot.to_string()),
            row.shard.to_string(),
            row.keys.to_string(),
            size(row.bytes) + &share(row.bytes as f64, bytes),
            format!("{:.0}{}", row.commands_per_second, share(row.commands_per_second, commands)),
            format!("{:.1}%", row.cpu_percent),
        ]
    };
    let lists = [("SLOTS", &report.shards), ("HOTTEST", &report.hottest), ("BIGGEST", &report.biggest)];
    let tables = lists
        .into_iter()
        .filter(|(_, rows)| !rows.is_empty())
        .map(|(title, rows)| table([title, "SHARD", "KEYS", "MEMORY", "COMMANDS/S", "CPU"], rows.iter().map(cells)));
    output::line(&tables.collect::<Vec<_>>().join("\n\n"));
}
