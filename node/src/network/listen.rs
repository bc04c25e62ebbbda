//! Listening sockets.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use mio::net::UnixListener;
use slotwise_config::Config;
use socket2::{Domain, Socket, Type};

/// A non-blocking listener on this port at each address of `bind`; none for port 0.
pub fn bind_all(config: &Config, port: u16) -> io::Result<Vec<TcpListener>> {
    let mut listeners = Vec::new();
    for address in config.bind.iter().filter(|_| port != 0) {
        match bind(&address.host, port, config.tcp_backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error) if address.optional && error.kind() != ErrorKind::AddrInUse => {
                tracing::debug!("Not listening on {}:{port}: {error}", address.host);
            }
            Err(error) => {
                return Err(io::Error::other(format!("Failed listening on port {port} of {}: {error}", address.host)));
            }
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16, backlog: u32) -> io::Result<TcpListener> {
    let address = match host {
        "*" => SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)),
        "::*" => SocketAddr::from((Ipv6Addr::UNSPECIFIED, port)),
        _ => resolve(host, port)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog.try_into().unwrap_or(i32::MAX))?;
    Ok(socket.into())
}

/// Blocks. Of several addresses it takes an IPv4 one, which more servers listen on.
pub fn resolve(host: &str, port: u16) -> io::Result<SocketAddr> {
    (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| ErrorKind::NotFound.into())
}

pub fn bind_unix(path: &Path, mode: u32) -> io::Result<UnixListener> {
    // What a killed process left behind; any other kind of file is somebody's.
    if fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket()) {
        fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)
        .map_err(|error| io::Error::other(format!("Failed opening Unix socket {}: {error}", path.display())))?;
    if mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(listener)
}
