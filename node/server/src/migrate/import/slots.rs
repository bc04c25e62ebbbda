//! The import of whole slots. Their keys go straight into the keyspace, hidden, so that showing them takes no time.
//!
//! Once it is sealed, an import is complete and on the replicas. It then outlives its connection and even this node:
//! the source may ask whoever leads the shard to take the slots.

use std::rc::Rc;
use std::time::Duration;

use slotwise_cluster::{Epoch, NodeId};
use slotwise_commands::{Call, Caller, Effects, Error, Outcome, args};
use slotwise_persist::aof::{CommandReader, Record};
use slotwise_persist::rdb::{Key, Loaded};
use slotwise_resp::words::printable;
use slotwise_resp::{Protocol, Reply, Slot, SlotSet};
use slotwise_store::{Access, Keyspace, Listening};

use super::{Cargo, Import, UNKNOWN, feeder, record};
use crate::client::{Parking, Wake};
use crate::dispatch::Request;
use crate::migrate::arguments::{check_replayed, node_arg, slots_arg};
use crate::migrate::changes::{Reach, reach};
use crate::migrate::jobs::{End, Job, Operation};
use crate::migrate::settling::Settling;
use crate::table::Run;
use crate::{ClientId, Server};

/// How long after its last answer to SEAL or RESUME a node will take the slots. A source that gives up waits for
/// longer, so a TAKE that was held up on the way can't take slots which the source serves again.
pub(in crate::migrate) const LEASE: Duration = Duration::from_secs(3);

/// The answer to RESUME or TAKE once the slots are this node's.
pub(in crate::migrate) const TAKEN: &str = "TAKEN";

pub(in crate::migrate) struct Arriving {
    pub job: Job,
    pub slots: SlotSet,
    changes: CommandReader,
    seal: Seal,
    /// What the feeder's reply waits for.
    settling: Option<Settling>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Seal {
    None,
    /// The source has not been told, so it can't have offered the slots, and the import still ends with its connection.
    Unconfirmed,
    Confirmed,
    /// The keys show here. The replicas and the AOF keep the import until the source has heard the claim, since a
    /// successor that has not heard it either must still be able to take the slots or drop them.
    Taken,
}

impl Arriving {
    pub(super) fn receive(&self, key: Key, keyspace: &mut Keyspace, now_ms: i64) -> Result<(), String> {
        let Key { name, value, expires_at, usage, .. } = key;
        if !self.slots.contains(Slot::of_key(name)) {
            return Err("it is not in the slots that were announced".to_owned());
        }
        let is_new = match value {
            Loaded::Bytes(bytes) => keyspace.load_string(0, name, bytes, expires_at, usage, now_ms),
            Loaded::Value(value) => keyspace.load(0, name, value, expires_at, usage, now_ms),
        };
        if is_new { Ok(()) } else { Err("a key occurs twice".to_owned()) }
    }

    pub(super) fn is_sealed(&self) -> bool {
        self.seal >= Seal::Confirmed
    }
}

/// An address may have passed to another node, and a node that is cut off knows nothing for sure.
fn check_target(server: &Server, target: &[u8]) -> Outcome {
    let view = server.cluster_view()?;
    if node_arg(target)? != view.myself || view.upstream.is_some() {
        return Err(Error::fixed("ERR The node at this address is not that primary"));
    }
    if view.is_up && !view.recovering { Ok(()) } else { Err(Error::fixed("CLUSTERDOWN The cluster is down")) }
}

fn check_source(server: &Server, source: NodeId, slots: &SlotSet) -> Outcome {
    let view = server.cluster_view()?;
    if source == view.myself || slots.is_empty() || slots.iter().any(|slot| view.owner(slot) != Some(source)) {
        return Err(Error::fixed("ERR Target node does not agree about current slot ownership"));
    }
    if slots.iter().any(|slot| view.open_move(slot).is_some()) {
        return Err(Error::fixed("ERR Slots are being manually imported"));
    }
    if slots.iter().any(|slot| server.migrations.is_exporting(slot)) {
        return Err(Error::fixed("ERR Slot export in progress."));
    }
    Ok(())
}

pub(super) fn open(server: &mut Server, request: &mut Request) -> Outcome {
    server.cluster_view()?;
    let (source, target, slots) = (node_arg(request.arg(3))?, node_arg(request.arg(4))?, slots_arg(request.arg(5))?);
    super::check_opening(server, request)?;
    if feeder(server, request).is_some() {
        check_target(server, request.arg(4))?;
        check_source(server, source, &slots)?;
    }
    let overlaps = |open: &Import| open.slots().is_some_and(|open| !open.slots.intersection(&slots).is_empty());
    super::drop_where(server, overlaps, super::REPLACED);

    let (name, now) = (String::from_utf8_lossy(request.arg(2)), server.time.unix_seconds());
    let job = Job::new(&name, Operation::Import, &slots, [source, target], now);
    let arriving =
        Arriving { job, slots: slots.clone(), changes: CommandReader::new(0), seal: Seal::None, settling: None };
    super::open(server, request, Cargo::Slots(Box::new(arriving)));
    server.keyspace.hide_slots(&slots);
    server.forget_lost_slots(&slots);
    request.ok()
}

pub(super) fn changes(server: &mut Server, request: &mut Request) -> Outcome {
    super::take_chunk(server, request, |server, import, chunk| {
        let Import { reader: None, cargo: Cargo::Slots(arriving), .. } = import else {
            return Err("changes came before the end of a snapshot".to_owned());
        };
        if arriving.seal != Seal::None {
            return Err("changes came after the seal".to_owned());
        }
        arriving.changes.push(chunk);
        let mut reply = Reply::new(Protocol::Resp2);
        server.keyspace.listen(Listening::default());
        while let Some(record) = arriving.changes.next_record().map_err(|error| error.to_string())? {
            let Record::Command(command) = record else { continue };
            let args: Vec<&[u8]> = command.words().collect();
            let failed = |error: Error| format!("{} failed: {}", printable(command.name()), error.text());
            apply(server, &arriving.slots, &args, &mut reply).map_err(failed)?;
            reply.truncate(0);
        }
        Ok(())
    })
}

/// Runs a command as a replica would, and tells nobody: the chunk itself goes to the replicas.
fn apply(server: &mut Server, slots: &SlotSet, args: &[&[u8]], reply: &mut Reply) -> Outcome {
    let table = Rc::clone(&server.table);
    let command = table.find(args).ok_or_else(|| table.unknown(args))?;
    let (Reach::Inside, Run::Data(handler)) = (reach(command, args, slots), command.spec.handler) else {
        return Err(Error::fixed("ERR it is not a change to the imported slots alone"));
    };
    let db = server.keyspace.db(0, Access { touch: true, ..Access::unexpiring(server.time.unix_ms) });
    let caller = Caller { is_replaying: true, reads_any_key: true, ..Caller::default() };
    handler(&mut Call { args, db, reply, config: &server.config, caller, effects: &mut Effects::default() })
}

/// Puts the import back, and answers its feeder once the replicas and the disk have all of it.
fn answer_when_settled(server: &mut Server, request: &mut Request, mut import: Import) -> Outcome {
    let waits = feeder(server, request).is_some();
    if let (Cargo::Slots(arriving), true) = (&mut import.cargo, waits) {
        arriving.settling = Some(Settling::begin(server));
        import.fed_at = server.time.now;
        server.park(request.client, Parking::Waiting { give_up: None }, None);
    } else {
        request.reply.ok();
    }
    server.migrations.imports.push(import);
    Ok(())
}

pub(super) fn settle(server: &mut Server, request: &mut Request) -> Outcome {
    let import = super::take(server, request)?;
    answer_when_settled(server, request, import)
}

pub(super) fn seal(server: &mut Server, request: &mut Request) -> Outcome {
    let bytes = args::integer(request.arg(3))?;
    let mut import = super::take(server, request)?;
    let is_whole = import.reader.is_none() && u64::try_from(bytes) == Ok(import.received_bytes);
    match &mut import.cargo {
        Cargo::Slots(arriving) if is_whole && !arriving.changes.is_cut_off() => {
            arriving.seal =
                if feeder(server, request).is_some() { arriving.seal.max(Seal::Unconfirmed) } else { Seal::Confirmed };
        }
        _ => {
            super::discard(server, import, "It was sealed before all of it had come");
            return Err(Error::fixed("ERR The import does not hold the whole of its slots"));
        }
    }
    record(server, None, request.args);
    answer_when_settled(server, request, import)
}

/// A source that has lost its connection, or has succeeded another, asks how things stand.
pub(super) fn resume(server: &mut Server, request: &mut Request) -> Outcome {
    check_target(server, request.arg(3))?;
    if !server.cluster_view()?.shard_slots().intersection(&slots_arg(request.arg(4))?).is_empty() {
        request.reply.status(TAKEN);
        return Ok(());
    }
    let is_sealed = |&at: &usize| server.migrations.imports[at].slots().is_some_and(|it| it.seal == Seal::Confirmed);
    let Some(at) = super::position(server, request.arg(2)).filter(is_sealed) else {
        // The answer must stay true, and the old connection may still have a seal in it.
        super::drop_where(server, |import| import.name.as_bytes() == request.arg(2), super::CALLED_OFF);
        return Err(UNKNOWN);
    };
    let mut import = server.migrations.imports.remove(at);
    if let Some(old) = import.feeder.replace(request.client).filter(|&old| old != request.client) {
        server.clients.close(old, "its import goes on over another connection");
    }
    answer_when_settled(server, request, import)
}

pub(super) fn take(server: &mut Server, request: &mut Request) -> Outcome {
    let (source, epoch) = (node_arg(request.arg(3))?, args::integer_in(request.arg(4), 0..=i64::MAX / 2)?);
    let is_its_own = |import: &&Import| import.feeder == Some(request.client);
    let import = super::position(server, request.arg(2)).map(|at| &server.migrations.imports[at]).filter(is_its_own);
    let is_leased = |import: &&Import| server.time.now.since(import.fed_at) <= LEASE;
    let arriving = import.filter(is_leased).and_then(Import::slots).filter(|arriving| arriving.seal == Seal::Confirmed);
    let slots = arriving.ok_or(Error::fixed("TRYAGAIN This connection has not just sealed that import"))?.slots.clone();
    check_target(server, server.cluster_view()?.myself.as_bytes())?;
    check_source(server, source, &slots)?;

    let mut import = super::take(server, request)?;
    if let Cargo::Slots(arriving) = &mut import.cargo {
        arriving.seal = Seal::Taken;
    }
    server.migrations.imports.push(import);
    server.keyspace.show_slots(&slots);
    server.take_slots(&slots, source, Epoch(epoch as u64));
    request.reply.status(TAKEN);
    Ok(())
}

pub(super) fn keep(server: &mut Server, request: &mut Request) -> Outcome {
    check_replayed(server, request)?;
    let slots = slots_arg(request.arg(3))?;
    let import = super::take_finished(server, request)?;
    show(server, import, &slots, End::Success);
    request.ok()
}

/// Ends an import: the keys of `kept` show, and any others go.
pub(super) fn show(server: &mut Server, import: Import, kept: &SlotSet, end: End) {
    let Cargo::Slots(arriving) = import.cargo else { return };
    server.keyspace.show_slots(&arriving.slots.intersection(kept));
    server.keyspace.drop_slots(&arriving.slots.difference(kept));
    record(server, None, &[b"IMPORT", b"KEEP", import.name.as_bytes(), &kept.to_bytes()]);
    server.migrations.history.add(arriving.job, end, server.time.unix_seconds());
}

/// Ends a sealed import before this node's first record is committed. Until then a record of its predecessor that has
/// the slots may still come to light, so even the keys of slots that are not its own stay for that long.
pub(super) fn show_undecided(server: &mut Server, import: Import) {
    let Some(slots) = import.slots().map(|arriving| arriving.slots.clone()) else { return };
    let owned = claimed(server, &import).unwrap_or_default();
    let end = if owned.is_empty() { End::Failed(super::IN_THE_WAY.to_owned()) } else { End::Success };
    show(server, import, &slots, end);
    server.note_lost_slots(&slots.difference(&owned));
}

pub(super) fn free(server: &mut Server, arriving: Arriving, feeder: Option<ClientId>, cause: &str) {
    if let Some(feeder) = feeder.filter(|_| arriving.settling.is_some()) {
        server.unpark(feeder, Wake::Failed(&format!("ERR The import failed: {cause}")));
    }
    server.keyspace.drop_slots(&arriving.slots);
    server.migrations.history.add(arriving.job, End::Failed(cause.to_owned()), server.time.unix_seconds());
}

/// Each turn, in any role.
pub(super) fn attend(server: &mut Server, import: &mut Import) {
    let Cargo::Slots(arriving) = &mut import.cargo else { return };
    if let Some(feeder) = import.feeder.filter(|_| arriving.settling.is_some()) {
        if server.replication.is_replica() {
            server.clients.close(feeder, "this node has become a replica");
            arriving.settling = None;
        } else if arriving.settling.take_if(|settling| settling.is_over(server)).is_some() {
            import.fed_at = server.time.now;
            server.answer(feeder, Reply::ok);
        }
        if arriving.settling.is_none() && arriving.seal == Seal::Unconfirmed {
            arriving.seal = Seal::Confirmed;
        }
    }
    let state = match import.reader {
        _ if server.replication.is_replica() => "occurring-on-primary",
        _ if arriving.seal == Seal::Taken => "failover-granted",
        _ if arriving.seal != Seal::None => "failover-requested",
        Some(_) => "receiving-snapshot",
        None => "waiting-for-paused",
    };
    let now = server.time.unix_seconds();
    arriving.job.enter(state, now);
    arriving.job.heard_at = now - server.time.now.since(import.fed_at).as_secs() as i64;
}

/// The slots of a sealed import that this primary has claimed, or the one before it, or itself before a crash.
pub(super) fn claimed(server: &Server, import: &Import) -> Option<SlotSet> {
    let is_deciding = !server.replication.is_replica() && !server.persistence.is_loading();
    let arriving = import.slots().filter(|arriving| arriving.is_sealed() && is_deciding)?;
    Some(server.cluster_view().ok()?.shard_slots().intersection(&arriving.slots)).filter(|owned| !owned.is_empty())
}

/// Whether the source of a sealed import may still have something to say.
pub(super) fn awaits_source(server: &Server, import: &Import) -> bool {
    let is_taken = import.slots().is_some_and(|arriving| arriving.seal == Seal::Taken);
    let is_open = match claimed(server, import) {
        Some(_) => is_taken && import.is_fed(server),
        None => !is_taken,
    };
    is_open && server.time.now.since(import.fed_at) <= LEASE + 3 * server.config.cluster_node_timeout
}
