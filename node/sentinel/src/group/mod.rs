//! One primary with its replicas, and the other sentinels that watch it.

mod choice;
mod describe;
mod election;
mod failover;
mod gossip;
mod watch;

use std::time::Duration;

pub use describe::{Fields, Summary};

use self::election::Ballot;
use self::failover::Failover;
use crate::address::{Address, joined};
use crate::link::Asked;
use crate::local::{Epoch, Local, Moment};
use crate::node::{Node, Peer};
use crate::settings::Options;

/// The primary's place among the nodes.
const PRIMARY: usize = 0;

/// Of nodes, and of sentinels. Both lists grow by what the network says.
const MOST_KNOWN: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Who {
    Node(usize),
    Peer(usize),
}

pub(crate) struct Group {
    pub serial: u64,
    pub name: String,
    pub options: Options,
    /// The primary comes first.
    pub nodes: Vec<Node>,
    pub peers: Vec<Peer>,
    /// Of the failover that chose the primary.
    pub config_epoch: Epoch,
    /// When this sentinel learned of that. What nodes said earlier is about another state of affairs.
    configured_at: Moment,
    /// The replication stream of the primary, when it last acted as one.
    last_served: Option<String>,
    /// Since a quorum has held the primary to be down.
    agreed_down_since: Option<Moment>,
    pub ballot: Ballot,
    failover: Option<Failover>,
}

impl Group {
    pub fn new(local: &mut Local, name: String, primary: Address, quorum: usize) -> Group {
        Group {
            serial: local.next_serial(),
            name,
            options: Options::new(quorum, &local.periods),
            nodes: vec![Node::new(primary, local.now)],
            peers: Vec::new(),
            config_epoch: Epoch::default(),
            configured_at: local.now,
            last_served: None,
            agreed_down_since: None,
            ballot: Ballot::default(),
            failover: None,
        }
    }

    pub fn primary(&self) -> &Node {
        &self.nodes[PRIMARY]
    }

    pub fn replicas(&self) -> &[Node] {
        &self.nodes[PRIMARY + 1..]
    }

    /// Does whatever is due. It is called after every input, so no step waits for a tick.
    pub fn advance(&mut self, local: &mut Local) {
        if local.tilted_since.is_none() {
            self.judge(local);
            self.stand_for_election(local);
            self.advance_failover(local);
            self.correct_roles(local);
        }
        self.watch(local);
        self.ask_peers(local);
        self.greet(local);
    }

    /// Forgets the replicas, the sentinels and any failover. Epochs and the vote stay: they are promises.
    pub fn reset(&mut self, local: &mut Local) {
        self.hang_up(local);
        self.nodes = vec![Node::new(self.primary().address().clone(), local.now)];
        self.peers.clear();
        (self.failover, self.agreed_down_since, self.last_served) = (None, None, None);
        self.ballot.allow_standing();
        local.must_save = true;
        self.tell_of_primary(local, "+reset-master", "");
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.nodes.iter_mut().for_each(|node| node.hang_up(local));
        self.peers.iter_mut().for_each(|peer| peer.contact.hang_up(local));
    }

    /// The primary is the one that this sentinel was started with, and has never been seen to be one.
    fn is_unconfirmed(&self) -> bool {
        self.config_epoch == Epoch::default() && self.last_served.is_none()
    }

    pub fn find_node(&self, address: &Address) -> Option<usize> {
        self.nodes.iter().position(|node| node.address().is(address))
    }

    /// Makes one of the nodes the primary, as of `epoch`. It may be the one that is so already.
    fn switch_to(&mut self, local: &mut Local, index: usize, epoch: Epoch, role: &str) {
        let [old, new] = [PRIMARY, index].map(|index| self.nodes[index].address().clone());
        self.nodes.swap(PRIMARY, index);
        (self.config_epoch, self.configured_at, local.must_save) = (epoch, local.now, true);
        (self.failover, self.agreed_down_since, self.last_served) = (None, None, None);
        self.ballot.allow_standing();
        for node in &mut self.nodes {
            (node.part, node.rebooted_at, node.asked_at, node.contact.greeted_at) = (None, None, None, None);
        }
        for peer in &mut self.peers {
            (peer.agreed_at, peer.contact.greeted_at) = (None, None);
        }
        if index == PRIMARY {
            return;
        }
        let message = format!("{} {} {}", self.name, local.show(&old), local.show(&new));
        local.announce("+switch-master", message, self.options.notification_script.as_deref());
        self.tell(local, "+slave", Who::Node(index), "");
        if let Some(script) = &self.options.client_reconfig_script {
            let ends = [&old, &new].into_iter().flat_map(|address| [local.host_of(address), address.port.to_string()]);
            let words =
                [script.as_str(), &self.name, role, "start"].into_iter().map(str::to_owned).chain(ends).collect();
            local.scripts.queue(words);
        }
    }

    fn send(&mut self, local: &mut Local, index: usize, asked: Asked, command: &str, arguments: &[&[u8]]) -> bool {
        let words = [&[self.options.word(command)], arguments].concat();
        self.nodes[index].contact.link.send(local, asked, &words)
    }

    /// How soon a node is looked at again while something about it is in motion.
    fn close_watch(local: &Local) -> Duration {
        local.periods.info.min(local.periods.ping)
    }

    pub fn tell_of_primary(&self, local: &mut Local, event: &'static str, more: &str) {
        self.tell(local, event, Who::Node(PRIMARY), more);
    }

    fn tell(&self, local: &mut Local, event: &'static str, who: Who, more: &str) {
        let primary = format!("{} {}", self.name, local.show(self.primary().address()));
        let subject = match who {
            Who::Node(PRIMARY) => format!("master {primary}"),
            Who::Node(index) => {
                let address = self.nodes[index].address();
                format!("slave {} {} @ {primary}", joined(&local.host_of(address), address.port), local.show(address))
            }
            Who::Peer(index) => {
                let peer = &self.peers[index];
                format!("sentinel {} {} @ {primary}", peer.id, local.show(&peer.contact.address))
            }
        };
        let message = if more.is_empty() { subject } else { format!("{subject} {more}") };
        local.announce(event, message, self.options.notification_script.as_deref());
    }
}
