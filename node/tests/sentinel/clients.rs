//! Each program counts through its library's Sentinel client, until it has done so on a second primary.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use slotwise_testkit::{Process, javascript, python, until};

use crate::Deployment;

fn check_follows_failover(mut program: Command, file: &str) {
    let mut deployment = Deployment::ours(&["", ""]);
    program.arg(format!("{}/tests/sentinel/{file}", env!("CARGO_MANIFEST_DIR"))).stdout(Stdio::piped());
    program.args(deployment.sentinels.iter().map(|sentinel| sentinel.port().to_string()));
    let mut process = Process::spawn(program);
    let mut lines = BufReader::new(process.child().stdout.take().unwrap()).lines().map(Result::unwrap);

    assert_eq!(lines.next(), Some(format!("wrote on {}", deployment.nodes[0].port())));
    deployment.nodes[1].wait_in_sync_with(&deployment.nodes[0]);
    deployment.nodes[0].kill();
    assert!(until("the client to follow", || process.exit_status()).success());
    assert_eq!(lines.next(), Some(format!("wrote on {}", deployment.nodes[1].port())));
}

#[test]
fn redis_py_follows_a_failover() {
    check_follows_failover(Command::new(python()), "redis_py.py");
}

#[test]
fn ioredis_follows_a_failover() {
    check_follows_failover(javascript(), "ioredis.js");
}
