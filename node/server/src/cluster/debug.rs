//! The `DEBUG` subcommands that inject faults into the bus.

use slotwise_cluster::Direction;
use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome};

use super::admin::refused;
use crate::Server;
use crate::dispatch::Request;

pub(super) fn run(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    let outcome = match (Keyword::new(request.arg(1)).as_bytes(), request.args_from(2)) {
        (b"CLUSTERLINK", [kill, direction, node]) if args::is(kill, "KILL") => kill_links(server, direction, node),
        (_, [kind]) if args::is(request.arg(1), "DROP-CLUSTER-PACKET-FILTER") => args::integer(kind)
            .and_then(|kind| server.change_cluster(|cluster, _| cluster.drop_messages(u16::try_from(kind).ok()))),
        (_, [close]) if args::is(request.arg(1), "CLOSE-CLUSTER-LINK-ON-PACKET-DROP") => args::integer(close)
            .and_then(|close| server.change_cluster(|cluster, _| cluster.close_links_on_drop(close != 0))),
        _ => return None,
    };
    Some(outcome.and_then(|()| request.ok()))
}

fn kill_links(server: &mut Server, direction: &[u8], node: &[u8]) -> Outcome {
    let direction = match Keyword::new(direction).as_bytes() {
        b"TO" => Some(Direction::Outbound),
        b"FROM" => Some(Direction::Inbound),
        b"ALL" => None,
        _ => return Err(Error::fixed("ERR Unknown direction: it is TO, FROM or ALL")),
    };
    server.change_cluster(|cluster, _| {
        let node = if args::is(node, "ALL") { None } else { Some(cluster.lookup(node).map_err(refused)?.id) };
        cluster.kill_links(node, direction);
        Ok(())
    })?
}
