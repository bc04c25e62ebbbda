//! `slotwise-sim NODES...` measures clusters of these sizes: their bus traffic, and how soon all nodes know of a change.

use std::process::ExitCode;
use std::time::Duration;

use slotwise_cluster::{Cluster, NodeId, Ports};
use slotwise_resp::Slot;
use slotwise_sim::cluster::{Fleet, id_of};
use slotwise_sim::{Machine, PORT, World, secs};

/// The default `cluster-node-timeout`, within which every node has asked every other.
const NODE_TIMEOUT: Duration = secs(15);

fn main() -> ExitCode {
    let sizes: Result<Vec<usize>, _> = std::env::args().skip(1).map(|size| size.parse()).collect();
    let is_valid = |sizes: &Vec<usize>| !sizes.is_empty() && sizes.iter().all(|size| (6..=2000).contains(size));
    let Some(sizes) = sizes.ok().filter(is_valid) else {
        eprintln!("usage: slotwise-sim NODES...   (6 to 2000 each; half are primaries, and half their replicas)");
        return ExitCode::from(2);
    };
    println!("| nodes | messages a second | kB a second | all know the new primary | all know a new node |");
    println!("| --- | --- | --- | --- | --- |");
    sizes.into_iter().for_each(|nodes| World::run(1, async move |world| measure(world, nodes).await));
    ExitCode::SUCCESS
}

async fn measure(world: World, nodes: usize) {
    let fleet = Fleet::new(&world, nodes / 2, 1, "");
    start_formed(&fleet).await;
    until_all(&fleet, |cluster| cluster.info().is_up).await;
    world.sleep(NODE_TIMEOUT / 2).await;

    let sent = || {
        let of =
            |machine: &Machine| machine.inspect(|it| (it.traffic().sent.iter().sum::<u64>(), it.traffic().sent_bytes));
        fleet.machines.iter().filter_map(of).fold((0, 0), |sum, node| (sum.0 + node.0, sum.1 + node.1))
    };
    let before = sent();
    world.sleep(NODE_TIMEOUT).await;
    let a_node_a_second = |count: u64| count as f64 / fleet.machines.len() as f64 / NODE_TIMEOUT.as_secs_f64();
    let (messages, kilobytes) = (a_node_a_second(sent().0 - before.0), a_node_a_second(sent().1 - before.1) / 1000.0);

    fleet.machines[0].kill();
    let heir = id_of(&fleet.machines[fleet.shards]);
    let failover = until_all(&fleet, |cluster| cluster.slot_map().owner(Slot::FIRST) == heir).await;

    let newcomer = Machine::new(&world, "newcomer", "cluster-enabled yes");
    newcomer.start();
    let meet = format!("CLUSTER MEET {} {PORT}", fleet.machines[1].ip());
    world.call(newcomer.address(), &meet).await.expect("a new node meets");
    let id = id_of(&newcomer).expect("it runs");
    let join = until_all(&fleet, |cluster| cluster.node(id).is_some()).await;
    let (failover, join) = (failover.as_secs_f64(), join.as_secs_f64());
    println!("| {nodes} | {messages:.1} | {kilobytes:.0} | {failover:.2} s | {join:.2} s |");
}

/// Gives how long it took for every running node to pass the test.
async fn until_all(fleet: &Fleet, test: impl Fn(&Cluster) -> bool) -> Duration {
    let started = fleet.world.now();
    let check =
        async || fleet.machines.iter().find(|it| it.inspect(&test) == Some(false)).map_or(Ok(()), |it| Err(it.name()));
    fleet.world.until("all nodes to agree", 10 * NODE_TIMEOUT, check).await;
    fleet.world.now() - started
}

/// Starts the nodes from a nodes.conf in which they know each other: forming a big cluster is not what is measured.
async fn start_formed(fleet: &Fleet) {
    let mut random = fleet.world.random();
    let mut new_id = || NodeId::parse(&[(); 40].map(|()| random.digit(16) as u8)).expect("forty digits");
    let ids: Vec<NodeId> = fleet.machines.iter().map(|_| new_id()).collect();
    let id = |number: usize| ids[number];
    let line = |number: usize, flag: &str| {
        let (shard, machine) = (number % fleet.shards, &fleet.machines[number]);
        let start = format!(
            "{} {}@{},{},shard-id={}",
            id(number),
            machine.address(),
            PORT + Ports::BUS_OFFSET,
            machine.name(),
            id(shard)
        );
        let ((first, last), epoch) = (fleet.slots_of(shard), shard + 1);
        match number == shard {
            true => format!("{start} {flag}master - 0 0 {epoch} connected {first}-{last}\n"),
            false => format!("{start} {flag}slave {} 0 0 {epoch} connected\n", id(shard)),
        }
    };
    let lines: Vec<String> = (0..fleet.machines.len()).map(|number| line(number, "")).collect();
    for (me, machine) in fleet.machines.iter().enumerate() {
        let lines = [lines[..me].concat(), line(me, "myself,"), lines[me + 1..].concat()].concat();
        machine.set_nodes_conf(format!("{lines}vars currentEpoch {} lastVoteEpoch 0\n", fleet.shards));
        machine.start();
        fleet.world.sleep(secs(2) / fleet.machines.len() as u32).await;
    }
}
