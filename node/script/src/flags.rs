//! What a script declares about itself, and the `#!` line in which it does.

use bitflags::bitflags;
use slotwise_resp::words;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    const NAMES: [(&str, ScriptFlags); 5] = [
        ("no-writes", ScriptFlags::NO_WRITES),
        ("allow-oom", ScriptFlags::ALLOW_OOM),
        ("allow-stale", ScriptFlags::ALLOW_STALE),
        ("no-cluster", ScriptFlags::NO_CLUSTER),
        ("allow-cross-slot-keys", ScriptFlags::ALLOW_CROSS_SLOT_KEYS),
    ];

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        Self::NAMES.into_iter().filter(move |(_, flag)| self.contains(*flag)).map(|(name, _)| name)
    }

    pub(crate) fn named(name: &[u8]) -> Option<ScriptFlags> {
        Self::NAMES.into_iter().find(|(known, _)| known.as_bytes() == name).map(|(_, flag)| flag)
    }
}

/// A first line such as `#!lua flags=no-writes`.
pub(crate) struct Shebang<'a> {
    pub engine: String,
    pub options: Vec<String>,
    /// Starts with the line's end, so that Lua counts lines as the author does.
    pub code: &'a [u8],
}

pub(crate) enum BadShebang {
    Absent,
    Unterminated,
    UnbalancedQuotes,
}

impl Shebang<'_> {
    pub fn parse(source: &[u8]) -> Result<Shebang<'_>, BadShebang> {
        if !source.starts_with(b"#!") {
            return Err(BadShebang::Absent);
        }
        let (line, code) = source.split_at(source.iter().position(|&b| b == b'\n').ok_or(BadShebang::Unterminated)?);
        let words = words::split(line).map_err(|_| BadShebang::UnbalancedQuotes)?;
        let mut words = words.iter().map(|word| String::from_utf8_lossy(word).into_owned());
        let engine = words.next().and_then(|first| Some(first.strip_prefix("#!")?.to_owned())).unwrap_or_default();
        Ok(Shebang { engine, options: words.collect(), code })
    }
}
