//! The writes to slots that are on their way out, picked from all that the node propagates.

use slotwise_replication::{Backlog, ReplOffset};
use slotwise_resp::{Limits, Parsed, RequestParser, Slot, SlotSet};

use super::sender::CHUNK_BYTES;
use crate::table::{Command, Run, Table};

/// Where a command's keys are, with respect to some slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Outside,
    Inside,
    Across,
}

pub(super) fn reach(command: &Command, args: &[&[u8]], slots: &SlotSet) -> Reach {
    let (mut inside, mut outside) = (false, false);
    if command.spec.accepts(args.len()) {
        _ = command.spec.for_each_key(args, |index, _| match slots.contains(Slot::of_key(args[index])) {
            true => inside = true,
            false => outside = true,
        });
    }
    match (inside, outside) {
        (false, _) => Reach::Outside,
        (true, false) => Reach::Inside,
        (true, true) => Reach::Across,
    }
}

/// Those that have not been sent.
pub(super) struct Changes {
    backlog: Backlog,
    sent: ReplOffset,
}

impl Changes {
    pub fn new() -> Changes {
        Changes { backlog: Backlog::new(ReplOffset::ZERO), sent: ReplOffset::ZERO }
    }

    pub fn len(&self) -> usize {
        self.backlog.end().bytes_since(self.sent) as usize
    }

    /// Fails on a command that the target could not repeat.
    pub fn pick(&mut self, table: &Table, slots: &SlotSet, mut commands: &[u8]) -> Result<(), String> {
        let (mut parser, limits, mut args) = (RequestParser::default(), Limits::new(usize::MAX), Vec::new());
        while !commands.is_empty() {
            args.clear();
            let Ok(Parsed::Array { len }) = parser.parse(commands, &mut args, &limits) else {
                return Err("A write could not be read back".to_owned());
            };
            let command = table.find(&args).ok_or("A write was propagated under a name that has been renamed")?;
            match (reach(command, &args, slots), command.spec.handler) {
                (Reach::Outside, _) => {}
                (Reach::Inside, Run::Data(_)) => self.backlog.append(&commands[..len]),
                _ => return Err(format!("The target could not repeat a write by {}", command.spec.name)),
            }
            commands = &commands[len..];
        }
        Ok(())
    }

    /// Moves up to a chunk to `out`.
    pub fn take(&mut self, out: &mut Vec<u8>) {
        for piece in self.backlog.read_from(self.sent) {
            let len = piece.len().min(CHUNK_BYTES - out.len());
            out.extend_from_slice(&piece[..len]);
            self.sent += len;
            if out.len() == CHUNK_BYTES {
                break;
            }
        }
        self.backlog.trim(0, self.sent);
    }
}
