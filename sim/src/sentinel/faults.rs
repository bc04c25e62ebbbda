//! The faults of a run. Each ends by itself, or when they are dropped.

use std::time::Duration;

use fastrand::Rng;
use tracing::info;

use super::Deployment;
use super::witness::Witness;
use crate::{Machine, Task, Weather, millis};

pub struct Faults {
    deployment: Deployment,
    witness: Witness,
    random: Rng,
    down_after: Duration,
    /// With a second disk gone, the last copy might be.
    has_lost_disk: bool,
    endings: Vec<Task>,
}

impl Faults {
    pub fn new(deployment: &Deployment, witness: &Witness, down_after: Duration) -> Faults {
        let (random, deployment, witness) = (deployment.world.random(), deployment.clone(), witness.clone());
        Faults { deployment, witness, random, down_after, has_lost_disk: false, endings: Vec::new() }
    }

    /// Some are over before anyone notices, and some outlast a failover.
    pub fn span(&mut self) -> Duration {
        self.down_after.mul_f32(5.0 * self.random.f32().powi(2))
    }

    fn any(&mut self, machines: &[Machine]) -> Machine {
        machines[self.random.usize(..machines.len())].clone()
    }

    fn end_with(&mut self, ending: impl FnOnce() + 'static) {
        let (span, clock) = (self.span(), self.deployment.world.clone());
        let task = async move {
            clock.sleep(span).await;
            ending();
        };
        self.endings.push(self.deployment.world.spawn(task));
    }

    pub async fn strike(&mut self) {
        let Deployment { world, nodes, sentinels, is_managed } = self.deployment.clone();
        let (node, sentinel) = (self.any(&nodes), self.any(&sentinels));
        let primary = self.deployment.opinion(&sentinel).await.map_or(node.clone(), |(primary, _)| primary);
        let victim = self.any(&[primary.clone(), primary.clone(), node, sentinel.clone()]);
        match self.random.u8(..20) {
            0..5 => self.restart(&victim, Machine::kill),
            5..7 => self.restart(&victim, Machine::cut_power),
            7 => self.restart(&victim, Machine::terminate),
            8 => victim.freeze(self.span()),
            9..13 => self.partition(),
            13 => {
                world.net.set_weather(Weather { delay: millis(self.random.u64(50..500)), loss: 0.1 });
                self.restart(&primary, Machine::kill);
                self.end_with(move || world.net.set_weather(Weather::FAIR));
            }
            14 | 15 => {
                // A sentinel fails in the middle of the failover.
                self.restart(&primary, Machine::kill);
                world.sleep(self.down_after + world.random_span(0..1000)).await;
                self.restart(&sentinel, Machine::cut_power);
            }
            16 if is_managed => self.restart_all_on_each_others_addresses(),
            17 if !self.has_lost_disk => {
                self.has_lost_disk = true;
                self.restart(&primary, Machine::cut_power);
                primary.wipe_disk(false);
            }
            18 if self.random.bool() => {
                info!("SIM SENTINEL FAILOVER on {}", sentinel.name());
                self.witness.excuse(&sentinel);
                _ = world.call(sentinel.address(), "SENTINEL FAILOVER main").await;
            }
            _ => _ = world.call(primary.address(), "FAILOVER TIMEOUT 2000").await,
        }
    }

    fn restart(&mut self, victim: &Machine, stop: fn(&Machine)) {
        stop(victim);
        if self.deployment.is_managed && !victim.is_running() && self.random.bool() {
            victim.move_to(self.deployment.world.new_address());
        }
        let victim = victim.clone();
        self.end_with(move || victim.start());
    }

    fn restart_all_on_each_others_addresses(&mut self) {
        let mut machines: Vec<Machine> = self.deployment.machines().cloned().collect();
        let addresses: Vec<_> = machines.iter().map(Machine::ip).collect();
        self.random.shuffle(&mut machines);
        for (machine, ip) in machines.iter().zip(addresses) {
            self.restart(machine, Machine::kill);
            machine.move_to(ip);
        }
    }

    /// Each machine falls on one of two sides, or can still reach both. Sometimes only one direction is cut.
    fn partition(&mut self) {
        let (net, is_one_way) = (self.deployment.world.net.clone(), self.random.u8(..4) == 0);
        let mut sides = [Vec::new(), Vec::new(), Vec::new()];
        self.deployment.machines().for_each(|machine| sides[self.random.usize(..5) / 2].push(machine));
        let names = sides.each_ref().map(|side| side.iter().map(|machine| machine.name()).collect::<Vec<_>>());
        info!("SIM {:?} can't reach {:?}; one way: {is_one_way}", names[0], names[1]);
        for (from, to) in sides[0].iter().flat_map(|from| sides[1].iter().map(|to| (from.ip(), to.ip()))) {
            net.block(from, to);
            if !is_one_way {
                net.block(to, from);
            }
        }
        self.end_with(move || net.heal());
    }
}

impl Drop for Faults {
    fn drop(&mut self) {
        info!("SIM the faults end");
        let net = &self.deployment.world.net;
        net.set_weather(Weather::FAIR);
        net.heal();
    }
}
