//! Whether a node or a sentinel answers.

use std::time::Duration;

use slotwise_resp::Value;

use crate::address::Address;
use crate::link::{Asked, Link};
use crate::local::{Local, Moment};

#[derive(Debug)]
pub(crate) struct Contact {
    pub address: Address,
    pub link: Link,
    pinged_at: Option<Moment>,
    /// Since it first owed a sign of life: a PING went out, or the connection ended.
    pub silent_since: Option<Moment>,
    /// The last answer to a PING, and the last that was a good one.
    pub replied_at: Moment,
    pub alive_at: Moment,
    /// Since this sentinel alone has held it to be down.
    pub down_since: Option<Moment>,
    pub greeted_at: Option<Moment>,
}

impl Contact {
    pub fn new(address: Address, now: Moment) -> Contact {
        Contact {
            address,
            link: Link::default(),
            pinged_at: None,
            silent_since: Some(now),
            replied_at: now,
            alive_at: now,
            down_since: None,
            greeted_at: None,
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn is_silent_for(&self, local: &Local, span: Duration) -> bool {
        self.silent_since.is_some_and(|since| local.age(since) > span)
    }

    /// `word` is what the other end calls PING.
    pub fn keep_up(&mut self, local: &mut Local, group: u64, down_after: Duration, word: &[u8]) {
        let awaits_pong = self.link.awaits(|asked| asked == Asked::Ping);
        // The other end may be gone without a word, and a new process be listening in its place.
        if awaits_pong && self.link.is_old(local) && local.is_due(self.pinged_at, down_after / 2) {
            self.hang_up(local);
        }
        self.link.keep_up(local, group, &self.address, dial_patience(down_after));
        if !awaits_pong
            && local.is_due(self.pinged_at, local.periods.ping.min(down_after))
            && self.link.send(local, Asked::Ping, &[word])
        {
            self.pinged_at = Some(local.now);
            self.silent_since.get_or_insert(local.now);
        }
    }

    /// A node that is loading, or that has lost its own primary, is alive all the same.
    pub fn handle_pong(&mut self, now: Moment, reply: &Value) {
        self.replied_at = now;
        let (Value::Status(text) | Value::Error(text)) = reply else { return };
        if ["PONG", "LOADING", "MASTERDOWN"].iter().any(|good| text.starts_with(good)) {
            (self.alive_at, self.silent_since) = (now, None);
        }
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.link.close(local);
        self.pinged_at = None;
        self.silent_since.get_or_insert(local.now);
    }
}

pub(crate) fn dial_patience(down_after: Duration) -> Duration {
    (down_after / 2).clamp(Duration::from_secs(1), Duration::from_secs(15))
}
