//! Clients, which reach the nodes over the simulated network.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use slotwise_resp::{Slot, Value, encode_command};

use crate::net::{Mailbox, SocketId};
use crate::{World, secs};

pub struct Connection {
    world: World,
    socket: SocketId,
    mailbox: Mailbox,
    received: Vec<u8>,
    pub timeout: Duration,
}

impl Connection {
    pub fn open(world: &World, from: IpAddr, to: SocketAddr) -> Connection {
        let mailbox = Mailbox::default();
        let socket = world.net.connect(from, to, &mailbox);
        Connection { world: world.clone(), socket, mailbox, received: Vec::new(), timeout: secs(1) }
    }

    pub fn send(&self, args: &[impl AsRef<[u8]>]) {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, args);
        self.send_bytes(&bytes);
    }

    pub fn send_bytes(&self, bytes: &[u8]) {
        self.world.net.write(self.socket, bytes);
    }

    /// The next reply. After an `Err` the connection is of no more use.
    pub async fn receive(&mut self) -> Result<Value, String> {
        let mut buffer = [0; 4096];
        loop {
            match self.world.net.read(self.socket, &mut buffer) {
                Ok(len @ 1..) => self.received.extend_from_slice(&buffer[..len]),
                outcome => {
                    if let Some((reply, len)) = Value::parse(&self.received).expect("a well-formed reply") {
                        self.received.drain(..len);
                        return Ok(reply);
                    }
                    match outcome {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => self.mailbox.take(),
                        outcome => return Err(format!("the connection ended: {outcome:?}")),
                    };
                    self.world.timeout(self.timeout, self.mailbox.signal.wait()).await.ok_or("no reply in time")?;
                }
            }
        }
    }

    /// Sends the words of `line`. An error reply is an `Err` too.
    pub async fn call(&mut self, line: &str) -> Result<Value, String> {
        self.send(&slotwise_resp::words::split(line.as_bytes()).expect("balanced quotes"));
        match self.receive().await? {
            Value::Error(error) => Err(error),
            reply => Ok(reply),
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.world.net.close(self.socket);
    }
}

impl World {
    /// One command, on a connection of its own, from outside.
    pub async fn call(&self, to: SocketAddr, line: &str) -> Result<Value, String> {
        Connection::open(self, World::OUTSIDE, to).call(line).await
    }
}

/// Follows redirects, and remembers them.
pub struct ClusterClient {
    world: World,
    from: IpAddr,
    owners: BTreeMap<Slot, SocketAddr>,
    connections: BTreeMap<SocketAddr, Connection>,
}

impl ClusterClient {
    const MOST_REDIRECTS: usize = 5;

    pub fn new(world: &World, from: IpAddr) -> ClusterClient {
        ClusterClient { world: world.clone(), from, owners: BTreeMap::new(), connections: BTreeMap::new() }
    }

    /// Runs a command whose second word is its key, starting at `seed` if it knows no better. It never sends a
    /// command again that may have run.
    pub async fn call(&mut self, seed: SocketAddr, line: &str) -> Result<Value, String> {
        self.call_about(seed, line.split(' ').nth(1).unwrap_or_default(), &[line.to_owned()]).await
    }

    /// The same for any command, or for a transaction. Gives the last reply.
    pub async fn call_about(&mut self, seed: SocketAddr, key: &str, lines: &[String]) -> Result<Value, String> {
        let slot = Slot::of_key(key.as_bytes());
        let (mut node, mut is_asking) = (self.owners.get(&slot).copied().unwrap_or(seed), false);
        for _ in 0..Self::MOST_REDIRECTS {
            let connection =
                self.connections.entry(node).or_insert_with(|| Connection::open(&self.world, self.from, node));
            let mut outcome = Ok(Value::Integer(0));
            for line in is_asking.then_some("ASKING").into_iter().chain(lines.iter().map(String::as_str)) {
                if outcome.is_ok() {
                    outcome = connection.call(line).await;
                }
            }
            let Err(error) = outcome else { return outcome };
            if lines.len() > 1 {
                // Its transaction is still open.
                self.connections.remove(&node);
            }
            match error.split(' ').collect::<Vec<_>>()[..] {
                [kind @ ("MOVED" | "ASK"), _, address] if let Ok(address) = address.parse() => {
                    (node, is_asking) = (address, kind == "ASK");
                    self.owners.extend((!is_asking).then_some((slot, node)));
                }
                _ => {
                    self.connections.remove(&node);
                    self.owners.remove(&slot);
                    return Err(error);
                }
            }
        }
        Err("too many redirects".into())
    }
}
