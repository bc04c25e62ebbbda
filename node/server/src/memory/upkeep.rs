//! Active expiry, compaction, and getting memory ready. Each starts at a tick, and goes on in short slices for as long
//! as they pay.

use std::time::Duration;

use slotwise_store::Keyspace;

use super::repacking::{self, Repacking};
use crate::Server;
use crate::time::Moment;

/// Deadlines that a slice reads, at the least effort.
const EXPIRY_SLICE: usize = 1000;

/// Entries that a slice looks at.
const COMPACTION_SLICE: usize = 8000;

/// After a slice, compaction rests for this many times as long.
const COMPACTION_REST: u32 = 15;

/// Shorter than the time in which a load fills a huge page.
const RESTOCK_INTERVAL: Duration = Duration::from_millis(2);

/// Work that is done in slices, with rests that bound its share of the thread.
#[derive(Debug, Default)]
pub struct Chore {
    pub is_running: bool,
    pub time_spent: Duration,
    rests_until: Moment,
}

#[derive(Debug, Default)]
pub struct Upkeep {
    pub expiry: Chore,
    pub compaction: Chore,
    pub repacking: Repacking,
    restock_at: Option<Moment>,
    /// `DEBUG SET-ACTIVE-EXPIRE 0`.
    pub leaves_expired_keys: bool,
    /// A moving average of the share of expired keys among those examined.
    pub stale_share: f64,
}

impl Upkeep {
    pub fn tick(&mut self) {
        (self.expiry.is_running, self.compaction.is_running) = (true, true);
        self.restock_at = Some(Moment::default());
    }

    pub fn reset_stats(&mut self) {
        (self.expiry.time_spent, self.compaction.time_spent, self.stale_share) = Default::default();
    }
}

pub fn poll(server: &mut Server) {
    if server.memory.upkeep.expiry.is_running {
        // A quarter of the thread at the least effort, and half at the most.
        let rest = (30 - 2 * server.config.active_expire_effort) / 9;
        run_slice(server, |upkeep| &mut upkeep.expiry, "expire-cycle", rest, expire);
    }
    if server.memory.upkeep.compaction.is_running {
        run_slice(server, |upkeep| &mut upkeep.compaction, "active-defrag-cycle", COMPACTION_REST, compact);
    }
    if server.memory.upkeep.restock_at.is_some_and(|moment| server.time.now >= moment) {
        restock(server);
    }
}

/// It asks for no turn of its own: without turns, nothing grows.
fn restock(server: &mut Server) {
    let process = &mut server.host.process;
    let grows =
        server.keyspace.restock(server.time.unix_ms, |order| process.in_background(Box::new(|| order.fulfil())));
    server.memory.upkeep.restock_at = grows.then(|| server.time.now + RESTOCK_INTERVAL);
}

/// `slice` says whether another should follow.
fn run_slice(
    server: &mut Server,
    chore: fn(&mut Upkeep) -> &mut Chore,
    latency_event: &'static str,
    rest_factor: u32,
    slice: fn(&mut Server) -> bool,
) {
    if server.time.now >= chore(&mut server.memory.upkeep).rests_until {
        let started = server.time.refresh(&*server.host.clock);
        let has_more = slice(server);
        let elapsed = server.time.refresh(&*server.host.clock).since(started);
        server.note_latency(latency_event, elapsed);

        // A slice that the scheduler interrupted must not earn a long rest.
        let rest = elapsed.min(Duration::from_millis(2)) * rest_factor;
        let chore = chore(&mut server.memory.upkeep);
        *chore =
            Chore { is_running: has_more, time_spent: chore.time_spent + elapsed, rests_until: server.time.now + rest };
    }
    if let Chore { is_running: true, rests_until, .. } = *chore(&mut server.memory.upkeep) {
        server.wake_at(rests_until);
    }
}

fn expire(server: &mut Server) -> bool {
    let leaves_them = server.memory.upkeep.leaves_expired_keys || server.moving_in.is_fed();
    if leaves_them || server.pause.freezes_data() || server.persistence.is_loading() {
        return false;
    }
    server.time.catch_up();
    let (now_ms, effort) = (server.time.unix_ms, server.config.active_expire_effort as usize);
    let expire = if server.replication.is_replica() { Keyspace::expire_local } else { Keyspace::expire_some };
    let progress = server.change_data(|keyspace| expire(keyspace, now_ms, EXPIRY_SLICE + 250 * (effort - 1)));

    let stale_share = progress.expired as f64 / progress.examined.max(1) as f64;
    server.memory.upkeep.stale_share += (stale_share - server.memory.upkeep.stale_share) / 20.0;
    // Where few of many keys are due, the memory is not worth the search, and the next tick is soon enough.
    let tolerated_share = (11 - effort) as f64 / 100.0;
    !progress.is_finished && (progress.examined < EXPIRY_SLICE / 2 || stale_share >= tolerated_share)
}

fn compact(server: &mut Server) -> bool {
    !server.persistence.is_loading() && (server.keyspace.compact(COMPACTION_SLICE) || repacking::run_slice(server))
}
