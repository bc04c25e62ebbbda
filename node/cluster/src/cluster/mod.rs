//! One node's side of the cluster protocol. Each file beside this one holds one part of its rules.

mod admin;
mod atomic_move;
mod deed;
mod durability;
mod election;
mod failure;
mod gossip;
mod handover;
mod inspect;
mod membership;
mod ownership;
mod publish;
mod receive;
mod recovery;
mod register;
mod replica_migration;
mod send;
mod serving;
mod stray_slots;
mod tenure;
mod transport;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use slotwise_resp::{Slot, SlotSet};

pub use admin::{AdminError, FailoverMode, ResetMode, SlotChange};
pub use inspect::{Info, LinkInfo, Traffic};
pub use publish::Publication;
pub(crate) use register::Statement;

use crate::auth::{Auth, Entropy};
use crate::id_map::IdMap;
use crate::link::Link;
use crate::node::is_plain_name;
use crate::outbox::Outbox;
use crate::roster::Roster;
use crate::time::millis;
use crate::{
    Action, Epoch, LinkId, Move, Node, NodeId, NodesConf, Progress, Save, Settings, ShardId, SlotMap, Timestamp,
};

const TICK: Duration = millis(100);
/// Spaces out the chores that are in no hurry and cost more with every node.
const SWEEP_GAP_PER_NODE: Duration = millis(1);

pub struct Cluster {
    settings: Settings,
    now: Timestamp,
    last_tick: Timestamp,
    next_wake: Timestamp,
    next_sweep: Timestamp,
    entropy: Entropy,
    rng: fastrand::Rng,

    myself: NodeId,
    nodes: IdMap<Node>,
    /// The nodes that are suspected or have failed, so that no message costs a walk through the healthy ones.
    troubled: BTreeSet<NodeId>,
    /// Forgotten nodes, and until when gossip may not bring them back.
    banned: BTreeMap<NodeId, Timestamp>,
    current_epoch: Epoch,
    last_vote_epoch: Epoch,

    slots: Arc<SlotMap>,
    /// A replica mirrors its primary's.
    moves: Arc<BTreeMap<Slot, Move>>,
    /// Slots that their owner, as we know it, has stopped claiming. The next claim wins them whatever its epoch.
    disowned: SlotSet,
    arrivals: BTreeMap<Slot, ownership::Arrival>,

    links: BTreeMap<LinkId, Link>,
    links_made: u64,
    /// The inbound links on which no member has spoken, oldest first.
    stranger_links: BTreeSet<LinkId>,
    outbox: Outbox,
    claims: durability::Claims,
    announcer: send::Announcer,
    inbox: publish::Inbox,
    traffic: Traffic,
    faults: transport::Faults,
    /// When a refused link may next be logged. A misconfigured peer redials many times a second.
    next_complaint: Timestamp,

    progress: Progress,
    /// When the command thread was last seen to move.
    last_turn: Timestamp,
    turned: bool,
    serving: serving::Serving,
    view_changed: bool,

    /// The primary that this node last replaced, and when.
    predecessor: Option<(NodeId, Timestamp)>,
    candidacy: Option<election::Candidacy>,
    handover: Option<handover::Handover>,
    departure: Option<handover::Departure>,
    recovery: Option<recovery::Recovery>,

    register: register::Register,
    tenure: tenure::State,
    /// The version of nodes.conf whose slots and moves were last compared with the record's.
    deed_checked: u64,
    defence: deed::Defence,
}

impl Cluster {
    /// Starts from what nodes.conf held, or as a new node. `seed` must be random, and new for each process.
    pub fn new(settings: Settings, saved: Option<NodesConf>, seed: [u8; 32], now: Timestamp) -> Cluster {
        let mut entropy = Entropy::new(seed);
        let saved = saved.unwrap_or_else(|| {
            let mut me = Node::new(NodeId::from_random(entropy.draw()), None, settings.ports);
            me.shard = ShardId::from_random(entropy.draw());
            NodesConf {
                myself: me.id,
                nodes: BTreeMap::from([(me.id, me)]),
                slots: SlotMap::default(),
                moves: BTreeMap::new(),
                current_epoch: Epoch(0),
                last_vote_epoch: Epoch(0),
                roster: Roster::default(),
            }
        });
        let mut cluster = Cluster {
            settings,
            now,
            last_tick: now,
            next_wake: now,
            next_sweep: now,
            rng: fastrand::Rng::with_seed(u64::from_be_bytes(entropy.draw())),
            announcer: send::Announcer::new(u64::from_be_bytes(entropy.draw())),
            entropy,
            myself: saved.myself,
            nodes: saved.nodes.into_iter().collect(),
            troubled: BTreeSet::new(),
            banned: BTreeMap::new(),
            current_epoch: saved.current_epoch,
            last_vote_epoch: saved.last_vote_epoch,
            slots: Arc::new(saved.slots),
            moves: Arc::new(saved.moves),
            disowned: SlotSet::new(),
            arrivals: BTreeMap::new(),
            links: BTreeMap::new(),
            links_made: 0,
            stranger_links: BTreeSet::new(),
            outbox: Outbox::default(),
            claims: durability::Claims::default(),
            inbox: publish::Inbox::default(),
            traffic: Traffic::default(),
            faults: transport::Faults::default(),
            next_complaint: now,
            progress: Progress::default(),
            last_turn: now,
            turned: false,
            serving: serving::Serving::default(),
            view_changed: true,
            predecessor: None,
            candidacy: None,
            handover: None,
            departure: None,
            recovery: None,
            register: register::Register::new(saved.roster, now),
            tenure: tenure::State::default(),
            deed_checked: 0,
            defence: deed::Defence::default(),
        };
        // The address in the file was the last process's. The first peer to dial us shows the present one.
        cluster.me_mut().ip = None;
        cluster.describe_myself();
        for (replica, primary) in cluster.nodes.values().filter_map(|n| Some((n.id, n.primary()?))).collect::<Vec<_>>()
        {
            cluster.attach(replica, primary);
        }
        cluster.outbox.claim_changed();
        cluster.begin_recovery();
        cluster.settle();
        cluster
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn handle_settings(&mut self, settings: Settings, now: Timestamp) {
        if settings == self.settings {
            return;
        }
        self.advance(now);
        if self.settings.announce_ip.is_some() {
            self.me_mut().ip = None;
        }
        self.settings = settings;
        self.describe_myself();
        let secrets = &self.settings.secrets;
        let outdated =
            |link: &Link| matches!(&link.auth, Some(Auth::Open(secret)) if !secrets.accepts(secret.as_deref()));
        for id in self.links.iter().filter(|(_, link)| outdated(link)).map(|(&id, _)| id).collect::<Vec<_>>() {
            self.close(id);
        }
        self.changed();
        self.announce();
        self.settle();
    }

    /// Takes effect with the next `handle_*` call.
    pub fn set_progress(&mut self, progress: Progress) {
        self.turned |= progress.turns != self.progress.turns;
        self.progress = progress;
        self.me_mut().offset = progress.offset;
    }

    /// Call it at [`Self::poll_timeout`], and when the command thread wakes the bus. An early call does no harm.
    pub fn handle_timeout(&mut self, now: Timestamp) {
        self.advance(now);
        if self.now >= self.next_wake {
            self.next_wake = self.now + TICK;
            self.excuse_own_pause();
            self.last_tick = self.now;
            if self.now >= self.next_sweep {
                let gap = (SWEEP_GAP_PER_NODE * self.nodes.len() as u32).min(self.settings.node_timeout / 16);
                self.next_sweep = self.now + gap;
                self.expire_memberships();
                self.expire_reports();
                self.drop_obsolete_entries();
                self.close_stale_links();
                self.consider_replica_migration();
            }
            self.arrivals.retain(|_, arrival| arrival.guarded_until > self.now);
            self.tend_links();
            self.ping_peers();
            self.detect_failures();
            self.inherit_stray_slots();
        }
        self.settle();
    }

    pub fn poll_timeout(&self) -> Timestamp {
        [self.outbox.save_due(), self.announcer.due()].into_iter().flatten().fold(self.next_wake, Timestamp::min)
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        if self.outbox.is_empty() {
            self.send_announcements();
        }
        self.outbox.pop()
    }

    /// Gives one save at a time, so changes made during a slow one share the next. Poll it after the actions.
    pub fn poll_save(&mut self) -> Option<Save> {
        self.outbox.save_due().filter(|&due| due <= self.now)?;
        self.outbox.begin_save();
        Some(self.snapshot())
    }

    /// The file as it should be now, for a caller that saves it at once.
    pub fn snapshot(&self) -> Save {
        let roster = self.register.text_to_save().to_owned();
        Save { version: self.outbox.version(), text: self.nodes_conf(), roster }
    }

    /// Whether [`Self::poll_view`] or [`Self::poll_publication`] has something.
    pub fn has_news(&self) -> bool {
        self.view_changed || !self.inbox.is_empty()
    }

    fn advance(&mut self, now: Timestamp) {
        self.now = self.now.max(now);
        if std::mem::take(&mut self.turned) {
            self.last_turn = self.now;
        }
    }

    /// Draws the consequences of whatever has changed. Every entry point ends with it.
    fn settle(&mut self) {
        self.outbox.watch_claim(self.now);
        self.continue_recovery();
        self.continue_departure();
        self.continue_handover();
        self.continue_candidacy();
        self.continue_tenure();
        self.update_roster();
        self.update_serving();
        self.announce_condition();
    }

    fn wake_at(&mut self, time: Timestamp) {
        self.next_wake = self.next_wake.min(time);
    }

    /// Notes a change to something that nodes.conf and the view hold.
    fn changed(&mut self) {
        self.outbox.changed();
        self.view_changed = true;
    }

    /// Notes a change that peers will rely on, so that they hear nothing more until it would survive a crash.
    fn claim_changed(&mut self) {
        self.outbox.claim_changed();
        self.view_changed = true;
    }

    fn describe_myself(&mut self) {
        let Settings { ports, announce_ip, hostname, human_name, external, no_failover, .. } = self.settings.clone();
        let plain = |name: String| if is_plain_name(&name) { name } else { String::new() };
        let me = self.me_mut();
        (me.ports, me.no_failover, me.is_slotwise) = (ports, no_failover, true);
        (me.hostname, me.human_name) = (plain(hostname), plain(human_name));
        (me.ip, me.external) = (announce_ip.or(me.ip), external);
    }

    pub fn me(&self) -> &Node {
        &self.nodes[&self.myself]
    }

    fn me_mut(&mut self) -> &mut Node {
        self.node_mut(self.myself)
    }

    /// For an id that the caller has just seen in the table.
    fn node_mut(&mut self, id: NodeId) -> &mut Node {
        self.nodes.get_mut(&id).expect("the node is known")
    }

    /// Every other node that has finished its handshake.
    fn peers(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.id != self.myself && !node.in_handshake())
    }

    fn peer_ids(&self, wanted: impl Fn(&Node) -> bool) -> BTreeSet<NodeId> {
        self.peers().filter(|node| wanted(node)).map(|node| node.id).collect()
    }

    fn my_primary(&self) -> Option<&Node> {
        self.nodes.get(&self.me().primary()?)
    }

    /// This node, or the primary that it replicates.
    fn shard_primary(&self) -> &Node {
        self.my_primary().unwrap_or_else(|| self.me())
    }

    /// The other members of this node's shard.
    fn shard_peers(&self) -> BTreeSet<NodeId> {
        let primary = self.shard_primary().id;
        self.peer_ids(|node| node.id == primary || node.primary() == Some(primary))
    }

    /// The primaries that own slots. They alone report failures and vote.
    fn voters(&self) -> impl Iterator<Item = &Node> {
        self.slots.owners().filter_map(|(id, _)| self.nodes.get(&id))
    }

    fn troubled(&self) -> impl Iterator<Item = &Node> {
        self.troubled.iter().map(|id| &self.nodes[id])
    }

    fn troubled_voters(&self) -> impl Iterator<Item = &Node> {
        self.troubled().filter(|node| self.slots.has_slots(node.id))
    }

    fn majority(&self) -> usize {
        self.slots.owner_count() / 2 + 1
    }

    /// Whether this node's shard holds anything that a failover would save: slots, or the keys of a slot on its way in.
    fn shard_holds_data(&self) -> bool {
        self.slots.has_slots(self.shard_primary().id) || !self.moves.is_empty()
    }
}
