//! TCP between machines. A connection keeps its bytes in order, so loss and partitions show as delay, with the backoff
//! of retransmission; different connections overtake each other freely.

use std::cell::{RefCell, RefMut};
use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use crate::{Executor, Signal, millis, secs};

const FIRST_RETRY: Duration = millis(200);
const LONGEST_RETRY: Duration = secs(3);
/// A closed socket tries for this many times to deliver its last bytes.
const ORPHAN_RETRIES: u32 = 8;

#[derive(Clone, Copy, Debug)]
pub struct Weather {
    /// A packet takes between a tenth of this and all of it.
    pub delay: Duration,
    /// The share of packets that are lost.
    pub loss: f32,
}

impl Weather {
    pub const FAIR: Weather = Weather { delay: millis(1), loss: 0.0 };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SocketId(u64);

#[derive(Clone, Copy, Debug)]
pub enum Notice {
    Accepted(SocketId),
    Connected(SocketId),
    /// Bytes, the end, or an error.
    Readable(SocketId),
}

/// Where the news of some sockets goes: one thread's readiness queue.
#[derive(Clone, Default)]
pub struct Mailbox {
    pub signal: Signal,
    notices: Rc<RefCell<Vec<Notice>>>,
}

impl Mailbox {
    pub fn take(&self) -> Vec<Notice> {
        self.notices.take()
    }

    fn post(&self, notice: Notice) {
        self.notices.borrow_mut().push(notice);
        self.signal.notify();
    }
}

struct Socket {
    local: SocketAddr,
    remote: SocketAddr,
    /// `None` once its owner has closed it.
    owner: Option<Mailbox>,
    peer: Option<SocketId>,
    received: VecDeque<u8>,
    /// How reading ends once `received` is empty: cleanly, or with this error.
    end: Option<Option<ErrorKind>>,
    /// The first is on its way.
    unsent: VecDeque<Segment>,
    retries: u32,
}

enum Segment {
    Open,
    Data(Vec<u8>),
    Close,
}

struct State {
    random: Rng,
    weather: Weather,
    /// The addresses at which a machine answers. Packets to any other vanish.
    hosts: BTreeSet<IpAddr>,
    names: BTreeMap<String, IpAddr>,
    /// From, to.
    blocked: BTreeSet<(IpAddr, IpAddr)>,
    listeners: BTreeMap<SocketAddr, Mailbox>,
    /// Never iterated in its own order.
    sockets: HashMap<SocketId, Socket>,
    last_socket: u64,
}

#[derive(Clone)]
pub struct Net(Rc<RefCell<State>>, Executor);

impl Net {
    pub(crate) fn new(executor: &Executor, random: Rng) -> Net {
        let (hosts, names, blocked, listeners, sockets) = Default::default();
        let state = State { random, weather: Weather::FAIR, hosts, names, blocked, listeners, sockets, last_socket: 0 };
        Net(Rc::new(RefCell::new(state)), executor.clone())
    }

    fn state(&self) -> RefMut<'_, State> {
        self.0.borrow_mut()
    }

    pub fn set_weather(&self, weather: Weather) {
        self.state().weather = weather;
    }

    /// Stops packets in one direction, until [`Net::heal`].
    pub fn block(&self, from: IpAddr, to: IpAddr) {
        self.state().blocked.insert((from, to));
    }

    pub fn heal(&self) {
        self.state().blocked.clear();
    }

    pub(crate) fn plug_in(&self, ip: IpAddr) {
        self.state().hosts.insert(ip);
    }

    /// The machine is gone without a word to its peers.
    pub(crate) fn unplug(&self, ip: IpAddr) {
        let mut state = self.state();
        state.hosts.remove(&ip);
        state.listeners.retain(|address, _| address.ip() != ip);
        state.sockets.retain(|_, socket| socket.local.ip() != ip);
    }

    pub(crate) fn set_name(&self, name: &str, ip: IpAddr) {
        self.state().names.insert(name.to_owned(), ip);
    }

    pub(crate) fn resolve(&self, host: &str) -> Option<IpAddr> {
        host.parse().ok().or_else(|| self.state().names.get(host).copied())
    }

    pub(crate) fn listen(&self, address: SocketAddr, mailbox: &Mailbox) {
        self.state().listeners.insert(address, mailbox.clone());
    }

    /// Closes the listeners of one thread, or all that it has, as the kernel does when a process ends.
    pub(crate) fn close_all(&self, mailbox: &Mailbox, sockets_too: bool) {
        let is_its = |owner: &Mailbox| Rc::ptr_eq(&owner.notices, &mailbox.notices);
        self.state().listeners.retain(|_, owner| !is_its(owner));
        let owned = |(id, socket): (&SocketId, &Socket)| socket.owner.as_ref().is_some_and(is_its).then_some(*id);
        let sockets: BTreeSet<_> = self.state().sockets.iter().filter(|_| sockets_too).filter_map(owned).collect();
        sockets.into_iter().for_each(|id| self.close(id));
    }

    pub(crate) fn connect(&self, from: IpAddr, to: SocketAddr, mailbox: &Mailbox) -> SocketId {
        let port = self.state().random.u16(32768..);
        let id = self.state().add_socket((from, port).into(), to, mailbox.clone(), None);
        self.send(id, Segment::Open);
        id
    }

    /// The local and the remote address.
    pub(crate) fn ends(&self, id: SocketId) -> Option<(SocketAddr, SocketAddr)> {
        self.state().sockets.get(&id).map(|socket| (socket.local, socket.remote))
    }

    pub(crate) fn has_ended(&self, id: SocketId) -> bool {
        self.state().sockets.get(&id).is_none_or(|socket| socket.end.is_some())
    }

    pub(crate) fn read(&self, id: SocketId, buffer: &mut [u8]) -> io::Result<usize> {
        let mut state = self.state();
        let socket = state.sockets.get_mut(&id).ok_or(ErrorKind::NotConnected)?;
        if socket.received.is_empty() {
            return socket.end.unwrap_or(Some(ErrorKind::WouldBlock)).map_or(Ok(0), |kind| Err(kind.into()));
        }
        socket.received.make_contiguous();
        let len = io::Read::read(&mut socket.received, buffer)?;
        if socket.received.is_empty() {
            socket.received = VecDeque::new();
        }
        Ok(len)
    }

    pub(crate) fn write(&self, id: SocketId, bytes: &[u8]) {
        self.send(id, Segment::Data(bytes.to_vec()));
    }

    pub(crate) fn close(&self, id: SocketId) {
        let mut state = self.state();
        let Some(socket) = state.sockets.get_mut(&id) else { return };
        socket.owner = None;
        if socket.peer.is_none() || socket.end.is_some_and(|error| error.is_some()) {
            state.sockets.remove(&id);
        } else {
            drop(state);
            self.send(id, Segment::Close);
        }
    }

    fn send(&self, id: SocketId, segment: Segment) {
        let mut state = self.state();
        let Some(socket) = state.sockets.get_mut(&id) else { return };
        socket.unsent.push_back(segment);
        if socket.unsent.len() == 1 {
            let delay = state.delay();
            self.deliver_after(delay, id);
        }
    }

    fn deliver_after(&self, delay: Duration, id: SocketId) {
        let net = self.clone();
        self.1.after(delay, move || net.deliver(id));
    }

    fn deliver(&self, id: SocketId) {
        let mut state = self.state();
        let Some(mut socket) = state.sockets.remove(&id) else { return };
        let (from, to) = (socket.local.ip(), socket.remote.ip());
        // An opening or a reset is an answer, which must get back.
        let needs_answer = socket.peer.is_none_or(|peer| state.sockets.get(&peer).is_none_or(|it| it.owner.is_none()));
        let gets_through = state.carries(from, to) && (!needs_answer || state.carries(to, from));
        if gets_through {
            socket.retries = 0;
            state.hand_over(id, &mut socket);
        } else {
            self.deliver_after(LONGEST_RETRY.min(FIRST_RETRY * (1 << socket.retries.min(8))), id);
            socket.retries += 1;
        }
        if socket.owner.is_some() || (!socket.unsent.is_empty() && socket.retries < ORPHAN_RETRIES) {
            state.sockets.insert(id, socket);
        }
    }
}

impl State {
    fn delay(&mut self) -> Duration {
        self.weather.delay.mul_f32(0.1 + 0.9 * self.random.f32())
    }

    fn carries(&mut self, from: IpAddr, to: IpAddr) -> bool {
        self.hosts.contains(&to) && !self.blocked.contains(&(from, to)) && self.random.f32() >= self.weather.loss
    }

    fn add_socket(
        &mut self,
        local: SocketAddr,
        remote: SocketAddr,
        owner: Mailbox,
        peer: Option<SocketId>,
    ) -> SocketId {
        self.last_socket += 1;
        let (received, unsent) = Default::default();
        let socket = Socket { local, remote, owner: Some(owner), peer, received, end: None, unsent, retries: 0 };
        self.sockets.insert(SocketId(self.last_socket), socket);
        SocketId(self.last_socket)
    }

    /// All that a socket has sent arrives at the other machine.
    fn hand_over(&mut self, id: SocketId, socket: &mut Socket) {
        for segment in std::mem::take(&mut socket.unsent) {
            let peer = socket.peer.and_then(|peer| Some((peer, self.sockets.get_mut(&peer)?)));
            match (segment, peer) {
                (Segment::Open, _) => {
                    let Some(listener) = self.listeners.get(&socket.remote).cloned() else {
                        return socket.fail(id, ErrorKind::ConnectionRefused);
                    };
                    let accepted = self.add_socket(socket.remote, socket.local, listener.clone(), Some(id));
                    socket.peer = Some(accepted);
                    listener.post(Notice::Accepted(accepted));
                    socket.tell(Notice::Connected(id));
                }
                (Segment::Data(bytes), Some((peer_id, peer))) if peer.owner.is_some() => {
                    peer.received.extend(&bytes);
                    peer.tell(Notice::Readable(peer_id));
                }
                (Segment::Close, Some((peer_id, peer))) => {
                    peer.end.get_or_insert(None);
                    peer.tell(Notice::Readable(peer_id));
                }
                _ => return socket.fail(id, ErrorKind::ConnectionReset),
            }
        }
    }
}

impl Socket {
    fn tell(&self, notice: Notice) {
        self.owner.iter().for_each(|owner| owner.post(notice));
    }

    fn fail(&mut self, id: SocketId, error: ErrorKind) {
        self.end = Some(Some(error));
        self.tell(Notice::Readable(id));
    }
}
