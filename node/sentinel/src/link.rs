//! One connection that this sentinel opens, and the replies that it is owed on it.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Duration;

use slotwise_resp::encode_command;

use crate::address::Address;
use crate::local::{Action, Local, Moment};

/// A peer that reads nothing must not make us queue without end.
const MOST_AWAITED: usize = 100;

/// Names one connection, and never another after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LinkId {
    pub(crate) group: u64,
    serial: u64,
}

/// What a reply will be the answer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Asked {
    Ping,
    /// A report is only known to be as new as the question.
    Info(Moment),
    Hello,
    Subscribe,
    Identity,
    Opinion,
    /// A change of role, whose refusal is worth a line in the log.
    Role,
    Other,
}

#[derive(Debug, Default)]
pub(crate) struct Link {
    id: Option<LinkId>,
    /// Our end, once it has connected.
    pub local_ip: Option<IpAddr>,
    dialled_at: Option<Moment>,
    pub heard_at: Moment,
    awaited: VecDeque<Asked>,
}

impl Link {
    pub fn is(&self, id: LinkId) -> bool {
        self.id == Some(id)
    }

    pub fn is_up(&self) -> bool {
        self.local_ip.is_some()
    }

    pub fn pending(&self) -> usize {
        self.awaited.len()
    }

    pub fn awaits(&self, is_it: impl Fn(Asked) -> bool) -> bool {
        self.awaited.iter().copied().any(is_it)
    }

    /// Old enough to be given up for its silence.
    pub fn is_old(&self, local: &Local) -> bool {
        self.is_up() && local.is_due(self.dialled_at, local.periods.min_link_reconnect)
    }

    /// Dials whenever there is no connection, and again after `patience`: the name may lead elsewhere by then.
    pub fn keep_up(&mut self, local: &mut Local, group: u64, to: &Address, patience: Duration) {
        if !self.is_up() && local.is_due(self.dialled_at, patience) {
            self.close(local);
        }
        if self.id.is_none() && to.port != 0 && local.is_due(self.dialled_at, local.periods.ping.min(patience / 4)) {
            let link = LinkId { group, serial: local.next_serial() };
            *self = Link { id: Some(link), dialled_at: Some(local.now), heard_at: local.now, ..Link::default() };
            local.actions.push_back(Action::Connect { link, host: to.host().to_owned(), port: to.port });
        }
    }

    pub fn send(&mut self, local: &mut Local, asked: Asked, words: &[&[u8]]) -> bool {
        let Some(link) = self.id.filter(|_| self.is_up() && self.pending() < MOST_AWAITED) else { return false };
        let mut bytes = Vec::new();
        encode_command(&mut bytes, words);
        local.actions.push_back(Action::Send { link, bytes });
        self.awaited.push_back(asked);
        true
    }

    /// What the reply that has just come is the answer to, if anything.
    pub fn take_awaited(&mut self, now: Moment) -> Option<Asked> {
        self.heard_at = now;
        self.awaited.pop_front()
    }

    pub fn close(&mut self, local: &mut Local) {
        local.actions.extend(self.id.map(|link| Action::Close { link }));
        *self = Link { dialled_at: self.dialled_at, ..Link::default() };
    }
}
