//! A cluster under an operator, wherever it runs.

use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use serde::Serialize;
use serde_json::{Value, json};
use slotwise_testkit::{Peer, python};

use crate::shell::{or_fail, repository_file, try_run};
use crate::{Kubectl, LONGEST_CHANGE};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shape {
    pub shards: usize,
    pub replicas_per_shard: usize,
}

impl Shape {
    pub const fn new(shards: usize, replicas_per_shard: usize) -> Shape {
        Shape { shards, replicas_per_shard }
    }

    pub fn members(self) -> usize {
        self.shards * (1 + self.replicas_per_shard)
    }

    pub fn spec(self) -> Value {
        json!({"shards": self.shards, "replicasPerShard": self.replicas_per_shard})
    }
}

pub(crate) fn manifest(name: &str, spec: &Value) -> Value {
    json!({"apiVersion": "slotwise.dev/v1", "kind": "RedisCluster", "metadata": {"name": name}, "spec": spec})
}

pub trait Deployment {
    /// Creates the cluster, or changes its spec.
    fn apply(&self, spec: &Value);

    fn scale(&self, shards: usize);

    fn status(&self) -> Status;

    /// Returns within a few seconds, and sooner if the cluster becomes ready for its present spec.
    fn becomes_ready(&self) -> bool;

    /// Ends a member's process with no warning.
    fn kill(&self, member: &str);

    /// Something that changes whenever the member's process does; `None` while it has none.
    fn incarnation(&self, member: &str) -> Option<String>;

    fn access(&self) -> Access;

    /// Prints what the operator says that it is doing meanwhile.
    #[track_caller]
    fn wait_ready(&self) {
        let (start, mut shown) = (Instant::now(), String::new());
        while !self.becomes_ready() {
            let activity = self.status().activity();
            assert!(start.elapsed() < LONGEST_CHANGE, "not ready after {LONGEST_CHANGE:?}: {activity}");
            if activity != shown {
                println!("    {:3} s  {activity}", start.elapsed().as_secs());
                shown = activity;
            }
        }
    }
}

/// The `status` of a RedisCluster.
#[derive(Clone, Debug)]
pub struct Status(pub Value);

impl Status {
    pub fn condition(&self, kind: &str) -> &Value {
        let mut conditions = self.0["conditions"].as_array().into_iter().flatten();
        conditions.find(|condition| condition["type"] == kind).unwrap_or(&Value::Null)
    }

    pub fn is(&self, kind: &str) -> bool {
        self.condition(kind)["status"] == "True"
    }

    pub fn activity(&self) -> String {
        self.condition("Ready")["message"].as_str().unwrap_or("waiting for the operator").into()
    }

    #[track_caller]
    pub fn primary_of(&self, shard: usize) -> String {
        let Some(name) = self.0["topology"][shard]["primary"].as_str() else {
            panic!("the status names no primary for shard {shard}: {}", self.0)
        };
        name.into()
    }

    #[track_caller]
    pub fn replica_of(&self, shard: usize) -> String {
        let Some(name) = self.0["topology"][shard]["replicas"][0].as_str() else {
            panic!("the status names no replica for shard {shard}: {}", self.0)
        };
        name.into()
    }
}

/// Raw bytes for a port.
#[derive(Serialize)]
pub struct Knock<'a> {
    pub host: &'a str,
    pub port: u16,
    pub send: &'a str,
    /// Makes it TLS, with a check of the server's certificate and name.
    pub authority: Option<&'a str>,
    /// A certificate to show, and its key.
    pub identity: Option<&'a str>,
}

impl<'a> Knock<'a> {
    pub fn plain(host: &'a str, port: u16, send: &'a str) -> Knock<'a> {
        Knock { host, port, send, authority: None, identity: None }
    }
}

/// How clients reach a cluster.
#[derive(Clone, Debug)]
pub struct Access {
    pub host: String,
    pub port: u16,
    pub password: String,
    /// In PEM, if the cluster has TLS.
    pub authority: Option<String>,
    /// Where this machine can't reach the nodes, clients run in the pod `client` of this namespace.
    pub(crate) through: Option<Kubectl>,
    /// Clients run outside the lab's pod network.
    pub(crate) is_outside: bool,
}

impl Access {
    pub fn direct(address: SocketAddr, password: &str) -> Access {
        Access {
            host: address.ip().to_string(),
            port: address.port(),
            password: password.into(),
            authority: None,
            through: None,
            is_outside: false,
        }
    }

    pub(crate) fn python(&self) -> Command {
        self.in_pod("python", "python3").unwrap_or_else(|| self.here(&python()))
    }

    /// Runs the real redis-cli.
    pub fn redis_cli(&self, line: &str) -> Result<String, String> {
        let here = || self.here(&Peer::Redis72.tool("redis-cli"));
        let mut command = self.in_pod("redis", "redis-cli").unwrap_or_else(here);
        command.args(self.authority.iter().flat_map(|_| ["--tls", "--cacert", "/dev/stdin"]));
        try_run(command.args(line.split_whitespace()), self.authority.as_deref().unwrap_or_default())
    }

    /// All that comes back, from where clients run.
    #[track_caller]
    pub fn knock(&self, knock: &Knock) -> String {
        or_fail(try_run(self.python().args(["-c", include_str!("../knock.py")]), &json!(knock).to_string()))
    }

    fn here(&self, program: &Path) -> Command {
        let mut command = Command::new(if self.is_outside { repository_file("e2e/kubelab") } else { program.into() });
        if self.is_outside {
            command.arg("outside").arg(program);
        }
        command.env("REDISCLI_AUTH", &self.password);
        command
    }

    fn in_pod(&self, container: &str, program: &str) -> Option<Command> {
        let mut command =
            self.through.as_ref()?.command(&format!("exec --stdin client --container {container} -- env"));
        command.args([&format!("REDISCLI_AUTH={}", self.password), program]);
        Some(command)
    }
}
