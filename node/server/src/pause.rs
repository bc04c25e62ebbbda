//! Pauses of writes or of all commands. Paused commands are postponed, never refused.

use std::time::Duration;

use slotwise_commands::args::{self, Timeout};
use slotwise_commands::{Error, Flags, Outcome, Spec, commands};

use crate::Server;
use crate::dispatch::{Handler, Request};
use crate::part::Part;
use crate::table::may_write;
use crate::time::Moment;

pub const PART: Part = Part { commands: &[COMMANDS], poll: end_due_pauses, ..Part::IDLE };

const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "client|pause" -3 => pause, [ADMIN NOSCRIPT LOADING STALE SENTINEL],
        "timeout [WRITE|ALL]", "Holds clients' commands, or only their writes, for some milliseconds.";
    "client|unpause" 2 => unpause, [ADMIN NOSCRIPT LOADING STALE SENTINEL], "", "Ends a CLIENT PAUSE.";
};

/// Each purpose starts and ends its own pause, and the widest one holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Command,
    Failover,
    Shutdown,
    /// The disk or a replica cannot keep up with the writes.
    Backpressure,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Writes,
    All,
}

#[derive(Debug, Default)]
pub struct Pause {
    pauses: Vec<(Purpose, Scope, Option<Moment>)>,
    widest: Option<Scope>,
}

impl Pause {
    #[inline]
    pub fn holds(&self, flags: Flags) -> bool {
        self.widest.is_some_and(|scope| scope == Scope::All || may_write(flags))
    }

    /// The replication offset must stand still, for a replica to reach it: not even a ping is added.
    pub fn is_handing_over(&self) -> bool {
        self.pauses.iter().any(|&(purpose, ..)| purpose != Purpose::Backpressure)
    }

    /// No key may expire or be evicted.
    #[inline]
    pub fn freezes_data(&self) -> bool {
        self.widest.is_some()
    }

    /// Starts a pause, or widens and lengthens the one for this purpose. With no `until`, it must be ended.
    pub fn start(&mut self, purpose: Purpose, scope: Scope, until: Option<Moment>) {
        match self.pauses.iter_mut().find(|(running, ..)| *running == purpose) {
            Some(pause) => *pause = (purpose, scope.max(pause.1), until.zip(pause.2).map(|(new, old)| new.max(old))),
            None => self.pauses.push((purpose, scope, until)),
        }
        self.widest = self.widest.max(Some(scope));
    }
}

impl Server {
    pub(crate) fn end_pause(&mut self, purpose: Purpose) {
        self.end_pauses(|ended, _| ended == purpose);
    }

    fn end_pauses(&mut self, is_over: impl Fn(Purpose, Option<Moment>) -> bool) {
        let pause = &mut self.pause;
        pause.pauses.retain(|&(purpose, _, until)| !is_over(purpose, until));
        let widest = pause.pauses.iter().map(|&(_, scope, _)| scope).max();
        if std::mem::replace(&mut pause.widest, widest) != widest {
            self.retry_postponed();
            self.wake_in(Duration::ZERO);
        }
    }
}

fn end_due_pauses(server: &mut Server) {
    let Some(next) = server.pause.pauses.iter().filter_map(|&(.., until)| until).min() else { return };
    let now = server.time.now;
    server.end_pauses(|_, until| until.is_some_and(|until| until <= now));
    server.wake_at(next);
}

fn pause(server: &mut Server, request: &mut Request) -> Outcome {
    let scope = match request.args_from(3) {
        [] => Scope::All,
        [scope] if args::is(scope, "ALL") => Scope::All,
        [scope] if args::is(scope, "WRITE") => Scope::Writes,
        [_] => return Err(Error::fixed("ERR CLIENT PAUSE mode must be WRITE or ALL")),
        _ => return Err(Error::subcommand_syntax(request.args)),
    };
    let until = server.deadline_after(Timeout::from_millis(request.arg(2), server.time.unix_ms)?);
    server.pause.start(Purpose::Command, scope, until.or(Some(server.time.now)));
    request.ok()
}

fn unpause(server: &mut Server, request: &mut Request) -> Outcome {
    server.end_pause(Purpose::Command);
    request.ok()
}
