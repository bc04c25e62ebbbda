//! A host for one server, all in memory: it dials nobody, starts nothing and touches no real file.
//!
//! The simulator's hosts run as tasks and lose power. This one is called in step, so a failure belongs to one input.

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotwise_cluster::{Save, Shared, Timestamp};
use slotwise_config::{Config, LogLevel};
use slotwise_server::{
    AllocatorUsage, Bus, ClientId, Clock, CpuUsage, Event, Identity, Network, Peer, Process, Signal,
};

use crate::{HEAP, member};

#[derive(Default)]
pub struct Connection {
    pub id: Option<ClientId>,
    pub sent: std::collections::VecDeque<u8>,
    pub received: Vec<u8>,
    pub is_closed: bool,
}

#[derive(Default)]
pub struct World {
    uptime: Cell<Duration>,
    pub connections: RefCell<Vec<Connection>>,
    pub events: RefCell<Vec<Event>>,
    pub cluster: RefCell<Option<Arc<Shared>>>,
    nodes_conf: String,
    identity: Identity,
    heap_at_start: usize,
    random: Cell<u64>,
}

/// Every part of the host but the disk.
#[derive(Clone)]
pub struct Seat(pub Rc<World>);

impl Seat {
    pub fn new(nodes_conf: &str) -> Seat {
        let config_file = Some("redis.conf".into());
        let identity = Identity { config_file, system_memory_bytes: 4 << 20, ..Identity::default() };
        Seat(Rc::new(World {
            nodes_conf: nodes_conf.into(),
            identity,
            heap_at_start: HEAP.allocated(),
            ..World::default()
        }))
    }

    fn with_connection<T>(&self, id: ClientId, work: impl FnOnce(&mut Connection) -> T) -> io::Result<T> {
        let mut connections = self.0.connections.borrow_mut();
        connections.iter_mut().find(|it| it.id == Some(id)).map(work).ok_or(ErrorKind::NotConnected.into())
    }
}

impl Clock for Seat {
    /// Each reading takes a microsecond, so that work which is bounded by time comes to its end.
    fn monotonic_ns(&self) -> u64 {
        self.sleep(Duration::from_micros(1));
        self.0.uptime.get().as_nanos() as u64
    }

    fn since_unix_epoch(&self) -> Duration {
        Duration::from_millis(member::START.0) + self.0.uptime.get()
    }

    fn sleep(&self, duration: Duration) {
        self.0.uptime.update(|uptime| uptime + duration.min(Duration::from_secs(3600)));
    }
}

impl Network for Seat {
    fn listen(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn stop_listening(&mut self) {}

    fn poll(&mut self, _: Duration, events: &mut Vec<Event>) {
        events.append(&mut self.0.events.borrow_mut());
    }

    fn accept(&mut self, id: ClientId) -> Option<Peer> {
        self.0.connections.borrow_mut().iter_mut().find(|it| it.id.is_none())?.id = Some(id);
        let [remote, local] = [50_000, 6379].map(|port| ([127, 0, 0, 1], port).into());
        Some(Peer::Tcp { remote, local, descriptor: 0, tls: false })
    }

    fn connect(&mut self, id: ClientId, _: &str, _: u16) {
        self.0.events.borrow_mut().push(Event::Failed(id, ErrorKind::ConnectionRefused.into()));
    }

    fn read(&mut self, id: ClientId, buffer: &mut [u8]) -> io::Result<usize> {
        self.with_connection(id, |connection| match connection.sent.make_contiguous() {
            [] if !connection.is_closed => Err(ErrorKind::WouldBlock.into()),
            _ => connection.sent.read(buffer),
        })?
    }

    fn write(&mut self, id: ClientId, bytes: &[u8]) -> io::Result<usize> {
        self.with_connection(id, |connection| connection.received.extend_from_slice(bytes)).map(|()| bytes.len())
    }

    fn set_nodelay(&mut self, _: ClientId, _: bool) {}

    fn close(&mut self, id: ClientId) {
        _ = self.with_connection(id, |connection| connection.is_closed = true);
    }
}

impl Bus for Seat {
    fn now(&self) -> Timestamp {
        Timestamp(0) + self.since_unix_epoch()
    }

    fn open_nodes_conf(&mut self, _: &Config) -> io::Result<Vec<u8>> {
        Ok(self.0.nodes_conf.clone().into())
    }

    fn read_roster(&mut self) -> io::Result<Vec<u8>> {
        Ok(Vec::new())
    }

    fn save(&mut self, save: &Save) -> io::Result<()> {
        member::read_back(save, false);
        Ok(())
    }

    fn start(&mut self, _: &Config, _: u16, shared: Arc<Shared>) -> io::Result<()> {
        self.0.cluster.replace(Some(shared));
        Ok(())
    }

    fn wake(&mut self) {}
}

impl Process for Seat {
    fn identity(&self) -> &Identity {
        &self.0.identity
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        self.0.random.update(|draws| draws + 1);
        fastrand::Rng::with_seed(self.0.random.get()).fill(bytes);
    }

    fn take_signal(&mut self) -> Option<Signal> {
        None
    }

    fn serve_http(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn set_readiness(&mut self, _: Result<(), &'static str>) {}

    fn set_log_level(&mut self, _: LogLevel) {}

    fn enter_directory(&mut self, path: &Path) -> io::Result<PathBuf> {
        Ok(path.into())
    }

    fn allow_clients(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn in_background(&mut self, work: Box<dyn FnOnce() + Send>) {
        work();
    }

    fn cpu_usage(&self) -> CpuUsage {
        CpuUsage::default()
    }

    fn allocator_usage(&self) -> AllocatorUsage {
        let bytes = HEAP.allocated().saturating_sub(self.0.heap_at_start) as u64;
        AllocatorUsage { allocated_bytes: bytes, active_bytes: bytes, resident_bytes: bytes }
    }

    fn release_free_memory(&mut self) {}

    fn resident_bytes(&self) -> u64 {
        self.allocator_usage().resident_bytes
    }
}
