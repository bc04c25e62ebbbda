use std::sync::atomic::{AtomicUsize, Ordering};

use slotwise_sim::cluster::chaos;
use slotwise_sim::{World, check_fresh_seeds, check_seeds, secs};

#[test]
fn a_cluster_keeps_its_rules_under_faults_and_then_heals() {
    let elections = AtomicUsize::new(0);
    check_seeds(0..500, |seed| _ = elections.fetch_add(World::run(seed, chaos).elections, Ordering::Relaxed));
    let is_replay = std::env::var_os("SIM_SEED").is_some();
    assert!(elections.into_inner() > 0 || is_replay, "the faults never led to an election");
}

#[test]
fn a_seed_replays_exactly() {
    check_seeds(0..8, |seed| assert_eq!(World::run(seed, chaos), World::run(seed, chaos)));
}

#[test]
#[ignore = "takes 10 minutes"]
fn a_cluster_survives_fresh_seeds() {
    println!("{} seeds passed", check_fresh_seeds(secs(600), |seed| _ = World::run(seed, chaos)));
}
