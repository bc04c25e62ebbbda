//! Why a full sync always ends: the writes that pile up behind it go to disk, and then writers are slowed.
//!
//! Dropping a replica that is over its buffer limit, as Redis does, only starts the same sync again. Here the limit
//! bounds memory alone until the replica has caught up once.

use std::time::Duration;

use slotwise_replication::ReplOffset;

use super::snapshot::{Flow, Outlet};
use super::{Replica, lag_limit};
use crate::Server;
use crate::disk::Disk;
use crate::persistence::{MEMORY_BUDGET_BYTES, Spool};
use crate::time::Moment;

/// The least that moves out of the backlog at once, unless the limit is lower, and the most.
const BATCH_BYTES: std::ops::Range<u64> = (1 << 20)..(8 << 20);
/// Writers wait for a replica that is slow, and not for one that has stopped: `repl-timeout` deals with that.
const STALLED_AFTER: Duration = Duration::from_secs(1);

/// The stream from where the replica is up to `end`. The backlog has the rest.
pub struct Overflow {
    spool: Spool,
    outlet: Outlet,
    end: ReplOffset,
    race: Option<Race>,
}

/// The replica has loaded its snapshot, and runs after the writers.
struct Race {
    replica_start: ReplOffset,
    writers_start: ReplOffset,
    advanced_at: Moment,
}

impl Overflow {
    fn new(server: &Server, replica: &Replica) -> Self {
        let name = format!("temp-spill-{}-{}.stream", server.host.process.identity().pid, replica.client);
        let mut spool = Spool::new(name.into());
        Self { outlet: Outlet::new(spool.add_reader()), spool, end: replica.progress.sent(), race: None }
    }

    pub fn end(&self) -> ReplOffset {
        self.end
    }

    pub fn memory_bytes(&self) -> usize {
        self.spool.memory_bytes()
    }

    pub fn close(self, disk: &mut dyn Disk) {
        self.spool.close(disk);
    }
}

impl Race {
    /// Writers get three quarters of the replica's pace after a head start, so the gap closes however fast they are.
    fn is_being_lost(&self, sent: ReplOffset, end: ReplOffset, head_start: u64, now: Moment) -> bool {
        let allowed = head_start + sent.bytes_since(self.replica_start) / 4 * 3;
        end.bytes_since(self.writers_start) > allowed && now.since(self.advanced_at) < STALLED_AFTER
    }
}

/// Moves what is over the replica's limit out of the backlog.
pub fn poll(server: &mut Server, replica: &mut Replica) {
    let Some(from) = replica.needs_from().filter(|_| replica.progress.is_catching_up()) else { return };
    let (limit, end, now) = (lag_limit(&server.config), server.replication.offset(), server.time.now);
    let budget =
        [limit.soft_bytes, limit.hard_bytes].into_iter().filter(|&bytes| bytes > 0).min().unwrap_or(u64::MAX / 2);
    let excess = end.bytes_since(from).saturating_sub(budget);
    if excess > 0 && replica.overflow.is_none() {
        tracing::info!("Replica {} is over its buffer limit while it syncs: spilling to disk", replica.name());
        replica.overflow = Some(Overflow::new(server, replica));
    }
    let Some(overflow) = &mut replica.overflow else { return };

    let is_congested = overflow.memory_bytes() > 2 * MEMORY_BUDGET_BYTES;
    if excess > 0 && !is_congested {
        let (mut batch, wanted) = (Vec::new(), excess.clamp(BATCH_BYTES.start, BATCH_BYTES.end) as usize);
        for piece in server.replication.stream.backlog().read_from(from) {
            batch.extend_from_slice(piece);
            if batch.len() >= wanted {
                break;
            }
        }
        overflow.end += batch.len();
        overflow.spool.push(batch);
        server.wake_in(Duration::ZERO);
    }
    overflow.spool.turn(&mut *server.host.disk);

    let sent = replica.progress.sent();
    if overflow.race.is_none() && replica.progress.acknowledged().is_some() {
        overflow.race = Some(Race { replica_start: sent, writers_start: end, advanced_at: now });
    }
    if is_congested || overflow.race.as_ref().is_some_and(|race| race.is_being_lost(sent, end, budget, now)) {
        server.persistence.slow_writers();
    }
}

/// Sends from the overflow, and says whether the backlog comes next.
pub fn send(server: &mut Server, replica: &mut Replica) -> bool {
    let Some(overflow) = &mut replica.overflow else { return true };
    let (sent, flow) = overflow.outlet.pour(server, replica.client);
    replica.progress.handle_sent(sent, server.replication.offset());
    if let Some(race) = overflow.race.as_mut().filter(|_| sent > 0) {
        race.advanced_at = server.time.now;
    }
    if flow == Flow::Failed {
        server.clients.close(replica.client, "the stream that was spilled for it can't be read back");
    }
    let Some(drained) = replica.overflow.take_if(|overflow| overflow.end == replica.progress.sent()) else {
        return false;
    };
    drained.close(&mut *server.host.disk);
    true
}
