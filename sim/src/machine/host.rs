//! The server's host, from the simulator's parts.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use slotwise_cluster::{Save, Shared, Timestamp};
use slotwise_config::{Config, LogLevel};
use slotwise_server::disk::{Disk, Files, Job, Lane};
use slotwise_server::{AllocatorUsage, Bus, ClientId, Clock, CpuUsage, Event, Identity, Network, Peer, Process};

use super::Machine;
use crate::disk::SimulatedDisk;
use crate::net::{Mailbox, Notice, SocketId};
use crate::{Net, Signal, World, secs};

/// What the threads of one process share.
pub struct Life {
    pub machine: Machine,
    pub ip: IpAddr,
    pub commands: Mailbox,
    pub bus: Mailbox,
    pub disk_signal: Signal,
    pub shared: RefCell<Option<Arc<Shared>>>,
    pub frozen_until: Cell<Duration>,
    pub busy_until: Cell<Duration>,
    pub is_terminated: Cell<bool>,
    pub is_ready: Cell<bool>,
    saved_version: Cell<u64>,
    /// Its clocks run fast or slow by this factor, and its time of day is a little off.
    clock_rate: f64,
    clock_origin: Duration,
    random: RefCell<Rng>,
    identity: Identity,
}

impl Life {
    pub fn new(machine: &Machine) -> Life {
        let world = &machine.0.world;
        let mut random = world.random();
        let clock_rate = 0.98 + 0.04 * random.f64();
        Life {
            machine: machine.clone(),
            ip: machine.ip(),
            commands: Mailbox::default(),
            bus: Mailbox::default(),
            disk_signal: Signal::default(),
            shared: RefCell::default(),
            frozen_until: Cell::default(),
            busy_until: Cell::default(),
            is_terminated: Cell::default(),
            is_ready: Cell::default(),
            saved_version: Cell::default(),
            clock_rate,
            clock_origin: secs(1_800_000_000) + world.now() + world.random_span(0..1000)
                - world.now().mul_f64(clock_rate),
            random: RefCell::new(random),
            identity: Identity::default(),
        }
    }

    pub fn world(&self) -> &World {
        &self.machine.0.world
    }

    fn uptime(&self) -> Duration {
        self.world().now().mul_f64(self.clock_rate)
    }

    pub fn timestamp(&self) -> Timestamp {
        Timestamp(0) + (self.clock_origin + self.uptime())
    }

    /// How long it truly takes for this process's clock to pass `span`.
    pub fn true_span(&self, span: Duration) -> Duration {
        span.div_f64(self.clock_rate) + Duration::from_micros(1)
    }

    pub async fn wait_out(&self, holds: &[&Cell<Duration>]) {
        while let Some(until) = holds.iter().map(|hold| hold.get()).find(|&until| until > self.world().now()) {
            self.world().sleep(until - self.world().now()).await;
        }
    }

    pub async fn wait_for_disk(&self) {
        let delay = self.machine.0.disk_delay.get().mul_f32(self.random.borrow_mut().f32());
        self.world().sleep(delay).await;
        self.wait_out(&[&self.frozen_until]).await;
    }

    pub fn write_nodes_conf(&self, save: &Save) {
        if save.version >= self.saved_version.get() {
            self.saved_version.set(save.version);
            self.machine.0.roster.replace(save.roster.clone());
            self.machine.set_nodes_conf(save.text.clone());
        }
    }
}

/// The clock, the bus and the process.
pub struct Seat(pub Rc<Life>);

impl Clock for Seat {
    fn monotonic_ns(&self) -> u64 {
        self.0.uptime().as_nanos() as u64
    }

    fn since_unix_epoch(&self) -> Duration {
        self.0.clock_origin + self.0.uptime()
    }

    fn sleep(&self, duration: Duration) {
        self.0.busy_until.set(self.0.world().now() + duration);
    }
}

impl Bus for Seat {
    fn now(&self) -> Timestamp {
        self.0.timestamp()
    }

    fn open_nodes_conf(&mut self, _: &Config) -> io::Result<Vec<u8>> {
        Ok(self.0.machine.0.nodes_conf.borrow().clone().into_bytes())
    }

    fn read_roster(&mut self) -> io::Result<Vec<u8>> {
        Ok(self.0.machine.0.roster.borrow().clone().into_bytes())
    }

    fn save(&mut self, save: &Save) -> io::Result<()> {
        self.0.write_nodes_conf(save);
        Ok(())
    }

    fn start(&mut self, _: &Config, port: u16, shared: Arc<Shared>) -> io::Result<()> {
        self.0.world().net.listen((self.0.ip, port).into(), &self.0.bus);
        self.0.shared.replace(Some(shared));
        Ok(())
    }

    fn wake(&mut self) {
        self.0.bus.signal.notify();
    }
}

impl Process for Seat {
    fn identity(&self) -> &Identity {
        &self.0.identity
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        self.0.random.borrow_mut().fill(bytes);
    }

    fn take_signal(&mut self) -> Option<slotwise_server::Signal> {
        self.0.is_terminated.take().then_some(slotwise_server::Signal::Terminate)
    }

    fn serve_http(&mut self, _: &Config) -> io::Result<()> {
        Ok(())
    }

    fn set_readiness(&mut self, readiness: Result<(), &'static str>) {
        self.0.is_ready.set(readiness.is_ok());
    }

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
        AllocatorUsage::default()
    }

    fn release_free_memory(&mut self) {}

    fn resident_bytes(&self) -> u64 {
        0
    }
}

/// The disk, and the signal of the task that runs its jobs.
pub struct Lanes(pub SimulatedDisk, pub Signal);

impl Disk for Lanes {
    fn files(&self) -> &dyn Files {
        &self.0
    }

    fn spawn(&mut self, lane: Lane, job: Job) {
        self.0.spawn(lane, job);
        self.1.notify();
    }

    fn drain(&mut self, lane: Lane) {
        self.0.drain(lane);
    }
}

pub struct Sockets {
    net: Net,
    ip: IpAddr,
    mailbox: Mailbox,
    backlog: VecDeque<SocketId>,
    sockets: BTreeMap<ClientId, SocketId>,
    clients: BTreeMap<SocketId, ClientId>,
    /// For the next poll.
    events: Vec<Event>,
}

impl Sockets {
    pub fn new(life: &Life) -> Sockets {
        let (backlog, sockets, clients, events) = Default::default();
        let (net, mailbox) = (life.world().net.clone(), life.commands.clone());
        Sockets { net, ip: life.ip, mailbox, backlog, sockets, clients, events }
    }

    fn socket(&self, id: ClientId) -> io::Result<SocketId> {
        self.sockets.get(&id).copied().ok_or(ErrorKind::NotConnected.into())
    }

    fn adopt(&mut self, id: ClientId, socket: SocketId) {
        self.sockets.insert(id, socket);
        self.clients.insert(socket, id);
    }

    fn peer(&self, socket: SocketId) -> Peer {
        self.net.ends(socket).map_or(Peer::None, |(local, remote)| Peer::Tcp {
            remote,
            local,
            descriptor: 0,
            tls: false,
        })
    }

    fn readable(&self, id: ClientId, socket: SocketId) -> Event {
        match self.net.read(socket, &mut []) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => Event::Failed(id, error),
            _ => Event::Readable { id, hung_up: self.net.has_ended(socket) },
        }
    }

    fn report(&mut self, event: Event) {
        self.events.push(event);
        self.mailbox.signal.notify();
    }
}

impl Network for Sockets {
    fn listen(&mut self, config: &Config) -> io::Result<()> {
        self.net.listen((self.ip, config.port).into(), &self.mailbox);
        Ok(())
    }

    fn stop_listening(&mut self) {
        self.net.close_all(&self.mailbox, false);
    }

    fn poll(&mut self, _: Duration, events: &mut Vec<Event>) {
        events.append(&mut self.events);
        for notice in self.mailbox.take() {
            events.extend(match notice {
                Notice::Accepted(socket) => {
                    self.backlog.push_back(socket);
                    Some(Event::Incoming)
                }
                Notice::Connected(socket) => {
                    self.clients.get(&socket).map(|&id| Event::Connected(id, self.peer(socket)))
                }
                Notice::Readable(socket) => self.clients.get(&socket).map(|&id| self.readable(id, socket)),
            });
        }
    }

    fn accept(&mut self, id: ClientId) -> Option<Peer> {
        let socket = self.backlog.pop_front()?;
        self.adopt(id, socket);
        self.report(self.readable(id, socket));
        Some(self.peer(socket))
    }

    fn connect(&mut self, id: ClientId, host: &str, port: u16) {
        match self.net.resolve(host) {
            Some(ip) => self.adopt(id, self.net.connect(self.ip, (ip, port).into(), &self.mailbox)),
            None => self.report(Event::Failed(id, ErrorKind::NotFound.into())),
        }
    }

    fn read(&mut self, id: ClientId, buffer: &mut [u8]) -> io::Result<usize> {
        self.net.read(self.socket(id)?, buffer)
    }

    fn write(&mut self, id: ClientId, bytes: &[u8]) -> io::Result<usize> {
        self.net.write(self.socket(id)?, bytes);
        Ok(bytes.len())
    }

    fn set_nodelay(&mut self, _: ClientId, _: bool) {}

    fn close(&mut self, id: ClientId) {
        if let Some(socket) = self.sockets.remove(&id) {
            self.clients.remove(&socket);
            self.net.close(socket);
        }
    }
}
