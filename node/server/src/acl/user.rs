//! A user: passwords and selectors, and the language of rules that changes and describes them.

use slotwise_commands::shown;
use slotwise_config::ChannelsDefault;
use slotwise_resp::glob::TooComplex;

use super::command_rules::Catalogue;
use super::password::PasswordHash;
use super::selector::Selector;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try \
         'resetkeys' to start with an empty list of patterns"
    )]
    PatternAfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. \
         Try 'resetchannels' to start with an empty list of channels"
    )]
    PatternAfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")]
    BadHash,
    #[error(transparent)]
    Pattern(#[from] TooComplex),
}

/// Displays as the answer to `ACL SETUSER`.
#[derive(Debug, thiserror::Error)]
pub enum BadRules {
    #[error("Error in ACL SETUSER modifier '{rule}': {cause}")]
    Rule { rule: String, cause: RuleError },
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    OpenSelector(String),
}

/// What rules are read against.
#[derive(Clone, Copy)]
pub struct Vocabulary<'a> {
    pub catalogue: &'a Catalogue,
    pub channels_default: ChannelsDefault,
}

#[derive(Clone)]
pub struct User {
    pub enabled: bool,
    /// `None` is `nopass`: any password will do.
    passwords: Option<Vec<PasswordHash>>,
    /// Kept only to be written back. Every payload is checked here, whoever sends it.
    skips_payload_checks: bool,
    pub root: Selector,
    /// A command is allowed if `root` or one of these allows the whole of it.
    pub selectors: Vec<Selector>,
}

impl User {
    /// Disabled, with no password and no rights.
    pub fn new(channels_default: ChannelsDefault) -> User {
        let root = Selector::new(channels_default);
        User { enabled: false, passwords: Some(Vec::new()), skips_payload_checks: false, root, selectors: Vec::new() }
    }

    /// The `default` user as it is until something is configured.
    pub fn open() -> User {
        User { enabled: true, passwords: None, root: Selector::everything(), ..User::new(ChannelsDefault::AllChannels) }
    }

    /// This user after all of these rules. A selector may be one argument, or spread over several.
    pub fn with_rules(mut self, rules: &[impl AsRef<[u8]>], vocabulary: Vocabulary) -> Result<User, BadRules> {
        let mut rules = rules.iter().map(AsRef::as_ref);
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                rule.push(b' ');
                rule.extend_from_slice(rules.next().ok_or_else(|| BadRules::OpenSelector(shown(first).into()))?);
            }
            self.apply(&rule, vocabulary).map_err(|cause| BadRules::Rule { rule: shown(&rule).into(), cause })?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], vocabulary: Vocabulary) -> Result<(), RuleError> {
        let hash = |hex| PasswordHash::parse(hex).ok_or(RuleError::BadHash);
        match (rule.to_ascii_lowercase().as_slice(), rule) {
            (b"", _) => {}
            (b"on", _) => self.enabled = true,
            (b"off", _) => self.enabled = false,
            (b"nopass", _) => self.passwords = None,
            (b"resetpass", _) => self.passwords = Some(Vec::new()),
            (b"sanitize-payload", _) => self.skips_payload_checks = false,
            (b"skip-sanitize-payload", _) => self.skips_payload_checks = true,
            (b"clearselectors", _) => self.selectors.clear(),
            (b"reset", _) => *self = User::new(vocabulary.channels_default),
            (_, [b'>', password @ ..]) => self.add_password(PasswordHash::of(password)),
            (_, [b'#', hex @ ..]) => self.add_password(hash(hex)?),
            (_, [b'<', password @ ..]) => self.remove_password(PasswordHash::of(password))?,
            (_, [b'!', hex @ ..]) => self.remove_password(hash(hex)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(vocabulary.channels_default);
                let mut rules = rules.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty());
                rules.try_for_each(|rule| selector.apply(rule, vocabulary.catalogue))?;
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, vocabulary.catalogue)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: PasswordHash) {
        let passwords = self.passwords.get_or_insert_default();
        if !passwords.contains(&hash) {
            passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), RuleError> {
        let passwords = self.passwords.as_mut().filter(|passwords| passwords.contains(&hash));
        passwords.ok_or(RuleError::NoSuchPassword)?.retain(|known| *known != hash);
        Ok(())
    }

    /// What `requirepass` does: this password alone, or `nopass`.
    pub fn set_only_password(&mut self, password: Option<&[u8]>) {
        self.passwords = password.map(|password| vec![PasswordHash::of(password)]);
    }

    pub fn needs_password(&self) -> bool {
        self.passwords.is_some()
    }

    pub fn accepts(&self, password: &PasswordHash) -> bool {
        self.enabled && self.passwords.as_ref().is_none_or(|passwords| passwords.contains(password))
    }

    pub fn passwords(&self) -> &[PasswordHash] {
        self.passwords.as_deref().unwrap_or_default()
    }

    pub fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.enabled { "on" } else { "off" };
        let payloads = if self.skips_payload_checks { "skip-sanitize-payload" } else { "sanitize-payload" };
        [Some(state), (!self.needs_password()).then_some("nopass"), Some(payloads)].into_iter().flatten().collect()
    }

    /// The rules that make this user out of a new one, with each selector as one.
    pub fn rules(&self) -> Vec<Vec<u8>> {
        let flags = self.flags().into_iter().map(Vec::from);
        let passwords = self.passwords().iter().map(|hash| format!("#{hash}").into_bytes());
        let selectors = self.selectors.iter().map(|selector| [b"(", &selector.words().join(&b' ')[..], b")"].concat());
        flags.chain(passwords).chain(self.root.words()).chain(selectors).collect()
    }
}
