//! The replicas that a primary's replies wait for: those that a record lists or may list, and those about to join them.

use std::time::Duration;

use slotwise_cluster::Member;
use slotwise_config::Config;

use crate::gate::WritePosition;
use crate::replication::Echo;
use crate::time::Moment;

/// A replica whose link has closed is usually back by then, or has been heard to take over.
const RECONNECT_TIME: Duration = Duration::from_millis(100);

struct Seat {
    member: Member,
    echoed: WritePosition,
    /// When it last owed nothing, or echoed more.
    heard_at: Moment,
    unlinked_at: Option<Moment>,
    is_absent: bool,
}

#[derive(Default)]
pub struct Seats(Vec<Seat>);

pub fn probe_period(config: &Config) -> Duration {
    (config.cluster_node_timeout / 4).min(Duration::from_secs(1))
}

impl Seats {
    pub fn listen(&mut self, echoes: impl Iterator<Item = Echo> + Clone, config: &Config, now: Moment) {
        for seat in &mut self.0 {
            // A link that is dead without our knowing may be there beside its successor.
            let echo = echoes.clone().filter(|echo| echo.member == seat.member).max_by_key(|echo| echo.position);
            if let Some(echo) = echo.filter(|echo| echo.position > seat.echoed || echo.owes_nothing) {
                (seat.echoed, seat.heard_at) = (seat.echoed.max(echo.position), now);
            }
            seat.unlinked_at = echo.is_none().then(|| seat.unlinked_at.unwrap_or(now));
            seat.is_absent = now.since(seat.heard_at) > config.cluster_node_timeout
                || seat.unlinked_at.is_some_and(|at| now.since(at) >= RECONNECT_TIME);
        }
        // One that is far behind would hold every client up while it catches up.
        for echo in echoes.filter(|echo| echo.answered_probe_of.is_some_and(|at| now.since(at) <= probe_period(config)))
        {
            if self.0.iter().all(|seat| seat.member != echo.member) {
                let (member, echoed) = (echo.member, echo.position);
                self.0.push(Seat { member, echoed, heard_at: now, unlinked_at: None, is_absent: false });
            }
        }
    }

    pub fn members(&self) -> Vec<Member> {
        self.0.iter().map(|seat| seat.member).collect()
    }

    /// Those that a record may list, as they have everything up to `shown`.
    pub fn fit(&self, shown: WritePosition) -> Vec<Member> {
        self.0.iter().filter(|seat| !seat.is_absent && seat.echoed >= shown).map(|seat| seat.member).collect()
    }

    /// Only once the record that lists `members` is committed.
    pub fn drop_absent_but(&mut self, members: &[Member]) {
        self.0.retain(|seat| !seat.is_absent || members.contains(&seat.member));
    }

    pub fn least_echo(&self) -> Option<WritePosition> {
        self.0.iter().map(|seat| seat.echoed).min()
    }
}
