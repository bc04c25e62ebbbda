//! One directive with a checked value, for programs that write config files.

use std::fmt;

use slotwise_resp::words;

use crate::{Config, Directive, Invalid, UnknownDirective};

/// A directive and a value that the node will accept for it.
#[derive(Clone, PartialEq, Eq)]
pub struct Setting {
    directive: &'static Directive,
    value: Vec<u8>,
    text: String,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SettingError {
    #[error(transparent)]
    Unknown(#[from] UnknownDirective),
    #[error("{name}: {reason}")]
    Invalid { name: &'static str, reason: Invalid },
}

impl Setting {
    /// Checks `value`, which is spelled as for `CONFIG SET`. `true` and `false` stand for `yes` and `no` where they
    /// mean nothing else, because that is what YAML makes of those words.
    pub fn new(name: &str, value: impl AsRef<[u8]>) -> Result<Self, SettingError> {
        let directive = Directive::find(name).ok_or_else(|| UnknownDirective::new(name.as_bytes()))?;
        let mut config = Config::default();
        let value = value.as_ref();
        let assigned =
            directive.assign_value(&mut config, value).or_else(|reason| match value.to_ascii_lowercase().as_slice() {
                b"true" => directive.assign_value(&mut config, b"yes"),
                b"false" => directive.assign_value(&mut config, b"no"),
                _ => Err(reason),
            });
        assigned.map_err(|reason| SettingError::Invalid { name: directive.name, reason })?;
        let text = directive.lines(&config).into_iter().map(|line| line + "\n").collect();
        Ok(Self { directive, value: directive.value(&config), text })
    }

    pub fn directive(&self) -> &'static Directive {
        self.directive
    }

    /// The value as `CONFIG GET` prints it once set, and as `CONFIG SET` takes it.
    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// The whole lines that state this setting in a config file, and nothing else, whatever the value holds.
    pub fn file_text(&self) -> &str {
        &self.text
    }
}

impl fmt::Debug for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.directive.sensitive {
            write!(f, "{} (redacted)", self.directive.name)
        } else {
            f.write_str(self.text.trim_end())
        }
    }
}

/// A line of a config file, with no line end, that is read back as exactly these arguments.
pub fn render_line(keyword: &str, arguments: impl IntoIterator<Item = impl AsRef<[u8]>>) -> String {
    arguments.into_iter().fold(keyword.to_owned(), |line, argument| line + " " + &word(argument.as_ref()))
}

/// One word of a line, in quotes only if it needs them.
pub(crate) fn word(bytes: &[u8]) -> String {
    let plain = !bytes.is_empty() && bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'\\".contains(byte));
    if plain { String::from_utf8_lossy(bytes).into_owned() } else { words::quote(bytes) }
}
