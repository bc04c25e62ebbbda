//! Whether a user may run a command, on its keys and channels.

use slotwise_commands::{Error, Flags, Group, KeyFlags, Outcome, shown};

use super::Login;
use super::log::{self, Reason};
use super::selector::{ChannelUse, KeyRights, Selector};
use super::user::User;
use crate::Server;
use crate::dispatch::{Origin, Request};
use crate::pubsub::{Subscriptions, Topic};
use crate::table::Command;

/// What stood in the way; for a key or a channel, its position. The greatest is the one that got furthest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Denial {
    Command,
    Key(usize),
    Channel(usize),
}

impl Denial {
    /// For a command that was allowed when it joined its transaction.
    fn since_queueing(self) -> String {
        let reason = match self {
            Denial::Command => "no permission to execute the command or subcommand",
            Denial::Key(_) => "no permission to touch the specified keys",
            Denial::Channel(_) => "no permission to access one of the channels used as arguments",
        };
        format!(
            "ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command is \
             no longer allowed for the following reason: {reason}"
        )
    }

    /// Names the key or channel, for an administrator.
    pub fn explain(self, user: &str, command: &Command, args: &[&[u8]]) -> String {
        match self {
            Denial::Command => format!("User {user} has no permissions to run the '{}' command", command.spec.name),
            Denial::Key(at) => format!("User {user} has no permissions to access the '{}' key", shown(args[at])),
            Denial::Channel(at) => {
                format!("User {user} has no permissions to access the '{}' channel", shown(args[at]))
            }
        }
    }
}

/// Refuses, and logs, a request that its client's user may not make.
#[inline]
pub fn check(server: &mut Server, request: &Request) -> Outcome {
    if server.clients[request.client].login.account.is_unrestricted.get() {
        Ok(())
    } else {
        check_rules(server, request)
    }
}

#[inline(never)]
fn check_rules(server: &mut Server, request: &Request) -> Outcome {
    let Request { command, args, .. } = *request;
    let account = &server.clients[request.client].login.account;
    let Some(denial) = denial_for(&account.user.borrow(), command, args) else { return Ok(()) };
    let user = account.name.clone();
    let (reason, object, message) = match denial {
        Denial::Command => (Reason::Command, command.spec.name.as_bytes(), denial.explain(&user, command, args)),
        Denial::Key(at) => (Reason::Key, args[at], "No permissions to access a key".into()),
        Denial::Channel(at) => (Reason::Channel, args[at], "No permissions to access a channel".into()),
    };
    log::record(server, request, reason, object, user.as_bytes());
    Err(Error::new(match request.origin {
        Origin::Script => format!("ERR ACL failure in script: {message}"),
        Origin::Transaction => format!("NOPERM {}", denial.since_queueing()),
        Origin::Client | Origin::Retry => format!("NOPERM {message}"),
    }))
}

/// The same question, with nothing logged. The arity need not be right.
pub fn permits(login: &Login, command: &Command, args: &[&[u8]]) -> bool {
    denial_for(&login.account.user.borrow(), command, args).is_none()
}

pub(super) fn denial_for(user: &User, command: &Command, args: &[&[u8]]) -> Option<Denial> {
    user.all_selectors()
        .try_fold(Denial::Command, |furthest, selector| Some(furthest.max(denial(selector, command, args)?)))
}

pub(super) fn denial(selector: &Selector, command: &Command, args: &[&[u8]]) -> Option<Denial> {
    let spec = &command.spec;
    // Nobody can be kept from logging in as somebody else.
    if !spec.flags.contains(Flags::NO_AUTH) && !selector.commands.allows(command.id.index(), args.get(1).copied()) {
        return Some(Denial::Command);
    }
    if !spec.accepts(args.len()) {
        return None;
    }
    let mut denied = None;
    // A wrong count of keys is left for the command to refuse.
    _ = spec.for_each_key(args, |at, flags| {
        if denied.is_none()
            && !flags.contains(KeyFlags::NOT_KEY)
            && !selector.allows_key(args[at], KeyRights::needed_for(flags))
        {
            denied = Some(Denial::Key(at));
        }
    });
    denied.or_else(|| {
        let (mut positions, usage) = match (spec.group, spec.name) {
            (Group::PubSub, "publish" | "spublish") => (1..2, ChannelUse::Name),
            (Group::PubSub, "subscribe" | "ssubscribe") => (1..args.len(), ChannelUse::Name),
            (Group::PubSub, "psubscribe") => (1..args.len(), ChannelUse::Pattern),
            _ => return None,
        };
        positions.find(|&at| !selector.allows_channel(args[at], usage)).map(Denial::Channel)
    })
}

/// Whether a client may go on hearing all that it has subscribed to.
pub(super) fn may_keep(login: &Login, subscriptions: &Subscriptions) -> bool {
    let user = login.account.user.borrow();
    Topic::ALL.into_iter().all(|topic| {
        let usage = if matches!(topic, Topic::Pattern) { ChannelUse::Pattern } else { ChannelUse::Name };
        let is_allowed = |name: &Vec<u8>| user.all_selectors().any(|selector| selector.allows_channel(name, usage));
        subscriptions.names(topic).iter().all(is_allowed)
    })
}
