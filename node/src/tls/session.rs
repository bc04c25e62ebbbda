//! TLS over one non-blocking socket, made to behave as the socket itself does under edge-triggered readiness.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Read, Write};
use std::mem;
use std::net::Shutdown;

use slotwise_tls::rustls::Connection;
use socket2::Socket;

thread_local! {
    /// rustls would read 4 kB at a time.
    static CIPHERTEXT: RefCell<Vec<u8>> = RefCell::new(vec![0; 64 * 1024]);
}

pub struct Session {
    connection: Connection,
    /// Read from the socket when the caller's buffer had no room for what it decrypts to.
    unfed: Vec<u8>,
    /// The last byte that was encrypted has not been reported as written. See [`Session::write`].
    owes_a_byte: bool,
}

impl Session {
    pub(super) fn new(connection: Connection) -> Box<Session> {
        Box::new(Session { connection, unfed: Vec::new(), owes_a_byte: false })
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// After any event on the socket: takes the handshake as far as it goes, and sends what is left of it. Says
    /// whether it has just ended. Then the caller must read and write, because the events for that are used up.
    pub fn advance(&mut self, mut socket: &Socket) -> io::Result<bool> {
        let was_handshaking = self.is_handshaking();
        loop {
            self.flush(socket)?;
            if !self.is_handshaking() {
                return Ok(was_handshaking);
            }
            match self.connection.read_tls(&mut socket) {
                Ok(0) => return Err(io::Error::new(ErrorKind::UnexpectedEof, "closed during the TLS handshake")),
                Ok(_) => self.decrypt(socket)?,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) => return Err(error),
            }
        }
    }

    /// Fills `buffer`, unless nothing more has arrived. Zero is the end of the stream.
    pub fn read(&mut self, mut socket: &Socket, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_handshaking() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let (mut filled, unfed) = (0, mem::take(&mut self.unfed));
        let mut has_ended = self.feed(socket, &unfed, buffer, &mut filled)?;
        CIPHERTEXT.with_borrow_mut(|ciphertext| {
            while filled < buffer.len() && !has_ended {
                let len = match socket.read(ciphertext) {
                    Ok(len) => len,
                    Err(error) if error.kind() == ErrorKind::WouldBlock || filled > 0 => break,
                    Err(error) => return Err(error),
                };
                has_ended = len == 0 || self.feed(socket, &ciphertext[..len], buffer, &mut filled)?;
                if len < ciphertext.len() {
                    break;
                }
            }
            Ok(())
        })?;
        if has_ended && filled > 0 {
            // The peer may wait for our goodbye before it hangs up. This brings the event for one more read.
            _ = socket.shutdown(Shutdown::Read);
        }
        if filled > 0 || has_ended { Ok(filled) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    /// Decrypts into `buffer` from `filled` on, and says whether the peer has said goodbye.
    fn feed(&mut self, socket: &Socket, mut input: &[u8], buffer: &mut [u8], filled: &mut usize) -> io::Result<bool> {
        while *filled < buffer.len() {
            match self.connection.reader().read(&mut buffer[*filled..]) {
                Ok(0) => return Ok(true),
                Ok(len) => *filled += len,
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if input.is_empty() => break,
                Err(_) => {
                    self.connection.read_tls(&mut input)?;
                    self.decrypt(socket)?;
                }
            }
        }
        self.unfed.extend_from_slice(input);
        Ok(false)
    }

    fn decrypt(&mut self, socket: &Socket) -> io::Result<()> {
        self.connection.process_new_packets().map(drop).map_err(|error| {
            // The alert that tells the other end why.
            _ = self.flush(socket);
            io::Error::new(ErrorKind::InvalidData, error)
        })
    }

    /// Callers take "all written" to mean that they may close, and "some written" to mean that an event will follow.
    /// So while ciphertext waits for room, one byte of it goes unreported, and the next call must start with that byte.
    pub fn write(&mut self, socket: &Socket, bytes: &[u8]) -> io::Result<usize> {
        if self.is_handshaking() || !self.flush(socket)? {
            return Err(ErrorKind::WouldBlock.into());
        }
        let mut taken = usize::from(!bytes.is_empty() && mem::take(&mut self.owes_a_byte));
        while taken < bytes.len() {
            taken += match self.connection.writer().write(&bytes[taken..])? {
                0 => return Err(ErrorKind::WriteZero.into()),
                len => len,
            };
            if !self.flush(socket)? {
                self.owes_a_byte = true;
                return if taken > 1 { Ok(taken - 1) } else { Err(ErrorKind::WouldBlock.into()) };
            }
        }
        Ok(taken)
    }

    /// Says whether the socket has taken everything.
    fn flush(&mut self, mut socket: &Socket) -> io::Result<bool> {
        while self.connection.wants_write() {
            match self.connection.write_tls(&mut socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                outcome => outcome?,
            };
        }
        Ok(true)
    }

    /// Tells the other end that the stream was not cut short, if the socket has room for that.
    pub fn close(&mut self, socket: &Socket) {
        if !self.is_handshaking() {
            self.connection.send_close_notify();
            _ = self.flush(socket);
        }
    }
}
