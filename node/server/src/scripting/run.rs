//! One run of a script, from its request to its reply, and how it is killed.

use std::time::Duration;

use slotwise_commands::{Error, Flags, Outcome};
use slotwise_resp::Slot;
use slotwise_script::{Script, ScriptFlags};

use super::calls::Caller;
use super::{limits, refusal};
use crate::Server;
use crate::dispatch::{OwnedArgs, Request};
use crate::propagation::Targets;
use crate::time::Moment;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Eval,
    Function,
}

impl Family {
    pub fn busy_error(self) -> Error {
        Error::fixed(match self {
            Family::Eval => "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.",
            Family::Function => {
                "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
            }
        })
    }
}

/// What other clients can learn of the running script, and do to it.
pub struct Running {
    pub family: Family,
    pub script: Script,
    pub started: Moment,
    pub started_unix_us: u64,
    /// Its request, once it has run long enough for others to be served.
    pub busy_with: Option<OwnedArgs>,
    /// From then on it must finish: stopping it would leave half of its work done.
    pub has_written: bool,
    pub is_replayed: bool,
    pub is_killed: bool,
}

impl Running {
    pub fn elapsed(&self, server: &Server) -> Duration {
        server.time.now.since(self.started)
    }
}

/// The keys and the other arguments of `EVAL script numkeys …` and its kin.
pub struct Parameters<'a> {
    keys: &'a [&'a [u8]],
    args: &'a [&'a [u8]],
}

impl<'a> Parameters<'a> {
    pub fn split(request: &Request<'a>, key_count: i64) -> Result<Parameters<'a>, Error> {
        let count = usize::try_from(key_count).map_err(|_| Error::fixed("ERR Number of keys can't be negative"))?;
        let (keys, args) = (request.args_from(3).split_at_checked(count))
            .ok_or(Error::fixed("ERR Number of keys can't be greater than number of args"))?;
        Ok(Parameters { keys, args })
    }
}

pub fn run(
    server: &mut Server,
    request: &mut Request,
    family: Family,
    script: Script,
    parameters: Parameters,
) -> Outcome {
    let declared = script.flags().unwrap_or_default();
    let is_read_only_call = request.command.spec.flags.contains(Flags::READONLY);
    if server.scripting.is_running() {
        return Err(server.scripting.busy_error());
    }
    if declared.contains(ScriptFlags::NO_CLUSTER) && server.cluster.is_some() {
        return Err(Error::fixed("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    if is_read_only_call && script.flags().is_some_and(|flags| !flags.contains(ScriptFlags::NO_WRITES)) {
        return Err(Error::fixed("ERR Can not execute a script with write flag using *_ro command."));
    }

    let client = &server.clients[request.client];
    let (db, is_replayed) = (client.db, client.must_be_obeyed());
    let limits = limits(&server.config);
    server.scripting.running = Some(Running {
        family,
        script: script.clone(),
        started: server.time.now,
        started_unix_us: server.time.unix_us(),
        busy_with: None,
        has_written: false,
        is_replayed,
        is_killed: false,
    });
    let mut caller = Caller {
        client: request.client,
        request: request.args,
        flags: script.flags(),
        is_read_only: is_read_only_call || declared.contains(ScriptFlags::NO_WRITES),
        slot: parameters.keys.first().filter(|_| server.cluster.is_some()).map(|key| Slot::of_key(key)),
        server,
    };
    let outcome = script.run(parameters.keys, parameters.args, limits, &mut caller);

    // What the script chose with SELECT and `redis.set_repl` ends with it.
    server.clients[request.client].db = db;
    server.propagation.muted = Targets::empty();
    if server.scripting.running.take().is_some_and(|running| running.busy_with.is_some()) {
        tracing::warn!("The slow script {} has ended", script.name());
        server.retry_postponed();
    }
    match outcome.and_then(|returned| returned.write(request.reply)) {
        Err(failure) if failure.from_command => {
            server.stats.command(request.command.id).failed += 1;
            request.reply.error(failure.text);
            Ok(())
        }
        outcome => outcome.map_err(refusal),
    }
}

/// `SCRIPT KILL` and `FUNCTION KILL`, each for its own family.
pub fn kill(server: &mut Server, request: &mut Request, family: Family) -> Outcome {
    let running =
        server.scripting.running.as_mut().ok_or(Error::fixed("NOTBUSY No scripts in execution right now."))?;
    if running.is_replayed {
        return Err(Error::fixed(
            "UNKILLABLE The busy script was sent by a master instance in the context of replication and cannot be killed.",
        ));
    }
    if running.has_written {
        return Err(Error::fixed(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait the \
             script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ));
    }
    if running.family != family {
        return Err(running.family.busy_error());
    }
    running.is_killed = true;
    request.ok()
}
