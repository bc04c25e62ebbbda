//! `maxmemory`: evicting keys to stay under it, and refusing commands when that cannot be done.

use std::time::Duration;

use slotwise_commands::{Error, Flags, Outcome};
use slotwise_config::MaxmemoryPolicy;
use slotwise_store::{Candidates, Rank};

use super::gauge;
use crate::cluster::durability;
use crate::dispatch::{Origin, Request};
use crate::time::Moment;
use crate::{ClientId, Server};

const OUT_OF_MEMORY: Error = Error::fixed("OOM command not allowed when used memory > 'maxmemory'.");

/// No key is evicted and no command refused on a measurement older than this.
const MAX_MEASUREMENT_AGE: Duration = Duration::from_millis(5);

const EVICTIONS_A_CLOCK_READING: usize = 16;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    Within,
    /// Over the limit, and going on with eviction every turn. Commands run meanwhile.
    Evicting,
    /// Over the limit, with nothing to evict.
    Exhausted,
}

#[derive(Debug, Default)]
pub struct Limit {
    state: State,
    exceeded_since: Option<Moment>,
    exceeded_before: Duration,
}

impl Limit {
    pub fn current_time_exceeded(&self, now: Moment) -> Duration {
        self.exceeded_since.map_or(Duration::ZERO, |since| now.since(since))
    }

    pub fn total_time_exceeded(&self, now: Moment) -> Duration {
        self.exceeded_before + self.current_time_exceeded(now)
    }

    pub fn reset_stats(&mut self) {
        *self = Self { state: self.state, ..Self::default() };
    }

    fn enter(&mut self, state: State, now: Moment) {
        if state == State::Within {
            self.exceeded_before = self.total_time_exceeded(now);
            self.exceeded_since = None;
        } else {
            self.exceeded_since.get_or_insert(now);
        }
        self.state = state;
    }
}

/// Before each command: evicts while over `maxmemory`, and refuses what needs more.
#[inline]
pub fn admit(server: &mut Server, request: &Request, flags: Flags) -> Outcome {
    if server.config.maxmemory == 0 { Ok(()) } else { admit_under_limit(server, request, flags) }
}

fn admit_under_limit(server: &mut Server, request: &Request, flags: Flags) -> Outcome {
    // A script's data must stand still, so its commands are judged by the state in which it began.
    if request.origin != Origin::Script && !server.scripting.is_running() && !must_not_wait(server, request, flags) {
        enforce(server);
    }
    // A queue takes memory whatever its commands are.
    let is_queued = || {
        server.clients[request.client].transaction.is_some() && !request.command.spec.flags.contains(Flags::UNQUEUED)
    };
    let is_refused = server.memory.limit.state == State::Exhausted && (flags.contains(Flags::DENYOOM) || is_queued());
    if is_refused { Err(OUT_OF_MEMORY) } else { Ok(()) }
}

/// Under `durability replicated`, the reply to a command that evicts waits for the replicas. Those that watch and
/// repair a waiting node need no memory, so they leave eviction to the next tick.
fn must_not_wait(server: &Server, request: &Request, flags: Flags) -> bool {
    server.gate.is_guarded()
        && !durability::is_about_data(server, request, flags)
        && !flags.contains(Flags::DENYOOM)
        && server.clients[request.client].transaction.is_none()
}

/// After a flush. Evictions fill the buffers of trackers and subscribers: if those stayed big, that would call for more
/// evictions, without end.
#[inline]
pub fn reclaim_push_buffer(server: &mut Server, id: ClientId) {
    let client = &server.clients[id];
    let gets_pushes = client.tracker.is_some() || !client.subscriptions.is_empty();
    if gets_pushes && client.output.unsent_bytes() == 0 && is_over_limit(server) {
        server.clients[id].output.shrink();
        server.account_memory(id, 0);
    }
}

/// After a change of settings. Eviction waits for the turn's end, as this may be the middle of a transaction.
pub fn reconsider(server: &mut Server) {
    gauge::measure(server);
    let state = if is_over_limit(server) { State::Evicting } else { State::Within };
    server.memory.limit.enter(state, server.time.now);
}

pub fn tick(server: &mut Server) {
    enforce(server);
}

pub fn poll(server: &mut Server) {
    if server.memory.limit.state == State::Evicting {
        enforce(server);
    }
    if server.memory.limit.state == State::Evicting {
        server.wake_in(Duration::ZERO);
    }
}

#[inline]
fn is_over_limit(server: &Server) -> bool {
    excess_bytes(server) > 0
}

#[inline]
fn excess_bytes(server: &Server) -> u64 {
    match server.config.maxmemory {
        0 => 0,
        limit => gauge::counted_bytes(server).saturating_sub(limit),
    }
}

#[inline]
fn enforce(server: &mut Server) {
    if is_over_limit(server) || server.memory.limit.state != State::Within {
        let state = if applies(server) { evict(server) } else { State::Within };
        server.memory.limit.enter(state, server.time.now);
    }
}

/// A replica holds what its primary holds, a load must be whole, and a pause promises that the data stands still.
fn applies(server: &Server) -> bool {
    let follows_primary = server.replication.is_replica() && server.config.replica_ignore_maxmemory;
    !follows_primary && !server.persistence.is_loading() && !server.pause.freezes_data()
}

fn evict(server: &mut Server) -> State {
    gauge::measure_if_older_than(server, MAX_MEASUREMENT_AGE);
    let (started, samples, now_ms) = (server.time.now, server.config.maxmemory_samples, server.time.unix_ms);
    // The goal is fixed now: telling clients of evictions takes memory, which must not call for ever more of them.
    let (excess_bytes, mut evicted) = (excess_bytes(server), 0);
    let goal_bytes = server.keyspace.used_bytes() as i64 - excess_bytes as i64;
    let state = loop {
        if server.keyspace.used_bytes() as i64 <= goal_bytes {
            break State::Within;
        }
        let victims = victims(server.config.maxmemory_policy).filter(|_| !server.moving_in.is_fed());
        let Some((candidates, rank)) = victims else { break State::Exhausted };
        if !server.change_data(|keyspace| keyspace.evict_one(candidates, rank, samples, now_ms)) {
            break State::Exhausted;
        }
        evicted += 1;
        if evicted % EVICTIONS_A_CLOCK_READING == 0 {
            let elapsed = server.time.refresh(&*server.host.clock).since(started);
            if elapsed > time_allowed(server.config.maxmemory_eviction_tenacity) {
                break State::Evicting;
            }
        }
    };
    if evicted > 0 {
        // Also keeps this time out of the statistics of the command that follows.
        let elapsed = server.time.refresh(&*server.host.clock).since(started);
        server.note_latency("eviction-cycle", elapsed);
    }
    state
}

fn victims(policy: MaxmemoryPolicy) -> Option<(Candidates, Rank)> {
    use MaxmemoryPolicy::*;
    let rank = match policy {
        NoEviction => return None,
        AllKeysLru | AllKeysLfu | VolatileLru | VolatileLfu => Rank::LeastUsed,
        AllKeysRandom | VolatileRandom => Rank::Random,
        VolatileTtl => Rank::SoonestToExpire,
    };
    Some((if policy.is_volatile() { Candidates::Expiring } else { Candidates::AllKeys }, rank))
}

/// How long one bout of eviction may hold up commands: half a millisecond by default, and without end at 100.
fn time_allowed(tenacity: u32) -> Duration {
    const STEP: Duration = Duration::from_micros(50);
    match tenacity {
        0..=10 => STEP * tenacity,
        11..100 => (STEP * 10).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    }
}
