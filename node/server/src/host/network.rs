//! Non-blocking connections on the client port, and those that the server opens itself.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use slotwise_config::Config;

use crate::ClientId;

/// Readiness is reported on edges: `Readable` comes again only after a read that did not fill its buffer, and
/// `Writable` only after a write that did not take everything. What a write did not take must start the next one.
pub trait Network {
    /// Listens and sets up sockets as `config` says. After an error it may not listen at all, until the next call.
    fn listen(&mut self, config: &Config) -> io::Result<()>;
    /// Reads the certificates that `config` names, for new connections. After an error the old ones stay.
    fn load_tls(&mut self, config: &Config) -> io::Result<()> {
        if config.uses_tls() { Err(io::Error::other("this network has no TLS")) } else { Ok(()) }
    }
    /// `None` while nothing uses TLS.
    fn tls_status(&self) -> Option<TlsStatus> {
        None
    }
    /// Before the process ends, so that a client which sees its connection close cannot open another.
    fn stop_listening(&mut self);
    /// Waits at most `timeout` for an event, or for another thread to wake the loop.
    fn poll(&mut self, timeout: Duration, events: &mut Vec<Event>);
    /// Takes a waiting connection, which is then known as `id`.
    fn accept(&mut self, id: ClientId) -> Option<Peer>;
    /// Answered by `Connected` or `Failed`. A host name is resolved without holding up the loop. It has TLS
    /// under `tls-replication`.
    fn connect(&mut self, id: ClientId, host: &str, port: u16);
    /// The same, with TLS under `tls-cluster`.
    fn connect_as_member(&mut self, id: ClientId, host: &str, port: u16) {
        self.connect(id, host, port);
    }
    fn read(&mut self, id: ClientId, buffer: &mut [u8]) -> io::Result<usize>;
    fn write(&mut self, id: ClientId, bytes: &[u8]) -> io::Result<usize>;
    fn set_nodelay(&mut self, id: ClientId, nodelay: bool);
    fn close(&mut self, id: ClientId);
}

#[derive(Debug)]
pub enum Event {
    /// Connections wait to be accepted.
    Incoming,
    /// With `hung_up`, no further event follows, so the connection must be read to its end.
    Readable {
        id: ClientId,
        hung_up: bool,
    },
    Writable(ClientId),
    Connected(ClientId, Peer),
    Failed(ClientId, io::Error),
}

/// The certificates in force. A digest is the SHA-256 of all certificates of a kind, in order.
#[derive(Clone, Debug)]
pub struct TlsStatus {
    pub certificate_digest: String,
    pub expires_unix_seconds: i64,
    pub authorities_digest: String,
    /// The files have changed since, and cannot be used.
    pub reload_failed: bool,
    pub failed_handshakes: u64,
}

/// The two ends of a connection.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Peer {
    Tcp {
        remote: SocketAddr,
        local: SocketAddr,
        descriptor: i32,
        tls: bool,
    },
    Unix {
        path: PathBuf,
        descriptor: i32,
    },
    /// Not connected yet, or a client inside the server.
    #[default]
    None,
}

impl Peer {
    pub fn remote_ip(&self) -> Option<IpAddr> {
        if let Peer::Tcp { remote, .. } = self { Some(remote.ip().to_canonical()) } else { None }
    }

    /// The address at which the other end reached us.
    pub fn local_ip(&self) -> Option<IpAddr> {
        if let Peer::Tcp { local, .. } = self { Some(local.ip().to_canonical()) } else { None }
    }

    /// It came by `cluster-external-port`.
    pub fn is_external(&self, config: &Config) -> bool {
        matches!(self, Peer::Tcp { local, .. } if local.port() == config.cluster_external_port)
    }

    pub fn is_tls(&self) -> bool {
        matches!(self, Peer::Tcp { tls: true, .. })
    }

    /// On this machine.
    pub fn is_local(&self) -> bool {
        self.remote_ip().is_none_or(|ip| ip.is_loopback())
    }

    /// The remote and the local address, as `CLIENT LIST` shows them.
    pub fn addresses(&self) -> [String; 2] {
        match self {
            Peer::Tcp { remote, local, .. } => [remote.to_string(), local.to_string()],
            Peer::Unix { path, .. } => [(); 2].map(|()| format!("{}:0", path.display())),
            Peer::None => Default::default(),
        }
    }

    pub fn descriptor(&self) -> i32 {
        match self {
            Peer::Tcp { descriptor, .. } | Peer::Unix { descriptor, .. } => *descriptor,
            Peer::None => -1,
        }
    }
}
