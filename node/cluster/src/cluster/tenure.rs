//! Under `durability replicated`, being a primary is not enough to serve: a node must also hold its shard's latest term.

use std::time::Duration;

use tracing::{info, warn};

use super::Cluster;
use crate::roster::{Deed, Entry, Member, Record, Term};
use crate::time::millis;
use crate::wire::Condition;
use crate::{Node, NodeId, Tenure, Timestamp, Witness};

/// Two primaries of one shard would outbid each other for ever. This lets one of them hear that it was replaced.
const CLAIM_GAP: Duration = millis(200);

#[derive(Clone, Copy, Default)]
pub(super) enum State {
    #[default]
    Unguarded,
    Waiting(Wait),
    Held {
        term: Term,
        is_committed: bool,
        /// The last committed record has the present slots and moves.
        is_settled: bool,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Wait {
    since: Timestamp,
    claim: Option<Term>,
    next_claim: Timestamp,
    /// It will not be over in a moment, so clients are refused rather than held.
    is_long: bool,
}

/// What entitles a node to lead its shard.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Title {
    /// It has every acknowledged write.
    InSync,
    /// No process is left that has them for sure, and this node's files are the best hope.
    LastResort,
}

impl Cluster {
    fn my_process(&self) -> Member {
        Member { id: self.myself, incarnation: self.announcer.incarnation }
    }

    fn title(&self) -> Option<Title> {
        let Some(record) = self.record() else { return Some(Title::InSync) };
        if record.members.contains(&self.my_process()) && self.has_copy() {
            return Some(Title::InSync);
        }
        let leader = record.term.leader;
        let is_next = leader == self.myself || self.is_out_of_shard(leader);
        let is_last = record.members.iter().all(|member| member.id == self.myself || self.is_lost(member));
        (is_next && is_last).then_some(Title::LastResort)
    }

    fn is_out_of_shard(&self, id: NodeId) -> bool {
        self.node(id).is_none_or(|node| node.has_left(self.me().shard))
    }

    /// Silence proves nothing: the process may be behind a partition, with writes that nobody else has.
    fn is_lost(&self, member: &Member) -> bool {
        let status = self.node(member.id).and_then(|node| node.status.as_ref());
        self.is_out_of_shard(member.id)
            || status.is_some_and(|status| {
                status.incarnation != member.incarnation
                    || !status.condition.intersects(Condition::HAS_COPY | Condition::LOADING)
            })
    }

    /// Whether this node could lead its shard and lose nothing. `None` where the shard makes no such promise.
    pub fn is_entitled(&self) -> Option<bool> {
        self.record().map(|_| self.progress.loaded && self.title().is_some())
    }

    /// A voter's check, which spares a shard the election of a node that would have to yield.
    pub(super) fn may_be_entitled(&self, candidate: NodeId, primary: &Node) -> bool {
        self.record_of(primary.shard).is_none_or(|record| {
            record.members.iter().any(|member| member.id == candidate)
                || record.term.leader == candidate
                || self.node(record.term.leader).is_none_or(|leader| leader.has_left(primary.shard))
        })
    }

    /// This primary may lack writes, and knows of a node that may have them.
    pub(super) fn must_give_way(&self) -> bool {
        let (State::Waiting(_), Some(record)) = (self.tenure, self.record()) else { return false };
        let is_there = |member: &Member| {
            member.id != self.myself && !self.is_lost(member) && self.nodes[&member.id].status.is_some()
        };
        self.title().is_none() && (record.term.leader != self.myself || record.members.iter().any(is_there))
    }

    pub(super) fn is_without_tenure(&self) -> bool {
        matches!(self.tenure, State::Waiting(Wait { is_long: true, .. }))
    }

    pub(super) fn has_tenure(&self) -> bool {
        matches!(self.tenure, State::Held { .. })
    }

    /// Its slots would be replaced by those of the record.
    pub(super) fn awaits_its_slots(&self) -> bool {
        matches!(self.tenure, State::Waiting(_)) && self.record().is_some()
    }

    pub(super) fn tenure(&self) -> Tenure {
        match self.tenure {
            State::Unguarded => Tenure::Unguarded,
            State::Waiting(_) => Tenure::Waiting,
            State::Held { term, is_committed, is_settled } => {
                Tenure::Held { term: term.number, is_committed, is_settled }
            }
        }
    }

    /// A replica must not copy a primary that has been superseded: its own data may be the last of its kind.
    pub(super) fn may_sync_from(&self, primary: NodeId) -> bool {
        self.record().is_none_or(|record| record.term.leader == primary)
    }

    pub(super) fn witness(&self) -> Option<Witness> {
        let record = self.record().filter(|record| Some(record.term.leader) == self.me().primary())?;
        Some(Witness { member: self.my_process(), term: record.term.number })
    }

    /// This process's data is no longer what any record has vouched for.
    pub fn disown_copy(&mut self, now: Timestamp) {
        self.advance(now);
        self.announcer.incarnation = self.rng.u64(..);
        self.wait_for_tenure(self.now);
        self.announce();
        self.settle();
    }

    /// Writes a record whose set is this primary and `replicas`. False if that must be asked for again later.
    pub fn propose_members(&mut self, term: u64, replicas: &[Member], now: Timestamp) -> bool {
        self.advance(now);
        let State::Held { term: held, is_settled, .. } = self.tenure else { return false };
        // A replica closes its link as it takes over. Dropping it for that would only undo its promotion.
        let is_taking_over = |member: &Member| {
            let is_standing = |node: &Node| node.says(Condition::STANDING) && !node.is_suspected();
            member.id != self.myself && (self.is_giving_to(member.id) || self.node(member.id).is_some_and(is_standing))
        };
        let old = self.own_record(held).map_or(&[][..], |record| &record.members);
        let drops_successor = old.iter().filter(|member| !replicas.contains(member)).any(is_taking_over);
        if held.number != term || drops_successor || self.serving.is_cut_off {
            return false;
        }
        let members = std::iter::once(self.my_process()).chain(replicas.iter().copied()).collect();
        let is_settled = is_settled && self.own_record(held).is_some_and(|record| record.deed == self.deed());
        self.write_record(held, members, self.deed());
        self.set_tenure(State::Held { term: held, is_committed: false, is_settled });
        self.settle();
        true
    }

    fn own_record(&self, term: Term) -> Option<&Record> {
        self.entry()?.record.as_ref().filter(|record| record.term == term)
    }

    fn write_record(&mut self, term: Term, members: Vec<Member>, deed: Deed) {
        let version = self.own_record(term).map_or(1, |record| record.version + 1);
        let record = Some(Record { term, version, members, deed });
        self.merge_entry(self.me().shard, &Entry { claim: term, record });
    }

    fn set_tenure(&mut self, state: State) {
        let before = self.tenure();
        self.tenure = state;
        self.view_changed |= self.tenure() != before;
    }

    fn wait_for_tenure(&mut self, next_claim: Timestamp) {
        self.set_tenure(State::Waiting(Wait { since: self.now, claim: None, next_claim, is_long: false }));
    }

    pub(super) fn continue_tenure(&mut self) {
        // A shard that has given its last slot away keeps its keys until that is committed.
        let is_unsettled = matches!(self.tenure, State::Held { is_settled: false, .. }) && self.entry().is_some();
        let is_guarded = self.record().is_some() || is_unsettled || self.settings.is_durable && self.shard_holds_data();
        if !is_guarded || !self.me().is_primary() {
            return self.set_tenure(State::Unguarded);
        }
        match self.tenure {
            State::Unguarded => self.wait_for_tenure(self.now),
            State::Held { term, .. } if self.entry().is_none_or(|entry| entry.claim != term) => {
                warn!("Another node has claimed the lead of this shard");
                self.wait_for_tenure(self.now + CLAIM_GAP);
            }
            _ => {}
        }
        if let State::Waiting(wait) = self.tenure {
            self.seek_tenure(wait);
        }
        if let State::Held { term, is_committed, .. } = self.tenure {
            self.hold_tenure(term, is_committed);
        }
    }

    fn seek_tenure(&mut self, mut wait: Wait) {
        let title = self.title();
        let is_ready = self.progress.loaded
            && match title {
                Some(Title::InSync) => self.record().is_some() || self.recovery.is_none(),
                Some(Title::LastResort) => self.has_heard_all_replicas(wait.since),
                None => false,
            };
        if title.is_none() && !wait.is_long {
            warn!("This node may lack acknowledged writes: it waits for a node of the shard's in-sync set");
        } else if is_ready && !wait.is_long && self.now.since(wait.since) > self.settings.node_timeout {
            warn!("Waiting for a majority of the primaries to confirm that this node leads its shard");
        }
        wait.is_long |= title.is_none() || self.now.since(wait.since) > self.settings.node_timeout;
        match wait.claim.filter(|&claim| self.entry().is_some_and(|entry| entry.claim == claim)) {
            _ if !is_ready => {}
            None if self.now < wait.next_claim => self.wake_at(wait.next_claim),
            None => {
                let number = self.entry().map_or(0, |entry| entry.claim.number) + 1;
                let claim = Term { number, leader: self.myself };
                self.merge_entry(self.me().shard, &Entry { claim, record: None });
                (wait.claim, wait.next_claim) = (Some(claim), self.now + CLAIM_GAP + millis(self.rng.u64(..200)));
            }
            Some(term) if self.majority_has(|entry| entry.claim == term) => {
                let Some(better) = self.better_copy().filter(|_| title == Some(Title::LastResort)) else {
                    if title == Some(Title::LastResort) {
                        warn!("No process of the in-sync set is left: going on with the data that this node has");
                    }
                    return self.begin_tenure(term);
                };
                warn!("Node {} has data that this node lacks: asking it to take over", self.nodes[&better.id]);
                let deed = self.record().map(|record| record.deed.clone()).unwrap_or_default();
                self.write_record(term, vec![better], deed);
                wait.claim = None;
            }
            Some(_) => {}
        }
        self.tenure = State::Waiting(wait);
    }

    fn has_heard_all_replicas(&self, since: Timestamp) -> bool {
        self.peers()
            .filter(|node| node.shard == self.me().shard)
            .all(|node| node.is_suspected() || (node.described_since(since) && !node.says(Condition::LOADING)))
    }

    /// A node of the shard whose data goes on from where this node's ends, or that has some while this one has none.
    fn better_copy(&self) -> Option<Member> {
        let candidates = self.peers().filter(|node| node.shard == self.me().shard && !node.is_suspected());
        let better = candidates.filter_map(|node| {
            let status = node.status.as_ref().filter(|_| node.has_copy())?;
            let goes_further = status.history.meets(&self.progress.history) && node.offset > self.progress.offset;
            let is_better = if self.is_blank() { node.says(Condition::HAS_KEYS) } else { goes_further };
            is_better.then_some((node.offset, Member { id: node.id, incarnation: status.incarnation }))
        });
        better.max_by_key(|(offset, _)| *offset).map(|(_, member)| member)
    }

    fn begin_tenure(&mut self, term: Term) {
        info!("This node leads its shard in term {}", term.number);
        self.recovery = None;
        self.adopt_deed();
        self.set_tenure(State::Held { term, is_committed: false, is_settled: false });
    }

    fn hold_tenure(&mut self, term: Term, is_committed: bool) {
        if !self.settings.is_durable {
            self.write_record(term, Vec::new(), Deed::default());
            return self.set_tenure(State::Unguarded);
        }
        let may_differ = std::mem::replace(&mut self.deed_checked, self.outbox.version()) != self.outbox.version();
        // The first record waits for the command thread, which has the disk to see to.
        let Some(record) = self.own_record(term) else { return };
        let stamp = Some((term, record.version));
        if may_differ && record.deed != self.deed() {
            self.write_record(term, record.members.clone(), self.deed());
            self.set_tenure(State::Held { term, is_committed: false, is_settled: false });
        } else if !is_committed && self.majority_has(|entry| entry.claim == term && entry.stamp() == stamp) {
            self.set_tenure(State::Held { term, is_committed: true, is_settled: true });
        }
    }
}
