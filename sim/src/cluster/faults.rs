//! The faults of a run. Each ends by itself, or at [`Faults::end`].

use std::time::Duration;

use fastrand::Rng;
use slotwise_resp::Slot;
use tracing::info;

use super::{Fleet, mover};
use crate::{Machine, Task, Weather, millis};

pub struct Faults {
    fleet: Fleet,
    random: Rng,
    node_timeout: Duration,
    /// Data is lost with the process, as with no volume.
    is_ephemeral: bool,
    /// Slots that have not been moved yet.
    movable: Vec<Slot>,
    /// The machine that has lost its disk. With more, a majority could be gone for good, which takes an operator.
    pub stranger: Option<Machine>,
    pending: Vec<Task>,
}

impl Faults {
    pub fn new(fleet: &Fleet, node_timeout: Duration, is_ephemeral: bool, movable: Vec<Slot>) -> Faults {
        let (fleet, random) = (fleet.clone(), fleet.world.random());
        Faults { fleet, random, node_timeout, is_ephemeral, movable, stranger: None, pending: Vec::new() }
    }

    /// Often much shorter than the node timeout, and often longer.
    pub fn span(&mut self) -> Duration {
        self.node_timeout.mul_f32(3.0 * self.random.f32().powi(3))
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

    pub fn strike(&mut self) {
        let (victim, net) = (self.victim(), self.fleet.world.net.clone());
        match self.random.u8(..20) {
            0..4 => self.stop(&victim, Machine::kill),
            4..6 => self.stop(&victim, Machine::cut_power),
            6 => {
                victim.terminate();
                self.later(move || victim.start());
            }
            7 => (0..2).for_each(|_| self.any_primary().into_iter().for_each(|it| self.stop(&it, Machine::kill))),
            8 => self.restart_all_on_new_addresses(),
            9 => victim.freeze(self.span()),
            10 => victim.keep_busy(self.span()),
            11..14 => self.partition(&victim),
            14 => {
                let weather = Weather { delay: millis(self.random.u64(1..300)), loss: 0.2 * self.random.f32() };
                info!("SIM {weather:?}");
                net.set_weather(weather);
                self.later(move || net.set_weather(Weather::FAIR));
            }
            15 => victim.set_disk_delay(millis(self.random.u64(1..400))),
            16 if !self.is_ephemeral && self.stranger.is_none() => {
                victim.cut_power();
                victim.wipe_disk(false);
                self.stranger = Some(victim.clone());
                self.later(move || victim.start());
            }
            17 => self.ask_for_failover(&victim),
            _ => self.move_slot(),
        }
    }

    fn stop(&mut self, victim: &Machine, end: fn(&Machine)) {
        end(victim);
        if self.is_ephemeral {
            victim.wipe_disk(true);
        }
        if self.random.u8(..4) == 0 {
            victim.move_to(self.fleet.world.new_address());
        }
        let victim = victim.clone();
        self.later(move || victim.start());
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

    fn ask_for_failover(&mut self, replica: &Machine) {
        let command = if self.random.bool() { "CLUSTER FAILOVER" } else { "CLUSTER FAILOVER FORCE" };
        let (world, address) = (self.fleet.world.clone(), replica.address());
        info!("SIM {command} on {}", replica.name());
        self.pending.push(self.fleet.world.spawn(async move { _ = world.call(address, command).await }));
    }

    fn move_slot(&mut self) {
        let Some((slot, target)) = self.movable.pop().zip(self.any_primary()) else { return };
        let fleet = self.fleet.clone();
        self.pending.push(self.fleet.world.spawn(async move {
            let outcome = mover::move_slot(&fleet, slot, &target).await;
            info!("SIM the move of slot {slot}: {outcome:?}");
        }));
    }

    pub fn end(&mut self) {
        info!("SIM the faults end");
        self.pending.clear();
        self.fleet.world.net.heal();
        self.fleet.world.net.set_weather(Weather::FAIR);
        self.fleet.machines.iter().for_each(|machine| machine.set_disk_delay(millis(2)));
    }
}
