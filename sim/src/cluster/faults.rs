//! The faults of a run. Each ends by itself, or at [`Faults::end`].

use std::time::Duration;

use fastrand::Rng;
use slotwise_resp::Slot;
use tracing::info;

use super::{Fleet, mover};
use crate::{Machine, Task, Weather, millis, secs};

/// What a run's cluster is like, as far as that decides which faults it can be asked to survive.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub node_timeout: Duration,
    /// Data is lost with the process, as with no volume.
    pub is_ephemeral: bool,
    /// Replicas migrate, and one whose link has been down for long waits for a person.
    pub has_default_limits: bool,
    /// The cluster may heal after each fault, so that it has to keep its data too.
    pub is_one_at_a_time: bool,
    pub may_lose_power: bool,
    /// One machine may come back as a new node.
    pub may_lose_disk: bool,
}

/// What a fault may cost, if nothing else is wrong.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    Nothing,
    LatestWrites,
}

pub struct Faults {
    fleet: Fleet,
    random: Rng,
    terms: Terms,
    /// Slots that have not been moved yet.
    movable: Vec<Slot>,
    /// The machine that has lost its disk. With more, a majority could be gone for good, which takes an operator.
    pub stranger: Option<Machine>,
    pending: Vec<Task>,
}

impl Faults {
    pub fn new(fleet: &Fleet, terms: Terms, movable: Vec<Slot>) -> Faults {
        let (fleet, random) = (fleet.clone(), fleet.world.random());
        Faults { fleet, random, terms, movable, stranger: None, pending: Vec::new() }
    }

    /// Often much shorter than the node timeout, and often longer.
    pub fn span(&mut self) -> Duration {
        self.terms.node_timeout.mul_f32(3.0 * self.random.f32().powi(3))
    }

    /// Primaries are hit more often than their number would have it.
    fn victim(&mut self) -> Machine {
        let primary = self.random.bool().then(|| self.any_primary()).flatten();
        primary.unwrap_or_else(|| self.fleet.machines[self.random.usize(..self.fleet.machines.len())].clone())
    }

    fn any_primary(&mut self) -> Option<Machine> {
        self.fleet.owner_of(Slot::new(self.random.usize(..Slot::COUNT))?).cloned()
    }

    fn later(&mut self, action: impl FnOnce() + 'static) {
        let (world, span) = (self.fleet.world.clone(), self.span());
        self.pending.push(self.fleet.world.spawn(async move {
            world.sleep(span).await;
            action();
        }));
    }

    pub fn strike(&mut self) -> Cost {
        let (victim, net) = (self.victim(), self.fleet.world.net.clone());
        let Terms { is_ephemeral, has_default_limits, is_one_at_a_time, .. } = self.terms;
        let may_lose_disk = self.terms.may_lose_disk && !has_default_limits && self.stranger.is_none();
        let mut cost = Cost::LatestWrites;
        match self.random.u8(..22) {
            0..4 => self.stop(&victim, Machine::kill),
            4..6 => self.stop(&victim, if self.terms.may_lose_power { Machine::cut_power } else { Machine::kill }),
            6 => {
                cost = Cost::Nothing;
                victim.terminate();
                self.later(move || victim.start());
            }
            7 => (0..2).for_each(|_| self.any_primary().into_iter().for_each(|it| self.stop(&it, Machine::kill))),
            8 if !(is_ephemeral && is_one_at_a_time) => self.restart_all_on_new_addresses(),
            9 => victim.freeze(self.span()),
            10 => {
                cost = Cost::Nothing;
                victim.keep_busy(self.span());
            }
            11..14 => self.partition(&victim),
            14 => {
                let weather = Weather { delay: millis(self.random.u64(1..300)), loss: 0.2 * self.random.f32() };
                info!("SIM {weather:?}");
                net.set_weather(weather);
                self.later(move || net.set_weather(Weather::FAIR));
            }
            15 => victim.set_disk_delay(millis(self.random.u64(1..400))),
            16 if may_lose_disk => {
                victim.cut_power();
                victim.wipe_disk(false);
                self.stranger = Some(victim.clone());
                self.later(move || victim.start());
            }
            17 => cost = self.ask_for_failover(&victim),
            18 => {
                cost = Cost::Nothing;
                victim.set_nodes_conf_writable(false);
                self.later(move || victim.set_nodes_conf_writable(true));
            }
            19 if has_default_limits => self.stop_for_long(victim),
            _ => {
                cost = Cost::Nothing;
                self.move_slot();
            }
        }
        cost
    }

    fn stop(&mut self, victim: &Machine, end: fn(&Machine)) {
        end(victim);
        if self.terms.is_ephemeral {
            victim.wipe_disk(true);
        }
        if self.random.u8(..4) == 0 {
            victim.move_to(self.fleet.world.new_address());
        }
        let victim = victim.clone();
        self.later(move || victim.start());
    }

    /// Long enough for a spare replica to move to the victim's shard.
    fn stop_for_long(&mut self, victim: Machine) {
        victim.kill();
        let (world, span) = (self.fleet.world.clone(), self.terms.node_timeout + secs(6));
        self.pending.push(self.fleet.world.spawn(async move {
            world.sleep(span).await;
            victim.start();
        }));
    }

    /// Each may get an address that another had.
    fn restart_all_on_new_addresses(&mut self) {
        let machines = self.fleet.machines.clone();
        let mut addresses: Vec<_> = machines.iter().flat_map(|it| [it.ip(), self.fleet.world.new_address()]).collect();
        self.random.shuffle(&mut addresses);
        machines.iter().for_each(|machine| self.stop(machine, Machine::kill));
        machines.iter().zip(addresses).for_each(|(machine, ip)| machine.move_to(ip));
    }

    /// Cuts the victim and some others off from the rest, in one direction or both.
    fn partition(&mut self, victim: &Machine) {
        let (net, share) = (self.fleet.world.net.clone(), self.random.f32() / 2.0);
        let (inside, outside): (Vec<_>, Vec<_>) =
            self.fleet.machines.iter().partition(|it| it.name() == victim.name() || self.random.f32() < share);
        let (outgoing, incoming) = [(true, true), (true, true), (true, false), (false, true)][self.random.usize(..4)];
        let names: Vec<_> = inside.iter().map(|machine| machine.name()).collect();
        info!("SIM {names:?} are cut off; outgoing: {outgoing}, incoming: {incoming}");
        for (one, other) in inside.iter().flat_map(|one| outside.iter().map(|other| (one.ip(), other.ip()))) {
            [(outgoing, one, other), (incoming, other, one)]
                .into_iter()
                .filter(|it| it.0)
                .for_each(|it| net.block(it.1, it.2));
        }
        self.later(move || {
            info!("SIM the network heals");
            net.heal();
        });
    }

    fn ask_for_failover(&mut self, replica: &Machine) -> Cost {
        let choices = [("CLUSTER FAILOVER", Cost::Nothing), ("CLUSTER FAILOVER FORCE", Cost::LatestWrites)];
        let (command, cost) = choices[self.random.usize(..2)];
        let (world, address) = (self.fleet.world.clone(), replica.address());
        info!("SIM {command} on {}", replica.name());
        self.pending.push(self.fleet.world.spawn(async move { _ = world.call(address, command).await }));
        cost
    }

    pub fn move_slot(&mut self) {
        let Some((slot, target)) = self.movable.pop().zip(self.any_primary()) else { return };
        let fleet = self.fleet.clone();
        let ends = [fleet.owner_of(slot).unwrap_or(&target).clone(), target.clone()];
        self.pending.push(self.fleet.world.spawn(async move {
            let outcome = mover::move_slot(&fleet, slot, &target).await;
            info!("SIM the move of slot {slot}: {outcome:?}");
        }));
        // A killed process's last bytes still arrive, so its replica has all that it acknowledged.
        if self.terms.is_one_at_a_time && self.random.u8(..4) != 0 {
            let (world, victim) = (self.fleet.world.clone(), ends[self.random.usize(..2)].clone());
            let (end, span) = ([Machine::kill, Machine::terminate][self.random.usize(..2)], self.span());
            self.pending.push(self.fleet.world.spawn(async move {
                world.sleep(world.random_span(0..600)).await;
                end(&victim);
                world.sleep(span).await;
            }));
        }
    }

    /// All but the stranger.
    pub fn members(&self) -> Vec<Machine> {
        let is_member = |machine: &&Machine| self.stranger.as_ref().is_none_or(|it| it.name() != machine.name());
        self.fleet.machines.iter().filter(is_member).cloned().collect()
    }

    pub fn are_over(&self) -> bool {
        self.pending.iter().all(Task::is_finished)
    }

    pub fn end(&mut self) {
        info!("SIM the faults end");
        self.pending.clear();
        self.fleet.world.net.heal();
        self.fleet.world.net.set_weather(Weather::FAIR);
        for machine in self.fleet.machines.iter() {
            machine.set_disk_delay(millis(2));
            machine.set_nodes_conf_writable(true);
        }
    }
}
