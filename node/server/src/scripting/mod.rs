//! Scripts and functions in the server: their commands, and the state of the one that is running.
//!
//! A script is never replicated itself. The commands that it calls join its unit of work, and go out as a transaction.

mod calls;
mod eval;
mod functions;
mod run;

use slotwise_commands::args::is;
use slotwise_commands::{Error, Flags, Outcome};
use slotwise_config::Config;
use slotwise_script::{Digest, Functions, Limits, OnConflict, Script, ScriptFlags, Scripts};

use self::run::Running;
use crate::Server;
use crate::dispatch::Request;
use crate::info::{Info, Section};
use crate::part::Part;

pub const PART: Part = Part { commands: &[eval::COMMANDS, functions::COMMANDS], tick, info, debug, ..Part::IDLE };

#[derive(Default)]
pub struct Scripting {
    scripts: Scripts,
    /// Part of the data set: saved, loaded and replicated with the keys.
    functions: Functions,
    running: Option<Running>,
    /// For test suites, whose scripts call DEBUG.
    allows_every_command: bool,
}

impl Scripting {
    /// Other clients see this only once the script has run past `busy-reply-threshold`.
    #[inline]
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    /// The time of day stands still for a script.
    pub fn frozen_unix_us(&self) -> Option<u64> {
        self.running.as_ref().map(|running| running.started_unix_us)
    }

    pub fn busy_error(&self) -> Error {
        self.running.as_ref().map_or(run::Family::Eval, |running| running.family).busy_error()
    }

    /// The memory of both VMs, and of what is kept beside them.
    pub fn bytes(&self) -> usize {
        self.scripts.vm_bytes() + self.scripts.index_bytes() + self.functions.vm_bytes() + self.functions.source_bytes()
    }
}

/// The code of each library, which is how it is saved.
pub fn libraries(server: &Server) -> impl Iterator<Item = &[u8]> {
    server.scripting.functions.libraries().map(|library| &library.source[..])
}

/// The patience for a library that a node has accepted before. It is counted in work and not in time, so that a slow
/// machine still loads what a fast one did, and a damaged file still ends.
fn ample_patience() -> impl FnMut() -> bool {
    /// Of 100,000 instructions each: several times what any machine does while FUNCTION LOAD waits.
    const POLLS: u32 = 20_000;
    let mut polls = 0..POLLS;
    move || polls.next().is_some()
}

/// Adds a library from a snapshot. One of the same name is an error, unless it `replaces`.
pub fn load_library(server: &mut Server, source: &[u8], replaces: bool) -> Result<(), String> {
    let on_conflict = if replaces { OnConflict::Replace } else { OnConflict::Fail };
    let loaded = server.scripting.functions.load(source, on_conflict, limits(&server.config), &mut ample_patience());
    loaded.map(drop).map_err(|failure| failure.text)
}

pub fn flush_libraries(server: &mut Server) {
    server.scripting.functions = Functions::default();
}

fn limits(config: &Config) -> Limits {
    Limits { memory_bytes: config.script_memory_limit }
}

fn refusal(failure: slotwise_script::Failure) -> Error {
    Error::new(failure.text)
}

/// The flags by which a command of the scripting group is admitted. A script that declares what it does is refused
/// or admitted as a whole, so that it never fails halfway for want of memory or replicas.
pub fn flags_of(server: &Server, request: &Request) -> Flags {
    let (scripting, own) = (&server.scripting, request.command.spec.flags);
    let declared = match (request.command.spec.name, request.args.get(1)) {
        ("eval" | "eval_ro", Some(source)) => Scripts::declared_flags(source),
        ("evalsha" | "evalsha_ro", Some(sha)) => {
            Digest::parse(sha).and_then(|sha| scripting.scripts.get(&sha)?.flags())
        }
        ("fcall" | "fcall_ro", Some(name)) => scripting.functions.get(name).and_then(Script::flags),
        _ => return own,
    };
    let mut flags = own - Flags::STALE;
    if let Some(declared) = declared {
        flags.remove(Flags::MAY_REPLICATE);
        flags.set(Flags::WRITE, !declared.contains(ScriptFlags::NO_WRITES));
        flags.set(Flags::DENYOOM, !declared.intersects(ScriptFlags::NO_WRITES | ScriptFlags::ALLOW_OOM));
        flags.set(Flags::STALE, declared.contains(ScriptFlags::ALLOW_STALE));
    }
    flags
}

/// Whether a FLUSH subcommand's arguments are nothing, `SYNC` or `ASYNC`. A VM can't leave its thread, so both
/// free it at once.
fn is_flush_mode(args: &[&[u8]]) -> bool {
    args.len() <= 1 && args.iter().all(|mode| is(mode, "SYNC") || is(mode, "ASYNC"))
}

fn tick(server: &mut Server) {
    server.scripting.scripts.tidy();
    server.scripting.functions.tidy();
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if section != Section::Memory {
        return;
    }
    let Scripting { scripts, functions, .. } = &server.scripting;
    info.bytes("used_memory_lua", scripts.vm_bytes() as u64);
    info.field("used_memory_vm_eval", scripts.vm_bytes());
    info.field("used_memory_scripts_eval", scripts.index_bytes());
    info.field("number_of_cached_scripts", scripts.count());
    info.field("number_of_functions", functions.count());
    info.field("number_of_libraries", functions.libraries().len());
    info.field("used_memory_vm_functions", functions.vm_bytes());
    info.bytes("used_memory_vm_total", (scripts.vm_bytes() + functions.vm_bytes()) as u64);
    info.field("used_memory_functions", functions.source_bytes());
    info.bytes("used_memory_scripts", (scripts.index_bytes() + functions.source_bytes()) as u64);
}

fn debug(server: &mut Server, request: &mut Request) -> Option<Outcome> {
    match request.args {
        [_, name, value] if is(name, "SET-DISABLE-DENY-SCRIPTS") => {
            server.scripting.allows_every_command = *value != b"0";
            Some(request.ok())
        }
        _ => None,
    }
}
