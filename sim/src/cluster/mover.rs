//! Moves slots atomically, or key by key as `redis-cli --cluster reshard` does, and like it gives up at the first error.

use slotwise_cluster::Move;
use slotwise_resp::{Slot, Value};

use super::{Fleet, id_of};
use crate::{Machine, PORT};

pub async fn move_slot(fleet: &Fleet, slot: Slot, target: &Machine) -> Result<(), String> {
    let source = fleet.owner_of(slot).ok_or("the slot has no owner")?;
    let (from, to) = id_of(source).zip(id_of(target)).filter(|(from, to)| from != to).ok_or("no two ends")?;
    let world = &fleet.world;
    tracing::info!("SIM slot {slot} moves from {} to {}", source.name(), target.name());
    if world.random().bool() {
        let order = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {to}");
        return world.call(source.address(), &order).await.map(drop);
    }
    let set = async |machine: &Machine, state: String| {
        world.sleep(world.random_span(0..100)).await;
        world.call(machine.address(), &format!("CLUSTER SETSLOT {slot} {state}")).await
    };
    set(target, format!("IMPORTING {from}")).await?;
    set(source, format!("MIGRATING {to}")).await?;
    loop {
        let keys = world.call(source.address(), &format!("CLUSTER GETKEYSINSLOT {slot} 2")).await?;
        let keys: Vec<_> = keys.as_slice().unwrap_or_default().iter().filter_map(|key| key.as_str()).collect();
        if keys.is_empty() {
            break;
        }
        let migrate = format!("MIGRATE {} {PORT} '' 0 500 REPLACE KEYS {}", target.ip(), keys.join(" "));
        world.call(source.address(), &migrate).await?;
        world.sleep(world.random_span(0..100)).await;
    }
    set(target, format!("NODE {to}")).await?;
    set(source, format!("NODE {to}")).await.map(drop)
}

/// Takes a slot's move to its end, wherever a fault has left it, as `redis-cli --cluster fix` does. An error means
/// that there may be more to do.
pub async fn finish_move(fleet: &Fleet, members: &[Machine], slot: Slot) -> Result<(), String> {
    let owner = fleet.owner_of(slot).ok_or("the slot has no owner")?;
    for machine in members.iter().filter(|machine| is_primary(machine)) {
        let target = match machine.inspect(|cluster| cluster.view().open_move(slot)).flatten() {
            None => continue,
            Some(Move::ImportingFrom(_)) => Some(machine),
            Some(Move::MigratingTo(peer)) => members.iter().find(|it| id_of(it) == Some(peer) && is_primary(it)),
        };
        match target.filter(|target| target.name() != owner.name()) {
            Some(target) => move_slot(fleet, slot, target).await?,
            None => _ = fleet.world.call(machine.address(), &format!("CLUSTER SETSLOT {slot} STABLE")).await?,
        }
        return Err(format!("slot {slot} was open on {}", machine.name()));
    }
    Ok(())
}

/// With no move open, a key anywhere but on the slot's owner is out of every client's reach.
pub async fn check_not_stranded(fleet: &Fleet, members: &[Machine], slot: Slot) -> Result<(), String> {
    let owner = fleet.owner_of(slot).ok_or("the slot has no owner")?;
    for machine in members.iter().filter(|machine| is_primary(machine) && machine.name() != owner.name()) {
        let count = fleet.world.call(machine.address(), &format!("CLUSTER COUNTKEYSINSLOT {slot}")).await?;
        if count != Value::Integer(0) {
            return Err(format!("{count:?} keys of slot {slot} are stranded on {}", machine.name()));
        }
    }
    Ok(())
}

fn is_primary(machine: &Machine) -> bool {
    machine.inspect(|cluster| cluster.me().is_primary()) == Some(true)
}
