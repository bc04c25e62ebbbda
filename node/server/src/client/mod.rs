//! Connections, and what the server knows of each.

mod commands;
mod describe;
mod handshake;
mod io;
mod limits;
mod link;
mod output;
mod park;
mod registry;

use std::borrow::Cow;

pub use link::{Link, LinkEvent};
pub use output::Output;
pub use park::{Parked, Parking, Wake};
pub use registry::{ClientId, Clients};
use slotwise_replication::ReplOffset;
use slotwise_resp::RequestParser;

use crate::Peer;
use crate::acl::Login;
use crate::part::Part;
use crate::pubsub::Subscriptions;
use crate::table::CommandId;
use crate::time::Moment;
use crate::tracking::Tracker;
use crate::transaction::{Transaction, Watched};

pub const PART: Part = Part {
    commands: &[handshake::COMMANDS, commands::COMMANDS],
    poll: park::time_out,
    tick: limits::sweep,
    info: describe::info,
    reconfigure: |server, _| {
        server.enforce_memory_limit();
        Ok(())
    },
    ..Part::IDLE
};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Normal,
    /// It follows us. Its commands get no replies.
    Replica,
    /// We follow it. Its commands are obeyed, and get no replies.
    Primary,
    /// Stands for the AOF while that is read. Its commands are obeyed.
    Replay,
    /// A connection that we opened, and that brings replies instead of requests.
    Link(Link),
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ClientFlags: u32 {
        /// Its next command may use a slot that is being imported.
        const ASKING = 1 << 0;
        /// It accepts a replica's answers to reads.
        const READONLY = 1 << 1;
        const NO_EVICT = 1 << 2;
        const NO_TOUCH = 1 << 3;
        const MONITOR = 1 << 4;
        /// `CLIENT CACHING` came before its next command.
        const CACHING = 1 << 5;
        const REPLY_OFF = 1 << 6;
        const SKIP_NEXT_REPLY = 1 << 7;
        const SKIP_THIS_REPLY = 1 << 8;
        /// A key that it watches has changed.
        const WATCH_BROKEN = 1 << 9;

        /// One of its commands is running, which has taken its buffers.
        const RUNNING = 1 << 16;
        const CLOSE_AFTER_REPLY = 1 << 17;
        /// It is removed at the end of the turn.
        const CLOSED = 1 << 18;
        const CONNECTING = 1 << 19;
        const HUNG_UP = 1 << 20;
        const SOCKET_FULL = 1 << 21;
        const QUEUED_TO_READ = 1 << 22;
        const QUEUED_TO_FLUSH = 1 << 23;
        const AT_GATE = 1 << 24;
        /// Its socket is left alone, so that the other end has to wait.
        const UNREAD = 1 << 25;

        const MUTED = Self::REPLY_OFF.bits() | Self::SKIP_THIS_REPLY.bits();
        const ENDING = Self::CLOSE_AFTER_REPLY.bits() | Self::CLOSED.bits();
        /// What holds for one command.
        const PASSING = Self::ASKING.bits() | Self::CACHING.bits() | Self::SKIP_NEXT_REPLY.bits()
            | Self::SKIP_THIS_REPLY.bits();
    }
}

pub struct Client {
    pub id: ClientId,
    pub kind: Kind,
    pub flags: ClientFlags,
    pub db: usize,
    pub login: Login,
    /// What was read and has not run yet.
    pub input: Vec<u8>,
    pub parser: RequestParser,
    pub output: Output,
    pub parked: Option<Parked>,
    pub transaction: Option<Box<Transaction>>,
    pub watched: Vec<Watched>,
    pub subscriptions: Subscriptions,
    pub tracker: Option<Box<Tracker>>,
    pub last_command: Option<CommandId>,
    /// The replication offset after its latest write, which WAIT waits for.
    pub write_offset: ReplOffset,
    pub peer: Peer,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub connected_at: Moment,
    pub active_at: Moment,
    /// Its share of [`Clients::memory_bytes`].
    counted_bytes: usize,
    close_cause: Cow<'static, str>,
}

impl Client {
    fn new(id: ClientId, kind: Kind, peer: Peer, login: Login, now: Moment) -> Client {
        Client {
            id,
            kind,
            flags: ClientFlags::empty(),
            db: 0,
            login,
            input: Vec::new(),
            parser: RequestParser::default(),
            output: Output::default(),
            parked: None,
            transaction: None,
            watched: Vec::new(),
            subscriptions: Subscriptions::default(),
            tracker: None,
            last_command: None,
            write_offset: ReplOffset::ZERO,
            peer,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            connected_at: now,
            active_at: now,
            counted_bytes: 0,
            close_cause: Cow::Borrowed(""),
        }
    }

    #[inline]
    pub fn is(&self, flags: ClientFlags) -> bool {
        self.flags.intersects(flags)
    }

    /// Its commands were accepted once already, so no limit, permission or route here may refuse them.
    #[inline]
    pub fn must_be_obeyed(&self) -> bool {
        matches!(self.kind, Kind::Primary | Kind::Replay)
    }

    /// Whether its next command may run now.
    #[inline]
    pub fn can_run(&self) -> bool {
        self.parked.is_none() && !self.is(ClientFlags::ENDING)
    }

    /// Ends what an earlier command had set up for `command` alone. A transaction counts as one command.
    #[cold]
    pub fn pass(&mut self, command: &str) {
        if self.transaction.is_none() {
            self.flags.set(ClientFlags::ASKING, command == "asking");
            if !command.starts_with("client|") {
                self.flags.remove(ClientFlags::CACHING);
            }
        }
        self.flags.set(ClientFlags::SKIP_THIS_REPLY, self.is(ClientFlags::SKIP_NEXT_REPLY));
        self.flags.remove(ClientFlags::SKIP_NEXT_REPLY);
    }

    /// The heap that it holds, as near as can be told without walking anything.
    pub fn memory_bytes(&self) -> usize {
        let queued = self.transaction.as_ref().map_or(0, |transaction| transaction.bytes());
        let parked = self.parked.as_ref().map_or(0, Parked::bytes);
        let tracked = self.tracker.as_ref().map_or(0, |tracker| tracker.bytes());
        let watched: usize = self.watched.iter().map(Watched::bytes).sum();
        let buffers = self.input.capacity() + self.output.capacity();
        size_of::<Client>()
            + self.name.len()
            + buffers
            + queued
            + parked
            + tracked
            + watched
            + self.subscriptions.bytes()
    }
}
