//! One socket of the bus, with the messages that wait for it.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use mio::net::TcpStream;
use slotwise_cluster::CloseReason;
use socket2::{Domain, SockRef, Socket, Type};

use crate::tls::{Channel, Session, Tls};

const MESSAGES_A_WRITE: usize = 64;

pub struct Link {
    pub stream: TcpStream,
    session: Option<Box<Session>>,
    /// This node dialled, and the protocol has yet to hear that it got through.
    connecting: bool,
    queue: VecDeque<Arc<Vec<u8>>>,
    /// How much of the first message has left.
    sent: usize,
}

pub fn close_reason(error: &io::Error) -> CloseReason {
    match error.kind() {
        ErrorKind::ConnectionRefused => CloseReason::Refused,
        ErrorKind::ConnectionReset | ErrorKind::BrokenPipe | ErrorKind::UnexpectedEof => CloseReason::ClosedByPeer,
        _ => CloseReason::Other,
    }
}

impl Link {
    fn new(stream: TcpStream, session: Option<Box<Session>>, connecting: bool) -> io::Result<Link> {
        stream.set_nodelay(true)?;
        Ok(Link { stream, session, connecting, queue: VecDeque::new(), sent: 0 })
    }

    pub fn accepted(stream: TcpStream, tls: &Tls) -> io::Result<Link> {
        Link::new(stream, tls.accept(Channel::Cluster)?, false)
    }

    pub fn connect(address: SocketAddr, source: Option<IpAddr>, tls: &Tls) -> io::Result<Link> {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if let Some(source) = source.filter(|source| source.is_ipv4() == address.is_ipv4()) {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        match socket.connect(&address.into()) {
            Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => Err(error),
            _ => Link::new(
                TcpStream::from_std(socket.into()),
                tls.dial(Channel::Cluster, &address.ip().to_string())?,
                true,
            ),
        }
    }

    /// After an event on the socket: whether that was the end of connecting, with the handshake if there is one.
    pub fn finish_connecting(&mut self, tls: &Tls) -> io::Result<bool> {
        if self.connecting {
            if let Some(error) = self.stream.take_error()? {
                return Err(error);
            }
            if self.stream.peer_addr().is_err() {
                return Ok(false);
            }
        }
        if let Some(session) = &mut self.session {
            let socket = SockRef::from(&self.stream);
            session.advance(&socket).inspect_err(|error| tls.note_failed_handshake(&socket, error))?;
            if session.is_handshaking() {
                return Ok(false);
            }
        }
        Ok(std::mem::take(&mut self.connecting))
    }

    /// Zero when there is nothing to read for now. The end of the stream is an error.
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = match &mut self.session {
            Some(session) => session.read(&SockRef::from(&self.stream), buffer),
            None => self.stream.read(buffer),
        };
        match read {
            Ok(0) => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            other => other,
        }
    }

    pub fn enqueue(&mut self, message: Arc<Vec<u8>>) {
        self.queue.push_back(message);
    }

    /// Writes as much as the socket takes, and says how much that was.
    pub fn flush(&mut self) -> io::Result<usize> {
        let mut total = 0;
        while !self.queue.is_empty() {
            let mut slices: Vec<_> =
                self.queue.iter().take(MESSAGES_A_WRITE).map(|bytes| IoSlice::new(bytes)).collect();
            slices[0].advance(self.sent);
            let written = match &mut self.session {
                Some(session) => session.write(&SockRef::from(&self.stream), &slices[0]),
                None => self.stream.write_vectored(&slices),
            };
            let written = match written {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                other => other?,
            };
            total += written;
            self.sent += written;
            while let Some(done) = self.queue.pop_front_if(|first| first.len() <= self.sent) {
                self.sent -= done.len();
            }
        }
        Ok(total)
    }
}
