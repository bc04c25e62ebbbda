//! Sentinels, ours and Redis's, watching nodes of either kind.

mod clients;
mod failover;
mod input;
mod like_redis;
mod managed;
mod scripts;

use slotwise_testkit::{Program, Server, Setup, until};

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

/// Quick, and patient enough for a machine that is short of processors.
const QUICK: &str = "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000\n";

fn sentinel_setup(program: impl Into<Program>, config: &str) -> Setup {
    Setup::new(program).config(config).directives("--sentinel")
}

/// Watches `primary` under the name `main`.
fn sentinel(program: impl Into<Program>, primary: &Server, quorum: usize, more: &str) -> Server {
    let config = format!("sentinel monitor main 127.0.0.1 {} {quorum}\n{QUICK}{more}", primary.port());
    let mut sentinel = sentinel_setup(program, &config).spawn();
    sentinel.wait_for_log("Sentinel ID is");
    let mut client = until("the sentinel to listen", || sentinel.try_client());
    client.ok("SENTINEL DEBUG info-period 500 publish-period 300 tilt-period 1000");
    sentinel
}

/// A field of `SENTINEL MASTER`.
fn field(sentinel: &Server, name: &str) -> String {
    let fields = sentinel.client().texts("SENTINEL MASTER main");
    fields.chunks(2).find(|pair| pair[0] == name).unwrap_or_else(|| panic!("no field {name}"))[1].clone()
}

struct Deployment {
    /// The first starts as the primary.
    nodes: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Deployment {
    /// A replica for each line of directives, and sentinels that have found them and each other.
    fn start(program: impl Into<Program>, directives: &[&str], sentinels: &[Program], quorum: usize) -> Deployment {
        let program = program.into();
        let nodes: Vec<Server> = directives.iter().map(|line| Server::start(&program, line)).collect();
        nodes[0].client().ok("REPLICAOF NO ONE");
        nodes[0].client().ok("SET kept yes");
        for replica in &nodes[1..] {
            replica.client().ok(&*format!("REPLICAOF 127.0.0.1 {}", nodes[0].port()));
            replica.wait_in_sync_with(&nodes[0]);
        }
        let sentinels: Vec<Server> = sentinels.iter().map(|it| sentinel(it, &nodes[0], quorum, "")).collect();
        for sentinel in &sentinels {
            let expected = [nodes.len() - 1, sentinels.len() - 1].map(|count| count.to_string());
            until("the sentinels to find everyone", || {
                ["num-slaves", "num-other-sentinels"].map(|name| field(sentinel, name)) == expected
            });
        }
        Deployment { nodes, sentinels }
    }

    fn ours(directives: &[&str]) -> Deployment {
        Deployment::start(NODE, directives, &[NODE; 3].map(Program::from), 2)
    }

    /// Waits until every sentinel names a node other than `former`, which acts as a primary.
    fn successor_of(&self, former: usize) -> usize {
        until("a failover", || {
            let ports: Vec<String> = self.sentinels.iter().map(|sentinel| field(sentinel, "port")).collect();
            let index = self.nodes.iter().position(|node| ports.iter().all(|port| *port == node.port().to_string()));
            index.filter(|&index| index != former && self.nodes[index].info().text("role") == "master").ok_or(ports)
        })
    }

    fn wait_until_all_follow(&self, primary: usize) {
        for (_, node) in self.nodes.iter().enumerate().filter(|(index, _)| *index != primary) {
            let port = self.nodes[primary].port().to_string();
            // Sentinels close the connections of a node that they repoint.
            until("a node to be repointed", || {
                let info = node.client().try_call("INFO replication").ok()?;
                let info = slotwise_testkit::Info::parse(info.as_str()?);
                (info.get("master_port") == Some(&port) && info.text("master_link_status") == "up").then_some(())
            });
            assert_eq!(node.client().text("GET kept"), "yes");
        }
    }
}
