//! The command thread's share of `durability replicated`: replies about data wait at the gate until every node that
//! could succeed this one has confirmed them. docs/durability.md has the protocol.

mod moves;
mod seats;

use std::time::Duration;

use slotwise_cluster::{Member, Tenure, View, Witness};
use slotwise_commands::{Error, Flags, Group};
use slotwise_config::{Config, Durability};

use self::moves::Moves;
pub use self::moves::{admit_write, note_copies};
use self::seats::Seats;
use crate::client::{Clients, Kind};
use crate::dispatch::{Refusal, Request};
use crate::gate::{Gate, WritePosition};
use crate::info::{Info, Section};
use crate::part::Part;
use crate::table::may_write;
use crate::time::Moment;
use crate::{Server, replication};

pub const PART: Part = Part { poll, info, ..Part::IDLE };

/// What a primary keeps for one term.
pub(super) struct Leadership {
    term: u64,
    seats: Seats,
    /// The replicas of the last record that it asked for.
    proposed: Option<Vec<Member>>,
    /// How many replicas the last committed record has.
    in_sync: usize,
    /// The record that a successor would read may list this node alone, so replies wait for its disk.
    is_alone: bool,
    /// All up to here may have been shown to a client, by this node or by the one before it.
    shown: WritePosition,
    /// When nothing waited, or something last passed.
    moved_at: Moment,
    probed_at: Moment,
    moves: Moves,
}

fn leadership(server: &Server) -> Option<&Leadership> {
    server.cluster.as_ref()?.leadership.as_deref()
}

fn leadership_mut(server: &mut Server) -> Option<&mut Leadership> {
    server.cluster.as_mut()?.leadership.as_deref_mut()
}

/// Whether every write must be synced, whatever `appendfsync` says.
pub fn relies_on_disk(server: &Server) -> bool {
    leadership(server).is_some_and(|leadership| leadership.is_alone)
}

/// Whether a new leader lacks the whole AOF that its first record rests on.
pub fn awaits_aof(server: &Server) -> bool {
    leadership(server).is_some_and(|leadership| leadership.proposed.is_none()) && on_disk(server).is_none()
}

/// The replicas that could succeed this node, if it keeps the promise.
pub fn in_sync_replicas(server: &Server) -> Option<usize> {
    leadership(server).map(|leadership| leadership.in_sync)
}

pub fn witness(server: &Server) -> Option<Witness> {
    server.cluster.as_ref()?.view.witness
}

/// For a node whose gate is guarded, once a request has been routed.
pub fn guard(
    server: &mut Server,
    request: &Request,
    flags: Flags,
    routed: &Result<(), Refusal>,
) -> Result<(), Refusal> {
    let tells_of_data = match routed {
        Ok(()) => is_about_data(server, request, flags),
        // These say that a key is not here.
        Err(Refusal::Redirect(error)) => matches!(error.code(), "ASK" | "TRYAGAIN"),
        Err(_) => false,
    };
    let Some(view) = server.cluster.as_ref().map(|mode| &mode.view).filter(|_| tells_of_data) else { return Ok(()) };
    // Reads wait too: a handover would cut them off, and before a record is committed they could not be confirmed.
    match view.pause {
        Some(_) if view.is_up => return Err(Refusal::Postpone),
        Some(_) => return Err(Error::fixed("CLUSTERDOWN The cluster is down").into()),
        None => server.gate.advance(),
    }
    if routed.is_ok() && may_write(flags) {
        admit_write(server, request).map_err(Refusal::Redirect)?;
    }
    Ok(())
}

/// All else is answered at once, so that a node which waits can be watched and repaired.
pub fn is_about_data(server: &Server, request: &Request, flags: Flags) -> bool {
    let spec = &request.command.spec;
    if server.clients[request.client].transaction.is_some() {
        return spec.name == "exec";
    }
    spec.group != Group::PubSub
        && (flags.intersects(Flags::WRITE | Flags::READONLY)
            || !spec.keys.is_empty()
            || matches!(spec.name, "cluster|getkeysinslot" | "function|list" | "function|dump"))
}

/// Comes before anything else is done about a new view.
pub(super) fn follow(server: &mut Server, old: &View) {
    let Server { cluster: Some(mode), gate, clients, time, .. } = server else { return };
    let view = &mode.view;
    let term = if let Tenure::Held { term, .. } = view.tenure { Some(term) } else { None };
    let has_ended = mode.leadership.take_if(|leadership| Some(leadership.term) != term).is_some();
    let has_given_up_promise = view.tenure == Tenure::Unguarded && view.upstream.is_none();
    if gate.is_guarded() && !has_given_up_promise && (has_ended || view.upstream.is_some()) {
        dismiss_unconfirmed(gate, clients);
    }
    if view.tenure == Tenure::Unguarded {
        gate.hold_for_replicas(None);
    } else if has_ended || !gate.is_guarded() {
        gate.hold_for_replicas(Some(gate.position()));
    }
    if let Some(term) = term {
        let leadership = mode.leadership.get_or_insert_with(|| {
            Box::new(Leadership {
                term,
                seats: Seats::default(),
                proposed: None,
                in_sync: 0,
                is_alone: true,
                shown: gate.position(),
                moved_at: time.now,
                probed_at: time.now,
                moves: Moves::inherit(view, time.now),
            })
        });
        leadership.moves.follow(view);
    }
    if (old.tenure, view.tenure) != (Tenure::Unguarded, Tenure::Unguarded) {
        server.retry_postponed();
        server.wake_in(Duration::ZERO);
    }
}

/// Their commands may or may not last, so neither success nor an error would be true.
fn dismiss_unconfirmed(gate: &mut Gate, clients: &mut Clients) {
    let held = clients.iter().filter(|client| matches!(client.kind, Kind::Normal) && client.output.is_held(gate));
    for id in held.map(|client| client.id).collect::<Vec<_>>() {
        clients.close(id, "its commands could not be confirmed");
    }
    gate.void();
}

fn poll(server: &mut Server) {
    if !server.gate.is_guarded() {
        return;
    }
    if server.cluster.as_mut().is_some_and(|mode| std::mem::take(&mut mode.has_lost_its_copy)) {
        _ = server.change_cluster(slotwise_cluster::Cluster::disown_copy);
    }
    review_members(server);
    release(server);
    let (now, period) = (server.time.now, seats::probe_period(&server.config));
    let Server { cluster: Some(mode), gate, .. } = server else { return };
    let Some(leadership) = &mut mode.leadership else { return };
    // With no client asking, a replica that is gone would be missed only by the next.
    if now.since(leadership.probed_at) >= period && mode.view.pause.is_none() {
        leadership.probed_at = now;
        gate.advance();
    }
    let (term, awaited) = (leadership.term, leadership.seats.members());
    replication::probe(server, term, &awaited);
}

/// How far this node's own disk has everything.
fn on_disk(server: &Server) -> Option<WritePosition> {
    if server.config.appendonly { server.persistence.synced_position() } else { Some(server.gate.position()) }
}

/// Asks for a record that lists the replicas which keep up.
fn review_members(server: &mut Server) {
    let on_disk = on_disk(server);
    let Server { cluster: Some(mode), replication, gate, config, time, .. } = server else { return };
    let (Some(leadership), Tenure::Held { term, is_committed, .. }) = (&mut mode.leadership, mode.view.tenure) else {
        return;
    };
    leadership.seats.listen(replication.echoes(term, gate.position()), config, time.now);
    let wanted = match &leadership.proposed {
        Some(_) => leadership.seats.fit(leadership.shown),
        None => Vec::new(),
    };
    let was_alone = leadership.is_alone;
    if let Some(proposed) = leadership.proposed.as_ref().filter(|_| is_committed) {
        leadership.seats.drop_absent_but(proposed);
        leadership.is_alone = proposed.is_empty();
        match (std::mem::replace(&mut leadership.in_sync, proposed.len()), proposed.len()) {
            (before, now) if before == now => {}
            (_, 0) => tracing::warn!("No replica is in sync: nobody can succeed this node"),
            (_, now) => tracing::info!("Replicas in sync: {now}"),
        }
    }
    leadership.is_alone |= wanted.is_empty();
    let is_due =
        leadership.proposed.as_ref() != Some(&wanted) && (!wanted.is_empty() || on_disk >= Some(leadership.shown));
    if leadership.is_alone != was_alone {
        server.wake_in(Duration::ZERO);
    }
    if is_due && server.change_cluster(|cluster, now| cluster.propose_members(term, &wanted, now)).unwrap_or(false) {
        if let Some(leadership) = leadership_mut(server).filter(|leadership| leadership.term == term) {
            leadership.proposed = Some(wanted);
        }
        server.wake_in(Duration::ZERO);
    }
}

fn release(server: &mut Server) {
    let (on_disk, is_migrating) = (on_disk(server), server.migrations.is_busy());
    let Server { cluster: Some(mode), gate, clients, config, time, .. } = server else { return };
    let Some(leadership) = &mut mode.leadership else { return };
    let echoed = leadership.seats.least_echo().unwrap_or(gate.position());
    let safe = match mode.view.tenure {
        Tenure::Held { is_settled: true, .. } if leadership.is_alone => on_disk.min(Some(echoed)),
        Tenure::Held { is_settled: true, .. } => Some(echoed),
        _ => None,
    };
    let has_opened = safe > gate.confirmed();
    if has_opened {
        gate.hold_for_replicas(safe);
        leadership.shown = leadership.shown.max(safe.unwrap_or_default());
    }
    if has_opened || gate.is_drained() {
        leadership.moved_at = time.now;
    } else if !mode.view.is_up && time.now.since(leadership.moved_at) > config.cluster_node_timeout {
        // It is cut off, and its clients had better look for its successor.
        leadership.moved_at = time.now;
        dismiss_unconfirmed(gate, clients);
    }
    // Both are looked after earlier in the turn.
    if has_opened && (is_migrating || mode.view.pause.is_some()) {
        server.wake_in(Duration::ZERO);
    }
}

fn info(server: &Server, section: Section, info: &mut Info) {
    let Some(mode) = server.cluster.as_ref().filter(|_| section == Section::Replication) else { return };
    info.field("durability", server.config.durability);
    if let Some(is_entitled) = mode.shared.lock().is_entitled() {
        info.flag("durability_electable", is_entitled);
    }
    if mode.view.tenure != Tenure::Unguarded {
        let in_sync = in_sync_replicas(server).unwrap_or(0);
        let state = match mode.view.tenure {
            _ if in_sync > 0 => "ok",
            Tenure::Held { is_settled: true, .. } => "degraded",
            _ => "waiting",
        };
        info.field("durability_state", state);
        info.field("durability_in_sync_replicas", in_sync);
    }
}

pub(super) fn check_config(config: &Config) -> Result<(), &'static str> {
    let is_usable = config.cluster_enabled || config.durability == Durability::Async;
    if is_usable { Ok(()) } else { Err("replicated needs cluster-enabled yes") }
}
