//! SLOWLOG: the latest commands that took long.

use std::collections::VecDeque;

use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_resp::number::parse_i64;

use super::redaction::without_secrets;
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "slowlog|get" -2 => get, [ADMIN LOADING STALE], "[count]", "Gives the latest slow commands: 10, or all for -1.",
        tips ["request_policy:all_nodes", "nondeterministic_output"];
    "slowlog|len" 2 => len, [ADMIN LOADING STALE], "", "Counts the slow commands that are kept.",
        tips ["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"];
    "slowlog|reset" 2 => reset, [ADMIN LOADING STALE], "", "Forgets the slow commands.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
};

const MOST_ARGS: usize = 32;
const MOST_ARG_BYTES: usize = 128;

#[derive(Debug, Default)]
pub(super) struct SlowLog {
    /// Newest first.
    entries: VecDeque<Entry>,
    next_id: i64,
}

#[derive(Debug)]
struct Entry {
    id: i64,
    unix_seconds: i64,
    elapsed_us: u64,
    args: Vec<Vec<u8>>,
    address: String,
    client_name: String,
}

impl SlowLog {
    /// How many entries it has, and the newest one's id and microseconds.
    pub fn summary(&self) -> (usize, Option<(i64, u64)>) {
        (self.entries.len(), self.entries.front().map(|entry| (entry.id, entry.elapsed_us)))
    }
}

impl Server {
    #[cold]
    pub(super) fn log_slow_call(&mut self, request: &Request, elapsed_us: u64) {
        let (log, client) = (&mut self.stats.slowlog, &self.clients[request.client]);
        let [address, _] = client.peer.addresses();
        let (args, client_name) = (shorten(&without_secrets(request)), client.name.clone());
        let unix_seconds = self.time.unix_seconds();
        log.entries.push_front(Entry { id: log.next_id, unix_seconds, elapsed_us, args, address, client_name });
        log.entries.truncate(self.config.slowlog_max_len);
        log.next_id += 1;
    }
}

fn shorten(args: &[&[u8]]) -> Vec<Vec<u8>> {
    let (kept, left_out) = args.split_at(if args.len() > MOST_ARGS { MOST_ARGS - 1 } else { args.len() });
    let shortened = kept.iter().map(|arg| match arg.split_at_checked(MOST_ARG_BYTES) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => arg.to_vec(),
    });
    let note = (!left_out.is_empty()).then(|| format!("... ({} more arguments)", left_out.len()).into_bytes());
    shortened.chain(note).collect()
}

fn get(server: &mut Server, request: &mut Request) -> Outcome {
    let count = match request.args_from(2) {
        [] => Some(10),
        [count] => parse_i64(count).filter(|&count| count >= -1),
        _ => return Err(Error::subcommand_syntax(request.args)),
    };
    let count = count.ok_or(Error::fixed("ERR count should be greater than or equal to -1"))?;
    let entries = server.stats.slowlog.entries.iter().take(count.try_into().unwrap_or(usize::MAX));
    let reply = &mut *request.reply;
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        [entry.id, entry.unix_seconds, entry.elapsed_us as i64].into_iter().for_each(|number| reply.integer(number));
        reply.bulks(&entry.args);
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.count(server.stats.slowlog.entries.len());
    Ok(())
}

fn reset(server: &mut Server, request: &mut Request) -> Outcome {
    server.stats.slowlog.entries.clear();
    request.ok()
}
