//! Ending the process: hand over to a replica, let the replicas catch up, save, exit.

use std::mem;
use std::process::ExitCode;
use std::time::Duration;

use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_config::ShutdownFlags;

use crate::client::{Parking, Wake};
use crate::dispatch::{Handler, Request};
use crate::info::{Info, Section};
use crate::part::Part;
use crate::pause::{Purpose, Scope};
use crate::time::Moment;
use crate::{ClientId, Milestone, Server, Signal, cluster, persistence, replication};

pub const PART: Part = Part { commands: &[COMMANDS], poll, info, ..Part::IDLE };

const COMMANDS: &[Spec<Handler>] = commands! { Server;
    "shutdown" -1 => shutdown, [ADMIN NOSCRIPT LOADING STALE NO_MULTI ALLOW_BUSY SENTINEL],
        "[NOSAVE|SAVE] [NOW] [FORCE] [ABORT]", "Lets the replicas catch up, saves, and ends the process.";
};

const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

#[derive(Debug, Default)]
pub struct Shutdown {
    stage: Stage,
    flags: ShutdownFlags,
    /// They hear only of a failure.
    callers: Vec<ClientId>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Serving,
    LeavingCluster,
    AwaitingReplicas {
        until: Moment,
    },
    Exit {
        success: bool,
    },
}

impl Shutdown {
    #[inline]
    pub fn exit_code(&self) -> Option<ExitCode> {
        let Stage::Exit { success } = self.stage else { return None };
        Some(if success { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }

    pub fn has_begun(&self) -> bool {
        self.stage != Stage::Serving
    }
}

impl Server {
    /// Ends the process after this turn, with a failure and without saving. The caller has logged the cause.
    pub(crate) fn fail(&mut self) {
        self.shutdown.stage = Stage::Exit { success: false };
    }

    pub(crate) fn handle_signals(&mut self) {
        let Some(signal) = self.host.process.take_signal() else { return };
        if self.shutdown.has_begun() {
            if signal == Signal::Interrupt {
                tracing::warn!("Received SIGINT again: exiting at once");
                self.fail();
            }
            return;
        }
        let (name, flags) = match signal {
            Signal::Interrupt => ("SIGINT", self.config.shutdown_on_sigint),
            Signal::Terminate => ("SIGTERM", self.config.shutdown_on_sigterm),
        };
        tracing::warn!("Received {name} scheduling shutdown...");
        self.shutdown.flags = flags;
        self.shutdown.stage = Stage::LeavingCluster;
    }

    fn await_replicas(&mut self) {
        tracing::info!("User requested shutdown...");
        let patience = if self.shutdown.flags.contains(ShutdownFlags::NOW) {
            Duration::ZERO
        } else {
            self.config.shutdown_timeout
        };
        self.shutdown.stage = Stage::AwaitingReplicas { until: self.time.now + patience };
        self.pause.start(Purpose::Shutdown, Scope::Writes, None);
        if !patience.is_zero() && !replication::replicas_have_caught_up(self) {
            tracing::info!("Waiting for replicas before shutting down.");
            replication::ask_for_acks(self);
        }
    }

    fn save_and_exit(&mut self) {
        replication::report_lagging_replicas(self);
        match persistence::finish(self, self.shutdown.flags) {
            Ok(()) => {
                self.host.process.tell_supervisor(Milestone::Exiting);
                cluster::save_now(self);
                self.host.network.stop_listening();
                self.flush_clients();
                tracing::warn!("slotwise-node is now ready to exit, bye bye...");
                self.shutdown.stage = Stage::Exit { success: true };
            }
            Err(_) if self.shutdown.exit_code().is_some() => {}
            Err(cause) => {
                tracing::warn!("Errors trying to shut down the server: {cause}");
                self.abort_shutdown();
            }
        }
    }

    fn abort_shutdown(&mut self) {
        let Shutdown { callers, .. } = mem::take(&mut self.shutdown);
        callers.into_iter().for_each(|id| self.unpark(id, Wake::Failed(FAILED)));
        self.end_pause(Purpose::Shutdown);
        cluster::stay(self);
    }
}

fn poll(server: &mut Server) {
    server.handle_signals();
    if server.shutdown.stage == Stage::LeavingCluster
        && !server.schedule.skips_ticks
        && (server.shutdown.flags.contains(ShutdownFlags::NOW)
            || (cluster::leave(server) && replication::leave(server)))
    {
        server.await_replicas();
    }
    if let Stage::AwaitingReplicas { until } = server.shutdown.stage
        && (server.time.now >= until || replication::replicas_have_caught_up(server))
    {
        server.save_and_exit();
    }
}

fn shutdown(server: &mut Server, request: &mut Request) -> Outcome {
    let (mut flags, mut abort) = (ShutdownFlags::empty(), false);
    let mut options = request.options(1);
    while let Some(option) = options.keyword() {
        match option.as_bytes() {
            b"SAVE" => flags |= ShutdownFlags::SAVE,
            b"NOSAVE" => flags |= ShutdownFlags::NOSAVE,
            b"NOW" => flags |= ShutdownFlags::NOW,
            b"FORCE" => flags |= ShutdownFlags::FORCE,
            b"ABORT" => abort = true,
            _ => return Err(Error::SYNTAX),
        }
    }
    if (abort && !flags.is_empty()) || flags.contains(ShutdownFlags::SAVE | ShutdownFlags::NOSAVE) {
        return Err(Error::SYNTAX);
    }
    if abort {
        if !server.shutdown.has_begun() {
            return Err(Error::fixed("ERR No shutdown in progress."));
        }
        tracing::info!("Shutdown manually aborted.");
        server.abort_shutdown();
        return request.ok();
    }
    if server.scripting.is_running() && !flags.contains(ShutdownFlags::NOSAVE) {
        return Err(server.scripting.busy_error());
    }

    server.shutdown.flags = flags;
    server.shutdown.callers.push(request.client);
    server.park(request.client, Parking::Waiting { give_up: None }, None);
    server.await_replicas();
    // No part is polled while a script runs, and this one may never end.
    if server.scripting.is_running() {
        server.save_and_exit();
    }
    Ok(())
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if let (Section::Server, Stage::AwaitingReplicas { until }) = (section, server.shutdown.stage) {
        info.field("shutdown_in_milliseconds", until.since(server.time.now).as_millis());
    }
}
