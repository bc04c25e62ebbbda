//! Sentinel mode: drives the state machine of `slotwise-sentinel` with the server's connections, disk and clock.

mod commands;
mod file;
mod scripts;

use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_config::Loaded;
use slotwise_resp::Value;
use slotwise_sentinel::{Action, LinkId, Own, Sentinel};

pub use self::commands::COMMANDS;
use self::file::File;
use self::scripts::Running;
use crate::client::{ClientFlags, Link, LinkEvent};
use crate::info::{Info, Section};
use crate::part::Part;
use crate::pubsub::Topic;
use crate::time::Moment;
use crate::{ClientId, Server, StartError};

/// Its commands are not here, as they are in a sentinel's table alone.
pub const PART: Part = Part { start, poll, tick, info, ..Part::IDLE };

/// The longest reply that is waited for. A node's `INFO` has some kilobytes.
const MAX_REPLY_BYTES: usize = 4 << 20;

pub struct SentinelMode {
    machine: Sentinel,
    file: File,
    clients: BTreeMap<LinkId, ClientId>,
    links: BTreeMap<ClientId, LinkId>,
    scripts: Running,
}

fn now(server: &Server) -> slotwise_sentinel::Moment {
    slotwise_sentinel::Moment(server.time.now.since(Moment::default()))
}

fn start(server: &mut Server, loaded: &Loaded) -> Result<(), StartError> {
    if !loaded.is_sentinel {
        return Ok(());
    }
    let own = Own { port: server.config.announced_port(), password: server.config.requirepass.clone() };
    let mut machine = Sentinel::new(own, now(server), server.random.u64(..));
    let (file, state) = File::open(server)?;
    machine.load(&state, &loaded.sentinel, &|path| server.host.process.is_executable(path))?;
    tracing::info!("Sentinel ID is {}", machine.id());
    let (clients, links) = Default::default();
    server.sentinel = Some(Box::new(SentinelMode { machine, file, clients, links, scripts: Running::default() }));
    file::save(server).map_err(|cause| StartError(format!("A sentinel must be able to save its state: {cause}")))
}

fn tick(server: &mut Server) {
    let now = now(server);
    if let Some(sentinel) = &mut server.sentinel {
        sentinel.scripts.reap(&mut sentinel.machine);
        sentinel.machine.handle_tick(now);
    }
}

fn poll(server: &mut Server) {
    if server.sentinel.is_none() {
        return;
    }
    file::save_changes(server);
    while let Some(action) = server.sentinel.as_mut().and_then(|sentinel| sentinel.machine.poll_action()) {
        carry_out(server, action);
    }
    if server.sentinel.as_ref().is_some_and(|sentinel| sentinel.machine.must_save() && sentinel.file.is_sound()) {
        server.wake_in(Duration::ZERO);
    }
}

fn carry_out(server: &mut Server, action: Action) {
    let Some(sentinel) = &mut server.sentinel else { return };
    match action {
        Action::Connect { link, host, port } => {
            let client = server.open_link(&host, port, Link { handle });
            if let Some(sentinel) = &mut server.sentinel {
                sentinel.clients.insert(link, client);
                sentinel.links.insert(client, link);
            }
        }
        Action::Send { link, bytes } => {
            sentinel.clients.get(&link).inspect(|&&client| server.clients.send(client, |out| out.raw(&bytes)));
        }
        Action::Close { link } => {
            sentinel.clients.get(&link).inspect(|&&client| server.clients.close(client, "the sentinel gave it up"));
        }
        Action::Publish { channel, message } => {
            server.pubsub.deliver(&mut server.clients, Topic::Channel, channel.as_bytes(), message.as_bytes());
        }
        Action::RunScript { script, words } => {
            sentinel.scripts.start(&mut *server.host.process, &mut sentinel.machine, script, &words);
        }
        Action::KillScript { script } => sentinel.scripts.kill(script),
        Action::Crash => {
            tracing::warn!("Sentinel CRASH because of SENTINEL simulate-failure");
            while sentinel.machine.poll_action().is_some() {}
            server.host.network.stop_listening();
            server.fail();
        }
    }
}

fn handle(server: &mut Server, client: ClientId, event: LinkEvent) -> usize {
    let now = now(server);
    let Some(sentinel) = &mut server.sentinel else { return 0 };
    let Some(&link) = sentinel.links.get(&client) else { return 0 };
    let mut used = 0;
    match event {
        LinkEvent::Connected => {
            let peer = &server.clients[client].peer;
            if let Some((local, remote)) = peer.local_ip().zip(peer.remote_ip()) {
                sentinel.machine.handle_connected(now, link, local, remote);
            }
        }
        LinkEvent::Received(bytes) => {
            while !server.clients[client].is(ClientFlags::CLOSED) {
                let fault = match Value::parse(&bytes[used..]) {
                    Ok(Some((reply, len))) => {
                        used += len;
                        sentinel.machine.handle_reply(now, link, &reply);
                        continue;
                    }
                    Ok(None) if bytes.len() - used <= MAX_REPLY_BYTES => break,
                    Ok(None) => "the reply is too long".to_owned(),
                    Err(malformed) => malformed.to_string(),
                };
                tracing::warn!("Closing the connection to {}: {fault}", server.clients[client].peer.addresses()[0]);
                server.clients.close(client, fault);
            }
        }
        LinkEvent::Closed(_) => {
            sentinel.links.remove(&client);
            sentinel.clients.remove(&link);
            sentinel.machine.handle_closed(now, link);
            // This comes after the parts were polled.
            server.wake_in(Duration::ZERO);
        }
    }
    used
}

pub fn readiness(server: &Server) -> Result<(), &'static str> {
    match &server.sentinel {
        Some(sentinel) if !sentinel.machine.has_settled() => Err("looking for the primary"),
        _ => Ok(()),
    }
}

fn info(server: &Server, section: Section, info: &mut Info) {
    let (Section::Sentinel, Some(sentinel)) = (section, &server.sentinel) else { return };
    let (machine, crashes) = (&sentinel.machine, sentinel.machine.crashes());
    info.field("sentinel_masters", machine.summaries().count());
    info.flag("sentinel_tilt", machine.tilted_for().is_some());
    info.field("sentinel_tilt_since_seconds", machine.tilted_for().map_or(-1, |span| span.as_secs() as i64));
    info.field("sentinel_running_scripts", machine.pending_scripts().filter(|script| script.is_running).count());
    info.field("sentinel_scripts_queue_length", machine.pending_scripts().count());
    info.field(
        "sentinel_simulate_failure_flags",
        u8::from(crashes.after_election) | u8::from(crashes.after_promotion) << 1,
    );
    for (index, it) in machine.summaries().enumerate() {
        let counts = format_args!("slaves={},sentinels={}", it.replicas, it.sentinels);
        let line = format_args!("name={},status={},address={}:{},{counts}", it.name, it.status, it.host, it.port);
        info.field(format_args!("master{index}"), line);
    }
}
