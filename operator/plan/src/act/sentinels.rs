//! What the planner's steps come to in Sentinel mode, where that differs.

use std::net::SocketAddr;

use crate::observe::Sentinels;
use crate::platform::Command;
use crate::step::Action;
use crate::topology::Topology;

/// Writes wait for no longer than this for the heir to catch up.
const HANDOVER_TIMEOUT_MS: u32 = 4000;

/// Whom to send what.
pub(super) fn translate(cluster: &Topology, sentinels: &Sentinels, action: &Action) -> Option<(SocketAddr, Command)> {
    Some(match action {
        Action::Assign { member, .. } => (cluster.node(*member)?.address, Command::new("REPLICAOF NO ONE")),
        Action::Replicate { member, primary } => {
            let address = cluster.node(*member)?.address;
            (address, Command::new("REPLICAOF").arg(primary).arg(address.port()))
        }
        // Not SENTINEL FAILOVER, which can't choose the heir, and loses the writes that the heir has yet to get.
        Action::Failover { member, .. } => {
            let (heir, leader) = (cluster.node(*member)?, cluster.leader(member.shard)?);
            let command = Command::new("FAILOVER TO").arg(heir.id()).arg(heir.address.port());
            (leader.address, command.arg("TIMEOUT").arg(HANDOVER_TIMEOUT_MS))
        }
        Action::Forget { members, .. } => {
            let sentinel = sentinels.members.iter().find(|sentinel| members.contains(&sentinel.id))?;
            (sentinel.host.address?, Command::new("SENTINEL RESET *"))
        }
        _ => return None,
    })
}
