//! Elections: when a replica stands, and when a primary votes for it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use tracing::{info, warn};

use super::Cluster;
use crate::node::Suspicion;
use crate::time::millis;
use crate::wire::{Body, Condition, Header, MessageFlags};
use crate::{Epoch, LinkId, Node, NodeId, PrimaryLink, Timestamp};

/// How long a replica waits to hear its siblings' final offsets.
const SIBLING_WAIT: Duration = millis(500);
/// The head start of each replica that has more data.
const RANK_DELAY: Duration = millis(1000);
/// Separates the elections of shards that failed together, since a voter has one vote an epoch.
const SHARD_DELAY: Duration = millis(50);
const FIRST_ROUND: Duration = millis(400);
/// How long a voter stays with one replica of a shard: time for a winner's claim to arrive before a second can win.
const LOYALTY: Duration = millis(2000);
/// Over twice the loyalty, so that two replicas which have split the voters cannot both keep theirs by asking again.
const LONGEST_ROUND: Duration = millis(4500);
/// After this many rounds, each is the longest.
const QUICK_ROUNDS: u32 = 4;

/// A replica's attempt to replace its primary.
pub(super) struct Candidacy {
    since: Timestamp,
    rounds: u32,
    round: Option<Round>,
    next_round: Timestamp,
}

struct Round {
    epoch: Epoch,
    ends: Timestamp,
    votes: BTreeSet<NodeId>,
}

impl Cluster {
    pub(super) fn is_standing(&self) -> bool {
        self.candidacy.as_ref().is_some_and(|candidacy| candidacy.round.is_some())
    }

    pub(super) fn has_copy(&self) -> bool {
        self.progress.loaded && self.progress.copy_of == Some(self.me().shard)
    }

    /// Whether this replica would stand of its own accord.
    pub(super) fn is_electable(&self) -> bool {
        let Some(primary) = self.my_primary() else { return false };
        let is_responsive = self.now.since(self.last_turn) <= self.settings.node_timeout.max(RANK_DELAY);
        let is_willing = !self.settings.no_failover && self.departure.is_none() && !self.outbox.is_failing();
        // A primary that yields has seen that our copy, however old, is the better one.
        let has_good_copy = || self.has_copy() && (self.is_copy_recent() || primary.says(Condition::YIELDING));
        is_responsive && is_willing && self.is_entitled().unwrap_or_else(has_good_copy)
    }

    fn is_copy_recent(&self) -> bool {
        let settings = &self.settings;
        // On top of the factor: a timeout to notice the failure, and the quiet between two of the primary's pings.
        let limit =
            settings.timeouts(settings.validity_factor.saturating_add(1)).saturating_add(settings.repl_ping_period);
        match self.progress.link {
            _ if settings.validity_factor == 0 => true,
            PrimaryLink::Up => true,
            PrimaryLink::DownSince(since) => self.now.since(since) <= limit,
            PrimaryLink::Never => false,
        }
    }

    pub(super) fn continue_candidacy(&mut self) {
        let (now, forced) = (self.now, self.is_ready_to_take_over());
        let has_cause = self.my_primary().is_some_and(Node::has_failed) && self.shard_holds_data();
        if !(forced || has_cause && self.is_electable()) {
            self.candidacy = None;
            return;
        }
        if self.candidacy.is_none() {
            for sibling in self.shard_peers() {
                self.ping(sibling);
            }
        }
        let candidacy = self.candidacy.get_or_insert(Candidacy { since: now, rounds: 0, round: None, next_round: now });
        if let Some(round) = candidacy.round.take_if(|round| round.ends <= now) {
            info!("No majority in the election of epoch {}: {} votes", round.epoch, round.votes.len());
        }
        let (since, next_round) = (candidacy.since, candidacy.next_round);
        if let Some(Round { ends, .. }) = candidacy.round {
            return self.wake_at(ends);
        }
        if !forced && self.should_wait_for_primary() {
            return;
        }
        let start = if forced { next_round } else { next_round.max(since + self.delay(since)) };
        if start <= now { self.stand(forced) } else { self.wake_at(start) }
    }

    fn should_wait_for_primary(&self) -> bool {
        let Some(primary) = self.my_primary() else { return true };
        if primary.says(Condition::YIELDING) {
            return false;
        }
        if primary.says(Condition::RECOVERING) && !primary.is_suspected() {
            // It is back, and will yield if our copy is the better one.
            return true;
        }
        // While data flows, the primary is alive or its last writes are still arriving. That holds until it admits
        // to being cut off, falls silent for us too, or has stayed out of the majority's reach for a whole timeout.
        let claims_to_serve =
            if primary.is_slotwise { primary.says(Condition::SERVING) } else { primary.sees_cluster_up };
        self.progress.link == PrimaryLink::Up
            && claims_to_serve
            && primary.health.suspicion != Some(Suspicion::Silent)
            && primary.health.failed_since.is_some_and(|since| self.now.since(since) < self.settings.node_timeout)
    }

    /// How long after the failure this replica's turn comes.
    fn delay(&self, since: Timestamp) -> Duration {
        let (me, primary) = (self.me(), self.shard_primary());
        let siblings = || self.peers().filter(|node| node.primary() == Some(primary.id) && !node.is_suspected());
        let is_final =
            |node: &Node| node.described_since(since) && !(primary.is_suspected() && node.says(Condition::LINK_UP));
        let would_stand =
            |node: &&Node| if node.is_slotwise { node.says(Condition::ELECTABLE) } else { !node.no_failover };
        let merit = |node: &Node| (node.offset, Reverse(node.id));
        let rank = siblings().filter(would_stand).filter(|node| merit(node) > merit(me)).count();
        let earlier_shards = self.troubled_voters().filter(|node| node.id < primary.id).count();
        let wait = if siblings().all(is_final) { Duration::ZERO } else { SIBLING_WAIT };
        wait + RANK_DELAY * rank as u32 + SHARD_DELAY * earlier_shards as u32
    }

    fn stand(&mut self, forced: bool) {
        let Some(rounds) = self.candidacy.as_ref().map(|candidacy| candidacy.rounds) else { return };
        // Redis votes for a shard once in two timeouts. Starting over sooner would only throw its vote away.
        let meets_redis = self.voters().any(|voter| !voter.is_slotwise && voter.is_answering());
        let own_length = if rounds < QUICK_ROUNDS { FIRST_ROUND * (1 << rounds) } else { LONGEST_ROUND };
        let length = if meets_redis { self.settings.timeouts(2).max(own_length).max(LOYALTY) } else { own_length };
        let (ends, pause) = (self.now + length, millis(self.rng.u64(10..100)));
        self.current_epoch = self.current_epoch.next();
        self.outbox.changed();
        if let Some(candidacy) = &mut self.candidacy {
            candidacy.round = Some(Round { epoch: self.current_epoch, ends, votes: BTreeSet::new() });
            (candidacy.rounds, candidacy.next_round) = (rounds.saturating_add(1), ends + pause);
        }
        info!("Standing for election in epoch {}, at offset {}", self.current_epoch, self.progress.offset);
        if !forced && self.is_verdict_current(self.shard_primary()) {
            // Redis refuses a request that reaches it before the verdict does.
            let voters = self.voters().map(|voter| voter.id).collect::<Vec<_>>();
            self.send_to(voters, self.message(Body::Fail(self.shard_primary().id)));
        }
        let mut request = self.message(Body::VoteRequest);
        request.header.flags.set(MessageFlags::FORCE_VOTE, forced);
        self.broadcast(request);
        self.wake_at(ends);
    }

    pub(super) fn receive_vote(&mut self, header: &Header) {
        let (majority, may_vote) = (self.majority(), self.slots.has_slots(header.sender));
        let Some(round) = self.candidacy.as_mut().and_then(|candidacy| candidacy.round.as_mut()) else { return };
        if may_vote && header.current_epoch == round.epoch && self.now < round.ends {
            round.votes.insert(header.sender);
            if round.votes.len() >= majority {
                let epoch = round.epoch;
                warn!("Won the election of epoch {epoch}: now a primary");
                self.promote(epoch);
            }
        }
    }

    pub(super) fn receive_vote_request(&mut self, link: LinkId, request: &Header) {
        self.note_rival(request);
        if !self.slots.has_slots(self.myself) {
            return;
        }
        let (candidate, now) = (request.sender, self.now);
        match self.check_candidate(request) {
            Ok(primary) => {
                info!("Voting for node {} in epoch {}", self.nodes[&candidate], self.current_epoch);
                self.last_vote_epoch = self.current_epoch;
                self.outbox.changed();
                self.node_mut(primary).backed = Some((candidate, now));
                // On the link that the request came by: ours to the candidate may not be up.
                self.send_on([link], self.message(Body::Vote));
            }
            Err(reason) => {
                info!("Not voting for node {} in epoch {}: {reason}", self.nodes[&candidate], request.current_epoch);
                self.correct(link, request);
            }
        }
    }

    /// Gives the primary that the candidate would replace, or the reason to refuse.
    fn check_candidate(&self, request: &Header) -> Result<NodeId, &'static str> {
        if request.current_epoch < self.current_epoch {
            return Err("a later epoch has begun");
        }
        if self.has_voted_in(request.current_epoch) {
            return Err("this node has voted in that epoch");
        }
        let primary = request.primary.and_then(|id| self.node(id)).ok_or("its primary is unknown")?;
        if !self.may_be_replaced(primary) && !request.flags.contains(MessageFlags::FORCE_VOTE) {
            return Err("its primary has not failed");
        }
        if primary.backed.is_some_and(|(replica, since)| replica != request.sender && self.now.since(since) < LOYALTY) {
            return Err("another replica of its primary has just had this node's vote");
        }
        if self.newer_owner(request).is_some() {
            return Err("its claim on the slots is out of date");
        }
        if !self.may_be_entitled(request.sender, primary) {
            return Err("it is not in its shard's in-sync set");
        }
        if !self.is_informed() && self.record_of(primary.shard).is_some() {
            return Err("this node has yet to read the other voters' records");
        }
        Ok(primary.id)
    }

    /// A voter goes by what it sees itself, since a verdict may be out of date. So a primary that a majority reaches
    /// gets no majority against it.
    fn may_be_replaced(&self, primary: &Node) -> bool {
        if primary.id == self.myself {
            return self.is_yielding();
        }
        // A Redis node does not say whether it is fit to serve.
        let is_unfit = !primary.is_slotwise || primary.says(Condition::CUT_OFF) || primary.says(Condition::RECOVERING);
        primary.is_suspected() || primary.says(Condition::YIELDING) || (primary.has_failed() && is_unfit)
    }

    /// One vote an epoch: otherwise two replicas could each count a majority.
    fn has_voted_in(&self, epoch: Epoch) -> bool {
        self.last_vote_epoch >= epoch
    }

    /// Another shard's election may have taken the votes of our epoch, so our round gets only a moment more. The two
    /// candidates then start over at different times.
    fn note_rival(&mut self, request: &Header) {
        if request.primary == self.me().primary() {
            return self.note_rival_sibling(request);
        }
        let all_vote_again = self.is_standing() && self.voters().all(|voter| voter.is_slotwise);
        let Some(Candidacy { round: Some(round), next_round, rounds, .. }) = &mut self.candidacy else { return };
        if request.current_epoch >= round.epoch && all_vote_again {
            let grace = SHARD_DELAY * (*rounds).min(20) * if request.sender < self.myself { 2 } else { 1 };
            round.ends = round.ends.min(self.now + grace);
            *next_round = round.ends;
        }
    }

    /// Two replicas of one shard may have split the voters. The worse one keeps quiet until its share is free again.
    fn note_rival_sibling(&mut self, request: &Header) {
        let is_better = (request.offset, Reverse(request.sender)) > (self.progress.offset, Reverse(self.myself));
        let Some(candidacy) = self.candidacy.as_mut().filter(|_| is_better) else { return };
        if (1..QUICK_ROUNDS).contains(&candidacy.rounds) {
            (candidacy.rounds, candidacy.next_round) = (QUICK_ROUNDS, self.now + LONGEST_ROUND);
        }
    }
}
