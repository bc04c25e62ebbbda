//! The keys of a data command, by the nodes' own command table.

use std::collections::HashMap;
use std::sync::LazyLock;

use slotwise_commands::{COMMANDS, Handler, Spec};
use slotwise_resp::words::printable;

static SPECS: LazyLock<HashMap<&[u8], &Spec<Handler>>> =
    LazyLock::new(|| COMMANDS.iter().copied().flatten().map(|spec| (spec.name.as_bytes(), spec)).collect());

/// `None` if the nodes have no such data command.
pub fn keys_of<'a>(words: &[&'a [u8]]) -> Option<Vec<&'a [u8]>> {
    let name = words.first()?.to_ascii_lowercase();
    let subcommand = || SPECS.get([&name[..], b"|", &words.get(1)?.to_ascii_lowercase()].concat().as_slice()).copied();
    let spec = SPECS.get(name.as_slice()).copied().filter(|spec| !spec.keys.is_empty()).or_else(subcommand)?;
    let mut keys = Vec::new();
    spec.accepts(words.len()).then(|| spec.for_each_key(words, |at, _| keys.push(words[at])))?.ok()?;
    Some(keys)
}

/// Its name and its first key. No value is shown, as this ends up in a status.
pub fn describe(words: &[&[u8]]) -> String {
    let name = printable(words.first().copied().unwrap_or_default()).to_uppercase();
    match keys_of(words).as_deref() {
        Some([key, ..]) => format!("{name} on key \"{}\"", printable(key)),
        _ => name,
    }
}
