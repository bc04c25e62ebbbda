//! MONITOR: every command, as a line, to the clients that ask.

use slotwise_commands::{Error, Flags, Outcome, Spec, commands};
use slotwise_resp::words;

use super::redaction::without_secrets;
use crate::client::{ClientFlags, Kind};
use crate::dispatch::{Handler, Origin, Request};
use crate::{Peer, Server};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "monitor" 1 => monitor, [ADMIN NOSCRIPT LOADING STALE], "", "Shows every command that the server runs.";
};

fn monitor(server: &mut Server, request: &mut Request) -> Outcome {
    if !request.can_block() {
        return Err(Error::fixed("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if server.clients.give_flag(request.client, ClientFlags::MONITOR) {
        server.stats.monitors.insert(request.client);
        request.reply.ok();
    }
    Ok(())
}

impl Server {
    #[cold]
    pub(crate) fn show_to_monitors(&mut self, request: &Request) {
        let client = &self.clients[request.client];
        if request.command.spec.flags.contains(Flags::ADMIN) || matches!(client.kind, Kind::Replay) {
            return;
        }
        let source = match &client.peer {
            _ if request.origin == Origin::Script => "lua".into(),
            Peer::Unix { path, .. } => format!("unix:{}", path.display()),
            peer => peer.addresses()[0].clone(),
        };
        let (micros, db) = (self.time.unix_us(), client.db);
        let words = without_secrets(request).into_iter().map(words::quote).collect::<Vec<_>>().join(" ");
        let line = format!("{}.{:06} [{db} {source}] {words}", micros / 1_000_000, micros % 1_000_000);
        self.stats.monitors.iter().for_each(|&id| self.clients.send(id, |reply| reply.status(&line)));
    }
}
