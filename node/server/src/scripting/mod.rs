//! Scripts and functions.

use slotwise_commands::{Error, Flags};

use crate::Server;
use crate::dispatch::Request;
use crate::part::Part;

pub const PART: Part = Part::IDLE;

#[derive(Debug, Default)]
pub struct Scripting {}

impl Scripting {
    /// Other clients see this only from [`Server::turn_while_busy`].
    #[inline]
    pub fn is_running(&self) -> bool {
        false
    }

    pub fn busy_error(&self) -> Error {
        Error::fixed("BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE.")
    }
}

/// The flags that a command of the scripting group is admitted by: those of the script that it would run.
pub fn flags_of(_: &Server, request: &Request) -> Flags {
    request.command.spec.flags
}
