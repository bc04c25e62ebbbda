//! The scenario of Sentinel mode: a primary, replicas and sentinels under writes and random faults, which must then
//! heal by themselves.

mod faults;
mod witness;

use std::rc::Rc;

use slotwise_resp::Value;

use self::faults::Faults;
use self::witness::Witness;
use crate::{Connection, Machine, PORT, World, millis, secs};

const STATE_FILE: &str = "state.conf";

/// What happened in a run that passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub elections: usize,
    pub steps: u64,
}

#[derive(Clone)]
struct Deployment {
    world: World,
    /// The first starts as the primary.
    nodes: Rc<[Machine]>,
    sentinels: Rc<[Machine]>,
    /// The nodes have `sentinel-managed` and an AOF, and everyone goes by name, as on Kubernetes. Otherwise they act
    /// as Redis does: each restarts as an empty primary, and keeps its IP.
    is_managed: bool,
}

pub async fn chaos(world: World) -> Outcome {
    let mut random = world.random();
    let down_after = millis(random.u64(1000..3000));
    let deployment = Deployment::new(&world, down_after.as_millis());
    let witness = Witness::attend(&deployment);
    deployment.form().await;

    let writer = world.spawn(deployment.clone().write_steadily());
    let mut faults = Faults::new(&deployment, &witness, down_after);
    for _ in 0..random.usize(3..16) {
        faults.strike().await;
        world.sleep(faults.span()).await;
    }
    drop((faults, writer));

    let primary = world.until("one primary that all agree on", secs(120), async || deployment.check().await).await;
    if deployment.is_managed {
        let canary = world.call(primary.address(), "GET canary").await;
        assert_eq!(canary, Ok(Value::bulk("alive")), "a key is lost, though each copy had it on disk");
    }
    Outcome { elections: witness.elections(), steps: world.steps() }
}

impl Deployment {
    fn new(world: &World, down_after_ms: u128) -> Deployment {
        let mut random = world.random();
        let (is_managed, nodes, sentinels) = (random.bool(), random.usize(2..5), [3, 3, 4, 5][random.usize(..4)]);
        let quorum = random.usize(1..=sentinels / 2 + 1);
        tracing::info!("SIM {nodes} nodes, managed: {is_managed}; {sentinels} sentinels, quorum {quorum}");
        let node = |number| {
            let name = format!("node{number}");
            let managed = format!("sentinel-managed yes\nappendonly yes\nreplica-announce-ip {name}");
            let own = if is_managed { &managed } else { "" };
            Machine::new(world, &name, &format!("repl-diskless-sync-delay 0\nrepl-timeout 15\nsave \"\"\n{own}"))
        };
        let nodes: Rc<[Machine]> = (0..nodes).map(node).collect();
        let sentinel = |number| {
            let (name, primary) = (format!("sentinel{number}"), host_of(&nodes[0], is_managed));
            let named =
                format!("sentinel resolve-hostnames yes\nsentinel announce-hostnames yes\nsentinel announce-ip {name}");
            let config = [
                format!(
                    "port {PORT}\nsentinel-state-file {STATE_FILE}\nsentinel monitor main {primary} {PORT} {quorum}"
                ),
                format!("sentinel down-after-milliseconds main {down_after_ms}\nsentinel failover-timeout main 5000"),
                if is_managed { named } else { String::new() },
            ];
            Machine::new(world, &name, &config.join("\n")).into_sentinel()
        };
        Deployment { world: world.clone(), sentinels: (0..sentinels).map(sentinel).collect(), nodes, is_managed }
    }

    fn machines(&self) -> impl Iterator<Item = &Machine> {
        self.nodes.iter().chain(&*self.sentinels)
    }

    async fn form(&self) {
        let (world, primary) = (&self.world, &self.nodes[0]);
        self.nodes.iter().for_each(Machine::start);
        let follow = format!("REPLICAOF {} {PORT}", host_of(primary, self.is_managed));
        for (number, node) in self.nodes.iter().enumerate() {
            let command = if number == 0 { "REPLICAOF NO ONE" } else { &follow };
            world.call(node.address(), command).await.expect("a new node takes a role");
        }
        world.until("the sentinels to find everyone", secs(60), async || self.check().await).await;
        if self.is_managed {
            let mut connection = Connection::open(world, World::OUTSIDE, primary.address());
            connection.timeout = secs(20);
            for command in ["SET canary alive", &format!("WAITAOF 1 {} 0", self.nodes.len() - 1)] {
                connection.call(command).await.expect("the canary reaches every disk");
            }
        }
    }

    /// The node that a sentinel names, and all that it says of it.
    async fn opinion(&self, sentinel: &Machine) -> Result<(Machine, String), String> {
        let info = self.world.call(sentinel.address(), "INFO sentinel").await?;
        let line = info.as_str().and_then(|info| info.lines().next_back()).unwrap_or_default();
        let is_named = |node: &&Machine| line.contains(&format!("address={}:", host_of(node, self.is_managed)));
        Ok((self.nodes.iter().find(is_named).ok_or(line)?.clone(), line.to_owned()))
    }

    /// Starts what has stopped. Gives the primary if all name it, it takes writes, and every other node has its data.
    async fn check(&self) -> Result<Machine, String> {
        self.machines().for_each(Machine::start);
        // Asking more often would take most of a run's time.
        self.world.sleep(millis(500)).await;
        let (primary, _) = self.opinion(&self.sentinels[0]).await?;
        let (host, replicas, sentinels) =
            (host_of(&primary, self.is_managed), self.nodes.len() - 1, self.sentinels.len());
        let expected = format!("status=ok,address={host}:{PORT},slaves={replicas},sentinels={sentinels}");
        for sentinel in &*self.sentinels {
            let (_, line) = self.opinion(sentinel).await?;
            if !line.ends_with(&expected) {
                return Err(format!("{} says {line}, and not {expected}", sentinel.name()));
            }
        }
        self.world.call(primary.address(), "INCR checks").await?;
        self.world.sleep(millis(50)).await;
        let digest = self.world.call(primary.address(), "DEBUG DIGEST").await?;
        for node in self.nodes.iter().filter(|node| node.name() != primary.name()) {
            let role = self.world.call(node.address(), "ROLE").await?;
            let follows = role.as_slice().is_some_and(|role| role[1] == Value::bulk(&host));
            if !follows || self.world.call(node.address(), "DEBUG DIGEST").await? != digest {
                return Err(format!("{} is no copy of {host}: {role:?}", node.name()));
            }
        }
        Ok(primary)
    }

    /// To any node, so that a primary which has been replaced goes its own way.
    async fn write_steadily(self) {
        let mut random = self.world.random();
        loop {
            let node = &self.nodes[random.usize(..self.nodes.len())];
            _ = self.world.call(node.address(), &format!("INCR key{}", random.u8(..8))).await;
            self.world.sleep(self.world.random_span(1..600)).await;
        }
    }
}

fn host_of(machine: &Machine, by_name: bool) -> String {
    if by_name { machine.name().to_owned() } else { machine.ip().to_string() }
}
