//! The main scenario's faults, and some that only `durability replicated` can bear, under clients that keep histories.

use std::cell::Cell;
use std::rc::Rc;

use slotwise_resp::Slot;
use tracing::info;

use super::chaos::{heal, movable_slots, random_fleet};
use super::faults::{Faults, Terms};
use super::history::{Histories, Recorder};
use super::{Fleet, id_of};
use crate::{Machine, World, millis, secs};

const CLIENTS: usize = 4;

/// What the clients saw, and how many elections there were meanwhile.
pub async fn histories(world: World, durability: &str) -> (Histories, usize) {
    let mut random = world.random();
    let is_one_at_a_time = random.u8(..3) == 0;
    let is_ephemeral = is_one_at_a_time && random.bool();
    let syncs_always = !is_one_at_a_time && random.bool();
    let terms = Terms {
        node_timeout: millis(random.u64(1000..3000)),
        is_ephemeral,
        has_default_limits: random.u8(..3) == 0,
        is_one_at_a_time,
        // Faults that overlap can cut the power of a whole shard, and only `always` promises to outlast that.
        may_lose_power: is_one_at_a_time || syncs_always,
        // A disk that is lost with the only copy takes a person's consent.
        may_lose_disk: is_one_at_a_time && !is_ephemeral,
    };
    let appendfsync = if syncs_always { "always" } else { "everysec" };
    let fleet = random_fleet(&world, terms, &format!("durability {durability}\nappendfsync {appendfsync}\n"));
    fleet.form().await;

    let (recorder, is_over) = (Recorder::default(), Rc::new(Cell::new(false)));
    let start_client = |_| {
        let is_over = Rc::clone(&is_over);
        world.spawn(recorder.clone().work(fleet.clone(), move || is_over.get()))
    };
    let clients: Vec<_> = (0..CLIENTS).map(start_client).collect();
    let mut faults = Faults::new(&fleet, terms, movable_slots().collect());
    for _ in 0..random.usize(3..if is_one_at_a_time { 7 } else { 16 }) {
        world.sleep(faults.span()).await;
        if !is_one_at_a_time && random.u8(..3) == 0 {
            faults.move_slot();
            world.sleep(world.random_span(0..400)).await;
        }
        if durability == "replicated" && is_one_at_a_time && !is_ephemeral && random.u8(..3) == 0 {
            cut_power_of_lone_primary(&fleet).await;
        } else {
            faults.strike();
        }
        if durability == "replicated" && !is_one_at_a_time && random.u8(..4) == 0 {
            meddle(&fleet).await;
        }
        if is_one_at_a_time {
            world.sleep(secs(1)).await;
            world.until("the fault to end", secs(60), async || faults.are_over().then_some(()).ok_or(())).await;
            faults.end();
            heal(&fleet, &faults.members(), &[], false).await;
        }
    }
    world.sleep(faults.span()).await;
    faults.end();
    is_over.set(true);
    world
        .until("the clients", secs(60), async || clients.iter().all(|it| it.is_finished()).then_some(()).ok_or(()))
        .await;
    let members = faults.members();
    heal(&fleet, &members, &[], false).await;
    (recorder.finish(&fleet, members[0].address()).await, world.elections())
}

/// Its replicas go first, so that what it acknowledges rests on its own disk.
async fn cut_power_of_lone_primary(fleet: &Fleet) {
    let world = &fleet.world;
    let primary = fleet.owner_of(Slot::FIRST).expect("the cluster has healed");
    let is_its_replica = |machine: &&Machine| machine.inspect(|it| it.me().primary()).flatten() == id_of(primary);
    fleet.machines.iter().filter(is_its_replica).for_each(Machine::cut_power);
    let is_alone = async || {
        let info = world.call(primary.address(), "INFO replication").await?;
        info.as_str().filter(|info| info.contains("state:degraded")).map(drop).ok_or(format!("{info:?}"))
    };
    world.until("the primary to be alone", secs(60), is_alone).await;
    world.sleep(secs(2).mul_f32(world.random().f32().powi(2))).await;
    primary.cut_power();
}

/// What would lose writes if epochs decided who may serve, or if any replica could.
async fn meddle(fleet: &Fleet) {
    let (world, mut random) = (&fleet.world, fleet.world.random());
    let machine = &fleet.machines[random.usize(..fleet.machines.len())];
    world.sleep(world.random_span(0..2000)).await;
    let command = ["CLUSTER FAILOVER TAKEOVER", "CLUSTER BUMPEPOCH", "CLIENT KILL TYPE replica"][random.usize(..3)];
    info!("SIM {command} on {}", machine.name());
    _ = world.call(machine.address(), command).await;
}
