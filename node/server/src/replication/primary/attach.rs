//! How a client becomes a replica: REPLCONF, then SYNC or PSYNC.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, shown};
use slotwise_replication::{Follower, Position, ReplId, ReplOffset};
use slotwise_resp::number::parse_i64;

use super::{Introduction, Replica, Stage};
use crate::client::Kind;
use crate::dispatch::Request;
use crate::persistence::Content;
use crate::replication::{host_name, managed, now_ms, promote, replica};
use crate::{ClientId, Server};

pub fn replconf(server: &mut Server, request: &mut Request) -> Outcome {
    let (pairs, []) = request.args_from(1).as_chunks::<2>() else { return Err(Error::SYNTAX) };
    for (index, &[option, value]) in pairs.iter().enumerate() {
        // None of these has a reply: they travel beside the stream.
        if args::is(option, "ACK") {
            let synced = pairs.get(index + 1).filter(|[word, _]| args::is(word, "FACK")).map(|[_, offset]| *offset);
            handle_ack(server, request.client, value, synced);
            if let Some(replica) = server.replication.replicas.find(request.client) {
                replica.probing.handle_ack(&pairs[index + 1..]);
            }
            return Ok(());
        }
        if args::is(option, "PROBE") && server.replication.is_link(request.client) {
            replica::handle_probe(server, value);
            return Ok(());
        }
        if args::is(option, "GETACK") {
            replica::ack_soon(server);
            return Ok(());
        }
        if args::is(option, "PRIMARY-NAME") {
            managed::check_name(server, value)?;
            continue;
        }
        server.replication.replicas.introduced.entry(request.client).or_default().set(option, value)?;
    }
    request.ok()
}

impl Introduction {
    fn set(&mut self, option: &[u8], value: &[u8]) -> Outcome {
        match Keyword::new(option).as_bytes() {
            b"LISTENING-PORT" => self.port = args::integer_in(value, 0..=u16::MAX.into())? as u16,
            b"IP-ADDRESS" => {
                let invalid = Error::fixed("ERR REPLCONF ip-address must be an address or a host name");
                self.ip = Some(host_name(value).ok_or(invalid)?.to_owned());
            }
            b"CAPA" => {
                self.takes_end_mark |= args::is(value, "eof");
                self.follows_new_ids |= args::is(value, "psync2");
                self.is_slotwise |= args::is(value, "slotwise");
            }
            b"RDB-ONLY" => self.wants_snapshot_only = args::integer_in(value, 0..=1)? == 1,
            b"RDB-FILTER-ONLY" => {
                let mut parts = value.split(u8::is_ascii_whitespace).filter(|part| !part.is_empty());
                if let Some(unknown) = parts.clone().find(|part| !args::is(part, "functions")) {
                    return Err(Error::other(format_args!("Unsupported rdb-filter-only option: {}", shown(unknown))));
                }
                self.content = Content { keys: false, functions: parts.next().is_some() };
            }
            _ => return Err(Error::other(format_args!("Unrecognized REPLCONF option: {}", shown(option)))),
        }
        Ok(())
    }
}

fn handle_ack(server: &mut Server, id: ClientId, applied: &[u8], synced: Option<&[u8]>) {
    let (offset, now_ms) = (|text| ReplOffset::from_wire(parse_i64(text)?), now_ms(server));
    let replica = server.replication.replicas.find(id).filter(|replica| replica.is_online());
    let Some((replica, applied)) = replica.zip(offset(applied)) else { return };
    replica.progress.handle_ack(applied, synced.and_then(offset), now_ms);
    if matches!(replica.stage, Stage::Loading) {
        tracing::info!("Synchronization with replica {} succeeded", replica.name());
        replica.stage = Stage::Streaming;
    }
}

pub fn sync(server: &mut Server, request: &mut Request) -> Outcome {
    if matches!(server.clients[request.client].kind, Kind::Normal) {
        let replica = admit(server, request.client, false)?;
        server.replication.counts.full_syncs += 1;
        attach(server, replica);
    }
    Ok(())
}

pub fn psync(server: &mut Server, request: &mut Request) -> Outcome {
    if !matches!(server.clients[request.client].kind, Kind::Normal) {
        return Ok(());
    }
    let (id, next_byte) = (ReplId::parse(request.arg(1)), args::integer(request.arg(2)));
    if request.args.get(3).is_some_and(|word| args::is(word, "FAILOVER")) && next_byte.is_ok() {
        take_over(server, id)?;
    }
    let mut replica = admit(server, request.client, true)?;
    let name = replica.name();
    let next_byte =
        next_byte.inspect_err(|_| tracing::warn!("Replica {name} asks for synchronization but with a wrong offset"))?;

    let (now_ms, replication) = (now_ms(server), &mut server.replication);
    let (history, backlog) = (replication.stream.history(), replication.stream.backlog());
    let asked = id.zip(ReplOffset::from_next_byte(next_byte)).map(|(id, offset)| Position { id, offset });
    let asked = asked.filter(|_| replication.stream.has_backlog() && !replica.introduction.wants_snapshot_only);
    let asked = asked.filter(|asked| !replica.is_foreign() || replication.stream.is_plain_from(asked.offset));
    match asked.map(|asked| history.check_continuation(asked, backlog).map(|()| asked.offset)) {
        Some(Ok(offset)) => {
            let missed = backlog.end().bytes_since(offset);
            tracing::info!("Partial resynchronization request from {name} accepted. Sending {missed} bytes of backlog");
            let new_id =
                if replica.introduction.follows_new_ids { format!(" {}", history.id()) } else { String::new() };
            request.reply.status(format!("CONTINUE{new_id}"));
            (replica.stage, replica.progress) = (Stage::Streaming, Follower::new(offset, now_ms));
            replica.progress.handle_ack(offset, None, now_ms);
            replication.stream.share();
            replication.counts.partial_syncs += 1;
        }
        refusal => {
            match refusal {
                Some(Err(cause)) => tracing::info!("Partial resynchronization of {name} not accepted: {cause}"),
                _ => tracing::info!("Full resync requested by replica {name}"),
            }
            replication.counts.refused_partial_syncs += u64::from(request.arg(1) != b"?");
            replication.counts.full_syncs += 1;
        }
    }
    attach(server, replica);
    Ok(())
}

/// The last step of the primary's FAILOVER.
fn take_over(server: &mut Server, id: Option<ReplId>) -> Outcome {
    if server.cluster.is_some() {
        return Err(Error::fixed("ERR PSYNC FAILOVER not allowed in cluster mode."));
    }
    if !server.replication.is_replica() {
        return Err(Error::fixed("ERR PSYNC FAILOVER can't be sent to a master."));
    }
    if id != Some(server.replication.history().id()) {
        return Err(Error::fixed("ERR PSYNC FAILOVER replid must match my replid."));
    }
    tracing::info!("The primary hands over to this node");
    promote(server);
    Ok(())
}

/// The replica that this client would be, if this node can have one now. A replica tries again after NOMASTERLINK.
fn admit(server: &mut Server, client: ClientId, acknowledges: bool) -> Result<Replica, Error> {
    if server.replication.failover.is_some() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while failing over"));
    }
    if server.replication.is_replica() && !server.replication.link_is_up() {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC while not connected with my master"));
    }
    if server.replication.refuses_psync {
        return Err(Error::fixed("NOMASTERLINK Can't SYNC until I know that no replica has newer data than I do"));
    }
    let mut introduction = server.replication.replicas.introduced.remove(&client).unwrap_or_default();
    if introduction.content != Content::ALL {
        // A stream on top of a part of the data would be nonsense.
        introduction.wants_snapshot_only = true;
    }
    introduction.ip = introduction.ip.or_else(|| Some(server.clients[client].peer.remote_ip()?.to_string()));
    let progress = Follower::new(server.replication.offset(), now_ms(server));
    let stage = Stage::Queued { since: server.time.now };
    Ok(Replica { client, progress, introduction, acknowledges, stage, overflow: None, probing: Default::default() })
}

fn attach(server: &mut Server, replica: Replica) {
    tracing::info!("Replica {} asks for synchronization", replica.name());
    server.clients[replica.client].kind = Kind::Replica;
    if server.config.repl_disable_tcp_nodelay {
        server.host.network.set_nodelay(replica.client, false);
    }
    server.replication.replicas.attached.push(replica);
}
