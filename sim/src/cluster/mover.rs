//! Moves slots key by key as `redis-cli --cluster reshard` does, and like it gives up at the first error.

use slotwise_resp::Slot;

use super::{Fleet, id_of};
use crate::{Machine, PORT};

pub async fn move_slot(fleet: &Fleet, slot: Slot, target: &Machine) -> Result<(), String> {
    let source = fleet.owner_of(slot).ok_or("the slot has no owner")?;
    let (from, to) = id_of(source).zip(id_of(target)).filter(|(from, to)| from != to).ok_or("no two ends")?;
    let world = &fleet.world;
    tracing::info!("SIM slot {slot} moves from {} to {}", source.name(), target.name());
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
