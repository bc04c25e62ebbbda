//! Whether a command's keys are served here, and where to send the client if they are not.

use std::collections::BTreeSet;

use slotwise_cluster::{Access, Move, Presence, Refusal as Elsewhere};
use slotwise_commands::{Error, Flags, KeyFlags, Outcome, Spec, commands};
use slotwise_config::Config;
use slotwise_resp::Slot;

use super::ClusterMode;
use crate::Server;
use crate::client::{Client, ClientFlags, Wake};
use crate::dispatch::{Handler, Origin, Refusal, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Cluster;
    "asking" 1 => |server, request| set_flag(server, request, ClientFlags::ASKING, true), [FAST],
        "", "Lets the next command use a slot that this node is importing.", acl [CONNECTION];
    "readonly" 1 => |server, request| set_flag(server, request, ClientFlags::READONLY, true), [LOADING STALE FAST],
        "", "Lets a replica answer this connection's reads.", acl [CONNECTION];
    "readwrite" 1 => |server, request| set_flag(server, request, ClientFlags::READONLY, false), [LOADING STALE FAST],
        "", "Undoes READONLY.", acl [CONNECTION];
};

/// `flags` are the command's; for EXEC or a script, those of what it will run.
#[inline]
pub fn route(server: &mut Server, request: &Request, flags: Flags) -> Result<(), Refusal> {
    if let (Some(mode), Some((_, located))) = (&server.cluster, &request.located)
        && request.command.has_one_key
        && mode.view.serves(located.slot())
    {
        return Ok(());
    }
    route_all_keys(server, request, flags)
}

#[inline(never)]
fn route_all_keys(server: &mut Server, request: &Request, flags: Flags) -> Result<(), Refusal> {
    let Some(mode) = &server.cluster else { return Ok(()) };
    let (mut first, mut crosses, mut channels) = (None, false, false);
    server.for_each_key(request, |key, key_flags| {
        let slot = Slot::of_key(key);
        crosses |= *first.get_or_insert(slot) != slot;
        channels |= key_flags.contains(KeyFlags::NOT_KEY);
    });
    let Some(slot) = first else { return Ok(()) };
    let (client, spec) = (&server.clients[request.client], &request.command.spec);
    let access = Access {
        writes: flags.contains(Flags::WRITE),
        channels: channels && spec.name != "exec",
        moves_keys: spec.name == "migrate",
        asking: client.is(ClientFlags::ASKING) || flags.contains(Flags::ASKING),
        ..mode.access_of(client, &server.config)
    };
    let routed = match mode.view.owner(slot) {
        Some(_) if crosses => Err(Elsewhere::CrossSlot),
        _ => mode.view.route(slot, access, || presence(server, request)),
    };
    let Err(elsewhere) = routed else { return Ok(()) };
    let is_held = |open: Move| mode.newcomers.holds_ask(request.client, open.peer());
    let moved_to = match elsewhere {
        Elsewhere::Ask { .. } if request.origin == Origin::Client && mode.view.open_move(slot).is_some_and(is_held) => {
            return Err(Refusal::Postpone);
        }
        Elsewhere::Moved { .. } => mode.view.owner(slot),
        _ => None,
    };
    let error = Error::new(elsewhere.to_string());
    if let (Some(mode), Some(owner)) = (&mut server.cluster, moved_to) {
        mode.newcomers.handle_moved(request.client, owner);
    }
    Err(Refusal::Redirect(error))
}

fn presence(server: &Server, request: &Request) -> Presence {
    let mut keys = BTreeSet::new();
    server.for_each_key(request, |key, flags| {
        if !flags.contains(KeyFlags::NOT_KEY) {
            keys.insert(key.to_vec());
        }
    });
    let present = keys.iter().filter(|key| server.keyspace.contains(0, key, server.time.unix_ms)).count();
    Presence { present, missing: keys.len() - present }
}

impl ClusterMode {
    fn access_of(&self, client: &Client, config: &Config) -> Access {
        Access {
            replica_reads: client.is(ClientFlags::READONLY) && self.reporter.has_copy(&self.view),
            tls: client.peer.is_tls(),
            external: client.peer.is_external(config),
            ..Access::default()
        }
    }
}

/// A client that waits for a key of a slot that has left would wait for ever.
pub(super) fn redirect_blocked_clients(server: &mut Server) {
    let Some(mode) = &server.cluster else { return };
    let stranded = server.blocked_clients().filter_map(|(id, blocked)| {
        let writes = server.table[blocked.command].spec.flags.contains(Flags::WRITE);
        // While its slot is moving, the key may still be written at either end.
        let access = Access { writes, asking: true, ..mode.access_of(&server.clients[id], &server.config) };
        let elsewhere = mode.view.route(Slot::of_key(blocked.keys.first()?), access, Presence::default).err()?;
        Some((id, elsewhere.to_string()))
    });
    for (id, error) in stranded.collect::<Vec<_>>() {
        server.unpark(id, Wake::Failed(&error));
    }
}

fn set_flag(server: &mut Server, request: &mut Request, flag: ClientFlags, on: bool) -> Outcome {
    server.cluster_mode()?;
    server.clients[request.client].flags.set(flag, on);
    request.ok()
}
