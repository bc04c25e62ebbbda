//! A cluster of simulated nodes with no operator: forming it, harming it, and judging it.

mod atomic_move;
mod chaos;
mod durability;
mod faults;
mod health;
mod history;
mod ledger;
mod mover;

use std::rc::Rc;
use std::time::Duration;

pub use atomic_move::atomic_move;
pub use chaos::{Outcome, chaos};
pub use durability::histories;
pub use history::{Answer, Call, Histories, Operation};
use slotwise_cluster::NodeId;
use slotwise_resp::Slot;

use crate::{Machine, PORT, World, secs};

/// The machines of one cluster. Shard `n` starts out with machine `n` as its primary.
#[derive(Clone)]
pub struct Fleet {
    pub world: World,
    pub machines: Rc<[Machine]>,
    pub shards: usize,
}

impl Fleet {
    /// Machines that have not started.
    pub fn new(world: &World, shards: usize, replicas_per_shard: usize, config: &str) -> Fleet {
        Fleet::of(world, shards, shards * (1 + replicas_per_shard), config)
    }

    /// The machines beyond the primaries go to the shards in turn.
    fn of(world: &World, shards: usize, count: usize, config: &str) -> Fleet {
        let machine = |number: usize| {
            let name = format!("node{number}");
            let own =
                format!("cluster-enabled yes\ncluster-announce-hostname {name}\nrepl-diskless-sync-delay 0\nsave \"\"");
            Machine::new(world, &name, &format!("{own}\n{config}"))
        };
        Fleet { world: world.clone(), machines: (0..count).map(machine).collect(), shards }
    }

    /// The first and the last slot that a shard starts with.
    pub fn slots_of(&self, shard: usize) -> (usize, usize) {
        (shard * Slot::COUNT / self.shards, (shard + 1) * Slot::COUNT / self.shards - 1)
    }

    /// Starts the nodes, and joins them as an administrator would.
    pub async fn form(&self) {
        const LIMIT: Duration = secs(60);
        self.machines.iter().for_each(Machine::start);
        for (number, machine) in self.machines.iter().enumerate() {
            let (first, last) = self.slots_of(number);
            let slots = (number < self.shards).then(|| format!("CLUSTER ADDSLOTSRANGE {first} {last}"));
            let meet = format!("CLUSTER MEET {} {PORT}", self.machines[0].ip());
            for command in slots.into_iter().chain((number > 0).then_some(meet)) {
                self.world.until(&command, LIMIT, async || self.world.call(machine.address(), &command).await).await;
            }
        }
        for (number, machine) in self.machines.iter().enumerate().skip(self.shards) {
            let command =
                format!("CLUSTER REPLICATE {}", id_of(&self.machines[number % self.shards]).expect("it runs"));
            self.world.until(&command, LIMIT, async || self.world.call(machine.address(), &command).await).await;
        }
        self.world.until("the cluster to form", LIMIT, async || health::check(self, &self.machines).await).await;
    }

    /// A running node that takes itself for the owner of a slot.
    pub fn owner_of(&self, slot: Slot) -> Option<&Machine> {
        let claim = |machine: &Machine| {
            machine.inspect(|it| (it.slot_map().owner(slot) == Some(it.me().id)).then_some(it.me().config_epoch))?
        };
        self.machines.iter().filter(|machine| claim(machine).is_some()).max_by_key(|machine| claim(machine))
    }
}

pub fn id_of(machine: &Machine) -> Option<NodeId> {
    machine.inspect(|cluster| cluster.me().id)
}
