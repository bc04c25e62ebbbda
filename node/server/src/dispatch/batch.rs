//! Runs a client's input a batch at a time, in passes: parse and hash, prefetch, execute. So the cache misses of a
//! pipeline overlap, instead of following each other.

use std::rc::Rc;

use slotwise_commands::Error;
use slotwise_resp::{Limits, Parsed, ProtocolError, Reply, RequestParser};
use slotwise_store::{Located, PREFETCH_BATCH as BATCH};

use super::prefetch::wanted_by;
use super::{Origin, Request, Step};
use crate::client::{ClientFlags, Kind};
use crate::table::{Command, Table};
use crate::{ClientId, Server, replication};

/// Below this much output, no limit is worth checking after each command.
const UNCHECKED_OUTPUT_BYTES: usize = 16 * 1024;

/// A request that is parsed, and has not run yet.
#[derive(Clone, Copy)]
struct Pending<'a> {
    /// Its bytes in the input.
    bytes: &'a [u8],
    is_inline: bool,
    /// Where its arguments end in the batch's list.
    args_end: usize,
    command: Option<&'a Command>,
    located: Option<(&'a [u8], Located)>,
}

/// The allocations of a batch, kept empty between batches.
#[derive(Default)]
pub struct Spare {
    pub(super) args: Vec<&'static [u8]>,
    requests: Vec<Pending<'static>>,
}

/// An empty vector for items of another lifetime, in the same allocation.
pub(super) fn recycle<T, U>(mut items: Vec<T>) -> Vec<U> {
    items.clear();
    items.shrink_to(BATCH * 32);
    // `collect` reuses the allocation when the layouts agree.
    items.into_iter().filter_map(|_| None).collect()
}

/// What follows the requests of a batch.
enum Rest {
    More,
    Incomplete,
    Inline { words: Vec<Vec<u8>>, len: usize },
    Malformed(ProtocolError),
}

impl Server {
    /// Runs whole requests from the start of `input` for as long as the client can, and gives the bytes used.
    pub(crate) fn serve(&mut self, id: ClientId, input: &[u8]) -> usize {
        if input.is_empty() || !self.clients[id].can_run() {
            return 0;
        }
        let table = Rc::clone(&self.table);
        let Spare { args, requests } = std::mem::take(&mut self.spare);
        let (mut args, mut requests) = (recycle(args), recycle(requests));
        let mut used = 0;
        self.with_reply(id, |server, reply| {
            loop {
                let rest = server.parse_batch(id, &table, &input[used..], &mut args, &mut requests);
                server.prefetch(id, &requests, &args);
                if !server.run_batch(id, &requests, &args, reply, &mut used) {
                    // It may have looked ahead at a request that will no longer be the first.
                    server.clients[id].parser = RequestParser::default();
                    break;
                }
                let goes_on = match rest {
                    Rest::More => true,
                    Rest::Incomplete => false,
                    Rest::Inline { words, len } => {
                        let args: Vec<&[u8]> = words.iter().map(Vec::as_slice).collect();
                        let (bytes, command) = (&input[used..used + len], table.find(&args));
                        let request = Pending { bytes, is_inline: true, args_end: args.len(), command, located: None };
                        server.run_batch(id, &[request], &args, reply, &mut used)
                    }
                    Rest::Malformed(error) => {
                        server.refuse_stream(id, error, reply);
                        false
                    }
                };
                if !goes_on {
                    break;
                }
            }
        });
        self.spare = Spare { args: recycle(args), requests: recycle(requests) };
        used
    }

    fn parse_batch<'a>(
        &mut self,
        id: ClientId,
        table: &'a Table,
        mut input: &'a [u8],
        args: &mut Vec<&'a [u8]>,
        requests: &mut Vec<Pending<'a>>,
    ) -> Rest {
        args.clear();
        requests.clear();
        let client = &mut self.clients[id];
        let (limits, most) = match self.config.proto_max_bulk_len {
            _ if client.must_be_obeyed() => (Limits::new(usize::MAX), BATCH),
            limit if self.acl.is_logged_in(&client.login) => (Limits::new(limit), BATCH),
            // The next request may be the one that lifts the limits.
            limit => (Limits::before_login(limit), 1),
        };
        let mut previous: (&[u8], Option<&Command>) = (&[], None);
        while requests.len() < most {
            let first_arg = args.len();
            let len = match client.parser.parse(input, args, &limits) {
                Ok(Parsed::Array { len }) => len,
                Ok(Parsed::Incomplete) => return Rest::Incomplete,
                Ok(Parsed::Inline { words, len }) => return Rest::Inline { words, len },
                Err(error) => return Rest::Malformed(error),
            };
            let own_args = &args[first_arg..];
            let name = own_args.first().copied().unwrap_or_default();
            // A pipeline tends to repeat its command, and a name is too short to repay the call to memcmp in `==`.
            let command = match previous {
                (same, Some(command))
                    if command.parent.is_none() && command.subcommands.is_empty() && same.iter().eq(name) =>
                {
                    Some(command)
                }
                _ => table.find(own_args),
            };
            previous = (name, command);
            let key = command.and_then(|command| own_args.get(command.first_key?).copied());
            let located = key.map(|key| (key, self.keyspace.locate(client.db, key)));
            let bytes;
            (bytes, input) = input.split_at(len);
            requests.push(Pending { bytes, is_inline: false, args_end: args.len(), command, located });
        }
        Rest::More
    }

    fn prefetch(&mut self, id: ClientId, requests: &[Pending], all_args: &[&[u8]]) {
        if requests.len() > 1 {
            let (db, mut args_start) = (self.clients[id].db, 0);
            self.keyspace.prefetch(requests.iter().filter_map(|request| {
                let args = &all_args[std::mem::replace(&mut args_start, request.args_end)..request.args_end];
                wanted_by(&self.keyspace, db, request.command?, args, request.located.map(|(_, located)| located))
            }));
        }
        // Each command's time runs from the end of the one before it.
        self.time.refresh(&*self.host.clock);
    }

    /// Whether the client can go on after these.
    fn run_batch(
        &mut self,
        id: ClientId,
        requests: &[Pending],
        all_args: &[&[u8]],
        reply: &mut Reply,
        used: &mut usize,
    ) -> bool {
        let mut args_start = 0;
        for &Pending { bytes, is_inline, args_end, command, located } in requests {
            let args = &all_args[std::mem::replace(&mut args_start, args_end)..args_end];
            let (reply_start, kind) = (reply.len(), self.clients[id].kind);
            match command {
                Some(command) => {
                    let encoded = if is_inline { &[] } else { bytes };
                    let origin = Origin::Client;
                    let mut request = Request { client: id, command, args, reply, origin, encoded, located };
                    if self.execute(&mut request) == Step::Postponed {
                        self.postpone(id);
                        return false;
                    }
                }
                None if args.is_empty() => {}
                None => self.reject_unknown(id, args, reply),
            }
            *used += bytes.len();
            if !matches!(kind, Kind::Normal) {
                // Neither end of a replication link gets replies.
                replication::handle_request(self, id, args, bytes, &reply.as_bytes()[reply_start..]);
                reply.truncate(reply_start);
            }
            self.conclude(id, reply, reply_start);
            if reply.len() > UNCHECKED_OUTPUT_BYTES {
                self.enforce_output_limit(id, self.clients[id].output.unsent_of(reply.len()));
                self.account_memory(id, reply.capacity());
            }
            if !self.clients[id].can_run() {
                return false;
            }
        }
        true
    }

    #[cold]
    fn reject_unknown(&mut self, id: ClientId, args: &[&[u8]], reply: &mut Reply) {
        // A browser can be made to send a web request here, whose body would then run as commands.
        if args.first().is_some_and(|word| word.eq_ignore_ascii_case(b"post") || word.eq_ignore_ascii_case(b"host:")) {
            tracing::warn!("Closing a connection that sent HTTP to the client port: {}", self.describe_peer(id));
            return self.clients.close(id, "it sent HTTP");
        }
        let client = &mut self.clients[id];
        client.last_command = None;
        if let Some(transaction) = &mut client.transaction {
            transaction.spoil();
        }
        self.reply_error(&self.table.unknown(args), reply);
    }

    #[cold]
    fn refuse_stream(&mut self, id: ClientId, error: ProtocolError, reply: &mut Reply) {
        if matches!(self.clients[id].kind, Kind::Normal) {
            tracing::debug!("{error} from {}", self.describe_peer(id));
            self.reply_error(&Error::other(error), reply);
            self.clients.close_after_reply(id);
        } else {
            tracing::warn!("{error} from {}", self.describe_peer(id));
            self.clients.close(id, error);
        }
    }

    fn describe_peer(&self, id: ClientId) -> String {
        let [remote, _] = self.clients[id].peer.addresses();
        format!("client id={id} addr={remote}")
    }

    /// Lends a client's reply buffer to `work`. Whatever that writes waits at the gate if it changed data.
    pub(crate) fn with_reply(&mut self, id: ClientId, work: impl FnOnce(&mut Server, &mut Reply)) {
        let is_outermost = self.clients.give_flag(id, ClientFlags::RUNNING);
        let mut reply = self.clients[id].output.lend();
        let (start, position) = (reply.len(), self.gate.position());
        work(self, &mut reply);

        let client = &mut self.clients[id];
        client.output.give_back(reply);
        if is_outermost {
            client.flags.remove(ClientFlags::RUNNING);
            let written = self.gate.position();
            if written != position && !self.gate.passes(written) && client.output.reply.len() > start {
                client.output.hold(start, written);
            }
            if self.gate.is_void_after(position) && matches!(client.kind, Kind::Normal) {
                self.clients.close(id, "its commands could not be confirmed");
            }
        }
        if !self.clients[id].output.reply.is_empty() || self.clients[id].is(ClientFlags::CLOSE_AFTER_REPLY) {
            self.clients.want_flush(id);
        }
    }
}
