//! Ports that tests running side by side, in any number of processes, can't both be given.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// These and their bus ports lie below the range that the kernel hands to outgoing connections.
const CANDIDATES: Range<u16> = 10_000..20_000;
const BUS_OFFSET: u16 = 10_000;

/// A TCP port and its cluster bus port, reserved until this is dropped, even while nothing listens.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is the lock: it is exclusive, and dies with its process.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Port {
        CANDIDATES.into_iter().find_map(|_| Port::try_reserve(fastrand::u16(CANDIDATES))).expect("no port is free")
    }

    fn try_reserve(number: u16) -> Option<Port> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        (is_free(number) && is_free(number + BUS_OFFSET)).then_some(Port { number, _lock: lock })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn bus(&self) -> u16 {
        self.number + BUS_OFFSET
    }
}

/// Binds without listening: a child that another thread is forking holds a copy of this socket for a moment, and a
/// listening copy would keep the server off its port.
fn is_free(port: u16) -> bool {
    let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    Socket::new(Domain::IPV4, Type::STREAM, None)
        .and_then(|socket| socket.set_reuse_address(true).and_then(|()| socket.bind(&address.into())))
        .is_ok()
}
