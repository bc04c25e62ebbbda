//! What a script needs from the server that runs it.

use bitflags::bitflags;
use slotwise_resp::Reply;

bitflags! {
    /// Where the effects of a script's commands go, as `redis.set_repl` chose.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Targets: u8 {
        const AOF = 1;
        const REPLICAS = 2;
    }
}

pub trait Host {
    /// Runs a command and writes its one reply, or the error that refuses it, in the protocol of `reply`.
    fn call(&mut self, args: &[&[u8]], targets: Targets, reply: &mut Reply);

    /// Whether the script's user may run this command; `None` if there is no such command.
    fn may_call(&mut self, args: &[&[u8]]) -> Option<bool>;

    /// Called again and again while a script runs. An error ends the script with that text, whatever it catches.
    fn poll(&mut self) -> Result<(), &'static str>;
}

/// The bounds on a VM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// For its heap, and again for each text that is built from it: a command, a reply or an encoding.
    pub memory_bytes: usize,
}

/// An error reply.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text}")]
pub struct Failure {
    /// Starts with its code.
    pub text: String,
    /// It is the error of a command that the script called, so the statistics have it already.
    pub from_command: bool,
}

impl Failure {
    /// An error with the general code, `ERR`.
    pub(crate) fn other(message: impl std::fmt::Display) -> Failure {
        Failure { text: format!("ERR {message}"), from_command: false }
    }
}
