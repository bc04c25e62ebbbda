//! Clients that wait: for a key, for replicas, for a pause to end. A parked client runs nothing.

use std::mem;

use slotwise_commands::args::Timeout;
use slotwise_resp::Reply;

use super::ClientId;
use crate::Server;
use crate::blocking::BlockedCommand;
use crate::time::Moment;

pub struct Parked {
    pub reason: Parking,
    pub deadline: Option<Moment>,
}

pub enum Parking {
    /// Its next command is still in its input, and cannot run yet.
    Postponed,
    Keys(Box<BlockedCommand>),
    /// Its command has run, and a part owes it the reply: [`Server::answer`] gives it.
    Waiting {
        /// Writes the reply for a timeout. Only such a wait can be ended by `CLIENT UNBLOCK` or a change of role.
        give_up: Option<fn(&mut Server, ClientId, &mut Reply)>,
    },
}

/// Why a wait ends before what it waited for.
#[derive(Clone, Copy, Debug)]
pub enum Wake<'a> {
    TimedOut,
    /// With this error reply.
    Failed(&'a str),
    Closed,
}

impl Parked {
    pub fn can_be_interrupted(&self) -> bool {
        matches!(self.reason, Parking::Keys(_) | Parking::Waiting { give_up: Some(_) })
    }

    pub(super) fn bytes(&self) -> usize {
        if let Parking::Keys(blocked) = &self.reason { blocked.bytes() } else { 0 }
    }
}

impl Server {
    pub(crate) fn deadline_after(&self, timeout: Timeout) -> Option<Moment> {
        match timeout {
            Timeout::Never => None,
            Timeout::AfterMs(ms) => Some(self.time.now + std::time::Duration::from_millis(ms)),
        }
    }

    /// The running command then writes no reply. Only where [`Request::can_block`](crate::dispatch::Request).
    pub(crate) fn park(&mut self, id: ClientId, reason: Parking, deadline: Option<Moment>) {
        if matches!(reason, Parking::Postponed) {
            self.clients.postponed.push(id);
        }
        if let Some(deadline) = deadline {
            self.clients.deadlines.insert((deadline, id));
        }
        self.clients[id].parked = Some(Parked { reason, deadline });
    }

    /// Whether the client is still there, and waits for [`Server::answer`].
    pub(crate) fn is_waiting(&self, id: ClientId) -> bool {
        let parked = self.clients.get(id).and_then(|client| client.parked.as_ref());
        parked.is_some_and(|parked| matches!(parked.reason, Parking::Waiting { .. }))
    }

    /// Gives a waiting client its reply, and lets it go on. Does nothing if it no longer waits.
    pub(crate) fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Reply)) {
        if self.is_waiting(id) {
            self.release(id);
            self.reply_late(id, |_, reply| write(reply));
        }
    }

    /// Ends a client's wait, whatever it is for.
    pub(crate) fn unpark(&mut self, id: ClientId, wake: Wake) {
        let Some(reason) = self.release(id) else { return };
        if let Parking::Keys(blocked) = &reason {
            self.stats.count_call(blocked.command, blocked.spent_ns);
        }
        match (reason, wake) {
            (Parking::Postponed, _) | (_, Wake::Closed) => {}
            (_, Wake::Failed(error)) => {
                self.stats.count_error(error);
                if let Some(command) = self.clients[id].last_command {
                    self.stats.command(command).failed += 1;
                }
                self.reply_late(id, |_, reply| reply.error(error));
            }
            (Parking::Waiting { give_up: Some(give_up) }, Wake::TimedOut) => {
                self.reply_late(id, |server, reply| give_up(server, id, reply));
            }
            (_, Wake::TimedOut) => self.reply_late(id, |_, reply| reply.null_array()),
        }
    }

    /// Forgets that a client is parked, and has its input looked at again.
    pub(crate) fn release(&mut self, id: ClientId) -> Option<Parking> {
        let Parked { reason, deadline } = self.clients.get_mut(id)?.parked.take()?;
        if let Some(deadline) = deadline {
            self.clients.deadlines.remove(&(deadline, id));
        }
        if let Parking::Keys(blocked) = &reason {
            self.blocking.forget(blocked);
        }
        self.resume(id);
        Some(reason)
    }

    fn reply_late(&mut self, id: ClientId, write: impl FnOnce(&mut Server, &mut Reply)) {
        self.with_reply(id, |server, reply| {
            let start = reply.len();
            // Even a timeout says something about the data: that nothing came.
            server.gate.observe();
            write(server, reply);
            server.conclude(id, reply, start);
        });
    }

    /// Has the client's unused input looked at again, soon.
    pub(crate) fn resume(&mut self, id: ClientId) {
        self.clients.to_resume.push_back(id);
    }

    /// Lets every postponed command try again. Those that still cannot run are postponed anew.
    pub(crate) fn retry_postponed(&mut self) {
        for id in mem::take(&mut self.clients.postponed) {
            let parked = self.clients.get(id).and_then(|client| client.parked.as_ref());
            if parked.is_some_and(|parked| matches!(parked.reason, Parking::Postponed)) {
                self.release(id);
            }
        }
        self.blocking.retry_postponed();
    }

    pub(crate) fn resume_clients(&mut self) {
        for _ in 0..self.clients.to_resume.len() {
            let Some(id) = self.clients.to_resume.pop_front() else { break };
            if self.clients.get(id).is_some_and(|client| !client.input.is_empty()) {
                self.receive(id, &[]);
            }
        }
    }

    /// For a primary that becomes a replica: what its clients wait for cannot come now.
    pub(crate) fn dismiss_waiting_clients(&mut self) {
        const ERROR: &str =
            "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
        let waiting =
            self.clients.iter().filter(|client| client.parked.as_ref().is_some_and(Parked::can_be_interrupted));
        for id in waiting.map(|client| client.id).collect::<Vec<_>>() {
            self.unpark(id, Wake::Failed(ERROR));
            self.clients.close_after_reply(id);
        }
    }
}

pub(super) fn time_out(server: &mut Server) {
    while let Some(&(deadline, id)) = server.clients.deadlines.first() {
        if deadline > server.time.now {
            return server.wake_at(deadline);
        }
        server.clients.deadlines.pop_first();
        server.unpark(id, Wake::TimedOut);
    }
}
