//! The CLIENT subcommands that name, list and end connections.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Error, Outcome, Spec, commands, shown};
use slotwise_resp::number::parse_i64;

use super::describe::Class;
use super::{Client, ClientFlags, Parked, Wake};
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "client|id" 2 => id, [NOSCRIPT LOADING STALE SENTINEL], "", "Gives this connection's id.";
    "client|info" 2 => info, [NOSCRIPT LOADING STALE SENTINEL], "", "Describes this connection.",
        tips ["nondeterministic_output"];
    "client|list" -2 => list, [ADMIN NOSCRIPT LOADING STALE SENTINEL],
        "[TYPE NORMAL|MASTER|REPLICA|PUBSUB] [ID client-id [client-id ...]]", "Describes connections.",
        tips ["nondeterministic_output"];
    "client|getname" 2 => getname, [NOSCRIPT LOADING STALE SENTINEL], "", "Gives this connection's name.";
    "client|setname" 3 => setname, [NOSCRIPT LOADING STALE SENTINEL], "connection-name", "Names this connection.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
    "client|setinfo" 4 => setinfo, [NOSCRIPT LOADING STALE SENTINEL],
        "LIB-NAME|LIB-VER value", "Says which library this connection comes from.",
        tips ["request_policy:all_nodes", "response_policy:all_succeeded"];
    "client|kill" -3 => kill, [ADMIN NOSCRIPT LOADING STALE SENTINEL],
        "[ID client-id] [TYPE type] [USER username] [ADDR ip:port] [LADDR ip:port] [SKIPME YES|NO]",
        "Closes the connections that pass all the filters.";
    "client|unblock" -3 => unblock, [ADMIN NOSCRIPT LOADING STALE SENTINEL],
        "client-id [TIMEOUT|ERROR]", "Ends another connection's blocking command.";
    "client|reply" 3 => reply, [NOSCRIPT LOADING STALE SENTINEL], "ON|OFF|SKIP", "Turns replies off, or on again.";
    "client|no-evict" 3 => |server, request| switch(server, request, ClientFlags::NO_EVICT),
        [ADMIN NOSCRIPT LOADING STALE SENTINEL], "ON|OFF", "Exempts this connection from maxmemory-clients.";
    "client|no-touch" 3 => |server, request| switch(server, request, ClientFlags::NO_TOUCH),
        [NOSCRIPT LOADING STALE], "ON|OFF", "Keeps this connection's commands from counting as uses of keys.";
};

fn id(_: &mut Server, request: &mut Request) -> Outcome {
    request.reply.integer(request.client.number() as i64);
    Ok(())
}

fn info(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.verbatim(b"txt", server.describe_client(&server.clients[request.client]) + "\n");
    Ok(())
}

fn list(server: &mut Server, request: &mut Request) -> Outcome {
    let clients: Vec<&Client> = match request.args_from(2) {
        [] => server.clients.iter().collect(),
        [option, class] if args::is(option, "TYPE") => {
            let class = Class::named(class)?;
            server.clients.iter().filter(|client| Class::of(client) == class).collect()
        }
        [option, ids @ ..] if args::is(option, "ID") && !ids.is_empty() => {
            let numbers: Option<Vec<i64>> = ids.iter().map(|id| parse_i64(id)).collect();
            let numbers = numbers.ok_or(Error::fixed("ERR Invalid client ID"))?;
            numbers.into_iter().filter_map(|number| server.clients.by_number(number)).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    let lines: String = clients.into_iter().map(|client| server.describe_client(client) + "\n").collect();
    request.reply.verbatim(b"txt", lines);
    Ok(())
}

fn getname(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.bulk_or_null(Some(&server.clients[request.client].name).filter(|name| !name.is_empty()));
    Ok(())
}

fn setname(server: &mut Server, request: &mut Request) -> Outcome {
    server.clients[request.client].name = printable_name(request.arg(2), "Client names")?;
    request.ok()
}

fn setinfo(server: &mut Server, request: &mut Request) -> Outcome {
    let (client, attribute) = (&mut server.clients[request.client], shown(request.arg(2)));
    let field = match Keyword::new(request.arg(2)).as_bytes() {
        b"LIB-NAME" => &mut client.library_name,
        b"LIB-VER" => &mut client.library_version,
        _ => return Err(Error::other(format_args!("Unrecognized option '{attribute}'"))),
    };
    *field = printable_name(request.arg(3), &attribute)?;
    request.ok()
}

/// Names become fields of `CLIENT LIST`, whose separators they must not hold.
pub(super) fn printable_name(name: &[u8], what: &str) -> Result<String, Error> {
    if !name.iter().all(u8::is_ascii_graphic) {
        return Err(Error::other(format_args!("{what} cannot contain spaces, newlines or special characters.")));
    }
    Ok(String::from_utf8_lossy(name).into_owned())
}

#[derive(Default)]
struct KillFilter<'a> {
    number: Option<usize>,
    class: Option<Class>,
    user: Option<&'a [u8]>,
    /// The remote one and the local one.
    addresses: [Option<&'a [u8]>; 2],
    spares_caller: bool,
}

impl<'a> KillFilter<'a> {
    fn parse(server: &Server, mut options: args::Options<'a>) -> Result<Self, Error> {
        let mut filter = KillFilter { spares_caller: true, ..KillFilter::default() };
        while let Some(option) = options.keyword() {
            let value = options.value()?;
            match option.as_bytes() {
                b"ID" => {
                    let error = Error::fixed("ERR client-id should be greater than 0");
                    filter.number = Some(args::at_least(value, 1, error)?);
                }
                b"TYPE" => filter.class = Some(Class::named(value)?),
                b"ADDR" => filter.addresses[0] = Some(value),
                b"LADDR" => filter.addresses[1] = Some(value),
                b"USER" if server.acl.has_user(value) => filter.user = Some(value),
                b"USER" => return Err(Error::other(format_args!("No such user '{}'", shown(value)))),
                b"SKIPME" if args::is(value, "YES") => filter.spares_caller = true,
                b"SKIPME" if args::is(value, "NO") => filter.spares_caller = false,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(filter)
    }

    fn picks(&self, server: &Server, client: &Client) -> bool {
        let mut addresses = self.addresses.iter().zip(client.peer.addresses());
        self.number.is_none_or(|number| client.id.number() == number as u64)
            && self.class.is_none_or(|class| Class::of(client) == class)
            && self.user.is_none_or(|user| server.acl.user_name(&client.login).as_bytes() == user)
            && addresses.all(|(wanted, actual)| wanted.is_none_or(|wanted| wanted == actual.as_bytes()))
    }
}

fn kill(server: &mut Server, request: &mut Request) -> Outcome {
    let is_old_form = request.args.len() == 3;
    let filter = match is_old_form {
        true => KillFilter { addresses: [Some(request.arg(2)), None], ..KillFilter::default() },
        false => KillFilter::parse(server, request.options(2))?,
    };
    let picked = server.clients.iter().filter(|client| filter.picks(server, client)).map(|client| client.id);
    let victims: Vec<_> = picked.filter(|&id| !(filter.spares_caller && id == request.client)).collect();
    for &id in &victims {
        if id == request.client {
            server.clients.close_after_reply(id);
        } else {
            server.clients.close(id, "CLIENT KILL");
            // The other end learns of it now, however long the rest of this turn takes.
            server.host.network.close(id);
        }
    }
    match victims.len() {
        0 if is_old_form => return Err(Error::fixed("ERR No such client")),
        _ if is_old_form => request.reply.ok(),
        count => request.reply.count(count),
    }
    Ok(())
}

fn unblock(server: &mut Server, request: &mut Request) -> Outcome {
    let wake = match request.args_from(3) {
        [] => Wake::TimedOut,
        [reason] if args::is(reason, "TIMEOUT") => Wake::TimedOut,
        [reason] if args::is(reason, "ERROR") => Wake::Failed("UNBLOCKED client unblocked via CLIENT UNBLOCK"),
        [_] => return Err(Error::fixed("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR")),
        _ => return Err(Error::subcommand_syntax(request.args)),
    };
    let client = server.clients.by_number(args::integer(request.arg(2))?);
    let blocked = client.filter(|client| client.parked.as_ref().is_some_and(Parked::can_be_interrupted));
    request.reply.flag(blocked.is_some());
    if let Some(id) = blocked.map(|client| client.id) {
        server.unpark(id, wake);
    }
    Ok(())
}

fn reply(server: &mut Server, request: &mut Request) -> Outcome {
    let flags = &mut server.clients[request.client].flags;
    match Keyword::new(request.arg(2)).as_bytes() {
        b"ON" => {
            flags.remove(ClientFlags::MUTED);
            request.reply.ok();
        }
        b"OFF" => flags.insert(ClientFlags::REPLY_OFF),
        b"SKIP" => flags.insert(ClientFlags::SKIP_NEXT_REPLY),
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn switch(server: &mut Server, request: &mut Request, flag: ClientFlags) -> Outcome {
    server.clients[request.client].flags.set(flag, args::on_or_off(request.arg(2))?);
    request.ok()
}
