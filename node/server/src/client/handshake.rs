//! The commands that open, test and end a connection.

use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_resp::Protocol;
use slotwise_resp::number::parse_i64;

use super::commands::printable_name;
use super::{ClientFlags, ClientId, Kind};
use crate::dispatch::{Handler, Origin, Request};
use crate::{REDIS_VERSION, Server, acl};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "hello" -1 => hello, [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY SENTINEL],
        "[protover [AUTH username password] [SETNAME clientname]]", "Picks the protocol, and describes the server.";
    "ping" -1 => ping, [FAST SENTINEL WHILE_SUBSCRIBED], "[message]", "Answers PONG, or the message.",
        tips ["request_policy:all_shards", "response_policy:all_succeeded"];
    "echo" 2 => echo, [LOADING STALE FAST], "message", "Answers the message.";
    "quit" -1 => quit, [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY UNQUEUED WHILE_SUBSCRIBED],
        "", "Closes the connection once its replies are sent.";
    "reset" 1 => reset, [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY UNQUEUED WHILE_SUBSCRIBED],
        "", "Makes the connection like a new one.";
};

fn hello(server: &mut Server, request: &mut Request) -> Outcome {
    let protocol = match request.args.get(1).map(|version| parse_i64(version)) {
        None => request.reply.protocol(),
        Some(Some(2)) => Protocol::Resp2,
        Some(Some(3)) => Protocol::Resp3,
        Some(Some(_)) => return Err(Error::fixed("NOPROTO unsupported protocol version")),
        Some(None) => return Err(Error::fixed("ERR Protocol version is not an integer or out of range")),
    };
    let (mut credentials, mut name) = (None, None);
    let mut options = request.options(2);
    while let Some(&option) = options.rest().first() {
        if options.rest().len() >= 3 && options.take("AUTH") {
            credentials = Some((options.value()?, options.value()?));
        } else if options.rest().len() >= 2 && options.take("SETNAME") {
            name = Some(printable_name(options.value()?, "Client names")?);
        } else {
            return Err(Error::other(format_args!("Syntax error in HELLO option '{}'", shown(option))));
        }
    }
    if let Some((user, password)) = credentials {
        acl::log_in(server, request, user, password)?;
    }
    let client = &mut server.clients[request.client];
    if !server.acl.is_logged_in(&client.login) {
        return Err(Error::fixed(
            "NOAUTH HELLO must be called with the client already authenticated, otherwise the HELLO <proto> AUTH \
             <user> <pass> option can be used to authenticate the client and select the RESP protocol version at the \
             same time",
        ));
    }
    if let Some(name) = name {
        client.name = name;
    }
    client.output.reply.set_protocol(protocol);

    let reply = &mut *request.reply;
    reply.set_protocol(protocol);
    reply.map(if server.sentinel.is_some() { 6 } else { 7 });
    ["server", "redis", "version", REDIS_VERSION, "proto"].into_iter().for_each(|word| reply.bulk(word));
    reply.integer(protocol as i64);
    reply.bulk("id");
    reply.integer(request.client.number() as i64);
    ["mode", server.mode()].into_iter().for_each(|word| reply.bulk(word));
    if server.sentinel.is_none() {
        reply.bulk("role");
        reply.bulk(if server.replication.is_replica() { "replica" } else { "master" });
    }
    reply.bulk("modules");
    reply.array(0);
    Ok(())
}

fn ping(server: &mut Server, request: &mut Request) -> Outcome {
    let message = match request.args {
        [_] => None,
        [_, message] => Some(*message),
        _ => return Err(Error::wrong_arity("ping")),
    };
    let is_subscribed = request.origin != Origin::Script
        && !request.reply.is_resp3()
        && !server.clients[request.client].subscriptions.is_empty();
    match message {
        _ if is_subscribed => request.reply.bulks([b"pong", message.unwrap_or_default()]),
        Some(message) => request.reply.bulk(message),
        None => request.reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn echo(_: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk(request.arg(1));
    Ok(())
}

fn quit(server: &mut Server, request: &mut Request) -> Outcome {
    server.clients.close_after_reply(request.client);
    request.ok()
}

fn reset(server: &mut Server, request: &mut Request) -> Outcome {
    if !matches!(server.clients[request.client].kind, Kind::Normal) {
        return Err(Error::fixed("ERR can only reset normal client connections"));
    }
    server.reset_client(request.client);
    request.reply.set_protocol(Protocol::Resp2);
    request.reply.status("RESET");
    Ok(())
}

impl Server {
    /// Undoes all that a client's commands have set up, in it and in the parts.
    pub(super) fn reset_client(&mut self, id: ClientId) {
        let client = &mut self.clients[id];
        self.watches.end_transaction(client);
        self.pubsub.forget(client);
        self.tracking.disable(client);
        self.stats.monitors.remove(&id);
        client.flags -= ClientFlags::PASSING | ClientFlags::REPLY_OFF | ClientFlags::READONLY | ClientFlags::MONITOR;
        client.flags -= ClientFlags::NO_EVICT | ClientFlags::NO_TOUCH;
        client.db = 0;
        client.login = self.acl.new_login();
        client.name.clear();
        client.output.reply.set_protocol(Protocol::Resp2);
    }
}
