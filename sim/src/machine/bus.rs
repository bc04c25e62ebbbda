//! A node's bus thread: it drives the protocol as the real one does, and shows the audit what passes.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::rc::Rc;
use std::sync::Arc;

use slotwise_cluster::{Action, CloseReason, Cluster, Epoch, LinkId, Save, Shared};

use super::TURN;
use super::host::Life;
use crate::Task;
use crate::net::{Notice, SocketId};

struct Driver {
    life: Rc<Life>,
    shared: Arc<Shared>,
    sockets: BTreeMap<LinkId, SocketId>,
    links: BTreeMap<SocketId, LinkId>,
    saving: Vec<Task>,
    epoch: Epoch,
}

pub async fn run(life: Rc<Life>) {
    let Some(shared) = life.shared.borrow().clone() else { return };
    let (sockets, links, saving, epoch) = Default::default();
    let mut driver = Driver { life: Rc::clone(&life), shared: Arc::clone(&shared), sockets, links, saving, epoch };
    let mut buffer = vec![0; 32 * 1024];
    loop {
        life.wait_out(&[&life.frozen_until]).await;
        let idle_time = {
            let mut cluster = shared.lock();
            driver.turn(&mut cluster, &mut buffer);
            cluster.poll_timeout().since(life.timestamp())
        };
        if shared.has_news() {
            life.commands.signal.notify();
        }
        life.world().timeout(life.true_span(idle_time), life.bus.signal.wait()).await;
        life.world().sleep(TURN).await;
    }
}

impl Driver {
    fn turn(&mut self, cluster: &mut Cluster, buffer: &mut [u8]) {
        let now = self.life.timestamp();
        cluster.handle_timeout(now);
        for notice in self.life.bus.take() {
            match notice {
                Notice::Accepted(socket) => {
                    let Some((local, remote)) = self.life.world().net.ends(socket) else { continue };
                    self.add(cluster.handle_accepted(remote.ip(), local.ip(), now), socket);
                }
                Notice::Connected(socket) => {
                    self.links.get(&socket).into_iter().for_each(|&link| cluster.handle_connected(link, now))
                }
                Notice::Readable(socket) => self.read(cluster, socket, buffer),
            }
        }
        while let Some(action) = cluster.poll_action() {
            self.carry_out(cluster, action);
        }
        if let Some(save) = cluster.poll_save() {
            self.save(save);
        }
        let epoch = cluster.current_epoch();
        self.life.world().audit.borrow().check_epoch(cluster.me().id, epoch, std::mem::replace(&mut self.epoch, epoch));
    }

    fn add(&mut self, link: LinkId, socket: SocketId) {
        self.sockets.insert(link, socket);
        self.links.insert(socket, link);
    }

    fn remove(&mut self, link: LinkId) {
        if let Some(socket) = self.sockets.remove(&link) {
            self.links.remove(&socket);
            self.life.world().net.close(socket);
        }
    }

    fn read(&mut self, cluster: &mut Cluster, socket: SocketId, buffer: &mut [u8]) {
        let (Some(&link), now) = (self.links.get(&socket), self.life.timestamp()) else { return };
        let reason = loop {
            match self.life.world().net.read(socket, buffer).map_err(|error| error.kind()) {
                Ok(len @ 1..) => {
                    let was_replica = !cluster.me().is_primary();
                    cluster.handle_data(link, &buffer[..len], now);
                    if was_replica && cluster.me().is_primary() {
                        let (me, voters) = (cluster.me(), cluster.slot_map().owner_count());
                        self.life.world().audit.borrow_mut().check_victory(me.id, me.config_epoch, voters);
                    }
                }
                Err(ErrorKind::WouldBlock) => return,
                Err(ErrorKind::ConnectionRefused) => break CloseReason::Refused,
                Ok(0) | Err(_) => break CloseReason::ClosedByPeer,
            }
        };
        self.remove(link);
        cluster.handle_closed(link, reason, now);
    }

    fn carry_out(&mut self, cluster: &mut Cluster, action: Action) {
        let life = Rc::clone(&self.life);
        let world = life.world();
        match action {
            Action::Connect { link, address } => self.add(link, world.net.connect(life.ip, address, &life.bus)),
            Action::Send { link, bytes } => {
                if let Some(&socket) = self.sockets.get(&link) {
                    world.audit.borrow_mut().check_sent(&bytes);
                    world.net.write(socket, &bytes);
                    cluster.handle_written(link, bytes.len());
                }
            }
            Action::Close { link } => self.remove(link),
            Action::Resolve { node, hostname } => {
                world
                    .net
                    .resolve(&hostname)
                    .into_iter()
                    .for_each(|ip| cluster.handle_resolved(node, &[ip], life.timestamp()));
            }
        }
    }

    /// A crash can come before the file is replaced, or after that and before the protocol hears of it.
    fn save(&mut self, save: Save) {
        let (life, shared) = (Rc::clone(&self.life), Arc::clone(&self.shared));
        self.saving.retain(|task| !task.is_finished());
        self.saving.push(self.life.world().spawn(async move {
            life.wait_for_disk().await;
            if life.machine.0.is_nodes_conf_writable.get() {
                life.write_nodes_conf(&save);
                life.wait_for_disk().await;
                shared.lock().handle_saved(save.version, life.timestamp());
            } else {
                shared.lock().handle_save_failed(life.timestamp());
            }
            life.bus.signal.notify();
        }));
    }
}
