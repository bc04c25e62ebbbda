//! Reading and changing the configuration of a running node: `CONFIG GET` and `CONFIG SET`.

use slotwise_resp::glob::{Pattern, TooComplex};

use crate::{Config, DIRECTIVES, Directive, Mutability};

/// What the caller of `CONFIG SET` may do at this moment.
#[derive(Debug, Clone, Copy, Default)]
pub struct SetRights {
    /// `enable-protected-configs` admits this client.
    pub protected: bool,
    /// The node is loading its data, so its files must stay as they are.
    pub loading: bool,
}

/// The result of a `CONFIG SET` that has been checked but not yet put into effect.
#[derive(Debug)]
pub struct Update {
    pub config: Config,
    /// The directives whose value differs from before, in the order given.
    pub changed: Vec<&'static Directive>,
}

/// Displays as the whole error reply, with its code.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("ERR Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    /// Also for a value that the node could not put into effect, such as a port that is taken.
    #[error("ERR CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed { name: String, reason: String },
    #[error("LOADING Redis is loading the dataset in memory")]
    Loading,
}

impl SetError {
    pub fn failed(name: impl Into<String>, reason: impl ToString) -> Self {
        Self::Failed { name: name.into(), reason: reason.to_string() }
    }
}

impl Config {
    /// The names and values that `CONFIG GET` answers for these names and glob patterns, each name once.
    pub fn matching(
        &self,
        patterns: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<(String, Vec<u8>)>, TooComplex> {
        let mut found: Vec<(String, Vec<u8>)> = Vec::new();
        let mut add = |name: &str, directive: &Directive| {
            if !found.iter().any(|(known, _)| known.eq_ignore_ascii_case(name)) {
                found.push((name.to_owned(), directive.value(self)));
            }
        };
        for pattern in patterns {
            let pattern = pattern.as_ref();
            if let Some(directive) = Directive::find(pattern) {
                // As it was spelled, because clients look the reply up by what they asked.
                add(&String::from_utf8_lossy(pattern), directive);
                continue;
            }
            let pattern = Pattern::new(pattern.to_ascii_lowercase())?;
            for directive in DIRECTIVES.iter().filter(|directive| !directive.hidden) {
                for name in directive.names().filter(|name| pattern.matches(name.as_bytes())) {
                    add(name, directive);
                }
            }
        }
        Ok(found)
    }

    /// This configuration with all of these values set, or the first reason why not. The caller puts the changed
    /// directives into effect, and keeps the old configuration if it can't.
    pub fn updated<'a>(
        &self,
        pairs: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        rights: SetRights,
    ) -> Result<Update, SetError> {
        let mut named: Vec<(&'static Directive, &'static str, &[u8])> = Vec::new();
        for (name, value) in pairs {
            let typed = || String::from_utf8_lossy(name).into_owned();
            let directive = Directive::find(name).ok_or_else(|| SetError::Unknown(typed()))?;
            let spelling = directive.names().find(|known| known.as_bytes().eq_ignore_ascii_case(name));
            let spelling = spelling.unwrap_or(directive.name);
            match directive.mutability {
                Mutability::Fixed => return Err(SetError::failed(typed(), "can't set immutable config")),
                Mutability::Protected if !rights.protected => {
                    return Err(SetError::failed(typed(), "can't set protected config"));
                }
                _ if rights.loading && matches!(directive.name, "dir" | "appendonly") => return Err(SetError::Loading),
                _ if named.iter().any(|(_, earlier, _)| *earlier == spelling) => {
                    return Err(SetError::failed(typed(), "duplicate parameter"));
                }
                _ => named.push((directive, spelling, value)),
            }
        }

        let mut config = self.clone();
        for (directive, spelling, value) in &named {
            directive.assign_value(&mut config, value).map_err(|reason| SetError::failed(*spelling, reason))?;
        }
        let mut changed = Vec::new();
        for (directive, ..) in named {
            if directive.value(&config) != directive.value(self) && !changed.contains(&directive) {
                changed.push(directive);
            }
        }
        Ok(Update { config, changed })
    }
}
