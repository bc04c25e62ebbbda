//! Tells the store what requests are about to read: those of one client's pipeline, or the first of many clients.

use slotwise_commands::Group;
use slotwise_resp::{Limits, RequestParser};
use slotwise_store::{Keyspace, Located, Wanted};

use super::batch::recycle;
use crate::table::Command;
use crate::{ClientId, Server};

/// A longer input is a pipeline, which is prefetched as it runs, or a big value, which costs more than any lookup.
pub const SHORT_INPUT_BYTES: usize = 1024;

/// A guess by the command's group, which is right for the common ones. `located` is its first key, if that is known.
#[inline]
pub(super) fn wanted_by<'a>(
    keyspace: &Keyspace,
    db: usize,
    command: &Command,
    args: &[&'a [u8]],
    located: Option<Located>,
) -> Option<Wanted<'a>> {
    /// After the script and the count of keys.
    const SCRIPT_KEY: usize = 3;
    let group = command.spec.group;
    let key = located.or_else(|| {
        let position = command.first_key.or((group == Group::Scripting).then_some(SCRIPT_KEY))?;
        Some(keyspace.locate(db, args.get(position)?))
    })?;
    let element = match group {
        Group::Hash => args.get(2).or(args.last()),
        Group::Set | Group::SortedSet => args.last(),
        _ => None,
    };
    Some(Wanted { db, key, element: element.copied() })
}

impl Server {
    /// For the request at the start of each one's input.
    pub(crate) fn prefetch_for_clients(&mut self) {
        let mut args = recycle(std::mem::take(&mut self.spare.args));
        let clients = self.clients.to_run.iter().filter_map(|&id: &ClientId| self.clients.get(id));
        self.keyspace.prefetch(clients.filter(|client| client.input.len() <= SHORT_INPUT_BYTES).filter_map(|client| {
            args.clear();
            RequestParser::default().parse(&client.input, &mut args, &Limits::new(SHORT_INPUT_BYTES)).ok()?;
            wanted_by(&self.keyspace, client.db, self.table.find(&args)?, &args, None)
        }));
        self.spare.args = recycle(args);
    }
}
