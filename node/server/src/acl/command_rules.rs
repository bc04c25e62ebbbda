//! Which commands a selector allows: the `+` and `-` rules, and the set that they come to.

use slotwise_commands::Categories;

use super::user::RuleError;

/// The original name and the categories of every command and subcommand, in the order of their ids.
#[derive(Default)]
pub struct Catalogue(pub Vec<(&'static str, Categories)>);

impl Catalogue {
    fn find(&self, name: &[u8]) -> Option<&'static str> {
        self.0.iter().map(|(known, _)| *known).find(|known| known.as_bytes() == name)
    }

    fn has_subcommands(&self, name: &str) -> bool {
        self.0.iter().any(|(known, _)| is_subcommand_of(known, name))
    }
}

fn is_subcommand_of(name: &str, container: &str) -> bool {
    name.strip_prefix(container).is_some_and(|rest| rest.starts_with('|'))
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    Categories::all()
        .iter_names()
        .find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name))
        .map(|(_, found)| found)
}

pub fn category_names(categories: Categories) -> impl Iterator<Item = String> {
    categories.iter_names().map(|(name, _)| name.to_ascii_lowercase())
}

/// What a rule is about.
#[derive(Clone, PartialEq, Eq)]
enum Subject {
    Category(Categories),
    /// With its subcommands.
    Command(&'static str),
    /// A command that has no subcommands, when its first argument is this one, as in `+select|0`.
    FirstArgument(&'static str, Vec<u8>),
}

impl Subject {
    fn parse(text: &[u8], allow: bool, catalogue: &Catalogue) -> Result<Subject, RuleError> {
        let text = text.to_ascii_lowercase();
        if let Some(category) = text.strip_prefix(b"@") {
            return category_named(category).map(Subject::Category).ok_or(RuleError::UnknownName);
        }
        if let Some(name) = catalogue.find(&text) {
            return Ok(Subject::Command(name));
        }
        let bar = text.iter().rposition(|&byte| byte == b'|').filter(|_| allow).ok_or(RuleError::UnknownName)?;
        match (catalogue.find(&text[..bar]).ok_or(RuleError::UnknownName)?, &text[bar + 1..]) {
            (name, _) if name.contains('|') => Err(RuleError::ArgumentOfSubcommand),
            (_, argument) if argument.is_empty() || !super::is_one_word(argument) => Err(RuleError::Syntax),
            (name, _) if catalogue.has_subcommands(name) => Err(RuleError::UnknownName),
            (name, argument) => Ok(Subject::FirstArgument(name, argument.to_vec())),
        }
    }

    fn covers_command(&self, name: &str, categories: Categories) -> bool {
        match self {
            Subject::Category(category) => categories.intersects(*category),
            Subject::Command(covered) => name == *covered || is_subcommand_of(name, covered),
            Subject::FirstArgument(..) => false,
        }
    }

    /// Whether a rule about this leaves an earlier rule about `other` with nothing to say.
    fn overrides(&self, other: &Subject) -> bool {
        match other {
            Subject::Command(name) | Subject::FirstArgument(name, _)
                if self.covers_command(name, Categories::empty()) =>
            {
                true
            }
            _ => self == other,
        }
    }
}

/// The rules are kept beside their result, because users expect to read back what they wrote.
#[derive(Clone, Default)]
pub struct CommandRules {
    /// They start from `+@all` and not from `-@all`.
    start_from_all: bool,
    rules: Vec<(bool, Subject)>,
    /// By command id: the commands for which the rules have reversed the start.
    reversed: Vec<bool>,
    first_arguments: Vec<(usize, Vec<u8>)>,
}

impl CommandRules {
    pub fn all() -> CommandRules {
        CommandRules { start_from_all: true, ..CommandRules::default() }
    }

    /// `text` is what follows the `+` or `-`.
    pub fn apply(&mut self, allow: bool, text: &[u8], catalogue: &Catalogue) -> Result<(), RuleError> {
        if text.eq_ignore_ascii_case(b"@all") {
            *self = CommandRules { start_from_all: allow, ..CommandRules::default() };
            return Ok(());
        }
        let subject = Subject::parse(text, allow, catalogue)?;
        self.reversed.resize(catalogue.0.len(), false);
        for (id, &(name, categories)) in catalogue.0.iter().enumerate() {
            if subject.covers_command(name, categories) {
                self.reversed[id] = allow != self.start_from_all;
                self.first_arguments.retain(|(command, _)| *command != id);
            } else if let Subject::FirstArgument(command, argument) = &subject
                && *command == name
                && !self.allows(id, Some(argument))
            {
                self.first_arguments.push((id, argument.clone()));
            }
        }
        self.rules.retain(|(_, earlier)| !subject.overrides(earlier));
        self.rules.push((allow, subject));
        Ok(())
    }

    pub fn allows(&self, id: usize, first_argument: Option<&[u8]>) -> bool {
        let is_listed = |given: &[u8]| {
            self.first_arguments
                .iter()
                .any(|(command, argument)| *command == id && argument.eq_ignore_ascii_case(given))
        };
        self.start_from_all != self.reversed.get(id).is_some_and(|reversed| *reversed)
            || first_argument.is_some_and(is_listed)
    }

    pub fn allows_all(&self) -> bool {
        self.start_from_all && !self.reversed.contains(&true)
    }

    pub fn words(&self) -> Vec<Vec<u8>> {
        let signed = |allow, text: &[u8]| [if allow { b"+" } else { b"-" }, text].concat();
        let rules = self.rules.iter().map(|(allow, subject)| match subject {
            Subject::Category(category) => {
                signed(*allow, format!("@{}", category_names(*category).collect::<String>()).as_bytes())
            }
            Subject::Command(name) => signed(*allow, name.as_bytes()),
            Subject::FirstArgument(name, argument) => signed(*allow, &[name.as_bytes(), b"|", argument].concat()),
        });
        std::iter::once(signed(self.start_from_all, b"@all")).chain(rules).collect()
    }
}
