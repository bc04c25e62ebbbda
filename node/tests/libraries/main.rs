//! Real client libraries do their ordinary jobs, on a cluster whose slots move under them.
//!
//! Each program works in rounds on keys tagged `{a}`, `{b}` and `{c}`, and prints a line after each round. When its
//! standard input closes it checks that nothing was lost or done twice, and fails if so.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;
use std::time::Instant;

use redis::TypedCommands;
use slotwise_resp::Slot;
use slotwise_testkit::{Cluster, PATIENCE, Process, Server, command, javascript, python, until};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
const HERE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/libraries");
const TAGS: [&str; 3] = ["a", "b", "c"];
const SHARDS: usize = 3;

/// Moves each tag's slot on to the next shard, as `redis-cli --cluster reshard` would.
fn move_slot(cluster: &Cluster, tag: &str) {
    let (slot, from) = (Slot::of_key(tag.as_bytes()).number(), cluster.primary_of(tag));
    let to = (from + 1) % SHARDS;
    let (mut source, mut target) = (cluster[from].client(), cluster[to].client());
    target.ok(command!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster.id(from)]);
    source.ok(command!["CLUSTER", "SETSLOT", slot, "MIGRATING", cluster.id(to)]);
    while let keys @ [_, ..] = &source.texts(command!["CLUSTER", "GETKEYSINSLOT", slot, 100])[..] {
        let mut migrate = command!["MIGRATE", "127.0.0.1", cluster[to].port(), "", 0, 60_000, "KEYS"];
        migrate.extend(keys.iter().map(|key| key.clone().into_bytes()));
        source.run(migrate);
    }
    for shard in [to, from, (to + 1) % SHARDS] {
        cluster[shard].client().ok(command!["CLUSTER", "SETSLOT", slot, "NODE", cluster.id(to)]);
    }
}

/// Takes every tag round the cluster twice, with a round of work finished between any two moves.
fn move_slots(cluster: &Cluster, rounds: &AtomicUsize, mut has_ended: impl FnMut() -> bool) {
    for tag in TAGS.repeat(2 * SHARDS) {
        let before = rounds.load(Ordering::Relaxed);
        until("a round of work", || {
            assert!(!has_ended(), "the program ended early");
            rounds.load(Ordering::Relaxed) > before
        });
        move_slot(cluster, tag);
    }
}

fn check_while_slots_move(mut program: Command, file: &str, arguments: &[&str]) {
    let cluster = Cluster::start(NODE, SHARDS, 1, "");
    program.arg(format!("{HERE}/{file}")).arg(cluster[0].port().to_string()).args(arguments);
    program.stdin(Stdio::piped()).stdout(Stdio::piped());
    let rounds = AtomicUsize::new(0);
    thread::scope(|scope| {
        let mut process = Process::spawn(program);
        let lines = BufReader::new(process.child().stdout.take().unwrap()).lines();
        scope.spawn(|| lines.for_each(|_| _ = rounds.fetch_add(1, Ordering::Relaxed)));
        move_slots(&cluster, &rounds, || process.exit_status().is_some());
        drop(process.child().stdin.take());
        assert!(until("the program's own checks", || process.exit_status()).success());
    });
}

#[test]
fn redis_py_counts_under_a_lock_and_pipelines() {
    check_while_slots_move(Command::new(python()), "redis_py.py", &[]);
}

#[test]
fn ioredis_keeps_sessions_a_leaderboard_and_a_stream() {
    check_while_slots_move(javascript(), "clients.js", &["ioredis"]);
}

#[test]
fn node_redis_keeps_sessions_a_leaderboard_and_a_stream() {
    check_while_slots_move(javascript(), "clients.js", &["node-redis"]);
}

#[test]
fn bullmq_completes_every_delayed_and_retried_job() {
    check_while_slots_move(javascript(), "bullmq.js", &[]);
}

#[test]
fn redis_rs_runs_commands_and_scripts() {
    let cluster = Cluster::start(NODE, SHARDS, 1, "");
    let client = redis::cluster::ClusterClient::new([format!("redis://{}", cluster[0].address())]).unwrap();
    let (rounds, must_stop) = (AtomicUsize::new(0), AtomicBool::new(false));
    let script = redis::Script::new("return redis.call('HINCRBY', KEYS[1], 'n', ARGV[1])");
    thread::scope(|scope| {
        let worker = scope.spawn(|| {
            let started = Instant::now();
            let mut connection = client.get_connection().unwrap();
            for round in (1..).take_while(|_| !must_stop.load(Ordering::Relaxed) && started.elapsed() < 3 * PATIENCE) {
                for tag in TAGS {
                    assert_eq!(connection.rpush(format!("{{{tag}}}list"), round).unwrap(), round);
                    assert_eq!(
                        script.key(format!("{{{tag}}}hash")).arg(1).invoke::<usize>(&mut connection).unwrap(),
                        round
                    );
                }
                rounds.store(round, Ordering::Relaxed);
            }
        });
        move_slots(&cluster, &rounds, || worker.is_finished());
        must_stop.store(true, Ordering::Relaxed);
    });
}

#[test]
fn celery_runs_delayed_and_retried_tasks_and_a_chord_on_one_node() {
    let server = Server::start(NODE, "");
    let mut program = Command::new(python());
    program.arg(format!("{HERE}/celery_tasks.py")).arg(server.port().to_string());
    let mut process = Process::spawn(program);
    assert!(until("Celery", || process.exit_status()).success());
}
