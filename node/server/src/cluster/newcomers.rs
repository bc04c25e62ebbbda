//! Some clients (redis-py) get to know a node only by a MOVED, and fail on an ASK that names one they have not met. So
//! an ASK towards a new shard waits a moment, in which its slot normally finishes moving and it becomes a MOVED.
//! After one MOVED that names the shard, a connection waits no more.

use std::collections::BTreeSet;
use std::time::Duration;

use slotwise_cluster::{Move, NodeId, View};
use slotwise_resp::Slot;

use crate::time::Moment;
use crate::{ClientId, Server};

/// Long enough for a busy machine, and shorter than any common client timeout.
const LONGEST_HOLD: Duration = Duration::from_millis(1500);
/// By then only a client that is all but idle has not met the shard.
const NEW_FOR: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Newcomers {
    shards: Vec<Newcomer>,
}

struct Newcomer {
    primary: NodeId,
    since: Moment,
    met_by: BTreeSet<ClientId>,
    holds_until: Option<Moment>,
}

impl Newcomers {
    fn find(&mut self, primary: NodeId) -> Option<&mut Newcomer> {
        self.shards.iter_mut().find(|shard| shard.primary == primary)
    }

    fn add(&mut self, primary: NodeId, since: Moment) {
        match self.find(primary) {
            Some(known) => known.since = since,
            None => self.shards.push(Newcomer { primary, since, met_by: BTreeSet::new(), holds_until: None }),
        }
    }

    /// Notes the nodes that have got their first slots, from a shard that goes on.
    pub fn follow(&mut self, old: &View, new: &View, now: Moment) {
        for (primary, first_slot) in new.owners().filter(|&(owner, _)| !old.has_slots(owner)) {
            if old.owner(first_slot).is_some_and(|giver| new.has_slots(giver)) {
                self.add(primary, now);
            }
        }
    }

    /// After a slot's move has been opened.
    pub fn handle_opened(&mut self, view: &View, slot: Slot, now: Moment) {
        let Some(Move::MigratingTo(target)) = view.open_move(slot) else { return };
        if !view.has_slots(target) {
            self.add(target, now);
        }
        if let Some(shard) = self.find(target) {
            shard.holds_until = Some(now + LONGEST_HOLD);
        }
    }

    pub fn handle_moved(&mut self, client: ClientId, owner: NodeId) {
        if let Some(shard) = self.find(owner) {
            shard.met_by.insert(client);
        }
    }

    pub fn holds_ask(&self, client: ClientId, target: NodeId) -> bool {
        let is_unmet = |shard: &Newcomer| shard.primary == target && !shard.met_by.contains(&client);
        self.shards.iter().any(|shard| shard.holds_until.is_some() && is_unmet(shard))
    }

    pub fn are_awaited(&self) -> bool {
        self.shards.iter().any(|shard| shard.holds_until.is_some())
    }
}

/// Lets go of the ASKs that have waited long enough.
pub(super) fn poll(server: &mut Server) {
    let Some(mode) = server.cluster.as_mut().filter(|mode| !mode.newcomers.shards.is_empty()) else { return };
    let (shards, now) = (&mut mode.newcomers.shards, server.time.now);
    let ended = shards.iter_mut().filter_map(|shard| shard.holds_until.take_if(|until| *until <= now)).count();
    shards.retain(|shard| shard.holds_until.is_some() || now.since(shard.since) < NEW_FOR);
    if let Some(next) = shards.iter().filter_map(|shard| shard.holds_until).min() {
        server.wake_at(next);
    }
    if ended > 0 {
        server.retry_postponed();
    }
}
