//! A request's way through the server: `batch` parses and prefetches, `admit` decides whether it may run, `execute`
//! runs it, and `changes` tells everyone what it did.

mod admit;
mod batch;
mod changes;
mod execute;
mod prefetch;

pub use admit::Refusal;
pub use batch::Spare;
pub use execute::Step;
pub use prefetch::SHORT_INPUT_BYTES;
use slotwise_commands::args::Options;
use slotwise_commands::{KeyFlags, Outcome};
use slotwise_resp::Reply;
use slotwise_store::Located;

use crate::table::Command;
use crate::{ClientId, Server};

/// Runs a command that needs more than the database.
pub type Handler = fn(&mut Server, &mut Request) -> Outcome;

pub struct Request<'a> {
    pub client: ClientId,
    pub command: &'a Command,
    pub args: &'a [&'a [u8]],
    pub reply: &'a mut Reply,
    pub origin: Origin,
    /// The request as it was read, if that can go to replicas as it is; else empty.
    pub encoded: &'a [u8],
    /// The command's first key, if it has been hashed already.
    pub located: Option<(&'a [u8], Located)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// It blocked on keys, and one of them has changed.
    Retry,
    Transaction,
    Script,
}

impl<'a> Request<'a> {
    pub fn new(
        client: ClientId,
        command: &'a Command,
        args: &'a [&'a [u8]],
        reply: &'a mut Reply,
        origin: Origin,
    ) -> Self {
        Request { client, command, args, reply, origin, encoded: &[], located: None }
    }

    /// An argument that the arity guarantees.
    pub fn arg(&self, index: usize) -> &'a [u8] {
        self.args[index]
    }

    pub fn args_from(&self, index: usize) -> &'a [&'a [u8]] {
        self.args.get(index..).unwrap_or_default()
    }

    pub fn options(&self, from: usize) -> Options<'a> {
        Options(self.args_from(from))
    }

    pub fn ok(&mut self) -> Outcome {
        self.reply.ok();
        Ok(())
    }

    /// Whether the client can be parked: not in the middle of a transaction or script.
    #[inline]
    pub fn can_block(&self) -> bool {
        matches!(self.origin, Origin::Client | Origin::Retry)
    }
}

/// A request that outlives the buffer that it was read into.
#[derive(Debug)]
pub struct OwnedArgs(pub Vec<Vec<u8>>);

impl OwnedArgs {
    pub fn new(args: &[&[u8]]) -> OwnedArgs {
        OwnedArgs(args.iter().map(|arg| arg.to_vec()).collect())
    }

    pub fn borrow(&self) -> Vec<&[u8]> {
        self.0.iter().map(Vec::as_slice).collect()
    }

    pub fn bytes(&self) -> usize {
        self.0.iter().map(|arg| arg.len() + size_of::<Vec<u8>>()).sum()
    }
}

impl Server {
    /// Every key of a request; for EXEC, those of all the queued commands. A wrong count of keys is left for the
    /// command to refuse.
    pub(crate) fn for_each_key(&self, request: &Request, mut found: impl FnMut(&[u8], KeyFlags)) {
        let mut visit = |command: &Command, args: &[&[u8]]| {
            _ = command.spec.for_each_key(args, |index, flags| found(args[index], flags));
        };
        match &self.clients[request.client].transaction {
            Some(transaction) if request.command.spec.name == "exec" => {
                transaction.commands().iter().for_each(|(command, args)| visit(&self.table[*command], &args.borrow()));
            }
            _ => visit(request.command, request.args),
        }
    }
}
