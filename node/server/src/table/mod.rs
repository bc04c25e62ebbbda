//! The one table of commands: the data commands, and those of each part.

mod docs;
mod introspection;

use std::collections::HashMap;
use std::ops::Index;

use foldhash::fast::FixedState;
use slotwise_commands::{Begin, Error, Find, Flags, Spec, shown};
use slotwise_config::{KeptLine, LoadError};

use crate::dispatch::Handler;
use crate::part::{PARTS, Part};
use crate::sentinel;

pub const PART: Part = Part { commands: &[introspection::COMMANDS], ..Part::IDLE };

/// The commands that only hold subcommands, and the HELP of each.
macro_rules! containers {
    ($($name:literal)*) => { &[$(($name, concat!($name, "|help"))),*] };
}
const CONTAINERS: &[(&str, &str)] = containers! {
    "acl" "client" "cluster" "command" "config" "export" "function" "import" "latency" "memory" "module" "object"
    "pubsub" "script" "sentinel" "slowlog" "xgroup" "xinfo"
};

/// A command's place in the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CommandId(u16);

impl CommandId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

#[derive(Clone, Copy)]
pub enum Run {
    Data(slotwise_commands::Handler),
    Server(Handler),
}

pub struct Command {
    pub id: CommandId,
    pub spec: Spec<Run>,
    pub parent: Option<CommandId>,
    pub subcommands: Vec<CommandId>,
    /// Where the first key is, if that is the same in every call.
    pub first_key: Option<usize>,
    /// It has that key and never another.
    pub has_one_key: bool,
}

impl Command {
    /// `encoding` for `object|encoding`.
    pub fn last_word(&self) -> &'static str {
        self.spec.name.rsplit('|').next().unwrap_or_default()
    }
}

pub struct Table {
    commands: Vec<Command>,
    /// What clients call each command, in lower case: its name, unless `rename-command` has changed that.
    by_word: HashMap<Box<[u8]>, CommandId, FixedState>,
    names_of_other_mode: Vec<&'static str>,
}

impl Table {
    pub fn new(renames: &[KeptLine], is_sentinel: bool) -> Result<Table, LoadError> {
        let data = slotwise_commands::COMMANDS.iter().copied().flatten();
        let others = PARTS.iter().flat_map(|part| part.commands).copied().flatten();
        let on_server = |spec: &Spec<Handler>| spec.with_handler(Run::Server(spec.handler));
        let general = data.map(|spec| spec.with_handler(Run::Data(spec.handler))).chain(others.map(on_server));
        let of_sentinel = sentinel::COMMANDS.iter().map(on_server);
        // A sentinel has the commands that are marked for it, and its own in place of any of the same name.
        let is_shared = |spec: &Spec<Run>| {
            spec.flags.contains(Flags::SENTINEL) && sentinel::COMMANDS.iter().all(|own| own.name != spec.name)
        };
        let (offered, withheld): (Vec<_>, Vec<_>) = match is_sentinel {
            true => (general.clone().filter(is_shared).chain(of_sentinel).collect(), general.collect()),
            false => (general.collect(), of_sentinel.collect()),
        };
        let (subcommands, commands): (Vec<_>, Vec<_>) = offered.into_iter().partition(|spec| spec.name.contains('|'));

        let with_container = |spec: &Spec<Run>| [spec.name, spec.name.split('|').next().unwrap_or_default()];
        let names_of_other_mode = withheld.iter().flat_map(with_container).collect();
        let mut table = Table { commands: Vec::new(), by_word: HashMap::default(), names_of_other_mode };
        commands.into_iter().for_each(|spec| _ = table.add(spec, None));
        for &(name, help_name) in CONTAINERS {
            let is_member = |spec: &&Spec<Run>| spec.name.split('|').next() == Some(name);
            let members: Vec<_> = subcommands.iter().filter(is_member).copied().collect();
            let Some(first) = members.first() else { continue };
            let parent = table.by_word.get(name.as_bytes()).copied();
            let parent = parent.unwrap_or_else(|| table.add(docs::container(name, first), None));
            for spec in members.iter().copied().chain([docs::help(help_name, first)]) {
                table.add(spec, Some(parent));
            }
        }
        debug_assert!(subcommands.iter().all(|spec| table.named(spec.name.as_bytes()).is_some()), "unlisted container");
        table.names_of_other_mode.retain(|&name| table.commands.iter().all(|command| command.spec.name != name));
        renames.iter().try_for_each(|line| table.rename(line))?;
        Ok(table)
    }

    fn add(&mut self, spec: Spec<Run>, parent: Option<CommandId>) -> CommandId {
        let id = CommandId(self.commands.len() as u16);
        let first_key = spec.keys.first().and_then(|key| match (key.begin, key.find) {
            (Begin::Index(index), Find::Range { .. }) => Some(index),
            _ => None,
        });
        let is_single = matches!(spec.keys, [key] if matches!(key.find, Find::Range { last: 0, .. }));
        let has_one_key = first_key.is_some() && is_single;
        match parent {
            Some(parent) => self.commands[parent.index()].subcommands.push(id),
            None => {
                let earlier = self.by_word.insert(spec.name.as_bytes().into(), id);
                debug_assert!(earlier.is_none(), "two rows for {}", spec.name);
            }
        }
        self.commands.push(Command { id, spec, parent, subcommands: Vec::new(), first_key, has_one_key });
        id
    }

    fn rename(&mut self, line: &KeptLine) -> Result<(), LoadError> {
        let [old, new] = &line.arguments[..] else { return Err(line.error("wrong number of arguments")) };
        let id = self.by_word.remove(&old.to_ascii_lowercase()[..]);
        let id = id.ok_or_else(|| line.error("No such command in rename-command"))?;
        if !new.is_empty() && self.by_word.insert(new.to_ascii_lowercase().into(), id).is_some() {
            return Err(line.error("Target command name already exists"));
        }
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.commands.len()
    }

    /// For a node, what only a sentinel has, and the other way round. A name may be there more than once.
    pub fn names_of_other_mode(&self) -> &[&'static str] {
        &self.names_of_other_mode
    }

    /// Every command and subcommand.
    pub fn iter(&self) -> impl Iterator<Item = &Command> {
        self.commands.iter()
    }

    /// By its own name, such as `get` or `object|encoding`, whatever clients must call it.
    pub fn named(&self, name: &[u8]) -> Option<&Command> {
        self.iter().find(|command| command.spec.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// The command that a request's first word calls.
    #[inline]
    pub fn called(&self, word: &[u8]) -> Option<&Command> {
        let mut buffer = [0; 32];
        let id = match buffer.get_mut(..word.len()) {
            Some(lower) => {
                lower.iter_mut().zip(word).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
                self.by_word.get(&*lower)
            }
            None => self.by_word.get(&word.to_ascii_lowercase()[..]),
        };
        id.map(|&id| &self[id])
    }

    /// The command or subcommand that a request calls. Its arity is not checked.
    #[inline]
    pub fn find(&self, args: &[&[u8]]) -> Option<&Command> {
        let command = self.called(args.first()?)?;
        match args.get(1) {
            Some(word) if !command.subcommands.is_empty() => {
                let mut subcommands = command.subcommands.iter().map(|&id| &self[id]);
                subcommands.find(|subcommand| subcommand.last_word().as_bytes().eq_ignore_ascii_case(word))
            }
            _ => Some(command),
        }
    }

    /// The reply to a request that [`Table::find`] found nothing for.
    #[cold]
    pub fn unknown(&self, args: &[&[u8]]) -> Error {
        let Some((name, rest)) = args.split_first() else { return Error::SYNTAX };
        if let (Some(_), Some(subcommand)) = (self.called(name), rest.first()) {
            let (subcommand, name) = (shown(subcommand), shown(name).to_uppercase());
            return Error::other(format_args!("unknown subcommand '{subcommand}'. Try {name} HELP."));
        }
        let mut start = String::new();
        for arg in rest {
            let Some(room @ 1..) = 128usize.checked_sub(start.len()) else { break };
            start += &format!("'{}' ", shown(&arg[..arg.len().min(room)]));
        }
        Error::other(format_args!("unknown command '{}', with args beginning with: {start}", shown(name)))
    }

    /// The commands that clients can call, without their subcommands.
    fn top_level(&self) -> Vec<&Command> {
        let mut ids: Vec<CommandId> = self.by_word.values().copied().collect();
        ids.sort_unstable();
        ids.into_iter().map(|id| &self[id]).collect()
    }
}

impl Index<CommandId> for Table {
    type Output = Command;

    #[inline]
    fn index(&self, id: CommandId) -> &Command {
        &self.commands[id.index()]
    }
}

/// Whether a command, or the script or transaction that has these flags, may reach replicas.
#[inline]
pub fn may_write(flags: Flags) -> bool {
    flags.intersects(Flags::WRITE.union(Flags::MAY_REPLICATE))
}
