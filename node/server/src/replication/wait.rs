//! Waiting for replicas to have the writes: WAIT, WAITAOF, and a primary that is shutting down.

use std::mem;

use slotwise_commands::args::{self, Timeout};
use slotwise_commands::{Error, Outcome};
use slotwise_replication::ReplOffset;
use slotwise_resp::Reply;

use super::primary::Replica;
use crate::client::Parking;
use crate::dispatch::Request;
use crate::table::CommandId;
use crate::{ClientId, Server};

const NO_AOF: Error = Error::fixed("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

#[derive(Default)]
pub struct Waiters {
    waiting: Vec<Waiter>,
    /// Replicas report once a second unless they are asked.
    wants_acks: bool,
}

#[derive(Clone, Copy)]
struct Waiter {
    client: ClientId,
    command: CommandId,
    offset: ReplOffset,
    replicas: i64,
    copies: Copies,
}

/// Which copies count.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Copies {
    Applied,
    OnDisk { needs_local: bool },
}

/// The copies that there are.
#[derive(Clone, Copy)]
struct Tally {
    /// `None` where the question is not about disks.
    local: Option<bool>,
    replicas: usize,
}

impl Waiter {
    fn tally(&self, server: &Server) -> Tally {
        let replicas = server.replication.replicas.iter();
        match self.copies {
            Copies::Applied => {
                Tally { local: None, replicas: replicas.filter(|it| it.has_applied(self.offset)).count() }
            }
            Copies::OnDisk { .. } => Tally {
                local: Some(server.persistence.synced_offset() >= Some(self.offset)),
                replicas: replicas.filter(|it| it.progress.synced_to_disk() >= Some(self.offset)).count(),
            },
        }
    }

    fn needs_local(&self) -> bool {
        self.copies == Copies::OnDisk { needs_local: true }
    }

    fn is_met_by(&self, tally: Tally) -> bool {
        tally.replicas as i64 >= self.replicas && (!self.needs_local() || tally.local == Some(true))
    }

    /// The core ends waits too, and the client may by now be waiting for something else.
    fn is_current(&self, server: &Server) -> bool {
        server.is_waiting(self.client) && server.clients[self.client].last_command == Some(self.command)
    }
}

impl Tally {
    fn reply(self, reply: &mut Reply) {
        if let Some(local) = self.local {
            reply.array(2);
            reply.flag(local);
        }
        reply.count(self.replicas);
    }
}

pub fn wait(server: &mut Server, request: &mut Request) -> Outcome {
    if server.replication.is_replica() {
        return Err(not_on_replicas("WAIT"));
    }
    let replicas = args::integer(request.arg(1))?;
    let timeout = Timeout::from_millis(request.arg(2), server.time.unix_ms)?;
    begin(server, request, replicas, Copies::Applied, timeout)
}

pub fn waitaof(server: &mut Server, request: &mut Request) -> Outcome {
    let needs_local = args::integer_in(request.arg(1), 0..=1)? == 1;
    let replicas = args::at_least(request.arg(2), 0, Error::NOT_POSITIVE)? as i64;
    let timeout = Timeout::from_millis(request.arg(3), server.time.unix_ms)?;
    if server.replication.is_replica() {
        return Err(not_on_replicas("WAITAOF"));
    }
    if needs_local && !server.config.appendonly {
        return Err(NO_AOF);
    }
    begin(server, request, replicas, Copies::OnDisk { needs_local }, timeout)
}

fn not_on_replicas(command: &str) -> Error {
    Error::other(format_args!("{command} cannot be used with replica instances. A replica's own writes stay with it."))
}

fn begin(server: &mut Server, request: &mut Request, replicas: i64, copies: Copies, timeout: Timeout) -> Outcome {
    // A write from before a full sync can have an offset that this stream has not reached.
    let offset = server.clients[request.client].write_offset.min(server.replication.offset());
    let waiter = Waiter { client: request.client, command: request.command.id, offset, replicas, copies };
    let tally = waiter.tally(server);
    if waiter.is_met_by(tally) || !request.can_block() {
        tally.reply(request.reply);
        return Ok(());
    }
    server.park(waiter.client, Parking::Waiting { give_up: Some(give_up) }, server.deadline_after(timeout));
    let waiters = &mut server.replication.waiters;
    waiters.waiting.retain(|earlier| earlier.client != waiter.client);
    waiters.waiting.push(waiter);
    waiters.wants_acks = true;
    Ok(())
}

fn give_up(server: &mut Server, client: ClientId, reply: &mut Reply) {
    match server.replication.waiters.waiting.iter().find(|waiter| waiter.client == client) {
        Some(waiter) => waiter.tally(server).reply(reply),
        None => reply.count(0),
    }
}

pub fn poll(server: &mut Server) {
    if server.replication.waiters.wants_acks && !server.pause.is_handing_over() {
        ask_for_acks(server);
    }
    let mut waiting = mem::take(&mut server.replication.waiters.waiting);
    waiting.retain(|waiter| {
        if !waiter.is_current(server) {
            return false;
        }
        let tally = waiter.tally(server);
        if waiter.needs_local() && !server.config.appendonly {
            server.unpark(waiter.client, crate::client::Wake::Failed(NO_AOF.text()));
        } else if waiter.is_met_by(tally) {
            server.answer(waiter.client, |reply| tally.reply(reply));
        } else {
            return true;
        }
        false
    });
    server.replication.waiters.waiting = waiting;
}

/// Has the replicas asked how far they are, as soon as the stream may grow.
pub fn want_acks(server: &mut Server) {
    server.replication.waiters.wants_acks = true;
}

/// Whether each replica that follows the stream has confirmed it up to `offset`.
pub fn replicas_have(server: &Server, offset: ReplOffset) -> bool {
    let mut following = server.replication.replicas.iter().filter(|it| it.is_online() && it.acknowledges());
    following.all(|replica| replica.has_applied(offset))
}

pub fn ask_for_acks(server: &mut Server) {
    let replication = &mut server.replication;
    replication.waiters.wants_acks = false;
    if !replication.is_replica() && !replication.replicas.is_empty() {
        replication.stream.write_words(&[b"REPLCONF", b"GETACK", b"*"]);
    }
}

/// Those that could still report having everything, and have not.
fn lagging(server: &Server) -> impl Iterator<Item = &Replica> {
    let (replicas, end) = (server.replication.replicas.iter(), server.replication.offset());
    replicas.filter(move |replica| replica.acknowledges() && replica.progress.acknowledged().unwrap_or_default() < end)
}

pub fn replicas_have_caught_up(server: &Server) -> bool {
    lagging(server).next().is_none()
}

pub fn report_lagging_replicas(server: &Server) {
    let (end, all) = (server.replication.offset(), server.replication.replicas.iter().count());
    for replica in lagging(server) {
        let offset = replica.progress.acknowledged().unwrap_or_default();
        let (name, behind, state) = (replica.name(), end.bytes_since(offset), replica.state());
        tracing::warn!("Lagging replica {name} reported offset {offset}, {behind} bytes behind, state={state}.");
    }
    if all > 0 {
        tracing::info!("{} of {all} replicas are in sync when shutting down.", all - lagging(server).count());
    }
}
