//! Clients as `CLIENT LIST` and `INFO` show them.

use slotwise_commands::{Error, shown};

use super::{Client, ClientFlags, Kind};
use crate::info::{Info, Section};
use crate::{Peer, Server};

/// What `TYPE` picks in `CLIENT LIST` and `CLIENT KILL`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Normal,
    Primary,
    Replica,
    PubSub,
}

impl Class {
    pub fn named(name: &[u8]) -> Result<Class, Error> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Class::Normal),
            b"master" => Ok(Class::Primary),
            b"replica" | b"slave" => Ok(Class::Replica),
            b"pubsub" => Ok(Class::PubSub),
            _ => Err(Error::other(format_args!("Unknown client type '{}'", shown(name)))),
        }
    }

    pub fn of(client: &Client) -> Class {
        match client.kind {
            Kind::Primary => Class::Primary,
            Kind::Replica => Class::Replica,
            _ if client.subscriptions.is_empty() => Class::Normal,
            _ => Class::PubSub,
        }
    }
}

impl Server {
    /// One line of `CLIENT LIST`. Replies wait in one buffer here, which counts as Redis's list (`oll`, `omem`).
    pub(crate) fn describe_client(&self, client: &Client) -> String {
        let [remote, local] = client.peer.addresses();
        let [channels, patterns, shard_channels] = client.subscriptions.counts();
        let transaction = client.transaction.as_deref();
        let unsent = client.output.unsent_bytes() + crate::replication::unsent_bytes(self, client.id);
        let fields: [(&str, &dyn std::fmt::Display); 30] = [
            ("id", &client.id),
            ("addr", &remote),
            ("laddr", &local),
            ("fd", &client.peer.descriptor()),
            ("name", &client.name),
            ("age", &self.time.now.since(client.connected_at).as_secs()),
            ("idle", &self.time.now.since(client.active_at).as_secs()),
            ("flags", &flag_letters(client)),
            ("db", &client.db),
            ("sub", &channels),
            ("psub", &patterns),
            ("ssub", &shard_channels),
            ("multi", &transaction.map_or(-1, |transaction| transaction.commands().len() as i64)),
            ("qbuf", &client.input.len()),
            ("qbuf-free", &(client.input.capacity() - client.input.len())),
            ("argv-mem", &client.parked.as_ref().map_or(0, |parked| parked.bytes())),
            ("multi-mem", &transaction.map_or(0, |transaction| transaction.bytes())),
            ("rbs", &client.output.capacity()),
            ("rbp", &client.output.reply.len()),
            ("obl", &0),
            ("oll", &usize::from(unsent > 0)),
            ("omem", &unsent),
            ("tot-mem", &client.memory_bytes()),
            ("events", &if client.is(ClientFlags::SOCKET_FULL) { "rw" } else { "r" }),
            ("cmd", &client.last_command.map_or("NULL", |command| self.table[command].spec.name)),
            ("user", &if client.must_be_obeyed() { "(superuser)" } else { self.acl.user_name(&client.login) }),
            ("redir", &client.tracker.as_ref().map_or(-1, |tracker| tracker.redirect_number())),
            ("resp", &(client.output.reply.protocol() as u8)),
            ("lib-name", &client.library_name),
            ("lib-ver", &client.library_version),
        ];
        fields.map(|(name, value)| format!("{name}={value}")).join(" ")
    }
}

fn flag_letters(client: &Client) -> String {
    let tracker = client.tracker.as_deref();
    let letters = [
        ('O', client.is(ClientFlags::MONITOR)),
        ('S', matches!(client.kind, Kind::Replica)),
        ('M', matches!(client.kind, Kind::Primary)),
        ('P', !client.subscriptions.is_empty()),
        ('x', client.transaction.is_some()),
        ('b', client.parked.is_some()),
        ('t', tracker.is_some()),
        ('R', tracker.is_some_and(|tracker| tracker.redirect_is_broken)),
        ('B', tracker.is_some_and(|tracker| tracker.broadcasts())),
        ('d', client.is(ClientFlags::WATCH_BROKEN)),
        ('c', client.is(ClientFlags::CLOSE_AFTER_REPLY)),
        ('A', client.is(ClientFlags::CLOSED)),
        ('U', matches!(client.peer, Peer::Unix { .. })),
        ('r', client.is(ClientFlags::READONLY)),
        ('e', client.is(ClientFlags::NO_EVICT)),
        ('T', client.is(ClientFlags::NO_TOUCH)),
    ];
    let letters: String = letters.into_iter().filter_map(|(letter, applies)| applies.then_some(letter)).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

pub(super) fn info(server: &Server, section: Section, info: &mut Info) {
    if section != Section::Clients {
        return;
    }
    let count = |test: fn(&Client) -> bool| server.clients.iter().filter(|client| test(client)).count();
    let (input_bytes, output_bytes) = server.stats.recent_biggest_buffers();
    info.field("connected_clients", count(|client| !matches!(client.kind, Kind::Replica)));
    info.field("maxclients", server.config.maxclients);
    info.field("client_recent_max_input_buffer", input_bytes);
    info.field("client_recent_max_output_buffer", output_bytes);
    info.field("blocked_clients", count(|client| client.parked.is_some()));
    info.field("tracking_clients", count(|client| client.tracker.is_some()));
    info.field("clients_in_timeout_table", server.clients.deadlines.len());
}
