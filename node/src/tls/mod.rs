//! TLS for the command thread and the bus: the certificates in force, which follow their files.

mod load;
mod session;

use std::io::{self, ErrorKind};
use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

pub use session::Session;
use slotwise_config::Config;
use slotwise_server::TlsStatus;
use slotwise_tls::rustls::pki_types::ServerName;
use slotwise_tls::rustls::{ClientConnection, ServerConnection};
use socket2::Socket;
use tracing::{debug, info, warn};

use self::load::{Contexts, Files};

/// The files' content is compared, because a Kubernetes volume swaps links and keeps no useful times.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A stranger can fail as many handshakes as it likes, and must not fill the log.
const WARN_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Tls(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// `None` while nothing uses TLS.
    in_force: Option<Arc<Loaded>>,
    /// The files have changed, and cannot be used.
    reload_failed: bool,
    is_watched: bool,
    failed_handshakes: u64,
    warned_at: Option<Instant>,
}

struct Loaded {
    config: Config,
    files: Files,
    contexts: Contexts,
}

/// Which directive decides whether a connection has TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Channel {
    /// `tls-port` for those that come in, and `tls-replication` for those that go out.
    Commands,
    /// `tls-cluster`: the bus, and MIGRATE.
    Cluster,
}

impl Tls {
    /// Reads the files that `config` names. After an error, what was in force still is.
    pub fn load(&self, config: &Config) -> io::Result<()> {
        let loaded = config.uses_tls().then(|| Loaded::new(config, Files::read(config)?)).transpose();
        let loaded = loaded.map_err(io::Error::other)?;
        let mut state = self.state();
        if let Some(loaded) = &loaded {
            if let Err(flaw) = loaded.contexts.check_dates(unix_seconds()) {
                warn!("Nobody who verifies it will connect: {flaw}");
            }
            if !state.is_watched {
                let tls = self.clone();
                thread::Builder::new().name("tls-files".into()).spawn(move || tls.watch())?;
                state.is_watched = true;
            }
        }
        (state.in_force, state.reload_failed) = (loaded.map(Arc::new), false);
        Ok(())
    }

    pub fn status(&self) -> Option<TlsStatus> {
        let state = self.state();
        let Contexts { identity, trust, .. } = &state.in_force.as_ref()?.contexts;
        Some(TlsStatus {
            certificate_digest: identity.chain().digest(),
            expires_unix_seconds: identity.chain().validity().until,
            authorities_digest: trust.as_ref().map(|trust| trust.authorities().digest()).unwrap_or_default(),
            reload_failed: state.reload_failed,
            failed_handshakes: state.failed_handshakes,
        })
    }

    /// For a connection to `tls-port`, or to the bus. `None` if the bus is plain.
    pub fn accept(&self, channel: Channel) -> io::Result<Option<Box<Session>>> {
        let loaded = self.state().in_force.clone();
        let context = match (channel, loaded) {
            (Channel::Commands, loaded) => loaded.ok_or(ErrorKind::NotConnected)?.contexts.clients.clone(),
            (Channel::Cluster, loaded) => match loaded.and_then(|loaded| loaded.contexts.bus.clone()) {
                Some(context) => context,
                None => return Ok(None),
            },
        };
        Ok(Some(Session::new(ServerConnection::new(context).map_err(io::Error::other)?.into())))
    }

    /// For a connection that this node opens. `None` if that kind is plain. `host` only tells a proxy whom we want.
    pub fn dial(&self, channel: Channel, host: &str) -> io::Result<Option<Box<Session>>> {
        let Some(loaded) = self.state().in_force.clone() else { return Ok(None) };
        let Config { tls_cluster, tls_replication, .. } = loaded.config;
        let is_wanted = if channel == Channel::Cluster { tls_cluster } else { tls_replication };
        let Some(context) = loaded.contexts.peers.clone().filter(|_| is_wanted) else { return Ok(None) };
        let name = ServerName::try_from(host.to_owned()).unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        Ok(Some(Session::new(ClientConnection::new(context, name).map_err(io::Error::other)?.into())))
    }

    /// A port probe, which only connects and leaves, is not worth a line.
    pub fn note_failed_handshake(&self, socket: &Socket, error: &io::Error) {
        if error.kind() != ErrorKind::InvalidData {
            return;
        }
        let peer = socket.peer_addr().ok().and_then(|address| address.as_socket());
        let peer = peer.map_or("a peer that has left".into(), |peer| peer.to_string());
        let mut state = self.state();
        state.failed_handshakes += 1;
        if state.warned_at.is_none_or(|when| when.elapsed() >= WARN_EVERY) {
            state.warned_at = Some(Instant::now());
            warn!("The TLS handshake with {peer} failed: {error}");
        } else {
            debug!("The TLS handshake with {peer} failed: {error}");
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn watch(&self) {
        let mut last_complaint = None;
        loop {
            thread::sleep(LOOK_EVERY);
            let Some(current) = self.state().in_force.clone() else { continue };
            let renewal = current.renewal();
            let mut state = self.state();
            if !state.in_force.as_ref().is_some_and(|in_force| Arc::ptr_eq(in_force, &current)) {
                continue;
            }
            state.reload_failed = renewal.is_err();
            let complaint = renewal.as_ref().err().cloned();
            match renewal {
                Ok(None) => {}
                Ok(Some(renewed)) => {
                    let until = slotwise_tls::date(renewed.contexts.identity.chain().validity().until);
                    info!("The TLS files have changed. The certificate now in force is valid until {until}");
                    state.in_force = Some(Arc::new(renewed));
                }
                Err(_) if complaint == last_complaint => {}
                Err(cause) => warn!("The TLS files have changed and cannot be used, so the old ones stay: {cause}"),
            }
            last_complaint = complaint;
        }
    }
}

impl Loaded {
    fn new(config: &Config, files: Files) -> Result<Loaded, String> {
        Ok(Loaded { contexts: Contexts::new(config, &files)?, config: config.clone(), files })
    }

    fn renewal(&self) -> Result<Option<Loaded>, String> {
        let files = Files::read(&self.config)?;
        if files == self.files {
            return Ok(None);
        }
        let renewed = Loaded::new(&self.config, files)?;
        renewed.contexts.check_dates(unix_seconds())?;
        Ok(Some(renewed))
    }
}

fn unix_seconds() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as i64
}
