//! The main scenario: a random cluster under writes and random faults, which must then heal by itself.

use slotwise_resp::{Slot, Value};

use super::faults::{Cost, Faults, Terms};
use super::ledger::Ledger;
use super::{Fleet, health, mover};
use crate::{ClusterClient, Connection, Machine, World, millis, secs};

pub(super) const MOVABLE_SLOTS: usize = 8;

/// What happened in a run that passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub elections: usize,
    /// Nodes that ended in another shard than they began in.
    pub migrations: usize,
    /// Acknowledged writes that had to survive, and did.
    pub writes_kept: usize,
    pub steps: u64,
}

pub async fn chaos(world: World) -> Outcome {
    let mut random = world.random();
    let mut terms = Terms {
        node_timeout: millis(random.u64(1000..3000)),
        is_ephemeral: random.u8(..4) == 0,
        has_default_limits: random.u8(..3) == 0,
        is_one_at_a_time: random.u8(..3) == 0,
        may_lose_power: true,
        may_lose_disk: false,
    };
    terms.may_lose_disk = !terms.is_ephemeral && !terms.is_one_at_a_time;
    let fleet = random_fleet(&world, terms, "");
    fleet.form().await;
    let shards = || fleet.machines.iter().map(|machine| machine.inspect(|it| it.me().shard)).collect::<Vec<_>>();
    let (first_shards, canaries) = (shards(), plant_canaries(&fleet, terms.is_ephemeral).await);

    let ledger = Ledger::default();
    let writer = world.spawn(write_steadily(fleet.clone()));
    let bookkeeper = terms.is_one_at_a_time.then(|| world.spawn(ledger.clone().write(fleet.clone())));
    let mut faults = Faults::new(&fleet, terms, movable_slots().collect());
    for _ in 0..random.usize(3..if terms.is_one_at_a_time { 9 } else { 20 }) {
        world.sleep(faults.span()).await;
        if faults.strike() == Cost::LatestWrites {
            ledger.suspend(world.now());
        }
        if terms.is_one_at_a_time {
            world.sleep(secs(1)).await;
            world.until("the fault to end", secs(60), async || faults.are_over().then_some(()).ok_or(())).await;
            faults.end();
            heal(&fleet, &fleet.machines, &canaries, true).await;
            ledger.resume();
        }
    }
    world.sleep(faults.span()).await;
    faults.end();
    drop((writer, bookkeeper));

    let members = faults.members();
    // Faults that overlap can take every copy that is only in memory.
    heal(&fleet, &members, &canaries, !terms.is_ephemeral || terms.is_one_at_a_time).await;
    if let Some(stranger) = &faults.stranger {
        assert_eq!(stranger.inspect(|cluster| cluster.members().count()), Some(1), "a stranger was adopted");
    }
    let moved = shards().iter().zip(&first_shards).filter(|(now, first)| now != first).count();
    Outcome {
        elections: world.elections(),
        migrations: moved - usize::from(faults.stranger.is_some()),
        writes_kept: ledger.check(&fleet).await,
        steps: world.steps(),
    }
}

pub(super) fn movable_slots() -> impl Iterator<Item = Slot> {
    (0..MOVABLE_SLOTS).map(|tag| Slot::of_key(tag.to_string().as_bytes()))
}

pub(super) fn random_fleet(world: &World, terms: Terms, directives: &str) -> Fleet {
    let mut random = world.random();
    let mut either = |directive: &str| format!("{directive} {}\n", if random.u8(..4) == 0 { "no" } else { "yes" });
    let limits = "cluster-replica-validity-factor 0\ncluster-allow-replica-migration no\n";
    let config = [
        either("cluster-fast-failover"),
        either("cluster-require-full-coverage"),
        format!("cluster-node-timeout {}\nrepl-timeout 15\n", terms.node_timeout.as_millis()),
        format!("appendonly {}\n", if terms.is_ephemeral { "no" } else { "yes" }),
        format!("cluster-secret {}\n", if random.bool() { "secret" } else { "\"\"" }),
        if terms.has_default_limits { "" } else { limits }.into(),
        directives.into(),
    ];
    let (shards, replicas) = [(3, 1), (3, 1), (3, 2), (4, 1), (5, 1)][random.usize(..5)];
    let spares = usize::from(terms.has_default_limits);
    tracing::info!("SIM {shards} shards, {replicas} replicas each and {spares} more, {terms:?}: {config:?}");
    Fleet::of(world, shards, shards * (1 + replicas) + spares, &config.concat())
}

/// Waits for the cluster to heal, and finishes the moves that faults have left open.
pub(super) async fn heal(fleet: &Fleet, members: &[Machine], canaries: &[String], must_keep_canaries: bool) {
    let mut client = ClusterClient::new(&fleet.world, World::OUTSIDE);
    let has_healed = async || {
        fleet.machines.iter().for_each(Machine::start);
        health::check(fleet, members).await?;
        for slot in movable_slots() {
            mover::finish_move(fleet, members, slot).await?;
            mover::check_not_stranded(fleet, members, slot).await?;
        }
        for key in canaries {
            let value = client.call(members[0].address(), &format!("GET {key}")).await?;
            assert!(!must_keep_canaries || value == Value::bulk("alive"), "{key} is lost, though a copy had it");
            client.call(members[0].address(), &format!("SET {key} alive")).await?;
        }
        Ok::<(), String>(())
    };
    fleet.world.until("the cluster to heal", secs(60), has_healed).await;
}

/// A key in each shard, in a slot that stays, on every member, and on its disk if it has one.
async fn plant_canaries(fleet: &Fleet, is_ephemeral: bool) -> Vec<String> {
    let mut keys = Vec::new();
    for (shard, primary) in fleet.machines[..fleet.shards].iter().enumerate() {
        let (first, last) = fleet.slots_of(shard);
        let is_its = |key: &String| (first..=last).contains(&Slot::of_key(key.as_bytes()).index());
        let key = (0..).map(|number| format!("canary{number}")).find(is_its).expect("keys without end");
        let mut connection = Connection::open(&fleet.world, World::OUTSIDE, primary.address());
        connection.timeout = secs(20);
        connection.call(&format!("SET {key} alive")).await.expect("a formed cluster serves");
        let replicas = (shard..fleet.machines.len()).step_by(fleet.shards).count() - 1;
        let wait = format!("{} {replicas} 0", if is_ephemeral { "WAIT" } else { "WAITAOF 1" });
        connection.call(&wait).await.expect("the replicas get it");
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
