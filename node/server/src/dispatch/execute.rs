//! Runs one command, with all that happens around every command: errors, propagation, statistics, tracking.

use std::rc::Rc;

use slotwise_commands::{Call, Caller, Error, Flags, Outcome};
use slotwise_resp::{Reply, encode_command, error_text};
use slotwise_store::{Access, Expired};

use super::{Origin, Refusal, Request};
use crate::client::{Client, ClientFlags, Kind, Parking};
use crate::propagation::Unit;
use crate::table::Run;
use crate::{ClientId, Server};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Done,
    /// Nothing has happened, and the request must come again.
    Postponed,
}

impl Server {
    /// Admits a client's own request, then queues it or runs it as one unit of work.
    #[inline]
    pub(crate) fn execute(&mut self, request: &mut Request) -> Step {
        self.time.catch_up();
        self.clients[request.client].last_command = Some(request.command.id);
        let evicted_keys = self.keyspace.stats().evicted_keys;
        match self.admit(request) {
            Ok(()) => {}
            Err(Refusal::Postpone) => return Step::Postponed,
            Err(refusal) => {
                self.reject(request, refusal);
                return Step::Done;
            }
        }
        let spec = &request.command.spec;
        if self.clients[request.client].transaction.is_some() && !spec.flags.contains(Flags::UNQUEUED) {
            self.enqueue(request);
            return Step::Done;
        }
        if self.keyspace.stats().evicted_keys != evicted_keys {
            // They left before the command ran, so their invalidations come before its reply.
            let client = &mut self.clients[request.client];
            if matches!(client.kind, Kind::Normal) && !client.is(ClientFlags::MUTED) {
                client.output.append_to(request.reply);
            }
        }
        self.run(request);
        // KEYS, SCAN and RANDOMKEY meet expired keys of any slot, which a replica could not take as one transaction.
        let is_loose = spec.keys.is_empty() && matches!(spec.handler, Run::Data(_));
        if self.commit(if is_loose { Unit::Loose } else { Unit::Atomic }) {
            self.clients[request.client].write_offset = self.replication.offset();
        }
        Step::Done
    }

    /// Runs a request for a client inside the server, such as the AOF's, and gives its error if it had one.
    pub(crate) fn execute_internal(&mut self, id: ClientId, args: &[&[u8]]) -> Outcome {
        let table = Rc::clone(&self.table);
        let command = table.find(args).ok_or_else(|| table.unknown(args))?;
        let mut reply = self.clients[id].output.lend();
        self.execute(&mut Request::new(id, command, args, &mut reply, Origin::Client));
        let outcome = error_text(reply.as_bytes()).map_or(Ok(()), |error| Err(Error::new(error)));
        reply.truncate(0);
        self.clients[id].output.reply = reply;
        outcome
    }

    /// Runs a command that has been admitted, inside the current unit of work, and writes its reply or error.
    #[inline]
    pub(crate) fn run(&mut self, request: &mut Request) {
        let (started, reply_start) = (self.time.now, request.reply.len());
        let is_monitored = !self.stats.monitors.is_empty() && request.origin != Origin::Retry;
        // A script shows before the commands that it runs; anything else, EXEC too, after them.
        let shows_first = request.command.spec.flags.contains(Flags::SKIP_MONITOR);
        if is_monitored && shows_first {
            self.show_to_monitors(request);
        }
        let outcome = match request.command.spec.handler {
            Run::Data(handler) => self.run_on_data(handler, request),
            Run::Server(handler) => handler(self, request),
        };
        if let Err(error) = &outcome {
            request.reply.truncate(reply_start);
            self.stats.command(request.command.id).failed += 1;
            self.reply_error(error, request.reply);
        }
        if self.tracking.is_active() {
            self.track_reads(request);
        }
        if is_monitored && !shows_first {
            self.show_to_monitors(request);
        }
        let elapsed_ns = self.time.refresh(&*self.host.clock).ns_since(started);
        self.record_call(request, elapsed_ns);
        if self.config.cluster_slot_stats_enabled {
            crate::cluster::count_call(self, request, elapsed_ns, request.reply.len().saturating_sub(reply_start));
        }
    }

    #[inline]
    fn run_on_data(&mut self, handler: slotwise_commands::Handler, request: &mut Request) -> Outcome {
        self.listen_for_changes();
        let targets = self.propagation_targets() - self.propagation.muted;
        self.effects.propagating = !targets.is_empty();
        let dirty = self.keyspace.dirty();

        let client = &self.clients[request.client];
        let (db, is_replaying) = (client.db, self.is_repeating(client));
        let access = Access { located: request.located, ..self.access_for(client) };
        let caller = Caller {
            can_block: request.can_block() && !is_replaying,
            is_replaying,
            skips_checksums: self.persistence.skips_checksums,
            is_script: request.origin == Origin::Script,
            is_retry: request.origin == Origin::Retry,
            reads_any_key: is_replaying || self.acl.reads_any_key(&client.login, request),
        };
        let outcome = handler(&mut Call {
            args: request.args,
            db: self.keyspace.db(db, access),
            reply: request.reply,
            config: &self.config,
            caller,
            effects: &mut self.effects,
        });

        // The keys that expired under the command go out before it.
        self.announce_changes(Some(request.client));
        if let Some(commands) = self.effects.replaced_by.take() {
            self.propagation.record(Some(db), targets, commands, |out| out.append(&mut self.effects.replacement));
            self.effects.replacement.shrink_to(64 * 1024);
        } else if self.keyspace.dirty() != dirty {
            self.propagation.record(Some(db), targets, 1, |out| match request.encoded {
                [] => encode_command(out, request.args),
                encoded => out.extend_from_slice(encoded),
            });
        }
        if self.replication.is_replica() && !is_replaying && self.keyspace.dirty() != dirty {
            crate::replication::note_own_write(self, request);
        }
        if let Some(wait) = self.effects.wait.take() {
            self.block(request, *wait);
        }
        outcome
    }

    /// Whether this client's commands have run before: on a primary, before a restart, or on the source of an import.
    #[inline]
    fn is_repeating(&self, client: &Client) -> bool {
        client.must_be_obeyed() || self.moving_in.is_fed_by(client.id)
    }

    /// How this client's commands see the data now.
    #[inline]
    pub(crate) fn access_for(&self, client: &Client) -> Access<'static> {
        let expired = if self.is_repeating(client) {
            Expired::Keep
        } else if self.may_delete_keys() {
            Expired::Delete
        } else {
            Expired::Hide
        };
        Access { now_ms: self.time.unix_ms, located: None, touch: !client.is(ClientFlags::NO_TOUCH), expired }
    }

    /// Whether the node may expire or evict keys of its own accord. A replica waits for its primary's word, and a
    /// pause promises that the data stands still.
    #[inline]
    pub(crate) fn may_delete_keys(&self) -> bool {
        let follows = self.replication.is_replica() || self.moving_in.is_fed();
        !follows && !self.pause.freezes_data() && !self.persistence.is_loading()
    }

    #[cold]
    fn reject(&mut self, request: &mut Request, refusal: Refusal) {
        self.stats.command(request.command.id).rejected += 1;
        let client = &mut self.clients[request.client];
        let is_exec = request.command.spec.name == "exec";
        if is_exec {
            self.watches.end_transaction(client);
        } else if let Some(transaction) = &mut client.transaction {
            transaction.spoil();
        }
        let error = match refusal {
            Refusal::Error(error) if is_exec => {
                let cause = error.text().strip_prefix("ERR ").unwrap_or(error.text());
                Error::new(format!("EXECABORT Transaction discarded because of: {cause}"))
            }
            Refusal::Error(error) | Refusal::Redirect(error) => error,
            Refusal::Postpone => return,
        };
        self.reply_error(&error, request.reply);
    }

    /// Writes an error, and counts it.
    #[cold]
    pub(crate) fn reply_error(&mut self, error: &Error, reply: &mut Reply) {
        self.stats.count_error(error.text());
        reply.error(error.text());
    }

    pub(super) fn postpone(&mut self, id: ClientId) {
        self.park(id, Parking::Postponed, None);
    }

    /// After a client's command, whose reply starts at `reply_start`: mutes it, serves the clients that it has
    /// unblocked, and appends what was pushed to the client meanwhile.
    #[inline(always)]
    pub(crate) fn conclude(&mut self, id: ClientId, reply: &mut Reply, reply_start: usize) {
        let client = &mut self.clients[id];
        if client.is(ClientFlags::MUTED | ClientFlags::PASSING) {
            if client.is(ClientFlags::MUTED) {
                reply.truncate(reply_start);
            }
            if client.parked.is_none() {
                client.pass(client.last_command.map_or("", |command| self.table[command].spec.name));
            }
        }
        if self.blocking.has_ready_keys() {
            self.serve_blocked_clients();
        }
        self.clients[id].output.append_to(reply);
    }
}
