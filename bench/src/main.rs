//! Measures the node beside its peers, in one run on loopback. Only the figures of one run can be compared.

mod chart;
mod report;
mod rows;
mod subject;

use std::path::PathBuf;
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use slotwise_testkit::{Peer, Program};

use crate::report::{Comparison, Figure};
use crate::rows::{Manner, Row};
use crate::subject::Subject;

const PEERS: [Peer; 3] = [Peer::Redis72, Peer::Redis8, Peer::Valkey9];

/// Measures slotwise-node beside each installed peer, and prints a Markdown table. Run it on a quiet machine.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Options {
    /// The slotwise-node binary
    node: PathBuf,
    /// Rows or groups of rows, separated by commas [default: all]
    #[arg(long, value_delimiter = ',')]
    rows: Vec<String>,
    /// How often each row is measured; the servers take turns
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,
    /// Multiplies every number of keys and requests
    #[arg(long, default_value_t = 1.0)]
    scale: f64,
    /// Connections in the cpu rows
    #[arg(long, default_value_t = 50, value_parser = clap::value_parser!(u16).range(1..))]
    connections: u16,
    /// Also draws the headline figures in this SVG file
    #[arg(long)]
    chart: Option<PathBuf>,
}

fn main() -> Result<()> {
    let options = Options::parse();
    ensure!(options.node.is_file(), "there is no file {}", options.node.display());
    ensure!((0.001..=100.0).contains(&options.scale), "--scale must be from 0.001 to 100");
    let rows = rows::select(&options.rows)?;

    let peers = PEERS.into_iter().filter(|peer| peer.is_installed()).map(Program::from);
    let subjects: Vec<_> = [Program::from(options.node.as_path())]
        .into_iter()
        .chain(peers)
        .map(|program| Subject::new(program, options.scale, options.connections))
        .collect();
    let names: Vec<_> = subjects.iter().map(|subject| subject.program.name()).collect();

    println!("{}", report::heading(&names));
    let (mut results, mut failed) = (Vec::new(), Vec::new());
    for row in &rows {
        let comparisons = compare(row, &subjects, options.rounds).unwrap_or_else(|error| {
            eprintln!("{error:#}");
            failed.push(row.name);
            Vec::new()
        });
        for comparison in comparisons {
            println!("{}", comparison.table_line(row.name));
            results.push(comparison);
        }
    }
    println!("\nMedians; ± is half the range over the rounds. The last columns are our figure over the peer's.");
    if let Some(path) = &options.chart {
        fs::write(path, chart::draw(&names, &results)).with_context(|| format!("writing {}", path.display()))?;
    }
    ensure!(failed.is_empty(), "these rows failed: {}", failed.join(", "));
    Ok(())
}

fn compare(row: &Row, subjects: &[Subject], rounds: u16) -> Result<Vec<Comparison>> {
    let mut comparisons: Vec<Comparison> = Vec::new();
    for round in 0..usize::from(rounds.min(row.most_rounds)) {
        for (index, figures) in run_round(row, subjects, round)? {
            for (position, figure) in figures.into_iter().enumerate() {
                if position == comparisons.len() {
                    comparisons.push(Comparison::new(&figure, subjects.len()));
                }
                comparisons[position].samples[index].push(figure.value);
            }
        }
    }
    Ok(comparisons)
}

/// The figures of each subject, with its index.
fn run_round(row: &Row, subjects: &[Subject], round: usize) -> Result<Vec<(usize, Vec<Figure>)>> {
    let measure = |index: usize| -> Result<_> {
        let (subject, name) = (&subjects[index], subjects[index].program.name());
        Ok((index, (row.measure)(subject).with_context(|| format!("{} on {name}", row.name))?))
    };
    // Each round starts with another server, so that none always follows the same one.
    let order = (0..subjects.len()).map(|turn| (turn + round) % subjects.len());
    match row.manner {
        Manner::InTurns => order.map(measure).collect(),
        Manner::OursAlone => Ok(vec![measure(0)?]),
        Manner::Together => thread::scope(|scope| {
            let threads: Vec<_> = order.map(|index| scope.spawn(move || measure(index))).collect();
            threads.into_iter().map(subject::join).collect()
        }),
    }
}
