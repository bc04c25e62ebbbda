//! Annotations: lines between an AOF's commands that start with `#`. Redis passes over those it doesn't know.

use std::io::Write;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Annotation<'a> {
    /// `#TS:seconds`: the commands that follow ran at this Unix time.
    Timestamp(u64),
    /// `#REPL-ID:id`: the offsets that follow belong to this replication history.
    ReplicationId(&'a str),
    /// `#REPL:offset:db`: the commands so far lead to this offset, where the replication stream has `db` selected.
    ReplicationOffset { offset: u64, db: u32 },
}

impl<'a> Annotation<'a> {
    /// Reads a line without its `#` and its line ending.
    pub fn parse(line: &'a [u8]) -> Option<Self> {
        match str::from_utf8(line).ok()?.split_once(':')? {
            ("TS", seconds) => seconds.parse().ok().map(Annotation::Timestamp),
            ("REPL-ID", id) => Some(Annotation::ReplicationId(id)),
            ("REPL", position) => {
                let (offset, db) = position.split_once(':')?;
                Some(Annotation::ReplicationOffset { offset: offset.parse().ok()?, db: db.parse().ok()? })
            }
            _ => None,
        }
    }

    pub fn encode(self, out: &mut Vec<u8>) {
        let written = match self {
            Annotation::Timestamp(seconds) => write!(out, "#TS:{seconds}\r\n"),
            Annotation::ReplicationId(id) => write!(out, "#REPL-ID:{}\r\n", id.escape_default()),
            Annotation::ReplicationOffset { offset, db } => write!(out, "#REPL:{offset}:{db}\r\n"),
        };
        written.expect("a vector takes any write");
    }
}
