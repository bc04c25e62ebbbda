//! Commands that wait for a key. They run again, first come first served, after each unit of work that changes it.

use std::collections::{BTreeSet, VecDeque};
use std::mem;
use std::ops::Bound;
use std::rc::Rc;

use slotwise_commands::Wait;
use slotwise_store::{Access, Type};

use crate::client::{ClientFlags, Parked, Parking};
use crate::dispatch::{Origin, OwnedArgs, Request, Step};
use crate::info::{Info, Section};
use crate::key_index::{KeyIndex, Ticket};
use crate::part::Part;
use crate::table::CommandId;
use crate::time::Moment;
use crate::{ClientId, Server};

pub const PART: Part = Part { poll: Server::serve_blocked_clients, info, ..Part::IDLE };

type DbKey = (usize, Vec<u8>);

#[derive(Debug, Default)]
pub struct Blocking {
    waiting: KeyIndex,
    /// How many commands wake for a key that is gone. With none, a long line is not walked for an emptied list.
    waking_on_delete: usize,
    /// Keys that have changed and have clients waiting, in the order of their changes; and the same as a set.
    ready: VecDeque<DbKey>,
    is_ready: BTreeSet<DbKey>,
    /// Ready keys whose clients could not run, because of a pause.
    postponed: BTreeSet<DbKey>,
    retrying: Option<Resumed>,
    /// Ready keys must wait: the queue is being served further up the stack, or a transaction is running.
    is_held: bool,
}

/// What a command that runs again keeps from its earlier tries.
#[derive(Clone, Copy, Debug)]
struct Resumed {
    ticket: Ticket,
    deadline: Option<Moment>,
    spent_ns: u64,
}

#[derive(Debug)]
pub struct BlockedCommand {
    pub command: CommandId,
    pub keys: Vec<Vec<u8>>,
    /// How long its tries have run. Statistics get this when it ends.
    pub spent_ns: u64,
    args: OwnedArgs,
    db: usize,
    kind: Type,
    wake_on_delete: bool,
    ticket: Ticket,
}

impl BlockedCommand {
    pub fn bytes(&self) -> usize {
        self.args.bytes()
    }
}

impl Blocking {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    #[inline]
    pub fn has_ready_keys(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How long the earlier tries of the command that runs again now have run.
    pub fn spent_before_retry_ns(&self) -> u64 {
        self.retrying.map_or(0, |resumed| resumed.spent_ns)
    }

    pub fn signal(&mut self, db: usize, key: &[u8]) {
        if self.waiting.line(db, key).is_some() && self.is_ready.insert((db, key.to_vec())) {
            self.ready.push_back((db, key.to_vec()));
        }
    }

    pub fn signal_all(&mut self, affects: impl Fn(usize) -> bool) {
        let keys = self.waiting.lines().filter(|(db, ..)| affects(*db)).map(|(db, key, _)| (db, key.to_vec()));
        keys.collect::<Vec<_>>().into_iter().for_each(|(db, key)| self.signal(db, &key));
    }

    pub fn retry_postponed(&mut self) {
        mem::take(&mut self.postponed).into_iter().for_each(|(db, key)| self.signal(db, &key));
    }

    pub fn forget(&mut self, blocked: &BlockedCommand) {
        self.waking_on_delete -= usize::from(blocked.wake_on_delete);
        blocked.keys.iter().for_each(|key| self.waiting.remove(blocked.db, key, blocked.ticket));
    }
}

impl Server {
    pub(crate) fn block(&mut self, request: &Request, wait: Wait) {
        let Wait { keys, kind, timeout, wake_on_delete, new_args } = wait;
        let mut args = OwnedArgs::new(request.args);
        new_args.into_iter().for_each(|(index, arg)| args.0[index] = arg);
        let first_try =
            Resumed { ticket: self.blocking.waiting.ticket(), deadline: self.deadline_after(timeout), spent_ns: 0 };
        let Resumed { ticket, deadline, spent_ns } = self.blocking.retrying.unwrap_or(first_try);
        let (command, db) = (request.command.id, self.clients[request.client].db);
        self.wait_in_line(
            request.client,
            BlockedCommand { command, keys, spent_ns, args, db, kind, wake_on_delete, ticket },
            deadline,
        );
    }

    fn wait_in_line(&mut self, id: ClientId, blocked: BlockedCommand, deadline: Option<Moment>) {
        self.blocking.waking_on_delete += usize::from(blocked.wake_on_delete);
        blocked.keys.iter().for_each(|key| self.blocking.waiting.insert(blocked.db, key, blocked.ticket, id));
        self.park(id, Parking::Keys(Box::new(blocked)), deadline);
    }

    /// The clients that wait for keys, each with its command.
    pub(crate) fn blocked_clients(&self) -> impl Iterator<Item = (ClientId, &BlockedCommand)> {
        let ids: BTreeSet<ClientId> =
            self.blocking.waiting.lines().flat_map(|(.., line)| line.values()).copied().collect();
        ids.into_iter().filter_map(|id| Some((id, self.blocked_command(id)?)))
    }

    fn blocked_command(&self, id: ClientId) -> Option<&BlockedCommand> {
        match &self.clients.get(id)?.parked {
            Some(Parked { reason: Parking::Keys(blocked), .. }) => Some(blocked),
            _ => None,
        }
    }

    /// Keeps blocked clients from running in the middle of `work`, even if that ends another client's wait.
    pub(crate) fn holding_blocked_clients(&mut self, work: impl FnOnce(&mut Server)) {
        let was_held = mem::replace(&mut self.blocking.is_held, true);
        work(self);
        self.blocking.is_held = was_held;
    }

    pub(crate) fn serve_blocked_clients(&mut self) {
        if self.blocking.is_held || self.scripting.is_running() || self.persistence.is_loading() {
            return;
        }
        // A served command can make more keys ready: they join this queue, instead of deepening the stack.
        self.holding_blocked_clients(|server| {
            while let Some(ready) = server.blocking.ready.pop_front() {
                server.serve_line(&ready);
                server.blocking.is_ready.remove(&ready);
            }
        });
    }

    fn serve_line(&mut self, (db, key): &DbKey) {
        let mut served: Option<Ticket> = None;
        loop {
            let stored =
                self.keyspace.db(*db, Access::at(self.time.unix_ms)).peek(key).map(|it| it.value().value_type());
            let may_wake = stored.is_some() || self.blocking.waking_on_delete > 0;
            let Some(line) = self.blocking.waiting.line(*db, key).filter(|_| may_wake) else { return };
            let after = served.map_or(Bound::Unbounded, Bound::Excluded);
            let wakes = |id: ClientId| {
                let is_open = !self.clients[id].is(ClientFlags::ENDING);
                is_open && self.blocked_command(id).is_some_and(|it| it.wake_on_delete || Some(it.kind) == stored)
            };
            let mut waiting = line.range((after, Bound::Unbounded));
            let Some((&ticket, &id)) = waiting.find(|(_, id)| wakes(**id)) else { return };
            served = Some(ticket);
            if self.retry(id) == Step::Postponed {
                self.blocking.postponed.insert((*db, key.clone()));
                return;
            }
        }
    }

    fn retry(&mut self, id: ClientId) -> Step {
        let deadline = self.clients[id].parked.as_ref().and_then(|parked| parked.deadline);
        let Some(Parking::Keys(blocked)) = self.release(id) else { return Step::Done };
        let table = Rc::clone(&self.table);
        let mut step = Step::Done;
        self.blocking.retrying = Some(Resumed { ticket: blocked.ticket, deadline, spent_ns: blocked.spent_ns });
        self.with_reply(id, |server, reply| {
            let (start, args) = (reply.len(), blocked.args.borrow());
            step = server.execute(&mut Request::new(id, &table[blocked.command], &args, reply, Origin::Retry));
            if step == Step::Done {
                server.conclude(id, reply, start);
            }
        });
        self.blocking.retrying = None;
        if step == Step::Postponed {
            self.wait_in_line(id, *blocked, deadline);
        }
        step
    }
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if section == Section::Clients {
        let wakes_on_delete = |id: &ClientId| server.blocked_command(*id).is_some_and(|blocked| blocked.wake_on_delete);
        let lines = || server.blocking.waiting.lines();
        info.field("total_blocking_keys", lines().count());
        info.field("total_blocking_keys_on_nokey", lines().filter(|(.., it)| it.values().any(wakes_on_delete)).count());
    }
}
