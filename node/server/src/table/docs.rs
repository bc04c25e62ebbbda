//! HELP and `COMMAND DOCS`, made from the syntax and summary in each row of the table.

use std::iter::Peekable;

use slotwise_commands::{Categories, Error, Flags, Outcome, Spec};
use slotwise_resp::Reply;

use super::{Command, Run, Table};
use crate::Server;
use crate::dispatch::Request;

/// The row of a command that only holds subcommands, such as `member`.
pub(super) fn container(name: &'static str, member: &Spec<Run>) -> Spec<Run> {
    let refuse = |_: &mut Server, request: &mut Request| Err(Error::wrong_arity(request.command.spec.name));
    Spec {
        arity: -2,
        flags: member.flags & Flags::SENTINEL,
        own_categories: Categories::empty(),
        summary: "Holds subcommands; its HELP lists them.",
        handler: Run::Server(refuse),
        ..help(name, member)
    }
}

pub(super) fn help(name: &'static str, member: &Spec<Run>) -> Spec<Run> {
    Spec {
        name,
        arity: 2,
        flags: Flags::LOADING | Flags::STALE | member.flags & Flags::SENTINEL,
        group: member.group,
        own_categories: member.group.category(),
        keys: &[],
        key_finder: None,
        tips: &[],
        syntax: "",
        summary: "Lists these subcommands.",
        handler: Run::Server(reply_help),
    }
}

fn reply_help(server: &mut Server, request: &mut Request) -> Outcome {
    let parent = &server.table[request.command.parent.unwrap_or(request.command.id)];
    let mut lines = vec![format!("{} <subcommand> [<argument> ...], one of:", parent.spec.name.to_uppercase())];
    for command in parent.subcommands.iter().map(|&id| &server.table[id]) {
        lines.push(format!("{} {}", command.last_word().to_uppercase(), command.spec.syntax).trim_end().into());
        lines.push(format!("    {}", command.spec.summary));
    }
    request.reply.array(lines.len());
    lines.iter().for_each(|line| request.reply.status(line));
    Ok(())
}

/// A name and its entry in the reply of `COMMAND DOCS`.
pub(super) fn write_docs(table: &Table, command: &Command, reply: &mut Reply) {
    let arguments = parse_syntax(command.spec.syntax);
    reply.bulk(command.spec.name);
    reply.map(2 + usize::from(!arguments.is_empty()) + usize::from(!command.subcommands.is_empty()));
    ["summary", command.spec.summary, "group", command.spec.group.name()].into_iter().for_each(|it| reply.bulk(it));
    write_arguments(&arguments, reply);
    if !command.subcommands.is_empty() {
        reply.bulk("subcommands");
        reply.map(command.subcommands.len());
        command.subcommands.iter().for_each(|&id| write_docs(table, &table[id], reply));
    }
}

#[derive(Debug, Default, PartialEq)]
struct Argument {
    name: String,
    kind: &'static str,
    optional: bool,
    repeats: bool,
    parts: Vec<Argument>,
}

fn write_arguments(arguments: &[Argument], reply: &mut Reply) {
    if arguments.is_empty() {
        return;
    }
    reply.bulk("arguments");
    reply.array(arguments.len());
    for Argument { name, kind, optional, repeats, parts } in arguments {
        let flags: Vec<_> =
            [optional.then_some("optional"), repeats.then_some("multiple")].into_iter().flatten().collect();
        let is_token = *kind == "pure-token";
        reply.map(2 + usize::from(is_token) + usize::from(!flags.is_empty()) + usize::from(!parts.is_empty()));
        ["name", &name.to_lowercase(), "type", kind].into_iter().for_each(|word| reply.bulk(word));
        if is_token {
            ["token", name].into_iter().for_each(|word| reply.bulk(word));
        }
        if !flags.is_empty() {
            reply.bulk("flags");
            reply.set(flags.len());
            flags.iter().for_each(|flag| reply.status(flag));
        }
        write_arguments(parts, reply);
    }
}

/// Reads `key [NX|XX] [EX seconds|KEEPTTL] item [item ...]`. Outside brackets, `|` joins only the words beside it.
fn parse_syntax(syntax: &str) -> Vec<Argument> {
    let grouped = syntax.split(' ').scan(0, |depth, word| {
        let is_bare_choice = *depth == 0 && word.contains('|') && !word.contains(['[', '<', '(']);
        *depth += word.matches(['[', '<', '(']).count() as i32 - word.matches([']', '>', ')']).count() as i32;
        Some(if is_bare_choice { format!("<{word}>") } else { word.to_owned() })
    });
    let mut spaced = grouped.collect::<Vec<_>>().join(" ");
    for mark in ["[", "]", "<", ">", "(", ")", "|"] {
        spaced = spaced.replace(mark, &format!(" {mark} "));
    }
    parse_sequence(&mut spaced.split_whitespace().peekable())
}

fn parse_sequence<'a>(words: &mut Peekable<impl Iterator<Item = &'a str>>) -> Vec<Argument> {
    let mut sequence: Vec<Argument> = Vec::new();
    while let Some(word) = words.next_if(|word| !["]", ">", ")", "|"].contains(word)) {
        match word {
            "..." => {
                let mut repeated = join("block", std::mem::take(&mut sequence));
                repeated.repeats = true;
                sequence.push(repeated);
            }
            "[" | "<" | "(" => {
                let mut choices = vec![join("block", parse_sequence(words))];
                while words.next() == Some("|") {
                    choices.push(join("block", parse_sequence(words)));
                }
                sequence.push(Argument { optional: word == "[", ..join("oneof", choices) });
            }
            _ => {
                let kind = if word.contains(char::is_lowercase) { "string" } else { "pure-token" };
                sequence.push(Argument { name: word.into(), kind, ..Argument::default() });
            }
        }
    }
    sequence
}

fn join(kind: &'static str, mut parts: Vec<Argument>) -> Argument {
    let name = parts.first().map_or_else(String::new, |first| first.name.clone());
    if parts.len() == 1 { parts.remove(0) } else { Argument { name, kind, parts, ..Argument::default() } }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syntax_line_becomes_nested_arguments() {
        let arguments = parse_syntax("key LEFT|RIGHT [EX seconds|KEEPTTL] [field value ...]");
        let shape: Vec<_> = arguments.iter().map(|it| (it.kind, it.optional, it.repeats, it.parts.len())).collect();
        let expected = [
            ("string", false, false, 0),
            ("oneof", false, false, 2),
            ("oneof", true, false, 2),
            ("block", true, true, 2),
        ];
        assert_eq!(shape, expected);
        assert_eq!(arguments[2].parts[0].parts[1].name, "seconds");
    }
}
