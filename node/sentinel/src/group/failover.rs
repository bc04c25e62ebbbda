//! Leading a failover, and putting right any node that has the wrong role afterwards.

use super::election::Tally;
use super::{Group, PRIMARY, Who};
use crate::link::Asked;
use crate::local::{Action, Epoch, Local, Moment};
use crate::node::{Node, Part};
use crate::report::Report;
use crate::sentinel::Refusal;

#[derive(Clone, Copy, Debug)]
pub(super) struct Failover {
    epoch: Epoch,
    /// By `SENTINEL FAILOVER`, which needs no agreement.
    pub is_forced: bool,
    pub stage: Stage,
    since: Moment,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Electing,
    /// Waiting for reports with the replicas' final offsets.
    Choosing,
    Promoting,
    /// The new primary is in office and announced. The others are being told to follow it.
    Repointing,
}

impl Group {
    pub fn force_failover(&mut self, local: &mut Local) -> Result<(), Refusal> {
        if self.failover.is_some() {
            return Err(Refusal("INPROG Failover already in progress".into()));
        }
        if self.choose_heir(local).is_none() {
            return Err(Refusal("NOGOODSLAVE No suitable replica to promote".into()));
        }
        tracing::info!("Executing user requested FAILOVER of '{}'", self.name);
        self.begin_failover(local, true);
        Ok(())
    }

    pub(super) fn begin_failover(&mut self, local: &mut Local, is_forced: bool) {
        self.end_failover();
        let epoch = self.open_epoch(local);
        self.failover = Some(Failover { epoch, is_forced, stage: Stage::Electing, since: local.now });
        self.tell_of_primary(local, "+try-failover", "");
    }

    /// The epoch in which this sentinel asks for votes.
    pub(super) fn candidacy(&self) -> Option<Epoch> {
        self.failover.filter(|it| it.stage == Stage::Electing && !it.is_forced).map(|failover| failover.epoch)
    }

    pub(super) fn is_replacing_primary(&self) -> bool {
        self.failover.is_some_and(|failover| failover.stage != Stage::Repointing)
    }

    pub(super) fn advance_failover(&mut self, local: &mut Local) {
        let Some(failover) = self.failover else { return };
        let is_needless = !failover.is_forced && !self.primary().contact.is_down();
        match failover.stage {
            Stage::Electing | Stage::Choosing if is_needless => {
                self.abort(local, "-failover-abort-master-is-back");
                self.ballot.allow_standing();
            }
            Stage::Electing => self.await_votes(local, failover),
            Stage::Choosing => self.promote_heir(local, failover),
            Stage::Promoting => self.await_promotion(local, failover),
            Stage::Repointing => self.repoint_replicas(local, failover),
        }
    }

    fn enter(&mut self, local: &Local, failover: Failover, stage: Stage) {
        self.failover = Some(Failover { stage, since: local.now, ..failover });
    }

    fn end_failover(&mut self) {
        self.failover = None;
        self.nodes.iter_mut().for_each(|node| node.part = None);
    }

    fn abort(&mut self, local: &mut Local, event: &'static str) {
        self.end_failover();
        self.tell_of_primary(local, event, "");
    }

    fn await_votes(&mut self, local: &mut Local, failover: Failover) {
        let is_saved = self.ballot.vote().is_some();
        match if failover.is_forced && is_saved { Tally::Won } else { self.tally(local, failover.epoch) } {
            Tally::Won => {
                self.tell_of_primary(local, "+elected-leader", "");
                local.actions.extend(local.crashes.after_election.then_some(Action::Crash));
                self.tell_of_primary(local, "+failover-state-select-slave", "");
                self.enter(local, failover, Stage::Choosing);
                (0..self.nodes.len()).for_each(|index| self.ask_for_report(local, index));
            }
            Tally::Split => {
                self.abort(local, "-failover-abort-not-elected");
                self.ballot.allow_standing();
            }
            Tally::Open => {
                if local.age(failover.since) > local.periods.election_timeout.min(self.options.failover_timeout) {
                    self.abort(local, "-failover-abort-not-elected");
                }
            }
        }
    }

    fn promote_heir(&mut self, local: &mut Local, failover: Failover) {
        let is_awaited = |node: &Node| {
            let answers = node.contact.link.is_up() && !node.contact.is_silent_for(local, self.options.down_after);
            answers && node.report_since(failover.since).is_none()
        };
        if self.nodes.iter().any(is_awaited) && local.age(failover.since) < local.periods.ping {
            return;
        }
        let Some(heir) = self.choose_heir(local) else {
            self.abort(local, "-failover-abort-no-good-slave");
            return self.ballot.allow_standing();
        };
        for event in ["+selected-slave", "+failover-state-send-slaveof-noone", "+failover-state-wait-promotion"] {
            self.tell(local, event, Who::Node(heir), "");
        }
        (self.nodes[heir].part, self.nodes[heir].told_at) = (Some(Part::Promoted), None);
        self.enter(local, failover, Stage::Promoting);
        self.advance_failover(local);
    }

    fn await_promotion(&mut self, local: &mut Local, failover: Failover) {
        let Some(heir) = self.nodes.iter().position(|node| node.part == Some(Part::Promoted)) else { return };
        let node = &self.nodes[heir];
        if node.report_since(failover.since).is_some_and(Report::is_primary) {
            self.tell(local, "+promoted-slave", Who::Node(heir), "");
            self.tell_of_primary(local, "+failover-state-reconf-slaves", "");
            self.switch_to(local, heir, failover.epoch, "leader");
            local.actions.extend(local.crashes.after_promotion.then_some(Action::Crash));
            self.enter(local, failover, Stage::Repointing);
            // The news leaves first, so that no sentinel sees its primary turn replica without knowing why.
            self.greet(local);
            self.advance_failover(local);
        } else if local.age(failover.since) > self.options.failover_timeout {
            self.abort(local, "-failover-abort-slave-timeout");
        } else if node.report.as_ref().is_some_and(|report| !report.has_copy()) {
            // It has restarted since it was chosen.
            self.abort(local, "-failover-abort-no-good-slave");
            self.ballot.allow_standing();
        } else if node.report.as_ref().is_some_and(Report::is_primary) {
            if node.asked_at < Some(failover.since) {
                self.ask_for_report(local, heir);
            }
        } else if local.is_due(node.told_at, local.periods.ping) && !node.owes_report() {
            self.assign_role(local, heir, [b"NO", b"ONE"]);
        }
    }

    fn repoint_replicas(&mut self, local: &mut Local, failover: Failover) {
        let replicas = PRIMARY + 1..self.nodes.len();
        replicas.clone().for_each(|index| self.track_repointing(local, index));
        let is_late = local.age(failover.since) > self.options.failover_timeout;
        for index in replicas {
            let is_busy = |node: &&Node| matches!(node.part, Some(Part::Told | Part::Syncing)) && node.is_reachable();
            let has_room = self.replicas().iter().filter(is_busy).count() < self.options.parallel_syncs;
            let node = &self.nodes[index];
            // Each moment that the old primary goes on loses writes, so it does not queue.
            let takes_writes = node.report.as_ref().is_some_and(Report::is_primary);
            if node.part.is_none() && self.can_be_told(node) && (has_room || takes_writes || is_late) {
                self.repoint(local, index, "+slave-reconf-sent");
                self.nodes[index].part = Some(Part::Told);
            }
        }
        if is_late {
            self.tell_of_primary(local, "+failover-end-for-timeout", "");
        }
        if is_late || self.replicas().iter().all(|node| node.part == Some(Part::Done) || node.contact.is_down()) {
            self.end_failover();
            self.tell_of_primary(local, "+failover-end", "");
        }
    }

    fn track_repointing(&mut self, local: &mut Local, index: usize) {
        let node = &self.nodes[index];
        let report = node.report_since(self.configured_at).filter(|report| self.follows_primary(report));
        let (part, event) = match (node.part, report) {
            (None | Some(Part::Told), Some(_)) => (Part::Syncing, "+slave-reconf-inprog"),
            (Some(Part::Syncing), Some(report)) if report.link_is_up() => (Part::Done, "+slave-reconf-done"),
            (Some(Part::Told), None) if local.is_due(node.told_at, local.periods.replica_reconf_timeout) => {
                (Part::Done, "-slave-reconf-sent-timeout")
            }
            _ => return,
        };
        self.nodes[index].part = Some(part);
        self.tell(local, event, Who::Node(index), "");
    }

    /// Outside a failover. The waits give a newer configuration time to arrive, which would prove the node right.
    pub(super) fn correct_roles(&mut self, local: &mut Local) {
        if self.failover.is_some() || !self.is_served(local) {
            return;
        }
        for index in PRIMARY + 1..self.nodes.len() {
            let node = &self.nodes[index];
            let Some(report) = node.report_since(self.configured_at).filter(|_| self.can_be_told(node)) else {
                continue;
            };
            let has_lasted = |since: Moment, span| local.age(since.max(self.configured_at)) > span;
            let event = if report.is_primary() {
                has_lasted(node.role_since, local.periods.publish * 4).then_some("+convert-to-slave")
            } else {
                // The leader may be holding it back for `parallel-syncs`.
                let is_due = report.awaits_role() || has_lasted(node.upstream_since, self.options.failover_timeout);
                (is_due && !self.follows_primary(report)).then_some("+fix-slave-config")
            };
            // The primary must have been seen in office since the node strayed: it may have handed over to it.
            let is_confirmed = self.primary().reported_at >= Some(node.role_since);
            if let Some(event) = event.filter(|_| is_confirmed && local.is_due(node.told_at, local.periods.publish)) {
                self.repoint(local, index, event);
            }
        }
    }

    /// The primary is fit to be followed.
    pub(super) fn is_served(&self, local: &Local) -> bool {
        let primary = self.primary();
        primary.is_reachable()
            && !local.is_due(primary.reported_at, local.periods.info * 2)
            && primary.report_since(self.configured_at).is_some_and(Report::is_primary)
    }

    /// Not the primary itself under another address, which would be told to follow itself. And not while a report is
    /// on its way: a sentinel that has just told the node has also cut our link, and each of us would tell it again,
    /// and cut off its clients again.
    fn can_be_told(&self, node: &Node) -> bool {
        let primary = self.primary().report.as_ref().map(|report| &report.run_id);
        node.is_reachable()
            && !node.owes_report()
            && node.report.as_ref().is_some_and(|it| !it.is_loading && Some(&it.run_id) != primary)
    }

    /// By its address or, where that is a name that we don't know it by, by its stream.
    fn follows_primary(&self, replica: &Report) -> bool {
        let primary = self.primary();
        let shares_stream = replica.link_is_up() && self.last_served.as_ref() == Some(&replica.history);
        replica.follows().is_some_and(|to| {
            let is_other_name = to.is_name() && to.port == primary.address().port && self.find_node(to).is_none();
            to.is(primary.address()) || (is_other_name && shares_stream)
        })
    }

    fn repoint(&mut self, local: &mut Local, index: usize, event: &'static str) {
        let primary = self.primary().address();
        let (host, port) = (local.host_of(primary), primary.port.to_string());
        self.assign_role(local, index, [host.as_bytes(), port.as_bytes()]);
        self.tell(local, event, Who::Node(index), "");
    }

    /// Not a transaction, so that a node which forbids CONFIG or CLIENT changes its role all the same.
    fn assign_role(&mut self, local: &mut Local, index: usize, primary: [&[u8]; 2]) {
        // The older name is the one that the documented ACL rules for sentinels allow.
        if !self.send(local, index, Asked::Role, "SLAVEOF", &primary) {
            return;
        }
        self.nodes[index].told_at = Some(local.now);
        self.send(local, index, Asked::Other, "CONFIG", &[b"REWRITE"]);
        // Clients that lose their connection ask a sentinel again.
        for class in [b"normal", b"pubsub"] {
            self.send(local, index, Asked::Other, "CLIENT", &[b"KILL", b"TYPE", class]);
        }
        self.ask_for_report(local, index);
    }
}
