//! Agreeing that the primary is down, and electing the one sentinel that may replace it.

use std::time::Duration;

use slotwise_resp::Value;

use super::Group;
use crate::link::Asked;
use crate::local::{Epoch, Local, Moment, parse_id};
use crate::node::Vote;

/// Sentinels that notice a failure together would split the vote, so each waits a part of this before it stands.
const STAGGER: Duration = Duration::from_millis(400);

#[derive(Debug, Default)]
pub(crate) struct Ballot {
    /// The last epoch that this sentinel voted in. It is saved.
    pub epoch: Epoch,
    /// Whom for. It is not saved, and so not repeated after a restart.
    leader: Option<String>,
    is_saved: bool,
    /// Until then another failover may be under way, or this one has just failed.
    barred_until: Moment,
    stands_at: Option<Moment>,
    lacked_heir_at: Option<Moment>,
}

impl Ballot {
    /// A vote counts, and is told, only once it is on disk: after a crash it could be cast again, for another.
    pub fn vote(&self) -> Option<Vote> {
        Some(Vote { leader: self.leader.clone().filter(|_| self.is_saved)?, epoch: self.epoch })
    }

    pub fn handle_saved(&mut self) {
        self.is_saved = true;
    }

    pub(super) fn allow_standing(&mut self) {
        (self.barred_until, self.stands_at) = (Moment::default(), None);
    }

    /// One vote an epoch: otherwise two sentinels could each count a majority.
    fn has_voted_in(&self, epoch: Epoch) -> bool {
        self.epoch >= epoch
    }
}

pub(super) enum Tally {
    Won,
    Open,
    /// All who can vote have, and nobody has won.
    Split,
}

impl Group {
    pub(super) fn count_opinions(&mut self, local: &mut Local) {
        let is_recent = |at: &Moment| local.age(*at) <= local.periods.ask * 5;
        let agreeing = 1 + self.peers.iter().filter_map(|peer| peer.agreed_at).filter(is_recent).count();
        let is_agreed = self.primary().contact.is_down() && agreeing >= self.options.quorum;
        if is_agreed != self.agreed_down_since.is_some() {
            self.agreed_down_since = is_agreed.then_some(local.now);
            match is_agreed {
                true => self.tell_of_primary(local, "+odown", &format!("#quorum {agreeing}/{}", self.options.quorum)),
                false => self.tell_of_primary(local, "-odown", ""),
            }
        }
    }

    pub(super) fn ask_peers(&mut self, local: &mut Local) {
        if !self.primary().contact.is_down() {
            return self.peers.iter_mut().for_each(|peer| (peer.agreed_at, peer.asked_at) = (None, None));
        }
        let candidacy = self.candidacy().filter(|&epoch| self.ballot.vote().is_some_and(|vote| vote.epoch == epoch));
        let address = self.nodes[super::PRIMARY].address();
        let (host, port) = (local.host_of(address), address.port.to_string());
        let (epoch, id) = candidacy.map_or((local.epoch, "*".to_owned()), |epoch| (epoch, local.id.clone()));
        let epoch = epoch.to_string();
        let words = ["SENTINEL", "is-master-down-by-addr", &host, &port, &epoch, &id].map(str::as_bytes);
        // The others notice within a ping of us, so at first it pays to ask more often.
        let is_news = self.primary().contact.down_since.is_some_and(|since| local.age(since) < local.periods.ping * 2);
        let period = if is_news { local.periods.ask / 5 } else { local.periods.ask };
        for peer in &mut self.peers {
            if local.is_due(peer.asked_at, period) && peer.contact.link.send(local, Asked::Opinion, &words) {
                peer.asked_at = Some(local.now);
            }
        }
    }

    pub(super) fn handle_opinion(&mut self, local: &mut Local, index: usize, reply: &Value) {
        let peer = &mut self.peers[index];
        let Some([Value::Integer(is_down), leader, Value::Integer(epoch)]) = reply.as_slice() else {
            return local.complain(format_args!("Ignoring a malformed opinion of the sentinel {}", peer.id));
        };
        peer.agreed_at = (*is_down == 1).then_some(local.now);
        if let Some(leader) = leader.as_bytes().and_then(parse_id) {
            let vote = Some(Vote { leader: leader.clone(), epoch: Epoch(*epoch) });
            if std::mem::replace(&mut peer.vote, vote) != peer.vote {
                tracing::info!("{} voted for {leader} {epoch}", peer.id);
            }
        }
    }

    /// The first to ask in an epoch gets the vote.
    pub fn consider_vote(&mut self, local: &mut Local, candidate: &str, epoch: Epoch) {
        self.reach_epoch(local, epoch);
        if self.ballot.has_voted_in(epoch) || epoch < local.epoch {
            return;
        }
        let barred_until = local.now + self.options.failover_timeout * 2;
        self.ballot = Ballot { epoch, leader: Some(candidate.to_owned()), barred_until, ..Ballot::default() };
        local.must_save = true;
        let script = self.options.notification_script.as_deref();
        local.announce("+vote-for-leader", format!("{candidate} {epoch}"), script);
    }

    pub(super) fn reach_epoch(&self, local: &mut Local, epoch: Epoch) {
        if epoch > local.epoch {
            (local.epoch, local.must_save) = (epoch, true);
            local.announce("+new-epoch", epoch.to_string(), self.options.notification_script.as_deref());
        }
    }

    /// Starts an epoch in which this sentinel votes for itself.
    pub(super) fn open_epoch(&mut self, local: &mut Local) -> Epoch {
        let (epoch, id) = (Epoch(local.epoch.0.saturating_add(1)), local.id.clone());
        self.consider_vote(local, &id, epoch);
        epoch
    }

    pub(super) fn stand_for_election(&mut self, local: &mut Local) {
        // New sentinels that outvoted an old one before hearing from it would decide by a config that is long outdated.
        let is_barred = local.now < self.ballot.barred_until || !self.has_settled(local);
        if self.agreed_down_since.is_none() || self.is_replacing_primary() || is_barred {
            self.ballot.stands_at = None;
            return;
        }
        // An election that can lead nowhere would bar every voter from standing when a replica does turn up.
        if self.choose_heir(local).is_none() {
            let has_waited = local.is_due(self.agreed_down_since, local.periods.ping * 2);
            if has_waited && local.is_due(self.ballot.lacked_heir_at, self.options.failover_timeout * 2) {
                self.ballot.lacked_heir_at = Some(local.now);
                self.tell_of_primary(local, "-failover-abort-no-good-slave", "");
            }
            return;
        }
        let wait = STAGGER.mul_f64(local.random.f64());
        if local.now >= *self.ballot.stands_at.get_or_insert(local.now + wait) {
            self.peers.iter_mut().for_each(|peer| peer.asked_at = None);
            self.begin_failover(local, false);
        }
    }

    /// A majority of all the sentinels that are known, and no fewer than the quorum.
    pub(super) fn votes_needed(&self) -> usize {
        self.majority().max(self.options.quorum)
    }

    pub(super) fn majority(&self) -> usize {
        let sentinels = 1 + self.peers.len();
        sentinels / 2 + 1
    }

    pub(super) fn tally(&self, local: &Local, epoch: Epoch) -> Tally {
        let own = self.ballot.vote();
        let votes = || self.peers.iter().map(|peer| &peer.vote).chain([&own]).flatten().filter(|it| it.epoch == epoch);
        let has_won = |id: &str| votes().filter(|vote| vote.leader == id).count() >= self.votes_needed();
        let mut able = self.peers.iter().filter(|peer| !peer.contact.is_down());
        if has_won(&local.id) {
            Tally::Won
        } else if able.all(|peer| peer.vote.as_ref().is_some_and(|vote| vote.epoch == epoch))
            && votes().any(|vote| vote.leader != local.id)
            && !votes().any(|vote| has_won(&vote.leader))
        {
            Tally::Split
        } else {
            Tally::Open
        }
    }
}
