//! The real server in this process, on a simulated disk and clock, with connections that are two buffers.

use std::cell::RefCell;
use std::io;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{Save, Shared, Timestamp};
use slotwise_config::{Config, LogLevel, load_text};
use slotwise_resp::{Value, encode_command};
use slotwise_server::{
    AllocatorUsage, Bus, ClientId, Clock, CpuUsage, Event, Host, Identity, Network, Peer, Process, Server, Signal,
};

use super::disk::{Image, SimulatedDisk};

const TURN: Duration = Duration::from_millis(20);
const PATIENCE_TURNS: usize = 10_000;

#[derive(Default)]
struct World {
    now: Duration,
    connections: Vec<Connection>,
}

#[derive(Default)]
struct Connection {
    id: Option<ClientId>,
    to_server: Vec<u8>,
    to_client: Vec<u8>,
}

#[derive(Clone, Default)]
struct Surroundings(Rc<RefCell<World>>, Identity);

pub struct Node {
    server: Server,
    world: Rc<RefCell<World>>,
    pub disk: SimulatedDisk,
}

impl Node {
    /// Starts it with two connections, numbered 0 and 1, and waits until it has loaded.
    #[track_caller]
    pub fn start(config: &str, disk: SimulatedDisk) -> Node {
        let surroundings = Surroundings::default();
        let world = surroundings.0.clone();
        world.borrow_mut().connections.resize_with(2, Connection::default);
        let (clock, network) = (Box::new(surroundings.clone()), Box::new(surroundings.clone()));
        let host = Host {
            clock,
            network,
            bus: Box::new(NoBus),
            disk: Box::new(disk.clone()),
            process: Box::new(surroundings),
        };
        let mut node = Node { server: Server::start(&load_text("test", config).unwrap(), host).unwrap(), world, disk };
        node.until_info("loading:0\r");
        node
    }

    /// Cuts the power now, unless it is cut already, and gives what is left on the disk.
    pub fn cut_power(self) -> Image {
        let mut state = self.disk.state();
        state.image.take().unwrap_or_else(|| state.cut_power())
    }

    pub fn has_power(&self) -> bool {
        self.disk.state().image.is_none()
    }

    #[track_caller]
    pub fn turn(&mut self) {
        self.world.borrow_mut().now += TURN;
        self.disk.work();
        assert!(self.server.turn().is_none(), "the server exited");
    }

    pub fn send(&mut self, connection: usize, line: &str) {
        encode_command(
            &mut self.world.borrow_mut().connections[connection].to_server,
            &Vec::from_iter(line.split(' ')),
        );
    }

    pub fn take_reply(&mut self, connection: usize) -> Option<Value> {
        let received = &mut self.world.borrow_mut().connections[connection].to_client;
        let (reply, len) = Value::parse(received).unwrap()?;
        received.drain(..len);
        Some(reply)
    }

    /// On connection 0.
    #[track_caller]
    pub fn call(&mut self, line: &str) -> Value {
        self.send(0, line);
        for _ in 0..PATIENCE_TURNS {
            self.turn();
            if let Some(reply) = self.take_reply(0) {
                return reply;
            }
        }
        panic!("no reply to {line}");
    }

    #[track_caller]
    pub fn until_info(&mut self, text: &str) {
        let line = format!("\n{text}");
        for _ in 0..PATIENCE_TURNS {
            if self.call("INFO persistence").as_str().unwrap().contains(&line) {
                return;
            }
        }
        panic!("INFO never said {text}");
    }
}

impl Surroundings {
    fn with_connection<T>(&self, id: ClientId, use_it: impl FnOnce(&mut Connection) -> T) -> T {
        use_it(self.0.borrow_mut().connections.iter_mut().find(|connection| connection.id == Some(id)).unwrap())
    }
}

impl Clock for Surroundings {
    fn monotonic_ns(&self) -> u64 {
        self.0.borrow().now.as_nanos() as u64
    }

    fn since_unix_epoch(&self) -> Duration {
        Duration::from_secs(1_700_000_000) + self.0.borrow().now
    }

    fn sleep(&self, duration: Duration) {
        self.0.borrow_mut().now += duration;
    }
}

impl Network for Surroundings {
    fn listen(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn poll(&mut self, _: Duration, events: &mut Vec<Event>) {
        events.extend(self.0.borrow().connections.iter().filter_map(|connection| match connection.id {
            None => Some(Event::Incoming),
            Some(id) => (!connection.to_server.is_empty()).then_some(Event::Readable { id, hung_up: false }),
        }));
    }

    fn accept(&mut self, id: ClientId) -> Option<Peer> {
        self.0.borrow_mut().connections.iter_mut().find(|connection| connection.id.is_none())?.id = Some(id);
        Some(Peer::Unix { path: PathBuf::new(), descriptor: 0 })
    }

    fn connect(&mut self, _: ClientId, host: &str, _: u16) {
        panic!("there is no {host} in this simulation");
    }

    fn read(&mut self, id: ClientId, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_connection(id, |connection| {
            let len = buffer.len().min(connection.to_server.len());
            buffer[..len].copy_from_slice(connection.to_server.drain(..len).as_slice());
            if len == 0 { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(len) }
        })
    }

    fn write(&mut self, id: ClientId, bytes: &[u8]) -> io::Result<usize> {
        self.with_connection(id, |connection| connection.to_client.extend_from_slice(bytes));
        Ok(bytes.len())
    }

    fn stop_listening(&mut self) {}

    fn set_nodelay(&mut self, _: ClientId, _: bool) {}

    fn close(&mut self, _: ClientId) {}
}

impl Process for Surroundings {
    fn identity(&self) -> &Identity {
        &self.1
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        bytes.fill(7);
    }

    fn take_signal(&mut self) -> Option<Signal> {
        None
    }

    fn set_readiness(&mut self, _: Result<(), &'static str>) {}

    fn set_log_level(&mut self, _: LogLevel) {}

    fn serve_http(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn allow_clients(&mut self, _: usize) -> io::Result<()> {
        Ok(())
    }

    fn enter_directory(&mut self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    fn free_later(&mut self, _: Box<dyn Send>) {}

    fn release_free_memory(&mut self) {}

    fn cpu_usage(&self) -> CpuUsage {
        CpuUsage::default()
    }

    fn allocator_usage(&self) -> AllocatorUsage {
        AllocatorUsage::default()
    }

    fn resident_bytes(&self) -> u64 {
        0
    }
}

/// These nodes are in no cluster.
struct NoBus;

impl Bus for NoBus {
    fn now(&self) -> Timestamp {
        Timestamp::default()
    }

    fn open_nodes_conf(&mut self, _: &Config) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn save(&mut self, _: &Save) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn start(&mut self, _: &Config, _: u16, _: Arc<Shared>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn wake(&mut self) {}
}
