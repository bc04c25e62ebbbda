//! MULTI, EXEC and WATCH.

use std::rc::Rc;

use slotwise_commands::{Error, Flags, Group, Outcome, Spec, commands};
use slotwise_resp::{Slot, SlotSet, error_text};
use slotwise_store::{Change, EventClass, Keyspace};

use crate::client::{Client, ClientFlags, Clients, Kind};
use crate::dispatch::{Handler, Origin, OwnedArgs, Request};
use crate::key_index::{KeyIndex, Ticket};
use crate::part::Part;
use crate::table::CommandId;
use crate::{ClientId, Server, acl, persistence, replication, scripting};

pub const PART: Part = Part { commands: &[COMMANDS], ..Part::IDLE };

const COMMANDS: &[Spec<Handler>] = commands! { Transactions;
    "multi" 1 => multi, [NOSCRIPT LOADING STALE FAST ALLOW_BUSY UNQUEUED], "", "Starts to queue a transaction.";
    "exec" 1 => exec, [NOSCRIPT LOADING STALE SKIP_SLOWLOG UNQUEUED], "", "Runs the queued commands as one.";
    "discard" 1 => discard, [NOSCRIPT LOADING STALE FAST ALLOW_BUSY UNQUEUED], "", "Drops the queued commands.";
    "watch" -2 => watch, [NOSCRIPT LOADING STALE FAST ALLOW_BUSY UNQUEUED],
        "key [key ...]", "Makes the next EXEC fail if one of these keys changes before it.", keys [range(1, -1, 1): RO];
    "unwatch" 1 => unwatch, [NOSCRIPT LOADING STALE FAST ALLOW_BUSY], "", "Stops watching all keys.";
};

/// The commands between MULTI and EXEC.
#[derive(Debug)]
pub struct Transaction {
    commands: Vec<(CommandId, OwnedArgs)>,
    bytes: usize,
    flags_of_any: Flags,
    flags_of_all: Flags,
    /// A command was refused, so none may run.
    is_spoiled: bool,
}

impl Transaction {
    pub fn commands(&self) -> &[(CommandId, OwnedArgs)] {
        &self.commands
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn spoil(&mut self) {
        self.is_spoiled = true;
    }

    /// EXEC's flags, with what any queued command needs and without what any of them is not allowed.
    pub fn flags(&self, exec: Flags) -> Flags {
        let needs = Flags::WRITE | Flags::READONLY | Flags::DENYOOM | Flags::MAY_REPLICATE | Flags::NO_ASYNC_LOADING;
        let allowances = Flags::LOADING | Flags::STALE;
        (exec | self.flags_of_any & needs) - (allowances - self.flags_of_all)
    }
}

#[derive(Debug)]
pub struct Watched {
    db: usize,
    key: Vec<u8>,
    ticket: Ticket,
    /// It was there, and had not expired, when the watch began.
    was_live: bool,
}

impl Watched {
    pub fn bytes(&self) -> usize {
        size_of::<Watched>() + self.key.len()
    }
}

#[derive(Debug, Default)]
pub struct Watches(KeyIndex);

impl Watches {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn touch(&self, clients: &mut Clients, Change { db, key, event }: Change) {
        for (ticket, &id) in self.0.line(db, key).into_iter().flatten() {
            let watched = &clients[id].watched;
            let was_dead =
                || watched.binary_search_by_key(ticket, |it| it.ticket).is_ok_and(|at| !watched[at].was_live);
            // Clearing away a key that had expired before the watch began changes nothing that the client saw.
            if !(event.class == EventClass::Expired && was_dead()) {
                clients.give_flag(id, ClientFlags::WATCH_BROKEN);
            }
        }
    }

    pub fn touch_live_keys(
        &self,
        clients: &mut Clients,
        data: &Keyspace,
        now_ms: i64,
        affects: impl Fn(usize) -> bool,
    ) {
        for (.., line) in self.0.lines().filter(|&(db, key, _)| affects(db) && data.contains(db, key, now_ms)) {
            line.values().for_each(|&id| _ = clients.give_flag(id, ClientFlags::WATCH_BROKEN));
        }
    }

    /// For slots that are dropped whole.
    pub fn touch_slots(&self, clients: &mut Clients, slots: &SlotSet) {
        for (.., line) in self.0.lines().filter(|&(_, key, _)| slots.contains(Slot::of_key(key))) {
            line.values().for_each(|&id| _ = clients.give_flag(id, ClientFlags::WATCH_BROKEN));
        }
    }

    fn unwatch(&mut self, client: &mut Client) {
        std::mem::take(&mut client.watched).into_iter().for_each(|it| self.0.remove(it.db, &it.key, it.ticket));
        client.flags.remove(ClientFlags::WATCH_BROKEN);
    }

    pub fn end_transaction(&mut self, client: &mut Client) -> Option<Box<Transaction>> {
        self.unwatch(client);
        client.transaction.take()
    }
}

impl Server {
    pub(crate) fn enqueue(&mut self, request: &mut Request) {
        let spec = &request.command.spec;
        let flags = if spec.group == Group::Scripting { scripting::flags_of(self, request) } else { spec.flags };
        let client = &mut self.clients[request.client];
        let is_doomed = client.is(ClientFlags::WATCH_BROKEN);
        if let Some(transaction) = client.transaction.as_mut().filter(|it| !it.is_spoiled && !is_doomed) {
            let args = OwnedArgs::new(request.args);
            transaction.bytes += args.bytes();
            transaction.commands.push((request.command.id, args));
            transaction.flags_of_any |= flags;
            transaction.flags_of_all &= flags;
        }
        request.reply.raw(b"+QUEUED\r\n");
    }
}

fn multi(server: &mut Server, request: &mut Request) -> Outcome {
    let transaction = &mut server.clients[request.client].transaction;
    if transaction.is_some() {
        return Err(Error::fixed("ERR MULTI calls can not be nested"));
    }
    let (flags_of_any, flags_of_all) = (Flags::empty(), Flags::all());
    *transaction =
        Some(Box::new(Transaction { commands: Vec::new(), bytes: 0, flags_of_any, flags_of_all, is_spoiled: false }));
    request.ok()
}

fn exec(server: &mut Server, request: &mut Request) -> Outcome {
    let client = &mut server.clients[request.client];
    if client.transaction.is_none() {
        return Err(Error::fixed("ERR EXEC without MULTI"));
    }
    let has_expired = |it: &Watched| it.was_live && !server.keyspace.contains(it.db, &it.key, server.time.unix_ms);
    let is_broken = client.is(ClientFlags::WATCH_BROKEN) || client.watched.iter().any(has_expired);
    let transaction = server.watches.end_transaction(client).filter(|transaction| !transaction.is_spoiled);
    let transaction = transaction.ok_or(Error::fixed("EXECABORT Transaction discarded because of previous errors."))?;
    if is_broken {
        request.reply.null_array();
        return Ok(());
    }

    let (was_primary, changes) = (!server.replication.is_replica(), server.keyspace.dirty());
    server.holding_blocked_clients(|server| run_queued(server, request, &transaction));
    // It has made this node a replica, so its writes are in no stream, and the position no longer tells the data.
    if was_primary && server.replication.is_replica() && server.keyspace.dirty() != changes {
        replication::forget_history(server);
    }
    Ok(())
}

fn run_queued(server: &mut Server, request: &mut Request, transaction: &Transaction) {
    let (table, id, reply_start) = (Rc::clone(&server.table), request.client, request.reply.len());
    let must_be_obeyed = server.clients[id].must_be_obeyed();
    request.reply.array(transaction.commands.len());
    for (command, args) in &transaction.commands {
        let (args, start) = (args.borrow(), request.reply.len());
        let mut queued = Request::new(id, &table[*command], &args, request.reply, Origin::Transaction);
        // The user's rights may have changed since the command was queued.
        match if must_be_obeyed { Ok(()) } else { acl::check(server, &queued) } {
            Ok(()) => server.run(&mut queued),
            Err(error) => server.reply_error(&error, queued.reply),
        }
        if must_be_obeyed && let Some(error) = request.reply.as_bytes().get(start..).and_then(error_text) {
            report_divergence(server, id, &args, &error);
        }
        server.enforce_limits_on_pushes();
        server.enforce_output_limit(id, server.clients[id].output.unsent_of(request.reply.len()));
        // The transaction must finish, but nobody will read its replies.
        if server.clients[id].is(ClientFlags::CLOSED) {
            request.reply.truncate(reply_start);
        }
    }
}

/// For a queued command that the primary or the AOF gave, and that has failed. EXEC succeeds all the same.
#[cold]
fn report_divergence(server: &mut Server, id: ClientId, args: &[&[u8]], error: &str) {
    match server.clients[id].kind {
        Kind::Replay => persistence::note_failed_command(server, args, error),
        _ => replication::command_failed(server, args, error),
    }
}

fn discard(server: &mut Server, request: &mut Request) -> Outcome {
    let client = &mut server.clients[request.client];
    if client.transaction.is_none() {
        return Err(Error::fixed("ERR DISCARD without MULTI"));
    }
    server.watches.end_transaction(client);
    request.ok()
}

fn watch(server: &mut Server, request: &mut Request) -> Outcome {
    let client = &mut server.clients[request.client];
    if client.transaction.is_some() {
        return Err(Error::fixed("ERR WATCH inside MULTI is not allowed"));
    }
    let (db, index) = (client.db, &mut server.watches.0);
    for &key in request.args_from(1) {
        if !index.line(db, key).is_some_and(|line| line.values().any(|&id| id == client.id)) {
            let (ticket, was_live) = (index.ticket(), server.keyspace.contains(db, key, server.time.unix_ms));
            index.insert(db, key, ticket, client.id);
            client.watched.push(Watched { db, key: key.to_vec(), ticket, was_live });
        }
    }
    request.ok()
}

fn unwatch(server: &mut Server, request: &mut Request) -> Outcome {
    server.watches.unwatch(&mut server.clients[request.client]);
    request.ok()
}
