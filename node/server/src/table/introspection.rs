//! COMMAND: the table, as clients read it to route their requests.

use slotwise_commands::args::{self, Keyword};
use slotwise_commands::{Begin, Error, Find, Flags, KeyFlags, KeySpec, Outcome, Spec, commands};
use slotwise_resp::Reply;
use slotwise_resp::glob::Pattern;

use super::{Command, Table, docs};
use crate::Server;
use crate::dispatch::{Handler, Request};

pub(super) const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "command" -1 => info, [LOADING STALE SENTINEL], "", "Describes every command.",
        tips ["nondeterministic_output_order"];
    "command|info" -2 => info, [LOADING STALE SENTINEL], "[command-name ...]", "Describes commands, or all of them.",
        tips ["nondeterministic_output_order"];
    "command|docs" -2 => docs, [LOADING STALE SENTINEL], "[command-name ...]", "Gives the manual of commands.",
        tips ["nondeterministic_output_order"];
    "command|count" 2 => count, [LOADING STALE SENTINEL], "", "Counts the commands.";
    "command|list" -2 => list, [LOADING STALE SENTINEL],
        "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]", "Names commands and subcommands.",
        tips ["nondeterministic_output_order"];
    "command|getkeys" -3 => getkeys, [LOADING STALE SENTINEL], "command [arg ...]", "Picks the keys out of a request.";
    "command|getkeysandflags" -3 => getkeysandflags, [LOADING STALE SENTINEL],
        "command [arg ...]", "Picks the keys out of a request, with what it does to each.";
};

/// Those that the request names, or all.
fn chosen<'t>(table: &'t Table, request: &Request) -> Vec<Option<&'t Command>> {
    match request.args_from(2) {
        [] => table.top_level().into_iter().map(Some).collect(),
        names => names.iter().map(|name| table.named(name)).collect(),
    }
}

fn info(server: &mut Server, request: &mut Request) -> Outcome {
    let commands = chosen(&server.table, request);
    request.reply.array(commands.len());
    for command in commands {
        match command {
            Some(command) => write_info(&server.table, command, request.reply),
            None => request.reply.null(),
        }
    }
    Ok(())
}

fn docs(server: &mut Server, request: &mut Request) -> Outcome {
    let commands: Vec<_> = chosen(&server.table, request).into_iter().flatten().collect();
    request.reply.map(commands.len());
    commands.into_iter().for_each(|command| docs::write_docs(&server.table, command, request.reply));
    Ok(())
}

fn count(server: &mut Server, request: &mut Request) -> Outcome {
    request.reply.count(server.table.top_level().len());
    Ok(())
}

fn list(server: &mut Server, request: &mut Request) -> Outcome {
    let table = &server.table;
    let with_subcommands = |command: &Command| [command.id].into_iter().chain(command.subcommands.clone());
    let mut specs: Vec<_> =
        table.top_level().into_iter().flat_map(with_subcommands).map(|id| &table[id].spec).collect();
    match request.args_from(2) {
        [] => {}
        [option, filter, value] if args::is(option, "FILTERBY") => match Keyword::new(filter).as_bytes() {
            b"MODULE" => specs.clear(),
            b"ACLCAT" => specs.retain(|spec| spec.categories().iter_names().any(|(name, _)| args::is(value, name))),
            b"PATTERN" => {
                let pattern = Pattern::new(value)?;
                specs.retain(|spec| pattern.matches_ignoring_case(spec.name.as_bytes()));
            }
            _ => return Err(Error::SYNTAX),
        },
        _ => return Err(Error::SYNTAX),
    }
    request.reply.bulks(specs.iter().map(|spec| spec.name));
    Ok(())
}

fn getkeys(server: &mut Server, request: &mut Request) -> Outcome {
    let keys = keys_of(&server.table, request.args_from(2))?;
    request.reply.bulks(keys.iter().map(|(key, _)| key));
    Ok(())
}

fn getkeysandflags(server: &mut Server, request: &mut Request) -> Outcome {
    let keys = keys_of(&server.table, request.args_from(2))?;
    request.reply.array(keys.len());
    for (key, flags) in keys {
        request.reply.array(2);
        request.reply.bulk(key);
        write_key_flags(flags, request.reply);
    }
    Ok(())
}

fn keys_of<'a>(table: &Table, args: &[&'a [u8]]) -> Result<Vec<(&'a [u8], KeyFlags)>, Error> {
    let spec = &table.find(args).ok_or(Error::fixed("ERR Invalid command specified"))?.spec;
    if spec.keys.iter().all(|key| key.flags.contains(KeyFlags::NOT_KEY)) {
        return Err(Error::fixed("ERR The command has no key arguments"));
    }
    if !spec.accepts(args.len()) {
        return Err(Error::fixed("ERR Invalid number of arguments specified for command"));
    }
    let mut keys = Vec::new();
    if spec.for_each_key(args, |index, flags| keys.push((args[index], flags))).is_err() {
        keys.clear();
    }
    if keys.is_empty() && !spec.flags.contains(Flags::NO_MANDATORY_KEYS) {
        return Err(Error::fixed("ERR Invalid arguments specified for command"));
    }
    Ok(keys)
}

fn write_info(table: &Table, command: &Command, reply: &mut Reply) {
    let spec = &command.spec;
    let (positions, covers_all_keys) = plain_positions(spec.keys);
    let mut flags: Vec<_> = (spec.flags & Flags::PUBLIC).iter_names().map(|(name, _)| name.to_lowercase()).collect();
    flags.extend((!covers_all_keys).then(|| "movablekeys".into()));

    reply.array(10);
    reply.bulk(spec.name);
    reply.integer(spec.arity.into());
    write_words(&flags, reply);
    positions.into_iter().for_each(|position| reply.integer(position as i64));
    let categories = spec.categories().iter_names().map(|(name, _)| format!("@{}", name.to_lowercase()));
    write_words(&categories.collect::<Vec<_>>(), reply);
    reply.set(spec.tips.len());
    spec.tips.iter().for_each(|tip| reply.bulk(tip));
    reply.set(spec.keys.len());
    spec.keys.iter().for_each(|key| write_key_spec(key, reply));
    if command.subcommands.is_empty() {
        reply.set(0)
    } else {
        reply.array(command.subcommands.len())
    }
    command.subcommands.iter().for_each(|&id| write_info(table, &table[id], reply));
}

/// The first key, the last and the step, for clients from before key specs; and whether these say it all.
fn plain_positions(keys: &[KeySpec]) -> ([isize; 3], bool) {
    let mut positions: Option<[isize; 3]> = None;
    let mut covers_all = keys.iter().all(|key| !key.flags.contains(KeyFlags::INCOMPLETE));
    for key in keys {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (key.begin, key.find) else {
            covers_all = false;
            continue;
        };
        let (first, step) = (first as isize, step as isize);
        let last = if last < 0 { last } else { first + last };
        match &mut positions {
            None => positions = Some([first, last, step]),
            Some([_, end, 1]) if step == 1 && *end + 1 == first => *end = last,
            Some(_) => covers_all = false,
        }
    }
    (positions.unwrap_or_default(), covers_all)
}

fn write_key_spec(key: &KeySpec, reply: &mut Reply) {
    let head = |reply: &mut Reply, name: &str, kind: &str, fields: usize| {
        reply.bulk(name);
        reply.map(2);
        ["type", kind, "spec"].into_iter().for_each(|word| reply.bulk(word));
        reply.map(fields);
    };
    let numbers = |reply: &mut Reply, fields: &[(&str, isize)]| {
        for &(name, number) in fields {
            reply.bulk(name);
            reply.integer(number as i64);
        }
    };
    reply.map(3);
    reply.bulk("flags");
    write_key_flags(key.flags, reply);
    match key.begin {
        Begin::Index(index) => {
            head(reply, "begin_search", "index", 1);
            numbers(reply, &[("index", index as isize)]);
        }
        Begin::Keyword { word, from } => {
            head(reply, "begin_search", "keyword", 2);
            ["keyword", word].into_iter().for_each(|word| reply.bulk(word));
            numbers(reply, &[("startfrom", from)]);
        }
        Begin::Unknown => head(reply, "begin_search", "unknown", 0),
    }
    match key.find {
        Find::Range { last, step, share } => {
            head(reply, "find_keys", "range", 3);
            numbers(reply, &[("lastkey", last), ("keystep", step as isize), ("limit", share as isize)]);
        }
        Find::Counted => {
            head(reply, "find_keys", "keynum", 3);
            numbers(reply, &[("keynumidx", 0), ("firstkey", 1), ("keystep", 1)]);
        }
        Find::Unknown => head(reply, "find_keys", "unknown", 0),
    }
}

fn write_key_flags(flags: KeyFlags, reply: &mut Reply) {
    let spelled = |(name, _): (&str, _)| if name.len() == 2 { name.to_owned() } else { name.to_lowercase() };
    write_words(&flags.iter_names().map(spelled).collect::<Vec<_>>(), reply);
}

fn write_words(words: &[String], reply: &mut Reply) {
    reply.set(words.len());
    words.iter().for_each(|word| reply.status(word));
}
