//! The main scenario: a random cluster under writes and random faults, which must then heal by itself.

use slotwise_resp::{Slot, Value};

use super::faults::Faults;
use super::{Fleet, health};
use crate::{ClusterClient, Connection, Machine, World, millis, secs};

const MOVABLE_SLOTS: usize = 8;

/// What happened in a run that passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub elections: usize,
    pub steps: u64,
}

pub async fn chaos(world: World) -> Outcome {
    let mut random = world.random();
    let (node_timeout, is_ephemeral) = (millis(random.u64(1000..3000)), random.u8(..4) == 0);
    let mut either = |directive: &str| format!("{directive} {}\n", if random.u8(..4) == 0 { "no" } else { "yes" });
    let config = [
        either("cluster-fast-failover"),
        either("cluster-require-full-coverage"),
        format!("cluster-node-timeout {}\n", node_timeout.as_millis()),
        format!("appendonly {}\n", if is_ephemeral { "no" } else { "yes" }),
        format!("cluster-secret {}\n", if random.bool() { "secret" } else { "\"\"" }),
        // With a limit, a replica that was down for long rightly waits for a person.
        "cluster-replica-validity-factor 0\ncluster-allow-replica-migration no\nrepl-timeout 15\n".into(),
    ];
    let (shards, replicas) = [(3, 1), (3, 1), (3, 2), (4, 1), (5, 1)][random.usize(..5)];
    tracing::info!("SIM {shards} shards, {replicas} replicas each: {config:?}");
    let fleet = Fleet::new(&world, shards, replicas, &config.concat());
    fleet.form().await;
    let canaries = plant_canaries(&fleet, is_ephemeral).await;

    let writer = world.spawn(write_steadily(fleet.clone()));
    let movable = (0..MOVABLE_SLOTS).map(|tag| Slot::of_key(tag.to_string().as_bytes())).collect();
    let mut faults = Faults::new(&fleet, node_timeout, is_ephemeral, movable);
    for _ in 0..random.usize(3..20) {
        world.sleep(faults.span()).await;
        faults.strike();
    }
    world.sleep(faults.span()).await;
    faults.end();
    drop(writer);

    let is_member = |machine: &&Machine| faults.stranger.as_ref().is_none_or(|it| it.name() != machine.name());
    let members: Vec<Machine> = fleet.machines.iter().filter(is_member).cloned().collect();
    let mut client = ClusterClient::new(&world, World::OUTSIDE);
    let has_healed = async || {
        fleet.machines.iter().for_each(Machine::start);
        health::check(&fleet, &members).await?;
        for key in &canaries {
            let value = client.call(members[0].address(), &format!("GET {key}")).await?;
            assert!(is_ephemeral || value == Value::bulk("alive"), "{key} is lost, though each copy had it on disk");
            client.call(members[0].address(), &format!("SET {key} alive")).await?;
        }
        Ok::<(), String>(())
    };
    world.until("the cluster to heal", secs(60), has_healed).await;
    if let Some(stranger) = &faults.stranger {
        assert_eq!(stranger.inspect(|cluster| cluster.members().count()), Some(1), "a stranger was adopted");
    }
    Outcome { elections: world.elections(), steps: world.steps() }
}

/// A key in each shard, in a slot that stays, on the disk of every member.
async fn plant_canaries(fleet: &Fleet, is_ephemeral: bool) -> Vec<String> {
    let mut keys = Vec::new();
    for (shard, primary) in fleet.machines[..fleet.shards].iter().enumerate() {
        let (first, last) = fleet.slots_of(shard);
        let is_its = |key: &String| (first..=last).contains(&Slot::of_key(key.as_bytes()).index());
        let key = (0..).map(|number| format!("canary{number}")).find(is_its).expect("keys without end");
        let mut connection = Connection::open(&fleet.world, World::OUTSIDE, primary.address());
        connection.timeout = secs(20);
        connection.call(&format!("SET {key} alive")).await.expect("a formed cluster serves");
        if !is_ephemeral {
            let wait = format!("WAITAOF 1 {} 0", fleet.machines.len() / fleet.shards - 1);
            connection.call(&wait).await.expect("the replicas sync their files");
        }
        keys.push(key);
    }
    keys
}

async fn write_steadily(fleet: Fleet) {
    let (world, mut random) = (&fleet.world, fleet.world.random());
    let mut client = ClusterClient::new(world, World::OUTSIDE);
    loop {
        let key = format!("{{{}}}{}", random.usize(..MOVABLE_SLOTS), random.u8(..3));
        let command = match random.u8(..8) {
            0 => format!("DEL {key}"),
            1 => format!("SET {key} 0 PX {}", random.u64(1..2000)),
            _ => format!("INCR {key}"),
        };
        _ = client.call(fleet.machines[random.usize(..fleet.machines.len())].address(), &command).await;
        world.sleep(world.random_span(1..100)).await;
    }
}
