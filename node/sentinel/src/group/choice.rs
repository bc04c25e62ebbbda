//! Which node is to be the primary.

use std::cmp::Reverse;

use super::{Group, PRIMARY};
use crate::local::Local;
use crate::node::Node;
use crate::report::Report;

/// A replica may have been cut off for this many times `down-after-milliseconds` before its primary failed. A managed
/// primary is given as long to return before a replica that has only its files takes its place.
const PATIENCE_FACTOR: u32 = 10;

type Candidate<'a> = (usize, &'a Report);

impl Group {
    pub(super) fn choose_heir(&self, local: &Local) -> Option<usize> {
        let primary = self.primary();
        let candidates: Vec<Candidate> = (PRIMARY + 1..self.nodes.len())
            .filter_map(|index| Some((index, self.current_report(local, &self.nodes[index])?)))
            .filter(|(_, report)| report.priority != 0 && report.has_copy() && self.was_linked_lately(local, report))
            .collect();
        if let Some(successor) = candidates.iter().find(|candidate| self.has_succeeded(candidate, &candidates)) {
            return Some(successor.0);
        }
        // Any other node that acts as a primary has gone its own way, so its offset means nothing.
        let rank = |(_, it): &&Candidate| {
            (it.is_primary(), it.is_from_files(), it.priority, Reverse(it.offset), it.run_id.clone())
        };
        let best = candidates.iter().min_by_key(rank);
        let answers = primary.contact.link.is_up() && !primary.contact.is_silent_for(local, self.options.down_after);
        match primary.report.as_ref().filter(|report| answers && report.is_from_files()) {
            Some(restarted) => self.choose_after_restart(local, restarted, &candidates, best),
            None => {
                let has_waited = local.is_due(primary.contact.down_since, self.options.down_after * PATIENCE_FACTOR);
                best.filter(|(_, report)| !report.is_from_files() || has_waited).map(|&(index, _)| index)
            }
        }
    }

    /// A managed primary that has restarted resumes only if no replica has more than it has.
    fn choose_after_restart(
        &self,
        local: &Local,
        primary: &Report,
        candidates: &[Candidate],
        best: Option<&Candidate>,
    ) -> Option<usize> {
        let is_live = |report: &Report| !report.is_from_files() && !report.is_primary();
        let is_ahead = |(_, replica): &Candidate| {
            replica.offset > primary.offset && (is_live(replica) || replica.history == primary.history)
        };
        let has_less = primary.is_loading || !primary.has_copy() || candidates.iter().any(is_ahead);
        if let Some(&(index, _)) = best.filter(|(_, best)| has_less && is_live(best)) {
            return Some(index);
        }
        let is_unheard = |node: &Node| !node.contact.is_down() && self.current_report(local, node).is_none();
        if primary.is_loading || self.replicas().iter().any(is_unheard) {
            None
        } else if primary.has_copy() {
            let furthest = candidates.iter().filter(|it| is_ahead(it)).max_by_key(|(_, report)| report.offset);
            Some(furthest.map_or(PRIMARY, |&(index, _)| index))
        } else {
            best.map(|&(index, _)| index)
        }
    }

    /// The report of a node that answers and has loaded, if it is recent enough to decide by.
    fn current_report<'a>(&self, local: &Local, node: &'a Node) -> Option<&'a Report> {
        let (periods, is_urgent) = (&local.periods, self.primary().contact.is_down());
        let is_current = node.is_reachable()
            && local.age(node.contact.alive_at) <= periods.ping * 5
            && !local.is_due(node.reported_at, if is_urgent { periods.ping * 5 } else { periods.info * 3 });
        node.report.as_ref().filter(|report| is_current && !report.is_loading)
    }

    /// Managed nodes are exempt, since old data is better than none. So is everyone while the primary is a replica:
    /// its replicas may have lost their links by that, and waiting would heal nothing.
    fn was_linked_lately(&self, local: &Local, replica: &Report) -> bool {
        let primary = self.primary();
        let is_replica = primary.contact.link.is_up() && primary.report.as_ref().is_some_and(|it| !it.is_primary());
        let outage = primary.contact.down_since.map(|since| local.age(since)).unwrap_or_default();
        let limit = self.options.down_after * PATIENCE_FACTOR + outage;
        replica.managed.is_some() || is_replica || replica.link_down_for().is_none_or(|down_for| down_for <= limit)
    }

    /// It has taken over already, with all that any replica has: the primary handed over to it, or the sentinel that
    /// promoted it did not live to say so.
    fn has_succeeded(&self, &(index, report): &Candidate, candidates: &[Candidate]) -> bool {
        let handed_over = self.primary().report.as_ref().and_then(Report::follows);
        let continues_stream = report.branch.as_ref().is_some_and(|(history, offset)| {
            self.last_served.as_ref() == Some(history)
                && !candidates.iter().any(|(_, other)| other.history == *history && other.offset > *offset)
        });
        // A new sentinel has only its config file's word for who the primary is.
        let is_truer = self.is_unconfirmed() && report.managed.is_some();
        report.is_primary()
            && (continues_stream || is_truer || handed_over.is_some_and(|to| to.is(self.nodes[index].address())))
    }
}
