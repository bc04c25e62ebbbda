//! The `CLUSTER` subcommands that only look.

use std::collections::BTreeMap;
use std::net::IpAddr;

use slotwise_cluster::wire::KIND_NAMES;
use slotwise_cluster::{Cluster, Direction, Endpoint, EndpointKind, ExternalAddress, Node};
use slotwise_commands::{Error, Outcome, Spec, args, commands};
use slotwise_resp::{Reply, Slot, SlotSet};

use super::admin::refused;
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Cluster;
    "cluster|info" 2 => info, [LOADING STALE], "", "Sums up the cluster's state.", tips ["nondeterministic_output"];
    "cluster|nodes" 2 => nodes, [LOADING STALE], "", "Lists every node with its role and slots, one a line.",
        tips ["nondeterministic_output"];
    "cluster|replicas" 3 => replicas, [ADMIN STALE], "node-id", "Lists a primary's replicas as NODES does.",
        tips ["nondeterministic_output"];
    "cluster|slaves" 3 => replicas, [ADMIN STALE], "node-id", "The old name of REPLICAS.", tips ["nondeterministic_output"];
    "cluster|slots" 2 => slots, [LOADING STALE], "", "Gives each range of slots with the nodes that serve it.",
        tips ["nondeterministic_output"];
    "cluster|shards" 2 => shards, [LOADING STALE], "", "Gives each shard's slots and members.", tips ["nondeterministic_output"];
    "cluster|links" 2 => links, [LOADING STALE], "", "Lists this node's bus connections.", tips ["nondeterministic_output"];
    "cluster|myid" 2 => my_id, [LOADING STALE], "", "Gives this node's id.";
    "cluster|myshardid" 2 => my_shard_id, [LOADING STALE], "", "Gives the id of this node's shard.", tips ["nondeterministic_output"];
    "cluster|count-failure-reports" 3 => count_failure_reports, [ADMIN STALE],
        "node-id", "Counts the other primaries that cannot reach a node.", tips ["nondeterministic_output"];
    "cluster|keyslot" 3 => key_slot, [STALE], "key", "Gives the slot of a key.";
    "cluster|countkeysinslot" 3 => count_keys, [STALE], "slot", "Counts this node's keys in a slot.";
    "cluster|getkeysinslot" 4 => get_keys, [STALE], "slot count", "Lists some of this node's keys in a slot.",
        tips ["nondeterministic_output"];
};

fn info(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.verbatim(b"txt", info_text(server)?);
    Ok(())
}

pub fn info_text(server: &mut Server) -> Result<String, Error> {
    let cluster = server.cluster_mode()?.shared.lock();
    let (info, traffic) = (cluster.info(), cluster.traffic());
    let mut text = String::new();
    let mut field = |name: &str, value: &dyn std::fmt::Display| text += &format!("{name}:{value}\r\n");
    field("cluster_state", &if info.is_up { "ok" } else { "fail" });
    field("cluster_slots_assigned", &info.slots_assigned);
    field("cluster_slots_ok", &(info.slots_assigned - info.slots_suspected - info.slots_failed));
    field("cluster_slots_pfail", &info.slots_suspected);
    field("cluster_slots_fail", &info.slots_failed);
    field("cluster_known_nodes", &info.known_nodes);
    field("cluster_size", &info.size);
    field("cluster_current_epoch", &info.current_epoch);
    field("cluster_my_epoch", &info.my_epoch);
    for (direction, counts) in [("sent", traffic.sent), ("received", traffic.received)] {
        for (kind, count) in KIND_NAMES.iter().zip(counts).filter(|&(_, count)| count > 0) {
            field(&format!("cluster_stats_messages_{kind}_{direction}"), &count);
        }
        field(&format!("cluster_stats_messages_{direction}"), &counts.iter().sum::<u64>());
    }
    field("total_cluster_links_buffer_limit_exceeded", &traffic.links_over_limit);
    Ok(text)
}

fn nodes(server: &mut Server, request: &mut Request) -> Outcome {
    let cluster = server.cluster_mode()?.shared.lock();
    let addresses = Addresses::new(&cluster, server, request);
    let lines = match addresses.external {
        true => cluster.members().map(|node| addresses.line(node) + "\n").collect(),
        false => cluster.describe_all(addresses.tls),
    };
    request.reply.verbatim(b"txt", lines);
    Ok(())
}

fn replicas(server: &mut Server, request: &mut Request) -> Outcome {
    let cluster = server.cluster_mode()?.shared.lock();
    let primary = cluster.lookup(request.arg(2)).map_err(refused)?;
    if !primary.is_primary() {
        return Err(Error::fixed("ERR The specified node is not a master"));
    }
    let addresses = Addresses::new(&cluster, server, request);
    request.reply.bulks(cluster.replicas_of(primary.id).map(|node| addresses.line(node)).collect::<Vec<_>>());
    Ok(())
}

/// Names nodes for one client.
struct Addresses<'a> {
    cluster: &'a Cluster,
    /// Where the client reached this node. It stands in for our own address until a peer has shown us that.
    reached_at: Option<IpAddr>,
    tls: bool,
    external: bool,
}

impl<'a> Addresses<'a> {
    fn new(cluster: &'a Cluster, server: &Server, request: &Request) -> Self {
        let client = &server.clients[request.client].peer;
        Addresses {
            cluster,
            reached_at: client.local_ip(),
            tls: client.is_tls(),
            external: client.is_external(&server.config),
        }
    }

    /// For an outside client it takes the place of all the node's other addresses.
    fn external<'n>(&self, node: &'n Node) -> Option<&'n ExternalAddress> {
        node.external.as_ref().filter(|_| self.external)
    }

    /// A node in `CLUSTER NODES`.
    fn line(&self, node: &Node) -> String {
        let external = self.external(node).and_then(|_| self.cluster.describe_external(node));
        external.unwrap_or_else(|| self.cluster.describe(node, self.tls))
    }

    fn ip(&self, node: &Node) -> String {
        let ip = node.ip.or(self.reached_at.filter(|_| node.id == self.cluster.me().id));
        ip.map(|ip| ip.to_string()).unwrap_or_default()
    }

    fn endpoint(&self, node: &Node) -> String {
        match self.cluster.settings().preferred_endpoint {
            EndpointKind::Ip => self.ip(node),
            other => Endpoint::of(node, other).host,
        }
    }

    /// A node in `CLUSTER SLOTS`: its endpoint, and then its other names.
    fn write_server(&self, node: &Node, reply: &mut Reply) {
        let preferred = self.cluster.settings().preferred_endpoint;
        reply.array(4);
        if let Some(external) = self.external(node) {
            reply.bulk(&external.host);
            reply.integer(external.port.into());
            reply.bulk(node.id.as_bytes());
            return reply.map(0);
        }
        reply.bulk_or_null((preferred != EndpointKind::Unknown).then(|| self.endpoint(node)));
        reply.integer(node.ports.client(self.tls).into());
        reply.bulk(node.id.as_bytes());
        let others = [
            (preferred != EndpointKind::Ip).then(|| ("ip", self.ip(node))),
            (preferred != EndpointKind::Hostname && !node.hostname.is_empty())
                .then(|| ("hostname", node.hostname.clone())),
        ];
        reply.map(others.iter().flatten().count());
        for (name, value) in others.iter().flatten() {
            reply.bulk(name);
            reply.bulk(value);
        }
    }

    /// A node in `CLUSTER SHARDS`.
    fn write_member(&self, node: &Node, reply: &mut Reply) {
        let text = |reply: &mut Reply, name: &str, value: &str| [name, value].into_iter().for_each(|it| reply.bulk(it));
        let (ports, ip, endpoint, hostname) = match self.external(node).cloned() {
            Some(ExternalAddress { host, port }) => {
                (if self.tls { [0, port] } else { [port, 0] }, host.clone(), host, "")
            }
            None => ([node.ports.tcp, node.ports.tls], self.ip(node), self.endpoint(node), node.hostname.as_str()),
        };
        let ports = ["port", "tls-port"].into_iter().zip(ports).filter(|&(_, port)| port > 0);
        reply.map(6 + ports.clone().count() + usize::from(!hostname.is_empty()));
        text(reply, "id", node.id.as_str());
        for (name, port) in ports {
            reply.bulk(name);
            reply.integer(port.into());
        }
        text(reply, "ip", &ip);
        text(reply, "endpoint", &endpoint);
        if !hostname.is_empty() {
            text(reply, "hostname", hostname);
        }
        text(reply, "role", if node.is_primary() { "master" } else { "replica" });
        reply.bulk("replication-offset");
        reply.integer(i64::try_from(node.offset).unwrap_or(i64::MAX));
        let health = match (node.has_failed(), node.is_primary() || node.has_copy()) {
            (true, _) => "fail",
            (false, false) => "loading",
            (false, true) => "online",
        };
        text(reply, "health", health);
    }
}

fn slots(server: &mut Server, request: &mut Request) -> Outcome {
    let cluster = server.cluster_mode()?.shared.lock();
    let addresses = Addresses::new(&cluster, server, request);
    let (map, reply) = (cluster.slot_map(), &mut *request.reply);
    let mut servers = BTreeMap::new();
    let mut ranges = Vec::new();
    for primary in map.owners().filter_map(|(id, _)| cluster.node(id)) {
        let can_serve = |node: &&Node| !node.has_failed() && node.has_copy() && !addresses.ip(node).is_empty();
        let replicas = cluster.replicas_of(primary.id).filter(can_serve);
        servers.insert(primary.id, std::iter::once(primary).chain(replicas).collect::<Vec<_>>());
        ranges.extend(map.slots_of(primary.id).ranges().map(|range| (*range.start(), *range.end(), primary.id)));
    }
    ranges.sort_unstable();
    reply.array(ranges.len());
    for (first, last, owner) in ranges {
        reply.array(2 + servers[&owner].len());
        reply.count(first.index());
        reply.count(last.index());
        servers[&owner].iter().for_each(|node| addresses.write_server(node, reply));
    }
    Ok(())
}

fn shards(server: &mut Server, request: &mut Request) -> Outcome {
    let cluster = server.cluster_mode()?.shared.lock();
    let addresses = Addresses::new(&cluster, server, request);
    let (map, reply) = (cluster.slot_map(), &mut *request.reply);
    let mut shards = BTreeMap::<_, Vec<&Node>>::new();
    cluster.members().for_each(|node| shards.entry(node.shard).or_default().push(node));
    reply.array(shards.len());
    for members in shards.values_mut() {
        // After a failover the dead node is still listed as a primary. Clients take the first one that they find.
        members.sort_by_key(|node| (!map.has_slots(node.id), !node.is_primary()));
        let slots = members.iter().fold(SlotSet::new(), |all, node| all.union(map.slots_of(node.id)));
        reply.map(2);
        reply.bulk("slots");
        reply.array(2 * slots.ranges().count());
        slots.ranges().flat_map(|range| [*range.start(), *range.end()]).for_each(|slot| reply.count(slot.index()));
        reply.bulk("nodes");
        reply.array(members.len());
        members.iter().for_each(|node| addresses.write_member(node, reply));
    }
    Ok(())
}

fn links(server: &mut Server, request: &mut Request) -> Outcome {
    let links: Vec<_> = server.cluster_mode()?.shared.lock().links().collect();
    let reply = &mut *request.reply;
    reply.array(links.len());
    for link in links {
        reply.map(6);
        reply.bulk("direction");
        reply.bulk(if link.direction == Direction::Outbound { "to" } else { "from" });
        reply.bulk("node");
        reply.bulk(link.node.as_bytes());
        reply.bulk("create-time");
        reply.integer(link.created.0 as i64);
        reply.bulk("events");
        reply.bulk(if link.unsent_bytes > 0 { "rw" } else { "r" });
        for name in ["send-buffer-allocated", "send-buffer-used"] {
            reply.bulk(name);
            reply.count(link.unsent_bytes);
        }
    }
    Ok(())
}

fn my_id(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk(server.cluster_mode()?.view.myself.as_bytes());
    Ok(())
}

fn my_shard_id(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk(server.cluster_mode()?.view.shard.as_bytes());
    Ok(())
}

fn count_failure_reports(server: &mut Server, request: &mut Request) -> Outcome {
    let cluster = server.cluster_mode()?.shared.lock();
    request.reply.count(cluster.failure_reports(cluster.lookup(request.arg(2)).map_err(refused)?));
    Ok(())
}

fn key_slot(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    request.reply.count(Slot::of_key(request.arg(2)).index());
    Ok(())
}

fn count_keys(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    let slot = Slot::new(args::integer(request.arg(2))?).ok_or(Error::fixed("ERR Invalid slot"))?;
    request.reply.count(server.keyspace.slot_stats(slot).keys);
    Ok(())
}

fn get_keys(server: &mut Server, request: &mut Request) -> Outcome {
    let mode = server.cluster_mode()?;
    let (slot, count) = (args::integer(request.arg(2))?, args::integer(request.arg(3))?);
    let (Some(slot), Ok(count)) = (Slot::new(slot), usize::try_from(count)) else {
        return Err(Error::fixed("ERR Invalid slot or number of keys"));
    };
    // A tool that moves the slot takes an empty list to mean that it is done, and gives the slot away.
    let may_lack_keys = mode.view.recovering || (mode.view.upstream.is_some() && !mode.reporter.has_copy(&mode.view));
    if may_lack_keys && mode.view.shard_slots().contains(slot) {
        return Err(Error::fixed("CLUSTERDOWN This node may not hold all the keys of the slot yet"));
    }
    request.reply.bulks(server.keyspace.keys_in_slot(slot).take(count).collect::<Vec<_>>());
    Ok(())
}
