//! The main job, a chapter at a time. Each one tells what it does, and fails unless it ends well.

use std::time::Instant;

use serde_json::{Value, json};
use slotwise_testkit::until_within;

use crate::soundness::examine_once_reachable;
use crate::{Application, Deployment, LONGEST_CHANGE, Shape, Traffic, or_fail, wait_whole};

/// A cluster with an application on it.
pub struct Story<'a> {
    cluster: &'a dyn Deployment,
    shape: Shape,
    pub application: Application,
}

impl<'a> Story<'a> {
    #[track_caller]
    pub fn begin(cluster: &'a dyn Deployment, shape: Shape, keys: u64) -> Story<'a> {
        Story::begin_with(cluster, shape, keys, json!({}))
    }

    /// `spec` has the fields beyond the shape.
    #[track_caller]
    pub fn begin_with(cluster: &'a dyn Deployment, shape: Shape, keys: u64, mut spec: Value) -> Story<'a> {
        spec["shards"] = json!(shape.shards);
        spec["replicasPerShard"] = json!(shape.replicas_per_shard);
        println!("\nApplying a RedisCluster: {spec}");
        cluster.apply(&spec);
        settle(cluster, shape);
        println!("\nLoading {keys} keys with redis-py");
        let mut application = Application::connect(&cluster.access());
        application.load(keys);
        Story { cluster, shape, application }
    }

    #[track_caller]
    pub fn scale(&mut self, shards: usize) {
        println!("\nScaling from {} shards to {shards} while redis-py writes", self.shape.shards);
        self.change(Shape { shards, ..self.shape }, |cluster| cluster.scale(shards));
    }

    /// A planned change, which the application must not notice. `order` sets it off.
    #[track_caller]
    pub fn change(&mut self, to: Shape, order: impl FnOnce(&dyn Deployment)) {
        self.shape = to;
        self.application.start_writing();
        order(self.cluster);
        settle(self.cluster, to);
        self.stop_writing().assert_undisturbed();
    }

    #[track_caller]
    pub fn kill_primary(&mut self, shard: usize) -> Traffic {
        let cluster = self.cluster;
        let primary = cluster.status().primary_of(shard);
        println!("\nKilling the primary {primary} while redis-py writes");
        self.outlive(&[&primary], |application| application.allow_for(|| cluster.kill(&primary)))
    }

    /// Writes on while `fault` ends these members' processes, until they are back and the cluster is whole.
    #[track_caller]
    pub fn outlive(&mut self, members: &[impl AsRef<str>], fault: impl FnOnce(&mut Application)) -> Traffic {
        let cluster = self.cluster;
        let before: Vec<_> = members.iter().map(|member| cluster.incarnation(member.as_ref())).collect();
        self.application.start_writing();
        fault(&mut self.application);
        for (member, before) in members.iter().map(AsRef::as_ref).zip(before) {
            let is_new = || cluster.incarnation(member).is_some_and(|now| Some(now) != before);
            until_within(LONGEST_CHANGE, &format!("a new process for {member}"), is_new);
        }
        self.recover(self.shape)
    }

    /// Writes on until the cluster is whole again, in this shape.
    #[track_caller]
    pub fn recover(&mut self, shape: Shape) -> Traffic {
        let start = Instant::now();
        self.shape = shape;
        wait_whole(|| self.cluster.access(), shape);
        self.cluster.wait_ready();
        println!("    whole and Ready {} s later", start.elapsed().as_secs());
        self.stop_writing()
    }

    #[track_caller]
    pub fn audit(&mut self) {
        println!("\nReading everything back");
        let audit = self.application.audit();
        assert!(audit.keys > 0 && audit.lost == 0 && audit.strays == 0, "the data is not as written: {audit:#?}");
        match audit.lost_in_crash {
            0 => println!("    {} keys, and every acknowledged write is there", audit.keys),
            lost => {
                println!("    {} keys; {lost} writes of the second before a kill had not been replicated", audit.keys)
            }
        }
    }

    #[track_caller]
    fn stop_writing(&mut self) -> Traffic {
        let traffic = self.application.stop_writing();
        let Traffic { acknowledged, longest_gap_seconds, errors } = &traffic;
        let errors: u64 = errors.values().sum();
        println!("    {acknowledged} writes acknowledged, {errors} errors, longest pause {longest_gap_seconds:.2} s");
        traffic
    }
}

/// Ready must be the truth, so the cluster is examined the moment that it says so.
#[track_caller]
fn settle(cluster: &dyn Deployment, shape: Shape) {
    let start = Instant::now();
    cluster.wait_ready();
    let seconds = start.elapsed().as_secs();
    let before = cluster.status();
    let slots = or_fail(examine_once_reachable(&cluster.access(), shape).or_else(|fault| {
        // The nodes are asked one by one, and a calm cluster may hand a shard over meanwhile to even out its primaries.
        let after = cluster.status();
        let has_moved = |shard| before.0["topology"][shard]["primary"] != after.0["topology"][shard]["primary"];
        if after.condition("Progressing")["reason"] != "SpreadingPrimaries" && !(0..shape.shards).any(has_moved) {
            return Err(fault);
        }
        println!("    a handover came between; checking once more");
        cluster.wait_ready();
        examine_once_reachable(&cluster.access(), shape)
    }));
    println!("    Ready after {seconds} s; slots {slots:?}; redis-cli --cluster check passes");
}
