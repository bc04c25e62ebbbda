//! A few nodes on a virtual clock. Each has a disk, and a stand-in for the command thread that does as the view says.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use slotwise_cluster::*;
use slotwise_resp::{Slot, SlotSet};

pub const PORT: u16 = 6379;
pub const TIMEOUT_MS: u64 = 15_000;
const STEP_MS: u64 = 2;

pub struct Machine {
    pub settings: Settings,
    pub ip: IpAddr,
    pub process: Option<Cluster>,
    pub nodes_conf: String,
    pub progress: Progress,
    pub frozen: bool,
    pub command_thread_stuck: bool,
    pub disk_stalled: bool,
    pub disk_failing: bool,
    /// As a replica, it is connected and receives nothing.
    pub lagging: bool,
    pending_save: Option<Save>,
    inbox: VecDeque<Event>,
}

enum Event {
    Connected(LinkId),
    Data(LinkId, Arc<Vec<u8>>),
    Closed(LinkId, CloseReason),
}

#[derive(Default)]
pub struct Network {
    pub machines: Vec<Machine>,
    pub now: Timestamp,
    wires: BTreeMap<(usize, LinkId), (usize, LinkId)>,
    cuts: BTreeSet<(usize, usize)>,
    serial: u8,
}

pub fn slot(number: u16) -> Slot {
    Slot::new(number).unwrap()
}

impl Network {
    /// Nodes that have not met.
    pub fn of(count: usize, configure: impl Fn(usize, &mut Settings)) -> Network {
        let mut network = Network { now: Timestamp(1_700_000_000_000), ..Network::default() };
        for index in 0..count {
            let mut settings = Settings::for_port(PORT);
            configure(index, &mut settings);
            let ip = network.fresh_ip();
            network.machines.push(Machine {
                settings,
                ip,
                process: None,
                nodes_conf: String::new(),
                progress: Progress { loaded: true, ..Progress::default() },
                frozen: false,
                command_thread_stuck: false,
                disk_stalled: false,
                disk_failing: false,
                lagging: false,
                pending_save: None,
                inbox: VecDeque::new(),
            });
            network.start(index);
        }
        network
    }

    pub fn cluster(shards: usize, replicas_each: usize) -> Network {
        Network::of(shards * (1 + replicas_each), |_, _| {}).formed(shards, shards * replicas_each)
    }

    /// The first nodes become primaries with data, and the next ones their replicas, in turn.
    pub fn formed(mut self, shards: usize, replicas: usize) -> Network {
        let count = self.machines.len();
        for index in 0..shards {
            let slots: SlotSet = Slot::all().filter(|slot| slot.index() * shards / Slot::COUNT == index).collect();
            self.on(index, |node, now| node.add_slots(&slots, now)).unwrap();
            self.write(index, 100);
        }
        for index in 1..count {
            self.meet(index, 0);
        }
        self.until("all have met", |net| (0..count).all(|at| net.node(at).members().count() == count));
        for index in shards..shards + replicas {
            let primary = self.id(index % shards);
            self.on(index, |node, now| node.replicate(primary.as_bytes(), false, now)).unwrap();
        }
        self.run(2000);
        assert!(self.is_settled());
        self
    }

    pub fn fresh_ip(&mut self) -> IpAddr {
        self.serial += 1;
        Ipv4Addr::new(10, 0, 0, self.serial).into()
    }

    pub fn node(&self, index: usize) -> &Cluster {
        self.machines[index].process.as_ref().expect("the node runs")
    }

    pub fn on<T>(&mut self, index: usize, act: impl FnOnce(&mut Cluster, Timestamp) -> T) -> T {
        act(self.machines[index].process.as_mut().expect("the node runs"), self.now)
    }

    pub fn id(&self, index: usize) -> NodeId {
        self.node(index).me().id
    }

    pub fn is_primary(&self, index: usize) -> bool {
        self.node(index).me().is_primary()
    }

    pub fn follows(&self, replica: usize, primary: usize) -> bool {
        self.node(replica).me().primary() == Some(self.id(primary))
    }

    pub fn running(&self) -> impl Iterator<Item = &Cluster> {
        self.machines.iter().filter(|machine| !machine.frozen).filter_map(|machine| machine.process.as_ref())
    }

    /// Every running node is up, and they agree on the slots.
    pub fn is_settled(&self) -> bool {
        let first = self.running().next().expect("a node runs").slot_map();
        let agrees = |node: &Cluster| first.owners().all(|(id, _)| node.slot_map().slots_of(id) == first.slots_of(id));
        self.running().all(|node| node.info().is_up && agrees(node))
    }

    pub fn meet(&mut self, index: usize, other: usize) {
        let ip = self.machines[other].ip;
        self.on(index, |node, now| node.meet(ip, PORT, PORT + Ports::BUS_OFFSET, now));
    }

    pub fn set_slot(&mut self, index: usize, number: u16, change: SlotChange) {
        self.on(index, |node, now| node.set_slot(slot(number), change, false, now)).unwrap();
    }

    pub fn configure(&mut self, index: usize, change: impl FnOnce(&mut Settings)) {
        change(&mut self.machines[index].settings);
        let settings = self.machines[index].settings.clone();
        self.on(index, |node, now| node.handle_settings(settings, now));
    }

    pub fn write(&mut self, index: usize, bytes: u64) {
        let id = *self.id(index).as_bytes();
        let progress = &mut self.machines[index].progress;
        progress.history.0[0].get_or_insert(id);
        (progress.offset, progress.has_keys) = (progress.offset + bytes, true);
    }

    pub fn start(&mut self, index: usize) {
        self.serial += 1;
        let machine = &mut self.machines[index];
        let saved = NodesConf::parse(machine.nodes_conf.as_bytes(), false).unwrap();
        machine.process = Some(Cluster::new(machine.settings.clone(), saved, [self.serial; 32], self.now));
        (machine.progress.link, machine.progress.paused) = (PrimaryLink::Never, None);
    }

    /// The data stays as it is, as if every write had reached the disk.
    pub fn kill(&mut self, index: usize) {
        let machine = &mut self.machines[index];
        (machine.process, machine.pending_save) = (None, None);
        machine.inbox.clear();
        for end in self.wires.keys().copied().filter(|end| end.0 == index).collect::<Vec<_>>() {
            self.hang_up(end);
        }
    }

    pub fn lose_data(&mut self, index: usize) {
        self.machines[index].progress = Progress { loaded: true, ..Progress::default() };
    }

    /// Silently drops everything between these nodes and the rest.
    pub fn isolate(&mut self, side: &[usize]) {
        for &inside in side {
            for outside in (0..self.machines.len()).filter(|index| !side.contains(index)) {
                self.cut(inside, outside);
            }
        }
    }

    pub fn cut(&mut self, a: usize, b: usize) {
        self.cuts.extend([(a, b), (b, a)]);
    }

    pub fn mend(&mut self, a: usize, b: usize) {
        self.cuts.retain(|cut| ![(a, b), (b, a)].contains(cut));
    }

    pub fn heal(&mut self) {
        self.cuts.clear();
    }

    /// Runs until `holds`, and gives the milliseconds that it took.
    #[track_caller]
    pub fn until(&mut self, what: &str, holds: impl Fn(&Network) -> bool) -> u64 {
        let start = self.now.0;
        while !holds(self) {
            if self.now.0 - start > 8 * TIMEOUT_MS {
                let views: Vec<_> = self.running().map(|node| node.describe_all(false)).collect();
                panic!("never happened: {what}\n{}", views.join("\n"));
            }
            self.step();
        }
        self.now.0 - start
    }

    #[track_caller]
    pub fn throughout(&mut self, ms: u64, what: &str, holds: impl Fn(&Network) -> bool) {
        for elapsed in (0..ms).step_by(STEP_MS as usize) {
            self.step();
            assert!(holds(self), "stopped holding after {elapsed} ms: {what}");
        }
    }

    pub fn run(&mut self, ms: u64) {
        self.throughout(ms, "", |_| true);
    }

    fn step(&mut self) {
        self.now.0 += STEP_MS;
        for index in 0..self.machines.len() {
            if self.machines[index].process.is_some() && !self.machines[index].frozen {
                let is_news = !self.machines[index].command_thread_stuck && self.command_turn(index);
                self.bus_turn(index, is_news);
            }
        }
    }

    /// Gives whether the bus has to be woken.
    fn command_turn(&mut self, index: usize) -> bool {
        let (before, me) = (self.machines[index].progress, self.node(index).me());
        let mut progress = before;
        let source = me.primary().and_then(|id| {
            (0..self.machines.len())
                .find(|&at| self.machines[at].process.as_ref().is_some_and(|node| node.me().id == id))
        });
        let accepts = |&at: &usize| self.is_primary(at) && !self.node(at).is_recovering();
        match source.filter(accepts) {
            Some(at) if progress.loaded && !self.cuts.contains(&(at, index)) => {
                let Progress { offset, history, has_keys, .. } = self.machines[at].progress;
                if !self.machines[index].lagging {
                    progress = Progress { offset, history, has_keys, copy_of: Some(me.shard), ..progress };
                }
                progress.link = PrimaryLink::Up;
            }
            // Nothing tells a replica that the network is dropping its primary's packets.
            Some(_) => {}
            None if progress.link == PrimaryLink::Up => progress.link = PrimaryLink::DownSince(self.now),
            None if me.is_primary() && progress.has_keys => progress.copy_of = Some(me.shard),
            None => {}
        }
        if let Some(view) = self.on(index, |node, _| node.poll_view()) {
            progress.paused = view.pause;
        }
        self.machines[index].progress = Progress { turns: progress.turns + 1, ..progress };
        progress != before
    }

    fn bus_turn(&mut self, index: usize, is_woken: bool) {
        let (now, machine) = (self.now, &mut self.machines[index]);
        let node = machine.process.as_mut().unwrap();
        node.set_progress(machine.progress);
        if machine.pending_save.take_if(|_| machine.disk_failing).is_some() {
            node.handle_save_failed(now);
        } else if let Some(save) = machine.pending_save.take_if(|_| !machine.disk_stalled) {
            machine.nodes_conf = save.text;
            node.handle_saved(save.version, now);
        }
        if is_woken || node.poll_timeout() <= now {
            node.handle_timeout(now);
        }
        for event in machine.inbox.drain(..) {
            match event {
                Event::Connected(link) => node.handle_connected(link, now),
                Event::Data(link, bytes) => node.handle_data(link, &bytes, now),
                Event::Closed(link, reason) => node.handle_closed(link, reason, now),
            }
        }
        while let Some(action) = self.on(index, |node, _| node.poll_action()) {
            self.carry_out(index, action);
        }
        if let Some(save) = self.on(index, |node, _| node.poll_save()) {
            self.machines[index].pending_save = Some(save);
        }
    }

    fn carry_out(&mut self, from: usize, action: Action) {
        match action {
            Action::Connect { link, address } => {
                let at = self.machines.iter().position(|machine| machine.ip == address.ip());
                let Some(to) = at.filter(|&to| !self.cuts.contains(&(from, to))) else { return };
                let (from_ip, now) = (self.machines[from].ip, self.now);
                let event = match &mut self.machines[to].process {
                    Some(listener) => {
                        let accepted = listener.handle_accepted(from_ip, address.ip(), now);
                        self.wires.extend([((from, link), (to, accepted)), ((to, accepted), (from, link))]);
                        Event::Connected(link)
                    }
                    None => Event::Closed(link, CloseReason::Refused),
                };
                self.machines[from].inbox.push_back(event);
            }
            Action::Send { link, bytes } => {
                self.on(from, |node, _| node.handle_written(link, bytes.len()));
                if let Some(&(to, far)) =
                    self.wires.get(&(from, link)).filter(|(to, _)| !self.cuts.contains(&(from, *to)))
                {
                    self.machines[to].inbox.push_back(Event::Data(far, bytes));
                }
            }
            Action::Close { link } => self.hang_up((from, link)),
            Action::Resolve { node, hostname } => {
                let named = self.machines.iter().filter(|machine| machine.settings.hostname == hostname);
                let addresses: Vec<_> = named.map(|machine| machine.ip).collect();
                self.on(from, |asker, now| asker.handle_resolved(node, &addresses, now));
            }
        }
    }

    fn hang_up(&mut self, end: (usize, LinkId)) {
        if let Some((to, far)) = self.wires.remove(&end) {
            self.wires.remove(&(to, far));
            if !self.cuts.contains(&(end.0, to)) {
                self.machines[to].inbox.push_back(Event::Closed(far, CloseReason::ClosedByPeer));
            }
        }
    }

    /// The error that a node gives for a command on one key that it does not hold, or "served".
    pub fn answer(&self, index: usize, number: u16, access: Access) -> String {
        let view = self.node(index).view();
        let routed = view.route(slot(number), access, || Presence { present: 0, missing: 1 });
        routed.map_or_else(|refusal| refusal.to_string(), |()| "served".to_owned())
    }

    pub fn takes_writes(&self, index: usize, number: u16) -> bool {
        self.answer(index, number, Access { writes: true, ..Access::default() }) == "served"
            && self.node(index).view().pause.is_none()
    }
}
