//! A selector: commands, keys and channels that are allowed together.

use slotwise_commands::KeyFlags;
use slotwise_config::ChannelsDefault;
use slotwise_resp::glob::Pattern;

use super::command_rules::{Catalogue, CommandRules};
use super::is_one_word;
use super::user::RuleError;

bitflags::bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    pub struct KeyRights: u8 {
        const READ = 1;
        const WRITE = 1 << 1;
    }
}

impl KeyRights {
    /// None for a command that learns only a key's existence, type or size: any pattern that matches admits it.
    pub fn needed_for(flags: KeyFlags) -> KeyRights {
        let mut rights = KeyRights::empty();
        rights.set(KeyRights::READ, flags.contains(KeyFlags::ACCESS));
        rights.set(KeyRights::WRITE, flags.intersects(KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE));
        rights
    }

    fn parse(letters: &[u8]) -> Option<KeyRights> {
        let right = |letter: &u8| match letter.to_ascii_uppercase() {
            b'R' => Some(KeyRights::READ),
            b'W' => Some(KeyRights::WRITE),
            _ => None,
        };
        letters.iter().map(right).collect::<Option<KeyRights>>().filter(|rights| !rights.is_empty())
    }

    fn prefix(self) -> &'static [u8] {
        match self {
            KeyRights::READ => b"%R~",
            KeyRights::WRITE => b"%W~",
            _ => b"~",
        }
    }
}

/// What a command does with a channel's name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChannelUse {
    Name,
    /// Subscribes to it as a pattern, which is allowed only if that very pattern is.
    Pattern,
}

type OwnedPattern = Pattern<Vec<u8>>;

#[derive(Clone)]
pub struct Selector {
    pub commands: CommandRules,
    /// `None` is every key.
    keys: Option<Vec<(OwnedPattern, KeyRights)>>,
    /// `None` is every channel.
    channels: Option<Vec<OwnedPattern>>,
}

impl Selector {
    pub fn new(channels: ChannelsDefault) -> Selector {
        let channels = (channels == ChannelsDefault::ResetChannels).then(Vec::new);
        Selector { commands: CommandRules::default(), keys: Some(Vec::new()), channels }
    }

    pub fn everything() -> Selector {
        Selector { commands: CommandRules::all(), keys: None, channels: None }
    }

    pub fn apply(&mut self, rule: &[u8], catalogue: &Catalogue) -> Result<(), RuleError> {
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"allkeys" | b"~*", _) => self.keys = None,
            (b"resetkeys", _) => self.keys = Some(Vec::new()),
            (b"allchannels" | b"&*", _) => self.channels = None,
            (b"resetchannels", _) => self.channels = Some(Vec::new()),
            (b"allcommands", _) => self.commands = CommandRules::all(),
            (b"nocommands", _) => self.commands = CommandRules::default(),
            (_, [sign @ (b'+' | b'-'), subject @ ..]) => self.commands.apply(*sign == b'+', subject, catalogue)?,
            (_, [b'~', pattern @ ..]) => self.add_keys(pattern, KeyRights::all())?,
            (_, [b'%', ..]) if self.keys.is_none() => return Err(RuleError::PatternAfterAllKeys),
            (_, [b'%', rest @ ..]) => {
                let tilde = rest.iter().position(|&byte| byte == b'~').ok_or(RuleError::Syntax)?;
                self.add_keys(&rest[tilde + 1..], KeyRights::parse(&rest[..tilde]).ok_or(RuleError::Syntax)?)?;
            }
            (_, [b'&', pattern @ ..]) => self.add_channels(pattern)?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, pattern: &[u8], rights: KeyRights) -> Result<(), RuleError> {
        let patterns = self.keys.as_mut().ok_or(RuleError::PatternAfterAllKeys)?;
        match patterns.iter_mut().find(|(known, _)| known.as_bytes() == pattern) {
            Some((_, known_rights)) => *known_rights |= rights,
            None if is_one_word(pattern) => patterns.push((Pattern::new(pattern.to_vec())?, rights)),
            None => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        let patterns = self.channels.as_mut().ok_or(RuleError::PatternAfterAllChannels)?;
        if !is_one_word(pattern) {
            return Err(RuleError::Syntax);
        }
        if !patterns.iter().any(|known| known.as_bytes() == pattern) {
            patterns.push(Pattern::new(pattern.to_vec())?);
        }
        Ok(())
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.commands.allows_all()
    }

    pub fn allows_key(&self, key: &[u8], needed: KeyRights) -> bool {
        self.has_key_pattern(needed, |pattern| pattern.matches(key))
    }

    pub fn allows_every_key(&self, needed: KeyRights) -> bool {
        self.has_key_pattern(needed, |pattern| pattern.as_bytes() == b"*")
    }

    fn has_key_pattern(&self, needed: KeyRights, fits: impl Fn(&OwnedPattern) -> bool) -> bool {
        let Some(patterns) = &self.keys else { return true };
        patterns.iter().any(|(pattern, rights)| rights.contains(needed) && fits(pattern))
    }

    pub fn allows_channel(&self, channel: &[u8], usage: ChannelUse) -> bool {
        let Some(patterns) = &self.channels else { return true };
        patterns.iter().any(|pattern| match usage {
            ChannelUse::Name => pattern.matches(channel),
            ChannelUse::Pattern => pattern.as_bytes() == channel,
        })
    }

    pub fn key_words(&self) -> Vec<Vec<u8>> {
        match &self.keys {
            // Written out, a `*` with both rights reads back as `allkeys`, which no other pattern may follow.
            Some(patterns) if !self.allows_every_key(KeyRights::all()) => {
                patterns.iter().map(|(pattern, rights)| [rights.prefix(), pattern.as_bytes()].concat()).collect()
            }
            _ => vec![b"~*".into()],
        }
    }

    pub fn channel_words(&self) -> Vec<Vec<u8>> {
        match &self.channels {
            Some(patterns) => patterns.iter().map(|pattern| [b"&", pattern.as_bytes()].concat()).collect(),
            None => vec![b"&*".into()],
        }
    }

    /// The rules that make this selector out of a new one, whatever `acl-pubsub-default` is by then.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let reset = self.channels.iter().map(|_| b"resetchannels".to_vec()).collect();
        [self.key_words(), reset, self.channel_words(), self.commands.words()].concat()
    }
}
