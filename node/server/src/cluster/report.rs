//! Tells the protocol, once a turn, what data this node holds and how current it is.

use slotwise_cluster::{History, PrimaryLink, Progress, ShardId, Timestamp, View};
use slotwise_resp::{Slot, SlotSet};

use crate::Server;
use crate::time::Moment;

#[derive(Default)]
pub struct Reporter {
    last: Progress,
    /// When the primary's stream last moved the offset, as its pings do too.
    fed_at: Moment,
    has_loaded: bool,
    /// The data is still what the start loaded. That is a whole copy even if the file gave no offset for it.
    is_from_file: bool,
    was_replica: bool,
    /// The shard that the data was last known to be a whole copy of.
    origin: Option<ShardId>,
}

impl Reporter {
    pub fn has_copy(&self, view: &View) -> bool {
        self.last.loaded && self.last.copy_of == Some(view.shard)
    }

    /// Once for each promotion of a node that has not synced since it loaded. Slots may have left its shard meanwhile.
    fn is_promoted_with_old_data(&mut self, view: &View) -> bool {
        std::mem::replace(&mut self.was_replica, view.upstream.is_some()) && !self.was_replica && self.is_from_file
    }
}

pub(super) fn report(server: &mut Server) {
    let loaded = !server.persistence.is_loading();
    if loaded && server.cluster.as_ref().is_some_and(|mode| !mode.reporter.has_loaded) {
        account_for_loaded_keys(server);
    }
    if server.cluster.as_mut().is_some_and(|mode| mode.reporter.is_promoted_with_old_data(&mode.view))
        && !server.gate.is_guarded()
    {
        account_for_keys(server);
    }
    let is_synced = crate::replication::has_complete_copy(server);
    let Server { cluster: Some(mode), replication, keyspace, gate, host, time, .. } = server else { return };
    let (view, reporter) = (&mode.view, &mut mode.reporter);
    let (is_primary, link_is_up) = (view.upstream.is_none(), replication.link_is_up());
    if loaded && (link_is_up || is_primary && !view.recovering) {
        reporter.origin = Some(view.shard);
    }
    if link_is_up && (reporter.last.link, reporter.last.offset) != (PrimaryLink::Up, replication.offset().0) {
        reporter.fed_at = time.now;
    }
    let link = match reporter.last.link {
        _ if link_is_up => PrimaryLink::Up,
        // A busy node notices a broken link late, so the copy's age counts from the last thing that came over it.
        PrimaryLink::Up => {
            let age_ms = time.now.since(reporter.fed_at).as_millis() as u64;
            PrimaryLink::DownSince(Timestamp(host.bus.now().0.saturating_sub(age_ms)))
        }
        unchanged => unchanged,
    };
    let history = replication.history();
    let branch = history.branch_point();
    // What a restarted primary has added since it loaded, such as expiries, does not put it ahead of its replicas.
    let offset = if view.recovering { branch.map_or(0, |branch| branch.offset.0) } else { replication.offset().0 };
    reporter.is_from_file &= loaded && !link_is_up;
    let is_whole = loaded && (is_primary || is_synced || reporter.is_from_file);
    let progress = Progress {
        turns: reporter.last.turns + 1,
        loaded,
        has_keys: !keyspace.is_empty(),
        copy_of: reporter.origin.filter(|_| is_whole),
        offset: if is_whole { offset } else { 0 },
        history: History([Some(*history.id().as_bytes()), branch.map(|branch| *branch.id.as_bytes())]),
        link,
        // Replies that still wait would be cut off by the handover.
        paused: view.pause.filter(|_| reporter.last.paused == view.pause || gate.is_drained()),
    };
    let last = std::mem::replace(&mut reporter.last, progress);
    mode.shared.report(progress);
    let state = |it: Progress| (it.loaded, it.copy_of, it.link, it.paused, view.watches_offset.then_some(it.offset));
    mode.bus_has_work |= state(last) != state(progress);
}

fn account_for_loaded_keys(server: &mut Server) {
    let Some(mode) = &mut server.cluster else { return };
    mode.reporter.has_loaded = true;
    if server.keyspace.is_empty() {
        return;
    }
    (mode.reporter.origin, mode.reporter.is_from_file) = (Some(mode.view.shard), true);
    account_for_keys(server);
}

fn account_for_keys(server: &mut Server) {
    let Some(mode) = &server.cluster else { return };
    let is_lost =
        |slot| mode.lost_slots.as_ref().is_some_and(|lost| lost.contains(slot)) || server.migrations.is_exporting(slot);
    let held: SlotSet =
        Slot::all().filter(|&slot| server.keyspace.slot_stats(slot).keys > 0 && !is_lost(slot)).collect();
    _ = server.change_cluster(|cluster, now| cluster.account_for_keys(&held, now));
}
