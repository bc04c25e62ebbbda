//! Measures the real operator with few clusters and with many. `scripts/bench-operator` gives it an API server.

mod kubelet;
mod operator;

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{env, thread};

use serde_json::json;
use slotwise_e2e::{Kubectl, LONGEST_CHANGE};
use slotwise_testkit::until_within;

use kubelet::Kubelet;
use operator::{Operator, Reading};

const SIZES: [usize; 2] = [10, 100];
/// So many are created at a time. Starting all nodes at once would measure the machine.
const BATCH: usize = 10;
const QUIET_SPELL: Duration = Duration::from_secs(60);

fn main() -> ExitCode {
    let Some(binaries) = env::args().nth(1) else {
        eprintln!("usage: slotwise-operator-bench BINARIES   (run it through `make bench ROWS=operator`)");
        return ExitCode::from(2);
    };
    let kubectl = Kubectl { namespace: "default".into() };
    let operator = Operator::start(&Path::new(&binaries).join("slotwise-operator"));
    let mut kubelet = Kubelet::new(&kubectl, &Path::new(&binaries).join("slotwise-node"));

    let (mut clusters, mut to_create, mut columns) = (0, 0.0, Vec::new());
    for size in SIZES {
        let before = operator.read();
        while clusters < size {
            create(&kubectl, &mut kubelet, clusters..clusters + BATCH);
            clusters += BATCH;
        }
        let start = until_within(LONGEST_CHANGE, "the operator to finish writing", || {
            let earlier = operator.read();
            thread::sleep(Duration::from_secs(12));
            Some(operator.read()).filter(|now| now.writes == earlier.writes)
        });
        to_create += start.reads + start.writes - before.reads - before.writes;
        let since = Instant::now();
        thread::sleep(QUIET_SPELL);
        let (end, minutes) = (operator.read(), since.elapsed().as_secs_f64() / 60.0);
        let grown = |figure: fn(&Reading) -> f64| figure(&end) - figure(&start);
        let passes = grown(|it| it.passes);
        columns.push([
            ("resident memory, MiB", end.resident_bytes / f64::from(1 << 20)),
            ("API requests to create them", to_create),
            ("passes a minute", passes / minutes),
            ("CPU seconds a minute", grown(|it| it.cpu_seconds) / minutes),
            ("CPU time of a pass, ms", grown(|it| it.cpu_seconds) * 1000.0 / passes),
            ("elapsed time of a pass, ms", grown(|it| it.pass_seconds) * 1000.0 / passes),
            ("API requests a minute for the Lease", grown(|it| it.lease_requests) / minutes),
            ("other API reads a minute", grown(|it| it.reads) / minutes),
            ("other API writes a minute", grown(|it| it.writes) / minutes),
        ]);
    }

    println!("\n| | {} clusters | {} clusters | growth |\n| --- | --- | --- | --- |", SIZES[0], SIZES[1]);
    for ((name, few), (_, many)) in columns[0].iter().zip(columns[1]) {
        let growth = if *few > 0.0 { format!("{:.1}×", many / few) } else { String::new() };
        println!("| {name} | {few:.2} | {many:.2} | {growth} |");
    }
    if columns.iter().any(|[.., (_, writes)]| *writes > 0.0) {
        eprintln!("The operator wrote to the API while nothing changed.");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Returns once these clusters, and all before them, are ready.
fn create(kubectl: &Kubectl, kubelet: &mut Kubelet, numbers: std::ops::Range<usize>) {
    let spec = json!({"shards": 1, "replicasPerShard": 1, "storage": {"type": "Ephemeral"}});
    let cluster = |number| {
        let metadata = json!({"name": format!("c{number}")});
        json!({"apiVersion": "slotwise.dev/v1", "kind": "RedisCluster", "metadata": metadata, "spec": spec})
    };
    kubectl
        .apply(&json!({"apiVersion": "v1", "kind": "List", "items": numbers.clone().map(cluster).collect::<Vec<_>>()}));
    until_within(LONGEST_CHANGE, "the clusters to be ready", || {
        thread::sleep(Duration::from_secs(2));
        kubelet.start_new_pods();
        let table = kubectl.run("get rdc --no-headers --output wide");
        let unready = table.lines().find(|line| line.split_whitespace().nth(1) != Some("True"));
        unready.map_or(Ok(()), |line| Err(line.to_owned()))
    });
    println!("{} clusters are ready", numbers.end);
}
