//! Random pod kills, worker cuts and scaling, one on top of the other. `CHAOS_SEED` repeats a run's choices.

use std::time::{Duration, Instant};
use std::{env, thread};

use serde_json::json;
use slotwise_e2e::{Deployment, Shape, Story, Witness};

use crate::on_kubernetes::{KEYS, KUBERNETES, Restore, namespace_with_the_workers};

const LENGTH: Duration = Duration::from_secs(10 * 60);

/// The rest between two passes, and a pass that waits for a silent node and then for the API server.
const ONE_OBSERVATION: Duration = Duration::from_secs(10);
/// An operator that is cut off can write no status, and its standby first waits for the lease.
const TAKEOVER: Duration = Duration::from_secs(20);

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn ten_minutes_of_faults_with_one_replica() {
    strike_for_a_while("chaos-one", 1);
}

#[test]
#[ignore = "needs Kubernetes: `make soak` runs it"]
fn ten_minutes_of_faults_with_two_replicas() {
    strike_for_a_while("chaos-two", 2);
}

fn strike_for_a_while(name: &str, replicas: usize) {
    let seed = env::var("CHAOS_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("CHAOS_SEED={seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let namespace = namespace_with_the_workers(name);
    let (cluster, kubectl, mut shape) = (namespace.cluster("demo"), &namespace.kubectl, Shape::new(3, replicas));
    let mut story = Story::begin_with(&cluster, shape, KEYS, json!({"config": {"cluster-node-timeout": 5000}}));
    let witness = Witness::start(kubectl, "demo", &cluster.access().password, replicas);
    story.application.pace(200);
    story.application.start_writing();

    let start = Instant::now();
    while start.elapsed() < LENGTH {
        let members = cluster.members();
        let member = &members[random.usize(..members.len())];
        let (sound_at, mut allowed) = (witness.last_sound(), ONE_OBSERVATION);
        let say = |what: String| println!("{:4} s  {what}", start.elapsed().as_secs());
        match random.u8(..10) {
            // A pod that is down already, or gone, stays as it is.
            0..3 => {
                say(format!("killing {member}: {}", cluster.try_kill(member).map_or("it is down", |_| "done")));
                story.application.excuse_since(sound_at);
            }
            3..6 => {
                say(format!("deleting {member}"));
                kubectl.run(&format!("delete --wait=false --ignore-not-found pod/{member}"));
                // With its replicas in sync, a primary hands over and loses nothing.
                if !witness.is_sound() {
                    story.application.excuse_since(sound_at);
                }
            }
            6..8 => {
                let (worker, seconds) = (format!("worker{}", random.u8(1..=3)), random.u64(3..40));
                say(format!("cutting {worker} off for {seconds} s"));
                if KUBERNETES.leading_worker().is_none_or(|leading| leading == worker) {
                    allowed += TAKEOVER;
                }
                let _restore = Restore(|| KUBERNETES.lab(&["heal", &worker]));
                KUBERNETES.lab(&["cut", &worker]);
                story.application.excuse_since(sound_at);
                thread::sleep(Duration::from_secs(seconds));
            }
            _ => {
                shape.shards = random.usize(3..=5);
                say(format!("scaling to {} shards", shape.shards));
                cluster.scale(shape.shards);
            }
        }
        // This is the schedule of the faults: some find the cluster whole, and some find it in repair.
        thread::sleep(Duration::from_secs(random.u64(2..25)));
        let lie = witness.take_longest_lie();
        assert!(lie <= allowed, "Ready stayed true for {lie:?} while the nodes said otherwise");
    }

    story.recover(shape);
    witness.report();
    story.audit();
}
