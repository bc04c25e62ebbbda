//! What the table knows about one directive, and the macro that declares the table.

use std::fmt;

use slotwise_resp::words;

use crate::format::Shape;
use crate::{Config, DIRECTIVES};

/// Why a value was refused, in Redis's words where it has some.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Invalid(pub(crate) String);

impl Invalid {
    pub(crate) fn argument_count() -> Self {
        "wrong number of arguments".into()
    }
}

impl From<&str> for Invalid {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

/// A name that is not in the table.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnknownDirective {
    pub name: String,
    /// The directive that was probably meant.
    pub near: Option<&'static str>,
}

impl fmt::Display for UnknownDirective {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.near {
            Some(near) => write!(f, "unknown directive {:?} (did you mean {near:?}?)", self.name),
            None => write!(f, "unknown directive {:?} (Bad directive or wrong number of arguments)", self.name),
        }
    }
}

impl std::error::Error for UnknownDirective {}

impl UnknownDirective {
    const LONGEST_NAME: usize = 64;

    pub(crate) fn new(name: &[u8]) -> Self {
        let name = String::from_utf8_lossy(&name[..name.len().min(Self::LONGEST_NAME)]).into_owned();
        let typed = name.to_ascii_lowercase();
        let near = (DIRECTIVES.iter().flat_map(Directive::names))
            .chain(["include", "user", "rename-command", "sentinel"])
            .map(|known| (strsim::damerau_levenshtein(&typed, known), known))
            .min()
            .filter(|(distance, _)| *distance <= (typed.len() / 4).clamp(1, 4))
            .map(|(_, known)| known);
        Self { name, near }
    }
}

/// When a directive may be changed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mutability {
    /// By `CONFIG SET`.
    Live,
    /// By `CONFIG SET` if `enable-protected-configs` allows it, because it decides which files the node writes.
    Protected,
    /// At start only.
    Fixed,
}

/// One row of the table.
#[derive(Clone, Copy)]
pub struct Directive {
    pub name: &'static str,
    /// The older name, which works wherever `name` does.
    pub alias: Option<&'static str>,
    pub mutability: Mutability,
    /// A secret: its value stays out of logs, error messages, the slow log and ConfigMaps.
    pub sensitive: bool,
    /// Meant for tests: `CONFIG GET` shows it only when asked by its exact name.
    pub hidden: bool,
    /// Why this directive, though accepted, changes nothing here.
    pub no_effect: Option<&'static str>,
    pub(crate) shape: Shape,
    pub(crate) assign: fn(&mut Config, &[&[u8]]) -> Result<(), Invalid>,
    pub(crate) print: fn(&Config) -> Vec<u8>,
    pub(crate) file_words: fn(&Config) -> Vec<Vec<Vec<u8>>>,
}

impl Directive {
    /// Finds a directive by its name or alias, in any letter case.
    pub fn find(name: impl AsRef<[u8]>) -> Option<&'static Self> {
        let name = name.as_ref();
        DIRECTIVES.iter().find(|directive| directive.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name)))
    }

    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.alias)
    }

    /// What to log when this directive is given, if it changes nothing here.
    pub fn warning(&self) -> Option<String> {
        self.no_effect.map(|reason| format!("The directive {} has no effect: {reason}", self.name))
    }

    /// The value as `CONFIG GET` prints it.
    pub fn value(&self, config: &Config) -> Vec<u8> {
        (self.print)(config)
    }

    /// The lines of a config file that give this directive its value in `config`, with no line ends.
    pub(crate) fn lines(&self, config: &Config) -> Vec<String> {
        (self.file_words)(config).iter().map(|words| crate::render_line(self.name, words)).collect()
    }

    /// Takes the value as one string, the way `CONFIG SET` is given it.
    pub(crate) fn assign_value(&self, config: &mut Config, value: &[u8]) -> Result<(), Invalid> {
        match self.shape {
            Shape::One | Shape::Many => self.assign_words(config, &[value]),
            Shape::Quoted => {
                let words = words::split(value).map_err(|_| "unbalanced quotes")?;
                self.assign_words(config, &words)
            }
        }
    }

    /// Takes the value as the words of a line.
    pub(crate) fn assign_words(&self, config: &mut Config, words: &[impl AsRef<[u8]>]) -> Result<(), Invalid> {
        let words: Vec<&[u8]> = match (self.shape, words) {
            (Shape::Many, [all]) if !all.as_ref().is_empty() => {
                all.as_ref().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect()
            }
            // It could not be told from its neighbours once they are printed as one string.
            (Shape::Many, [_, _, ..]) if words.iter().any(|word| !is_one_word(word.as_ref())) => {
                return Err("an argument is empty or has a space in it".into());
            }
            _ => words.iter().map(AsRef::as_ref).collect(),
        };
        (self.assign)(config, &words)
    }

    pub(crate) const fn alias(self, alias: &'static str) -> Self {
        Self { alias: Some(alias), ..self }
    }

    pub(crate) const fn fixed(self) -> Self {
        Self { mutability: Mutability::Fixed, ..self }
    }

    pub(crate) const fn protected(self) -> Self {
        Self { mutability: Mutability::Protected, ..self }
    }

    pub(crate) const fn sensitive(self) -> Self {
        Self { sensitive: true, ..self }
    }

    pub(crate) const fn hidden(self) -> Self {
        Self { hidden: true, ..self }
    }

    pub(crate) const fn no_effect(self, reason: &'static str) -> Self {
        Self { no_effect: Some(reason), ..self }
    }
}

fn is_one_word(text: &[u8]) -> bool {
    !text.is_empty() && !text.iter().any(u8::is_ascii_whitespace)
}

impl PartialEq for Directive {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Eq for Directive {}

impl fmt::Debug for Directive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name)
    }
}

/// Declares `Config`, its defaults and `DIRECTIVES` from rows of
/// `"name" field: Type = default, format, modifiers…;`, the modifiers being the `const` methods of [`Directive`].
macro_rules! directives {
    ($(
        $(#[$doc:meta])*
        $name:literal $field:ident: $type:ty = $default:expr, $format:expr $(, $modifier:ident $(($argument:expr))?)*;
    )*) => {
        /// The value of every directive. A field is named as its directive is, with `_` for `-`.
        #[derive(Debug, Clone, PartialEq)]
        pub struct Config {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl Default for Config {
            fn default() -> Self {
                Self { $($field: $default,)* }
            }
        }

        /// Every directive.
        pub static DIRECTIVES: &[Directive] = &[$(
            Directive {
                name: $name,
                alias: None,
                mutability: Mutability::Live,
                sensitive: false,
                hidden: false,
                no_effect: None,
                shape: shape_of::<$type, _>(&$format),
                assign: |config, words| $format.assign(&mut config.$field, words),
                print: |config| $format.print(&config.$field),
                file_words: |config| $format.file_words(&config.$field),
            }$(.$modifier($($argument)?))*,
        )*];
    };
}

pub(crate) use directives;
