//! `plan`: the planner's forecast for another spec, with the slots measured on the nodes.

mod proposal;

use std::sync::Arc;
use std::time::Duration;

use anyhow::bail;
use serde::Serialize;
use slotwise_operator::Outline;
use slotwise_plan::{Goal, Measure, Movement, SlotUsage, Usage, forecast};
use slotwise_resp::SlotSet;

use super::{Answer, Named};
use crate::output::{self, or_dash, size, size_of_limit, table};
use crate::session::Session;
use crate::survey::Survey;

/// More ranges than this would not fit in a row. JSON has them all.
const MOST_RANGES_SHOWN: usize = 4;

/// For how long load is measured, if the spec evens it out.
const LOAD_SPAN: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    named: Named,
    #[command(flatten)]
    proposal: proposal::Proposal,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Report {
    fits: bool,
    obstacle: Option<String>,
    is_paused: bool,
    moving: Load,
    /// At `spec.migration.maxBytesPerSecond`.
    least_seconds: Option<u64>,
    pods_to_add: u32,
    pods_to_remove: u32,
    pods_to_restart: usize,
    max_memory_bytes: u64,
    /// If the spec evens out memory or load.
    imbalance: Option<Imbalance>,
    shards: Vec<Shard>,
}

/// How far the shard that is farthest from its share is from it.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Imbalance {
    of: &'static str,
    before_percent: u32,
    after_percent: u32,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shard {
    shard: u32,
    before: Load,
    after: Load,
    /// The slots that leave it, such as "0-2184".
    gives: String,
}

#[derive(Clone, Copy, Default, Serialize)]
struct Load {
    slots: u64,
    keys: u64,
    bytes: u64,
}

impl Load {
    fn with(self, other: Load, combine: fn(u64, u64) -> u64) -> Load {
        let Load { slots, keys, bytes } = other;
        Load { slots: combine(self.slots, slots), keys: combine(self.keys, keys), bytes: combine(self.bytes, bytes) }
    }

    fn total(loads: impl Iterator<Item = Load>) -> Load {
        loads.fold(Load::default(), |total, load| total.with(load, u64::saturating_add))
    }
}

pub async fn run(session: &mut Session, args: &Args) -> anyhow::Result<Answer> {
    let [present, proposed] = args.proposal.try_out(session, args.named.cluster.as_deref()).await?;
    let mut survey = Survey::of(session, present).await?;
    let Outline { goal, inventory, refusal } = Outline::of(&proposed, &survey.pods)?;
    if let Some(refusal) = refusal {
        bail!("{}", refusal.message);
    }
    let is_by_load = goal.evening.is_some_and(|evening| evening.measure == Measure::Load);
    let span = if is_by_load { LOAD_SPAN } else { Duration::ZERO };
    let usage = Arc::new(if survey.has_slots() { survey.measure(span).await? } else { Usage::default() });
    survey.pass.seen.balance.usage = Some(Arc::clone(&usage));
    let forecast = forecast(&goal, &survey.pass.seen)?;
    let moves: Vec<(&Movement, Load)> = forecast.movements.iter().map(|it| (it, weigh(&usage, &it.slots))).collect();

    let moving = Load::total(moves.iter().map(|&(_, load)| load));
    let shards = shards(&survey, &goal, &moves);
    let pods = |shard: u32| survey.pass.seen.sizes.get(&shard).copied().unwrap_or(0);
    let staying = inventory.hosts.iter().filter(|(member, _)| member.index < goal.size(member.shard));
    let report = Report {
        fits: forecast.obstacle.is_none(),
        obstacle: forecast.obstacle.as_ref().map(|obstacle| obstacle.message.clone()),
        is_paused: goal.paused || (goal.migration_paused && moving.slots > 0),
        moving,
        least_seconds: goal.max_bytes_per_second.map(|rate| moving.bytes.div_ceil(rate)),
        pods_to_add: shards.iter().map(|it| goal.size(it.shard).saturating_sub(pods(it.shard))).sum(),
        pods_to_remove: shards.iter().map(|it| pods(it.shard).saturating_sub(goal.size(it.shard))).sum(),
        pods_to_restart: staying.filter(|(_, host)| host.outdated).count(),
        max_memory_bytes: goal.max_memory_bytes.unwrap_or(0),
        imbalance: forecast.imbalance_percent.map(|[before_percent, after_percent]| Imbalance {
            of: if is_by_load { "load" } else { "memory" },
            before_percent,
            after_percent,
        }),
        shards,
    };
    if session.wants_json {
        output::json(&report)?;
    } else {
        print(&report, survey.has_slots());
    }
    Ok(report.fits.into())
}

fn weigh(usage: &Usage, slots: &SlotSet) -> Load {
    let SlotUsage { keys, bytes, .. } = usage.total(slots);
    Load { slots: slots.len() as u64, keys, bytes }
}

fn shards(survey: &Survey, goal: &Goal, moves: &[(&Movement, Load)]) -> Vec<Shard> {
    let present = &survey.pass.assessment.shards;
    let shard = |shard: u32| {
        let before = present.iter().find(|summary| summary.shard == shard).map(|summary| Load {
            slots: if survey.has_slots() { summary.slots.len() as u64 } else { 0 },
            keys: summary.keys,
            bytes: summary.data_bytes,
        });
        let leaving = || moves.iter().filter(|(movement, _)| movement.from.shard == shard);
        let arriving = moves.iter().filter(|(movement, _)| movement.to_shard == shard);
        let kept = before.unwrap_or_default().with(Load::total(leaving().map(|it| it.1)), u64::saturating_sub);
        let after = Load::total(arriving.map(|it| it.1).chain((goal.weight(shard) > 0).then_some(kept)));
        let gives: SlotSet = leaving().flat_map(|(movement, _)| movement.slots.iter()).collect();
        Shard { shard, before: before.unwrap_or_default(), after, gives: gives.to_string() }
    };
    (0..present.iter().map(|summary| summary.shard + 1).fold(goal.shards, u32::max)).map(shard).collect()
}

fn print(report: &Report, has_slots: bool) {
    let change = |before: String, after: String| if before == after { after } else { format!("{before} -> {after}") };
    let rows = report.shards.iter().map(|Shard { shard, before, after, gives }| {
        let ranges: Vec<&str> = gives.split_whitespace().collect();
        let more = if ranges.len() > MOST_RANGES_SHOWN { " ..." } else { "" };
        [
            shard.to_string(),
            or_dash(has_slots.then(|| change(before.slots.to_string(), after.slots.to_string()))),
            change(before.keys.to_string(), after.keys.to_string()),
            format!("{} -> {}", size(before.bytes), size_of_limit(after.bytes, report.max_memory_bytes)),
            or_dash((!ranges.is_empty()).then(|| ranges[..ranges.len().min(MOST_RANGES_SHOWN)].join(" ") + more)),
        ]
    });
    output::line(&(table(["SHARD", "SLOTS", "KEYS", "MEMORY", "GIVES SLOTS"], rows) + "\n"));

    let Load { slots, keys, bytes } = report.moving;
    let time = report.least_seconds.map(|seconds| format!(", in {seconds} s or more")).unwrap_or_default();
    if has_slots {
        output::line(&format!("Moves: {slots} slots, {keys} keys, about {}{time}", size(bytes)));
    }
    if let Some(Imbalance { of, before_percent, after_percent }) = report.imbalance {
        output::line(&format!("Skew:  {before_percent}% -> {after_percent}% from an even share of {of}, at worst"));
    }
    let Report { pods_to_add, pods_to_remove, pods_to_restart, .. } = report;
    output::line(&format!("Pods:  {pods_to_add} to add, {pods_to_remove} to remove, {pods_to_restart} to restart"));
    output::line(&report.obstacle.as_ref().map_or("Fits:  yes".to_owned(), |why| format!("Fits:  no; {why}")));
    if report.is_paused {
        output::line("It would wait, as the cluster or its migration is paused.");
    }
}
