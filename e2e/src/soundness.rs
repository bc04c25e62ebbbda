//! Whether a cluster is whole, by the nodes' own word and the real redis-cli's, never the operator's.

use std::time::Duration;

use slotwise_testkit::{Info, NodeLine, until_within};

use crate::shell::or_fail;
use crate::{Access, LONGEST_CHANGE, Shape};

/// The view of whichever node answers at the cluster's address.
pub fn nodes(access: &Access) -> Result<Vec<NodeLine>, String> {
    view(access, &entry(access))
}

fn entry(access: &Access) -> String {
    format!("-h {} -p {}", access.host, access.port)
}

fn view(access: &Access, node: &str) -> Result<Vec<NodeLine>, String> {
    access.redis_cli(&format!("{node} -e cluster nodes")).map(|text| NodeLine::parse_all(text.trim_end()))
}

/// Gives the primaries' slot counts.
#[track_caller]
pub fn assert_whole(access: &Access, shape: Shape) -> Vec<usize> {
    or_fail(examine_once_reachable(access, shape))
}

#[track_caller]
pub(crate) fn examine_once_reachable(access: &Access, shape: Shape) -> Result<Vec<usize>, String> {
    // Kubernetes takes a moment to route a Service to pods that have become ready.
    until_within(Duration::from_secs(10), "the cluster's address to answer", || {
        access.redis_cli(&format!("{} ping", entry(access)))
    });
    examine(access, shape)
}

/// For after a fault, when the status may still describe the time before it.
#[track_caller]
pub fn wait_whole(access: impl Fn() -> Access, shape: Shape) {
    until_within(LONGEST_CHANGE, "the cluster to be whole", || examine(&access(), shape));
}

/// Gives the primaries' slot counts, or the first fault.
pub fn examine(access: &Access, shape: Shape) -> Result<Vec<usize>, String> {
    let members = nodes(access)?;
    let require = |holds: bool, fault: &str| if holds { Ok(()) } else { Err(format!("{fault}: {members:?}")) };

    let primaries: Vec<_> = members.iter().filter(|node| node.primary.is_none()).collect();
    require(primaries.len() == shape.shards && members.len() == shape.members(), &format!("it is not {shape:?}"))?;
    for primary in &primaries {
        let replicas = members.iter().filter(|node| node.primary.as_ref() == Some(&primary.id));
        require(replicas.count() == shape.replicas_per_shard, "the replicas are not spread over the primaries")?;
    }
    let slots: Vec<_> = primaries.iter().map(|primary| primary.slots.len()).collect();
    require(slots.iter().all(|a| slots.iter().all(|b| a.abs_diff(*b) <= 1)), "the slots are uneven")?;

    for member in &members {
        let address = member.address.ok_or(format!("{} has no address", member.id))?;
        let node = format!("-h {} -p {}", address.ip(), address.port());
        let seen = view(access, &node)?;
        if seen.len() != members.len() || !seen.iter().all(NodeLine::is_healthy) {
            return Err(format!("{address} sees ghosts or failures: {seen:?}"));
        }
        let replication = Info::parse(&access.redis_cli(&format!("{node} -e info replication"))?);
        let linked = replication.get("master_link_status") == Some("up");
        require(linked == member.primary.is_some(), &format!("{address} is not in sync"))?;
        // Some of what the internal users are denied fails quietly, or falls back to a slower way.
        let denials = access.redis_cli(&format!("{node} -e acl log"))?;
        let is_ours = |entry: &&str| entry.contains("\nusername\nslotwise-") && !entry.starts_with("auth\n");
        if let Some(entry) = denials.split("\nreason\n").find(is_ours) {
            return Err(format!("{address} denied an internal user a {entry}"));
        }
    }

    let check = access.redis_cli(&format!("--cluster check {}:{}", access.host, access.port))?;
    let clean =
        check.contains("[OK] All 16384 slots covered") && !check.contains("[ERR]") && !check.contains("[WARNING]");
    require(clean, &check).map(|()| slots)
}
