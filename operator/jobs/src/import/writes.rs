//! Turns the stream of a source's primary into commands for our shards.

use slotwise_commands::args::is;
use slotwise_resp::number::parse_i64;
use slotwise_resp::words::printable;
use slotwise_resp::{Slot, SlotSet, encode_command};

use super::source::slots_moved;
use crate::nodes::keys_of;
use crate::{Failure, Outcome, Reason};

#[derive(Debug, PartialEq)]
pub enum Change {
    /// Encoded commands.
    InSlot(Slot, Vec<u8>),
    /// The words of a `FUNCTION` command, which every shard gets.
    Functions(Vec<Vec<u8>>),
}

/// It outlives a link, as the stream goes on where it stopped.
pub struct Translator {
    slots: SlotSet,
    database: u64,
    /// Nothing of it is given out before its end.
    transaction: Option<Vec<Change>>,
    pub ready: Vec<Change>,
}

impl Translator {
    pub fn new(slots: SlotSet) -> Translator {
        Translator { slots, database: 0, transaction: None, ready: Vec::new() }
    }

    pub fn translate(&mut self, words: &[&[u8]]) -> Outcome<()> {
        let Some((name, rest)) = words.split_first() else { return Ok(()) };
        match (name.to_ascii_lowercase().as_slice(), rest) {
            // Scripts come as their effects, and messages are not data.
            (b"ping" | b"replconf" | b"script" | b"publish" | b"spublish", _) => {}
            (b"select", [number]) => self.database = parse_i64(number).map_or(u64::MAX, i64::unsigned_abs),
            (b"multi", []) => self.transaction = Some(Vec::new()),
            (b"exec", []) => self.commit(),
            (b"flushdb", _) if self.database != 0 => {}
            (b"flushdb" | b"flushall", _) => return Err(Reason::SourceChanged.because("it was flushed")),
            (b"cluster" | b"import" | b"restore-asking", _) => return Err(slots_moved()),
            (b"function", _) => self.push(Change::Functions(repeatable(words))),
            (b"del" | b"unlink", keys) => keys.iter().try_for_each(|key| self.route(&[name, key]))?,
            // MSETNX is in the stream only if it set them all.
            (b"mset" | b"msetnx", pairs) => {
                pairs.chunks_exact(2).try_for_each(|pair| self.route(&[b"SET", pair[0], pair[1]]))?;
            }
            // So is a SET with a newer server's condition.
            (b"set", [_, _, options @ ..]) if let Some(at) = options.iter().position(|word| is_condition(word)) => {
                self.route(&[&words[..3 + at], options.get(at + 2..).unwrap_or_default()].concat())?;
            }
            // Redis 8 sends a HINCRBYFLOAT so. No field here has an expiry time to keep.
            (b"hsetex", [key, option, fields, _, pairs @ ..]) if is(option, "KEEPTTL") && is(fields, "FIELDS") => {
                self.route(&[&[&b"HSET"[..], key][..], pairs].concat())?;
            }
            (b"move", [key, number]) if self.database == 0 => {
                return Err(Failure::other_database(key, parse_i64(number).unwrap_or(0).unsigned_abs()));
            }
            _ => self.route(words)?,
        }
        Ok(())
    }

    fn route(&mut self, words: &[&[u8]]) -> Outcome<()> {
        let unsupported = |key: &[u8], cause: &str| {
            let (name, key) = (printable(words[0]).to_uppercase(), printable(key));
            Err(Reason::UnsupportedData.because(format_args!("it ran {name} on key \"{key}\"{cause}")))
        };
        let keys = keys_of(words).unwrap_or_default();
        let Some(&key) = keys.first() else {
            return unsupported(words.get(1).copied().unwrap_or_default(), ", which this cluster cannot repeat");
        };
        let slot = Slot::of_key(key);
        if self.database != 0 {
            return Err(Failure::other_database(key, self.database));
        } else if let Some(other) = keys.iter().find(|other| Slot::of_key(other) != slot) {
            return unsupported(key, &format!(" and key \"{}\", which are in different slots", printable(other)));
        } else if !self.slots.contains(slot) {
            return Err(slots_moved());
        }
        let mut command = Vec::new();
        encode_command(&mut command, words);
        self.push(Change::InSlot(slot, command));
        Ok(())
    }

    fn push(&mut self, change: Change) {
        self.transaction.as_mut().unwrap_or(&mut self.ready).push(change);
    }

    /// A transaction within one slot stays one. Any other can only be applied command by command.
    fn commit(&mut self) {
        let changes = self.transaction.take().unwrap_or_default();
        match join(&changes) {
            Some(whole) => self.ready.push(whole),
            None => self.ready.extend(changes),
        }
    }
}

fn join(changes: &[Change]) -> Option<Change> {
    let [Change::InSlot(first, _), _, ..] = changes else { return None };
    let mut whole = Vec::new();
    encode_command(&mut whole, &["MULTI"]);
    for change in changes {
        match change {
            Change::InSlot(slot, command) if slot == first => whole.extend_from_slice(command),
            _ => return None,
        }
    }
    encode_command(&mut whole, &["EXEC"]);
    Some(Change::InSlot(*first, whole))
}

fn is_condition(word: &[u8]) -> bool {
    ["IFEQ", "IFNE", "IFDEQ", "IFDNE"].iter().any(|condition| is(word, condition))
}

/// Each primary of a cluster is given the same libraries, so the same command comes once in every stream.
fn repeatable(words: &[&[u8]]) -> Vec<Vec<u8>> {
    let words = match *words {
        [name, verb, .., code] if is(verb, "LOAD") => vec![name, verb, b"REPLACE", code],
        [name, verb, payload, ref policy @ ..] if is(verb, "RESTORE") && !policy.iter().any(|it| is(it, "FLUSH")) => {
            vec![name, verb, payload, b"REPLACE"]
        }
        _ => words.to_vec(),
    };
    words.into_iter().map(<[u8]>::to_vec).collect()
}
