//! The operator as a local process, with the rights that the chart gives it.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};
use slotwise_e2e::{Kubectl, or_fail, repository_file, try_run};
use slotwise_testkit::{Port, Process, until};
use tempfile::NamedTempFile;

pub struct Operator {
    port: Port,
    _process: Process,
    _kubeconfig: NamedTempFile,
}

/// Totals since its start, from its own metrics.
pub struct Reading {
    pub resident_bytes: f64,
    pub cpu_seconds: f64,
    pub passes: f64,
    pub pass_seconds: f64,
    pub lease_requests: f64,
    pub reads: f64,
    pub writes: f64,
}

impl Operator {
    pub fn start(program: &Path) -> Operator {
        let kubectl = Kubectl { namespace: "default".into() };
        let mut helm = Command::new("helm");
        or_fail(try_run(
            helm.args(["install", "slotwise", "--set=replicas=0"]).arg(repository_file("charts/slotwise")),
            "",
        ));
        kubectl.run("wait crd --all --for=condition=Established");

        let mut config: Value =
            serde_json::from_str(&kubectl.run("config view --minify --flatten --output json")).expect("JSON");
        config["users"][0]["user"] = json!({"token": kubectl.run("create token slotwise-operator").trim()});
        let mut kubeconfig = NamedTempFile::new().expect("a temporary file");
        write!(kubeconfig, "{config}").expect("room for a kubeconfig");

        let (port, mut command) = (Port::reserve(), Command::new(program));
        command.args(["run", "--image=slotwise", "--log-level=error", &format!("--http-port={}", port.number())]);
        command.env("KUBECONFIG", kubeconfig.path());
        Operator { port, _process: Process::spawn(command), _kubeconfig: kubeconfig }
    }

    pub fn read(&self) -> Reading {
        let mut socket = until("the operator to listen", || TcpStream::connect(("127.0.0.1", self.port.number())));
        let mut text = String::new();
        let exchange =
            socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| socket.read_to_string(&mut text));
        exchange.expect("the operator serves its metrics");
        let sum = |name: &str, counts: &dyn Fn(&str) -> bool| {
            let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(name) && counts(line));
            series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).fold(0.0, |sum, value| sum + value)
        };
        let is_lease = |line: &str| line.contains(r#"resource="leases""#);
        let is_read =
            |line: &str| ["get", "list", "watch"].iter().any(|verb| line.contains(&format!("verb=\"{verb}\"")));
        const REQUESTS: &str = "slotwise_operator_api_requests_total";
        Reading {
            resident_bytes: sum("process_resident_memory_bytes", &|_| true),
            cpu_seconds: sum("process_cpu_seconds_total", &|_| true),
            passes: sum("slotwise_operator_pass_duration_seconds_count", &|_| true),
            pass_seconds: sum("slotwise_operator_pass_duration_seconds_sum", &|_| true),
            lease_requests: sum(REQUESTS, &is_lease),
            reads: sum(REQUESTS, &|line| !is_lease(line) && is_read(line)),
            writes: sum(REQUESTS, &|line| !is_lease(line) && !is_read(line)),
        }
    }
}
