//! The bus thread's loop: it tells the protocol what happened on the sockets, and does what the protocol asks.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{mem, thread};

use mio::net::TcpListener;
use mio::{Events, Interest, Poll, Token, Waker};
use slotwise_cluster::{Action, LinkId, NodeId, Save, Shared};
use slotwise_config::Config;
use tracing::warn;

use super::Clock;
use super::link::{Link, close_reason};
use super::nodes_file::NodesFile;
use super::resolver::Resolver;
use crate::tls::Tls;

/// A link's token is its id, and those count up from 1.
const WAKER: Token = Token(0);
const LISTENERS: Token = Token(usize::MAX);
/// A link gets one read of this size a turn, so that a flood on one does not starve the rest.
const READ_BYTES: usize = 128 * 1024;

/// Work that another thread has finished.
pub enum Done {
    Saved(u64),
    SaveFailed,
    Resolved(NodeId, Vec<IpAddr>),
}

#[derive(Clone)]
pub struct Mailbox {
    sender: Sender<Done>,
    waker: Arc<Waker>,
}

impl Mailbox {
    pub fn post(&self, done: Done) {
        _ = self.sender.send(done);
        _ = self.waker.wake();
    }
}

pub struct Driver {
    shared: Arc<Shared>,
    clock: Clock,
    poll: Poll,
    server_waker: Arc<Waker>,
    listeners: Vec<TcpListener>,
    /// Stays set after a failed accept, such as for lack of descriptors: no new event would remind us.
    may_accept: bool,
    source: Option<IpAddr>,
    links: BTreeMap<LinkId, Link>,
    to_read: BTreeSet<LinkId>,
    to_flush: BTreeSet<LinkId>,
    mailbox: Mailbox,
    done: Receiver<Done>,
    saves: Sender<Save>,
    resolver: Resolver,
    tls: Tls,
}

impl Driver {
    pub fn new(
        config: &Config,
        port: u16,
        shared: Arc<Shared>,
        clock: Clock,
        file: Arc<NodesFile>,
        server_waker: Arc<Waker>,
        tls: Tls,
    ) -> io::Result<Driver> {
        let poll = Poll::new()?;
        let mut listeners: Vec<_> =
            crate::network::bind_all(config, port)?.into_iter().map(TcpListener::from_std).collect();
        for listener in &mut listeners {
            poll.registry().register(listener, LISTENERS, Interest::READABLE)?;
        }
        let (sender, done) = mpsc::channel();
        let mailbox = Mailbox { sender, waker: Arc::new(Waker::new(poll.registry(), WAKER)?) };
        Ok(Driver {
            shared,
            clock,
            poll,
            server_waker,
            listeners,
            may_accept: false,
            source: config.bind_source_addr.as_deref().and_then(|address| address.parse().ok()),
            links: BTreeMap::new(),
            to_read: BTreeSet::new(),
            to_flush: BTreeSet::new(),
            saves: spawn_saver(file, mailbox.clone())?,
            mailbox,
            done,
            resolver: Resolver::default(),
            tls,
        })
    }

    pub fn waker(&self) -> Arc<Waker> {
        Arc::clone(&self.mailbox.waker)
    }

    pub fn run(mut self) {
        let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; READ_BYTES]);
        loop {
            let idle_time = self.carry_out_actions();
            if self.shared.has_news() {
                _ = self.server_waker.wake();
            }
            // The only error is an interruption by a signal, which leaves no events.
            _ = self.poll.poll(&mut events, Some(if self.to_read.is_empty() { idle_time } else { Duration::ZERO }));
            self.shared.lock().handle_timeout(self.clock.now());
            for event in &events {
                match event.token() {
                    WAKER => {}
                    LISTENERS => self.may_accept = true,
                    Token(id) => self.note_ready(LinkId(id as u64)),
                }
            }
            self.accept();
            self.take_finished_work();
            for id in mem::take(&mut self.to_read) {
                self.read(id, &mut buffer);
            }
        }
    }

    /// Gives the time for which the protocol has nothing more to do.
    fn carry_out_actions(&mut self) -> Duration {
        loop {
            let mut cluster = self.shared.lock();
            let actions: Vec<_> = std::iter::from_fn(|| cluster.poll_action()).collect();
            if let Some(save) = cluster.poll_save() {
                _ = self.saves.send(save);
            }
            if actions.is_empty() && self.to_flush.is_empty() {
                return cluster.poll_timeout().since(self.clock.now());
            }
            drop(cluster);
            actions.into_iter().for_each(|action| self.carry_out(action));
            for id in mem::take(&mut self.to_flush) {
                self.flush(id);
            }
        }
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Connect { link, address } => self.add(link, Link::connect(address, self.source, &self.tls)),
            Action::Send { link: id, bytes } => {
                if let Some(link) = self.links.get_mut(&id) {
                    link.enqueue(bytes);
                    self.to_flush.insert(id);
                }
            }
            Action::Close { link } => {
                self.flush(link);
                self.links.remove(&link);
            }
            Action::Resolve { node, hostname } => self.resolver.start(node, hostname, &self.mailbox),
        }
    }

    fn add(&mut self, id: LinkId, link: io::Result<Link>) {
        let registered = link.and_then(|mut link| {
            self.poll.registry().register(
                &mut link.stream,
                Token(id.0 as usize),
                Interest::READABLE | Interest::WRITABLE,
            )?;
            Ok(link)
        });
        match registered {
            Ok(link) => _ = self.links.insert(id, link),
            Err(error) => self.fail(id, &error),
        }
    }

    fn fail(&mut self, id: LinkId, error: &io::Error) {
        self.links.remove(&id);
        self.shared.lock().handle_closed(id, close_reason(error), self.clock.now());
    }

    fn accept(&mut self) {
        if !mem::take(&mut self.may_accept) {
            return;
        }
        for index in 0..self.listeners.len() {
            loop {
                match self.listeners[index].accept() {
                    Ok((stream, peer)) => {
                        let Ok(local) = stream.local_addr() else { continue };
                        let id = self.shared.lock().handle_accepted(peer.ip(), local.ip(), self.clock.now());
                        self.add(id, Link::accepted(stream, &self.tls));
                    }
                    Err(error) => {
                        self.may_accept |= error.kind() != ErrorKind::WouldBlock;
                        break;
                    }
                }
            }
        }
    }

    fn note_ready(&mut self, id: LinkId) {
        let Some(link) = self.links.get_mut(&id) else { return };
        match link.finish_connecting(&self.tls) {
            Ok(true) => self.shared.lock().handle_connected(id, self.clock.now()),
            Ok(false) => {}
            Err(error) => return self.fail(id, &error),
        }
        self.to_read.insert(id);
        self.to_flush.insert(id);
    }

    fn read(&mut self, id: LinkId, buffer: &mut [u8]) {
        match self.links.get_mut(&id).map(|link| link.read(buffer)) {
            None | Some(Ok(0)) => {}
            Some(Ok(len)) => {
                self.shared.lock().handle_data(id, &buffer[..len], self.clock.now());
                self.to_read.insert(id);
            }
            Some(Err(error)) => self.fail(id, &error),
        }
    }

    fn flush(&mut self, id: LinkId) {
        match self.links.get_mut(&id).map(Link::flush) {
            None | Some(Ok(0)) => {}
            Some(Ok(len)) => self.shared.lock().handle_written(id, len),
            Some(Err(error)) => self.fail(id, &error),
        }
    }

    fn take_finished_work(&mut self) {
        for done in self.done.try_iter() {
            let (mut cluster, now) = (self.shared.lock(), self.clock.now());
            match done {
                Done::Saved(version) => cluster.handle_saved(version, now),
                Done::SaveFailed => cluster.handle_save_failed(now),
                Done::Resolved(node, addresses) => {
                    self.resolver.finish(node);
                    cluster.handle_resolved(node, &addresses, now);
                }
            }
        }
    }
}

fn spawn_saver(file: Arc<NodesFile>, mailbox: Mailbox) -> io::Result<Sender<Save>> {
    let (sender, saves) = mpsc::channel::<Save>();
    thread::Builder::new().name("bus-save".into()).spawn(move || {
        for save in saves {
            mailbox.post(match file.replace(&save) {
                Ok(()) => Done::Saved(save.version),
                Err(error) => {
                    warn!("Cannot write {}: {error}. Until it can, this node casts no vote", file.path().display());
                    Done::SaveFailed
                }
            });
        }
    })?;
    Ok(sender)
}
