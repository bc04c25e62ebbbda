//! The way from Lua's callbacks, which outlive any run, to the host that is borrowed for one.

use std::cell::{Cell, Ref, RefCell};

use slotwise_resp::{Protocol, Reply};

use super::errors::{Raised, Uncaught};
use super::raw::HostSlot;
use super::registration::Registered;
use crate::{Host, Limits, Targets};

/// A few slow commands take longer than any number of instructions, so calls count towards a poll too.
const CALLS_BETWEEN_POLLS: u32 = 16;
/// Buffers that have grown past this are given back after a run.
const KEPT_BUFFER_BYTES: usize = 64 * 1024;

/// The arguments of a command, end to end.
#[derive(Default)]
pub(super) struct Command {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Command {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub fn push(&mut self, arg: &[u8]) {
        self.bytes.extend_from_slice(arg);
        self.ends.push(self.bytes.len());
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    fn with_args<T>(&self, use_args: impl FnOnce(&[&[u8]]) -> T) -> T {
        let mut start = 0;
        let args = self.ends.iter().map(|&end| &self.bytes[std::mem::replace(&mut start, end)..end]);
        let mut few = [&[][..]; 16];
        if args.len() > few.len() {
            return use_args(&args.collect::<Vec<_>>());
        }
        few.iter_mut().zip(args).for_each(|(slot, arg)| *slot = arg);
        use_args(&few[..self.ends.len()])
    }
}

pub(super) struct Bridge {
    host: HostSlot,
    is_running: Cell<bool>,
    pub command: RefCell<Command>,
    reply: RefCell<Reply>,
    calls: Cell<u32>,
    pub targets: Cell<Targets>,
    pub limits: Cell<Limits>,
    /// The host's reason for ending this run.
    pub stopped: Cell<Option<&'static str>>,
    pub uncaught: Cell<Option<Uncaught>>,
    /// `Some` while a library loads.
    pub registered: RefCell<Option<Vec<Registered>>>,
}

impl Default for Bridge {
    fn default() -> Bridge {
        Bridge {
            host: HostSlot::default(),
            is_running: Cell::default(),
            command: RefCell::default(),
            reply: RefCell::default(),
            calls: Cell::default(),
            targets: Cell::new(Targets::all()),
            limits: Cell::new(Limits { memory_bytes: 0 }),
            stopped: Cell::default(),
            uncaught: Cell::default(),
            registered: RefCell::default(),
        }
    }
}

impl Bridge {
    /// Lets callbacks reach `host` while `run` runs.
    pub fn lend<T>(&self, host: &mut dyn Host, run: impl FnOnce() -> mlua::Result<T>) -> mlua::Result<T> {
        if self.is_running.replace(true) {
            return Err(mlua::Error::runtime("a script is running already"));
        }
        self.set_protocol(Protocol::Resp2);
        self.targets.set(Targets::all());
        self.calls.set(0);
        self.stopped.set(None);
        self.uncaught.set(None);
        let outcome = self.host.lend(host, run);
        self.is_running.set(false);
        self.shrink();
        outcome
    }

    /// Runs `command`, and gives its reply.
    pub fn call(&self) -> mlua::Result<Ref<'_, [u8]>> {
        self.calls.set(self.calls.get().wrapping_add(1));
        if self.calls.get().is_multiple_of(CALLS_BETWEEN_POLLS) {
            self.poll()?;
        }
        // A script is stopped on the promise that it has written nothing, so it must not get to.
        self.check_not_stopped()?;
        let mut reply = self.reply.borrow_mut();
        reply.truncate(0);
        self.host.with(|host| self.command.borrow().with_args(|args| host.call(args, self.targets.get(), &mut reply)));
        drop(reply);
        Ok(Ref::map(self.reply.borrow(), Reply::as_bytes))
    }

    /// Whether `command` is permitted, if it exists.
    pub fn may_call(&self) -> Option<bool> {
        self.host.with(|host| self.command.borrow().with_args(|args| host.may_call(args)))?
    }

    pub fn poll(&self) -> mlua::Result<()> {
        self.stopped.set(self.stopped.get().or_else(|| self.host.with(|host| host.poll().err())?));
        self.check_not_stopped()
    }

    fn check_not_stopped(&self) -> mlua::Result<()> {
        self.stopped.get().map_or(Ok(()), |reason| Err(Raised::reply(reason)))
    }

    pub fn protocol(&self) -> Protocol {
        self.reply.borrow().protocol()
    }

    pub fn set_protocol(&self, protocol: Protocol) {
        self.reply.borrow_mut().set_protocol(protocol);
    }

    fn shrink(&self) {
        let (mut command, mut reply) = (self.command.borrow_mut(), self.reply.borrow_mut());
        for buffer in [&mut command.bytes, reply.buffer()] {
            if buffer.capacity() > KEPT_BUFFER_BYTES {
                *buffer = Vec::new();
            }
        }
    }
}
