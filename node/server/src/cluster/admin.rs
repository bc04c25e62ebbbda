//! The `CLUSTER` subcommands that change the cluster.

use slotwise_cluster::{AdminError, Cluster, Epoch, FailoverMode, Ports, ResetMode, SlotChange, Timestamp};
use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_resp::number::parse_i64;
use slotwise_resp::{Slot, SlotSet};

use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Cluster;
    "cluster|meet" -4 => meet, [ADMIN STALE NO_ASYNC_LOADING],
        "ip port [bus-port]", "Joins this node's cluster with that of another node.";
    "cluster|forget" 3 => forget, [ADMIN STALE NO_ASYNC_LOADING],
        "node-id", "Removes a node, and keeps gossip from bringing it back for a minute.";
    "cluster|addslots" -3 => |server, request| change_slots(server, request, Verb::Add, 1), [ADMIN STALE NO_ASYNC_LOADING],
        "slot [slot ...]", "Takes slots that have no owner.";
    "cluster|addslotsrange" -4 => |server, request| change_slots(server, request, Verb::Add, 2),
        [ADMIN STALE NO_ASYNC_LOADING], "first last [first last ...]", "Takes ranges of slots that have no owner.";
    "cluster|delslots" -3 => |server, request| change_slots(server, request, Verb::Remove, 1), [ADMIN STALE NO_ASYNC_LOADING],
        "slot [slot ...]", "Leaves slots without an owner, in this node's view.";
    "cluster|delslotsrange" -4 => |server, request| change_slots(server, request, Verb::Remove, 2),
        [ADMIN STALE NO_ASYNC_LOADING], "first last [first last ...]",
        "Leaves ranges of slots without an owner, in this node's view.";
    "cluster|flushslots" 2 => flush_slots, [ADMIN STALE NO_ASYNC_LOADING], "", "Gives up all slots of an empty node.";
    // A node that gave away its last slot may be syncing already when the end of that move is announced to it.
    "cluster|setslot" -4 => set_slot, [ADMIN STALE NO_ASYNC_LOADING REPLICA_LOADING],
        "slot IMPORTING node-id|MIGRATING node-id|NODE node-id|STABLE", "Opens, finishes or calls off a slot's move.";
    "cluster|replicate" 3 => replicate, [ADMIN STALE NO_ASYNC_LOADING], "node-id", "Makes this node a replica of another.";
    "cluster|failover" -2 => failover, [ADMIN STALE NO_ASYNC_LOADING],
        "[FORCE|TAKEOVER]", "Makes this replica the primary: with its primary's help, by a vote alone, or unasked.";
    "cluster|bumpepoch" 2 => bump_epoch, [ADMIN STALE NO_ASYNC_LOADING],
        "", "Makes this node's epoch the greatest, without a vote.", tips ["nondeterministic_output"];
    "cluster|set-config-epoch" 3 => set_config_epoch, [ADMIN STALE NO_ASYNC_LOADING], "epoch", "Gives a new node its epoch.";
    "cluster|reset" -2 => reset, [ADMIN NOSCRIPT STALE],
        "[HARD|SOFT]", "Forgets all other nodes and slots. HARD also takes a new node id.";
    "cluster|saveconfig" 2 => save_config, [ADMIN STALE NO_ASYNC_LOADING], "", "Writes nodes.conf, and waits for the disk.";
};

pub(super) fn refused(error: AdminError) -> Error {
    Error::other(error)
}

fn administer(
    server: &mut Server,
    request: &mut Request,
    change: impl FnOnce(&mut Cluster, Timestamp) -> Result<(), AdminError>,
) -> Outcome {
    server.change_cluster(change)?.map_err(refused)?;
    request.ok()
}

/// For the rare commands that set a node up. All of a turn's share one save.
fn administer_durably(
    server: &mut Server,
    request: &mut Request,
    change: impl FnOnce(&mut Cluster, Timestamp) -> Result<(), AdminError>,
) -> Outcome {
    administer(server, request, change)?;
    if let Some(mode) = &mut server.cluster {
        mode.must_save = true;
    }
    Ok(())
}

pub fn slot(arg: &[u8]) -> Result<Slot, Error> {
    parse_i64(arg).and_then(Slot::new).ok_or(Error::fixed("ERR Invalid or out of range slot"))
}

fn meet(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    let ([ip, port] | [ip, port, _]) = *request.args_from(2) else {
        return Err(Error::subcommand_syntax(request.args));
    };
    let number = |kind, arg| {
        parse_i64(arg).ok_or_else(|| Error::other(format!("Invalid {kind} port specified: {}", shown(arg))))
    };
    let client_port = number("base", port)?;
    let usual_bus_port = client_port.saturating_add(Ports::BUS_OFFSET.into());
    let bus_port = request.args.get(4).map_or(Ok(usual_bus_port), |arg| number("bus", arg))?;
    let valid = |port| u16::try_from(port).ok().filter(|&port| port > 0);
    let address = str::from_utf8(ip).ok().and_then(|ip| ip.parse().ok());
    let (Some(address), Some(client_port), Some(bus_port)) = (address, valid(client_port), valid(bus_port)) else {
        return Err(Error::other(format!("Invalid node address specified: {}:{}", shown(ip), shown(port))));
    };
    server.change_cluster(|cluster, now| cluster.meet(address, client_port, bus_port, now))?;
    request.ok()
}

fn forget(server: &mut Server, request: &mut Request) -> Outcome {
    let name = request.arg(2);
    administer(server, request, |cluster, now| cluster.forget(name, now))
}

#[derive(Clone, Copy)]
enum Verb {
    Add,
    Remove,
}

/// The arguments name single slots, or ranges when they come in groups of two.
fn change_slots(server: &mut Server, request: &mut Request, verb: Verb, group: usize) -> Outcome {
    let view = &server.cluster_mode()?.view;
    if !request.args_from(2).len().is_multiple_of(group) {
        return Err(Error::wrong_arity(request.command.spec.name));
    }
    let bounds = request.args_from(2).iter().map(|arg| slot(arg)).collect::<Result<Vec<_>, _>>()?;
    let mut slots = SlotSet::new();
    for range in bounds.chunks(group) {
        let (first, last) = (range[0], range[group - 1]);
        if first > last {
            return Err(Error::other(format!("start slot number {first} is greater than end slot number {last}")));
        }
        for slot in first.through(last) {
            server.migrations.check_not_moving(slot)?;
            match (verb, view.owner(slot)) {
                (Verb::Add, Some(_)) => return Err(refused(AdminError::SlotBusy(slot))),
                (Verb::Remove, None) => return Err(refused(AdminError::SlotUnassigned(slot))),
                _ if !slots.insert(slot) => return Err(Error::other(format!("Slot {slot} specified multiple times"))),
                _ => {}
            }
        }
    }
    administer_durably(server, request, |cluster, now| match verb {
        Verb::Add => cluster.add_slots(&slots, now),
        Verb::Remove => cluster.remove_slots(&slots, now),
    })
}

fn flush_slots(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    if !server.keyspace.is_empty() {
        return Err(Error::fixed("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    administer_durably(server, request, |cluster, now| {
        let mine = cluster.slot_map().slots_of(cluster.me().id).clone();
        cluster.remove_slots(&mine, now)
    })
}

fn set_slot(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    let slot = slot(request.arg(2))?;
    let change = match (Keyword::new(request.arg(3)).as_bytes(), request.args_from(4)) {
        (b"MIGRATING", [node]) => SlotChange::Migrating(node),
        (b"IMPORTING", [node]) => SlotChange::Importing(node),
        (b"NODE", [node]) => SlotChange::Node(node),
        (b"STABLE", []) => SlotChange::Stable,
        _ => return Err(Error::fixed("ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP")),
    };
    server.migrations.check_not_moving(slot)?;
    let has_keys = server.keyspace.slot_stats(slot).keys > 0;
    let was_open = server.cluster_mode()?.view.open_move(slot).is_some();
    administer(server, request, |cluster, now| cluster.set_slot(slot, change, has_keys, now))?;
    server.gate.observe();
    if let Some(mode) = server.cluster.as_mut().filter(|_| !was_open) {
        mode.newcomers.handle_opened(&mode.view, slot, server.time.now);
    }
    Ok(())
}

fn replicate(server: &mut Server, request: &mut Request) -> Outcome {
    let (name, has_keys) = (request.arg(2), !server.keyspace.is_empty());
    administer_durably(server, request, |cluster, now| cluster.replicate(name, has_keys, now))
}

/// The one optional word of FAILOVER and RESET.
fn option(server: &Server, request: &Request) -> Result<Option<Keyword>, Error> {
    server.cluster_mode()?;
    match request.args_from(2) {
        [] => Ok(None),
        [word] => Ok(Some(Keyword::new(word))),
        _ => Err(Error::subcommand_syntax(request.args)),
    }
}

fn failover(server: &mut Server, request: &mut Request) -> Outcome {
    let mode = match option(server, request)?.as_ref().map(Keyword::as_bytes) {
        None => FailoverMode::Coordinated,
        Some(b"FORCE") => FailoverMode::Force,
        Some(b"TAKEOVER") => FailoverMode::Takeover,
        Some(_) => return Err(Error::SYNTAX),
    };
    administer(server, request, |cluster, now| cluster.failover(mode, now))
}

fn bump_epoch(server: &mut Server, request: &mut Request) -> Outcome {
    let (bumped, epoch) = server.change_cluster(|cluster, now| (cluster.bump_epoch(now), cluster.me().config_epoch))?;
    request.reply.status(format!("{} {epoch}", if bumped { "BUMPED" } else { "STILL" }));
    Ok(())
}

fn set_config_epoch(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    let number = args::integer(request.arg(2))?;
    let epoch = u64::try_from(number).map_err(|_| Error::other(format!("Invalid config epoch specified: {number}")))?;
    administer_durably(server, request, |cluster, _| cluster.set_config_epoch(Epoch(epoch)))
}

fn reset(server: &mut Server, request: &mut Request) -> Outcome {
    let mode = match option(server, request)?.as_ref().map(Keyword::as_bytes) {
        None | Some(b"SOFT") => ResetMode::Soft,
        Some(b"HARD") => ResetMode::Hard,
        Some(_) => return Err(Error::SYNTAX),
    };
    let has_keys = !server.keyspace.is_empty();
    administer_durably(server, request, |cluster, now| cluster.reset(mode, has_keys, now))?;
    if has_keys {
        // Only a replica gets here with keys, and they belong to the shard that it has left.
        server.replace_data(|_| true, |keyspace| keyspace.flush_all());
        server.propagate(None, &[b"FLUSHALL"]);
    }
    Ok(())
}

fn save_config(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_mode()?;
    server.save_nodes_conf().map_err(|error| Error::other(format!("error saving the cluster node config: {error}")))?;
    request.ok()
}
