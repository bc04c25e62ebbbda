//! What this sentinel knows of one node, and of one other sentinel.

use crate::address::Address;
use crate::contact::Contact;
use crate::link::{Asked, Link};
use crate::local::{Epoch, Local, Moment};
use crate::report::Report;

#[derive(Debug)]
pub(crate) struct Node {
    pub contact: Contact,
    /// Subscribed to the hello messages.
    pub hellos: Link,
    pub report: Option<Report>,
    pub report_text: String,
    /// When the report was asked for.
    pub reported_at: Option<Moment>,
    pub asked_at: Option<Moment>,
    /// Since it has had its role, and as a replica its primary.
    pub role_since: Moment,
    pub upstream_since: Moment,
    /// It has restarted, and has not answered PONG since.
    pub rebooted_at: Option<Moment>,
    /// When it was last told whom to follow.
    pub told_at: Option<Moment>,
    pub was_told_to_kill_script: bool,
    /// Its part in a failover that this sentinel leads.
    pub part: Option<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Promoted,
    Told,
    Syncing,
    Done,
}

impl Node {
    pub fn new(address: Address, now: Moment) -> Node {
        Node {
            contact: Contact::new(address, now),
            hellos: Link::default(),
            report: None,
            report_text: String::new(),
            reported_at: None,
            asked_at: None,
            role_since: now,
            upstream_since: now,
            rebooted_at: None,
            told_at: None,
            was_told_to_kill_script: false,
            part: None,
        }
    }

    pub fn address(&self) -> &Address {
        &self.contact.address
    }

    pub fn is_connected(&self) -> bool {
        self.contact.link.is_up() && self.hellos.is_up() && !self.hellos.awaits(|asked| asked == Asked::Subscribe)
    }

    pub fn is_reachable(&self) -> bool {
        self.contact.link.is_up() && !self.contact.is_down()
    }

    pub fn owes_report(&self) -> bool {
        self.contact.link.awaits(|asked| matches!(asked, Asked::Info(_)))
    }

    /// Its report, if that can't be from before `moment`.
    pub fn report_since(&self, moment: Moment) -> Option<&Report> {
        self.report.as_ref().filter(|_| self.reported_at >= Some(moment))
    }

    pub fn hang_up(&mut self, local: &mut Local) {
        self.contact.hang_up(local);
        self.hellos.close(local);
    }
}

#[derive(Debug)]
pub(crate) struct Peer {
    pub contact: Contact,
    pub id: String,
    pub heard_at: Moment,
    pub asked_at: Option<Moment>,
    /// When it last said that the primary is down.
    pub agreed_at: Option<Moment>,
    pub vote: Option<Vote>,
}

impl Peer {
    pub fn new(id: String, address: Address, now: Moment) -> Peer {
        Peer { contact: Contact::new(address, now), id, heard_at: now, asked_at: None, agreed_at: None, vote: None }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Vote {
    pub leader: String,
    pub epoch: Epoch,
}
