//! Random changes of the spec and random faults, with an operator that keeps dying and sees everything late.
//!
//! Once they stop, the cluster must reach the spec and the operator must fall silent. No run may lose the last copy of
//! a slot, and a run with only planned work may lose no acknowledged write.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use slotwise_plan::{Action, Assessment, Driver, Goal, Request};
use slotwise_resp::{Slot, SlotSet, Value};
use tracing::info;

use super::pods::{CLUSTER, Pod, Pods};
use crate::{ClusterClient, Connection, Machine, World, millis, secs};

/// A task that runs through the whole story.
type Part = fn(Rc<Story>) -> std::pin::Pin<Box<dyn Future<Output = ()>>>;

/// The first shards outweigh those that come and go by far, so that a reshard moves only their lowest few slots.
const HEAVY: u32 = 4000;
const BUSY_SLOTS: usize = 12;

struct Story {
    pods: Pods,
    goal: RefCell<Goal>,
    heavy_shards: u32,
    is_mortal: Cell<bool>,
    /// The last pass's judgement, if the goal has not changed since it began.
    verdict: RefCell<Option<Assessment>>,
    steps_planned: Cell<usize>,
    acknowledged: RefCell<BTreeMap<String, i64>>,
    /// Until then, keys that have just moved may be on their new primary alone.
    exposed_until: Cell<Option<Duration>>,
    /// Until then, the last fault may still cost a primary.
    shaken_until: Cell<Duration>,
    /// The two overlapped, which is a documented way to lose moved keys.
    was_struck_in_move: Cell<bool>,
    /// Several at once, with their volumes. Then nobody can know that their replicas have every write, though they do.
    has_lost_primaries: Cell<bool>,
}

pub async fn operate(world: World) {
    tell_story(world, false).await;
}

/// The same under `durability replicated`, where no fault excuses a loss.
pub async fn operate_durably(world: World) {
    tell_story(world, true).await;
}

async fn tell_story(world: World, is_durable: bool) {
    let mut random = world.random();
    let has_faults = random.bool() || is_durable;
    let is_ephemeral = !has_faults && random.u8(..3) == 0;
    let config = format!(
        "cluster-enabled yes\ncluster-require-full-coverage no\ncluster-allow-replica-migration no\n\
         cluster-replica-validity-factor 0\ncluster-node-timeout 3000\nrepl-diskless-sync-delay 0\nsave \"\"\n\
         appendonly {}\n{}",
        if is_ephemeral { "no" } else { "yes" },
        if is_durable { "durability replicated\nappendfsync always\n" } else { "" }
    );
    let heavy_shards = if is_durable { 3 } else { random.u32(1..=3) };
    let weights = (0..heavy_shards).map(|shard| (shard, HEAVY)).collect();
    let goal = Goal {
        name: CLUSTER.into(),
        shards: heavy_shards,
        replicas_per_shard: random.u32(..2).max(is_durable.into()),
        is_durable,
        weights,
        moves_atomically: random.bool(),
        ..Goal::default()
    };
    info!("SIM {goal:?}; faults: {has_faults}, ephemeral: {is_ephemeral}");
    let story = Rc::new(Story {
        pods: Pods::new(&world, config, is_ephemeral),
        goal: RefCell::new(goal),
        heavy_shards,
        is_mortal: Cell::new(true),
        verdict: RefCell::default(),
        steps_planned: Cell::new(0),
        acknowledged: RefCell::default(),
        exposed_until: Cell::default(),
        shaken_until: Cell::default(),
        was_struck_in_move: Cell::default(),
        has_lost_primaries: Cell::default(),
    });
    let spawn = |part: Part| world.spawn(part(story.clone()));
    let _kubernetes = spawn(|story| Box::pin(async move { story.pods.run().await }));
    let _operator = spawn(|story| Box::pin(async move { story.run_operator().await }));
    story.settle().await;
    let mut canaries = story.plant_canaries(1000..Slot::COUNT, is_ephemeral).await;
    let travellers = story.plant_canaries(0..2, is_ephemeral).await;

    let writer = spawn(|story| Box::pin(async move { story.write_steadily().await }));
    for _ in 0..random.usize(2..8) {
        if has_faults && random.bool() {
            story.strike(&mut random).await;
        } else {
            story.ask_for_change(&mut random);
        }
        world.sleep(secs(12).mul_f32(random.f32().powi(2))).await;
    }
    info!("SIM the changes and faults end");
    story.is_mortal.set(false);
    story.settle().await;
    drop(writer);

    if is_durable || !story.was_struck_in_move.get() {
        canaries.extend(travellers);
    }
    let written = if has_faults && !is_durable { BTreeMap::new() } else { story.acknowledged.take() };
    for (key, least) in canaries.into_iter().map(|key| (key, 1)).chain(written) {
        let read = async || {
            ClusterClient::new(&world, World::OUTSIDE)
                .call(story.any_machine().address(), &format!("INCRBY {key} 0"))
                .await
        };
        let value = world.until("a key to be served", secs(10), read).await;
        assert!(value.as_integer() >= Some(least), "{key} is {value:?} after {least} was acknowledged");
    }
    story.assert_silence().await;
}

impl Story {
    fn world(&self) -> &World {
        &self.pods.world
    }

    async fn run_operator(&self) {
        let (world, mut random) = (self.world(), self.world().random());
        loop {
            let mut driver = Driver::default();
            self.pods.fuse.set(random.usize(1..1500));
            while self.pods.fuse.get() > 0 {
                if !self.is_mortal.get() {
                    self.pods.fuse.set(usize::MAX);
                }
                let (goal, was_fresh) = (self.goal.borrow().clone(), self.pods.is_fresh());
                let pass = driver.look(&self.pods, &goal).await.expect("the model always has an inventory");
                if self.pods.fuse.get() == 0 {
                    break;
                }
                if goal.is_durable && self.has_lost_primaries.get() && pass.assessment.incident.is_some() {
                    self.goal.borrow_mut().accepted_loss.clone_from(&pass.assessment.incident);
                    continue;
                }
                assert_eq!(pass.assessment.incident, None, "{:?}", pass.assessment.degraded);
                let is_current = goal == *self.goal.borrow() && was_fresh && self.pods.is_fresh();
                self.verdict.replace(is_current.then(|| pass.assessment.clone()));
                self.goal.borrow_mut().formed |= pass.assessment.unavailable.is_none();
                self.steps_planned.set(self.steps_planned.get() + pass.steps.len());
                pass.steps.iter().filter(|step| !step.is_routine()).for_each(|step| info!("OPERATOR {}", step.message));

                let moves = pass.steps.iter().any(|step| matches!(step.action, Action::Move { .. }));
                let note_move = |until| {
                    if moves {
                        self.exposed_until.set(Some(until));
                        self.was_struck_in_move.update(|was| was || world.now() < self.shaken_until.get());
                    }
                };
                note_move(Duration::MAX);
                let (failures, pause) = driver.act(&self.pods, &pass).await;
                note_move(world.now() + secs(2));
                failures.iter().for_each(|(step, error)| info!("OPERATOR {} failed: {error}", step.message));
                world.sleep(pause).await;
            }
            world.sleep(world.random_span(0..2000)).await;
        }
    }

    async fn settle(&self) -> Assessment {
        self.verdict.take();
        let is_ready = async || match self.verdict.take() {
            Some(verdict) if verdict.unready().is_none() && self.pods.is_fresh() => Ok(verdict),
            verdict => Err(verdict.map(|verdict| (verdict.unready().cloned(), verdict.progressing))),
        };
        self.world().until("the spec to be reached", secs(400), is_ready).await
    }

    /// Primaries are spread over the workers only after a calm spell, so the silence may take a few of those to come.
    async fn assert_silence(&self) {
        for _ in 0..4 {
            self.steps_planned.set(0);
            self.world().sleep(secs(35)).await;
            if self.steps_planned.get() == 0 {
                return;
            }
        }
        panic!("the operator never falls silent");
    }

    fn any_machine(&self) -> Machine {
        let pods = self.pods.pods.borrow();
        self.world().random().choice(pods.values()).expect("a cluster has pods").machine.clone()
    }

    fn with_any_pod(&self, random: &mut Rng, act: impl FnOnce(&mut Pod)) {
        random.choice(self.pods.pods.borrow_mut().values_mut()).map(act);
    }

    fn ask_for_change(&self, random: &mut Rng) {
        let mut goal = self.goal.borrow_mut();
        match random.u8(..9) {
            0..4 => {
                goal.shards = self.heavy_shards + random.u32(..3);
                goal.weights.extend((self.heavy_shards..self.heavy_shards + 2).map(|shard| (shard, random.u32(..8))));
            }
            4 | 5 => goal.replicas_per_shard = random.u32(..3).max(goal.is_durable.into()),
            6 => self.pods.revision.set(random.u32(..3)),
            kind => self.with_any_pod(random, |pod| {
                pod.host.request = Some(if kind == 7 { Request::Replace } else { Request::Promote });
                info!("SIM {:?} of {}", pod.host.request, pod.machine.name());
            }),
        }
        info!(
            "SIM {} shards, {} replicas, {:?}, revision {:?}",
            goal.shards, goal.replicas_per_shard, goal.weights, self.pods.revision
        );
    }

    async fn strike(&self, random: &mut Rng) {
        let (world, span) = (self.world(), self.world().random_span(500..8000));
        self.shaken_until.set(self.shaken_until.get().max(world.now() + span));
        self.was_struck_in_move.update(|was| was || Some(world.now()) < self.exposed_until.get());
        match random.u8(..8) {
            0 | 1 => self.any_machine().kill(),
            2 => self.with_any_pod(random, Pod::delete),
            3 => self.pods.pods.borrow_mut().values_mut().for_each(Pod::delete),
            4 => self.with_any_pod(random, |pod| {
                pod.machine.cut_power();
                pod.unreported_until = world.now() + span;
            }),
            5 => self.any_machine().freeze(span),
            6 => {
                let (victim, net) = (self.any_machine(), world.net.clone());
                info!("SIM {} is cut off for {span:?}", victim.name());
                for other in self.pods.pods.borrow().values().map(|pod| pod.machine.ip()).chain([World::OUTSIDE]) {
                    net.block(victim.ip(), other);
                    net.block(other, victim.ip());
                }
                world.after(span, move || net.heal());
            }
            _ if self.goal.borrow().replicas_per_shard > 0 => self.lose_volumes(random).await,
            _ => {}
        }
    }

    /// One member of each of some shards, at a moment when all have another copy.
    async fn lose_volumes(&self, random: &mut Rng) {
        self.is_mortal.set(false);
        let mut primaries = 0;
        for shard in self.settle().await.shards {
            let Some(victim) =
                random.choice([shard.primary, shard.primary, shard.replicas.first().copied(), None]).flatten()
            else {
                continue;
            };
            primaries += usize::from(shard.primary == Some(victim));
            self.has_lost_primaries.set(primaries > 1);
            self.pods.pods.borrow_mut().entry(victim).and_modify(|pod| {
                info!("SIM {} loses its volume", pod.machine.name());
                pod.machine.kill();
                pod.is_doomed = true;
                pod.delete();
            });
        }
        self.settle().await;
        self.has_lost_primaries.set(false);
        self.is_mortal.set(true);
    }

    /// A key on the disk of every member of each heavy shard. Of a shard's slots, the lowest are the ones that move.
    async fn plant_canaries(&self, ranks: std::ops::Range<usize>, is_ephemeral: bool) -> Vec<String> {
        let mut canaries = Vec::new();
        for shard in self.settle().await.shards {
            let slots: SlotSet = shard.slots.iter().take(ranks.end).skip(ranks.start).collect();
            let key =
                keys("canary").find(|key| slots.contains(Slot::of_key(key.as_bytes()))).expect("keys without end");
            let primary = self.pods.pods.borrow()[&shard.primary.expect("a ready shard is led")].machine.address();
            let mut connection = Connection::open(self.world(), World::OUTSIDE, primary);
            connection.timeout = secs(20);
            let wait = format!("{} {} 0", if is_ephemeral { "WAIT" } else { "WAITAOF 1" }, shard.replicas.len());
            for command in [format!("INCR {key}"), wait] {
                connection.call(&command).await.expect("a ready cluster serves");
            }
            canaries.push(key);
        }
        canaries
    }

    /// Counts up keys in the slots that move.
    async fn write_steadily(&self) {
        let (world, mut random) = (self.world(), self.world().random());
        let share = Slot::COUNT / self.heavy_shards as usize;
        let busy: Vec<String> =
            keys("k").filter(|key| Slot::of_key(key.as_bytes()).index() % share < BUSY_SLOTS).take(24).collect();
        let mut client = ClusterClient::new(world, World::OUTSIDE);
        loop {
            let key = &busy[random.usize(..busy.len())];
            if let Ok(Value::Integer(_)) = client.call(self.any_machine().address(), &format!("INCR {key}")).await {
                *self.acknowledged.borrow_mut().entry(key.clone()).or_default() += 1;
            }
            world.sleep(millis(random.u64(1..200))).await;
        }
    }
}

fn keys(prefix: &str) -> impl Iterator<Item = String> {
    (0..).map(move |number| format!("{prefix}{number}"))
}
