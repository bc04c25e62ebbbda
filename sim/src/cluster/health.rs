//! What a cluster must come back to once its faults stop.

use std::collections::BTreeSet;

use slotwise_cluster::{Cluster, NodeId};
use slotwise_resp::{Slot, SlotSet};

use super::{Fleet, id_of};
use crate::Machine;

fn owners(cluster: &Cluster) -> Vec<(NodeId, SlotSet)> {
    let map = cluster.slot_map();
    let owners: BTreeSet<NodeId> = map.owners().map(|(id, _)| id).collect();
    owners.into_iter().map(|id| (id, map.slots_of(id).clone())).collect()
}

/// All `members` run and agree on one owner for each slot, each owner serves, and each replica has its owner's data.
pub async fn check(fleet: &Fleet, members: &[Machine]) -> Result<(), String> {
    let ids: Vec<NodeId> = members.iter().map(id_of).collect::<Option<_>>().ok_or("a node is not running")?;
    let machine_of = |id| members.iter().zip(&ids).find(|(_, known)| **known == id).map(|(machine, _)| machine);
    let agreed = members[0].inspect(owners).unwrap_or_default();
    let owned: usize = agreed.iter().map(|(_, slots)| slots.len()).sum();
    if owned != Slot::COUNT {
        return Err(format!("{} knows owners for {owned} slots: {agreed:?}", members[0].name()));
    }
    if let Some((id, _)) = agreed.iter().find(|(id, _)| machine_of(*id).is_none()) {
        return Err(format!("node {id} is gone, and still has its slots"));
    }
    for machine in members {
        let (name, first) = (machine.name(), members[0].name());
        let objection = machine.inspect(|cluster| {
            let is_well = |id: &&NodeId| cluster.node(**id).is_some_and(|it| !it.is_suspected() && !it.has_failed());
            if owners(cluster) != agreed {
                Some(format!("{name} sees {:?}, and {first} sees {agreed:?}", owners(cluster)))
            } else if let Some(id) = ids.iter().find(|id| !is_well(id)) {
                Some(format!("{name} does not see node {id} as well"))
            } else if cluster.is_entitled() == Some(false) {
                Some(format!("{name} is not in its shard's in-sync set"))
            } else {
                let is_spare = cluster.me().is_primary() && !cluster.slot_map().has_slots(cluster.me().id);
                (!cluster.info().is_up || !(machine.is_ready() || is_spare)).then(|| format!("{name} is not up"))
            }
        });
        objection.flatten().map_or(Ok(()), Err)?;
    }
    for machine in members {
        let stats = fleet.world.call(machine.address(), "INFO stats").await?;
        let is_over = |kind| stats.as_str().is_some_and(|stats| stats.contains(&format!("slot_{kind}_in_progress:0")));
        if !(is_over("exports") && is_over("imports")) {
            return Err(format!("{} is still in an atomic move", machine.name()));
        }
        let Some(primary) = machine.inspect(|cluster| cluster.me().primary()).flatten() else { continue };
        let primary = machine_of(primary).filter(|_| agreed.iter().any(|(owner, _)| *owner == primary));
        let primary = primary.ok_or_else(|| format!("{} follows a node with no slots", machine.name()))?;
        let ask = async |machine: &Machine, line| fleet.world.call(machine.address(), line).await;
        if !ask(machine, "INFO replication").await?.as_str().is_some_and(|info| info.contains("master_link_status:up"))
        {
            return Err(format!("{} has no link to its primary", machine.name()));
        }
        if ask(machine, "DEBUG DIGEST").await? != ask(primary, "DEBUG DIGEST").await? {
            return Err(format!("{} has other data than {}", machine.name(), primary.name()));
        }
    }
    Ok(())
}
