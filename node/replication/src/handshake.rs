//! A replica's opening: it introduces itself, checks whom it has reached, and asks for the stream.

use std::collections::VecDeque;

use slotwise_resp::encode_command;
use slotwise_resp::number::parse_i64;

use crate::line::{LineTooLong, printable, take_line};
use crate::{Position, ReplId, ReplOffset};

#[derive(Clone, Copy)]
pub struct Credentials<'a> {
    pub user: Option<&'a [u8]>,
    pub password: &'a [u8],
}

/// What a replica says before it asks for anything.
#[derive(Clone, Copy, Default)]
pub struct Introduction<'a> {
    pub credentials: Option<Credentials<'a>>,
    pub listening_port: u16,
    pub announced_ip: Option<&'a [u8]>,
    /// In a cluster, the node that is meant to be at this address. Addresses are reused, and a sync from a stranger
    /// would replace the data.
    pub expected_node_id: Option<&'a [u8]>,
    /// Under sentinels, the host name that stands for that. A primary with another name says so.
    pub expected_name: Option<&'a [u8]>,
}

/// What a replica asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Psync {
    /// It has nothing to continue from.
    Full,
    From(Position),
    /// It was the primary until now, and tells its replica to take over.
    Failover(Position),
}

/// What the primary grants.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resync {
    /// The stream follows at once, from now on under this id.
    Partial(ReplId),
    /// A snapshot at this position follows, and then the stream.
    Full(Position),
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum HandshakeError {
    #[error("the primary answered PING with \"{0}\"")]
    Unavailable(String),
    #[error("Unable to AUTH to MASTER: {0} (check masterauth and masteruser)")]
    Unauthorized(String),
    #[error("expected node {expected} at this address, which answered \"{answer}\"")]
    Stranger { expected: String, answer: String },
    #[error("the name leads to another node, which answered \"{0}\"")]
    Misled(String),
    #[error("the primary answered PSYNC with \"{0}\"")]
    Refused(String),
    #[error("the peer sent a line too long to be a primary's")]
    NotAPrimary,
}

/// The reply that comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Awaited {
    Pong,
    Auth,
    Option,
    NodeIdLength,
    NodeId,
    Psync,
}

#[derive(Debug)]
pub struct Handshake {
    awaited: VecDeque<Awaited>,
    expected_node_id: Vec<u8>,
    psync: Psync,
}

impl Handshake {
    /// Writes the whole introduction to `out`, so that it takes one round trip.
    pub fn start(introduction: Introduction<'_>, psync: Psync, out: &mut Vec<u8>) -> Self {
        let mut awaited = VecDeque::new();
        let mut ask = |reply, words: &[&[u8]]| {
            encode_command(out, words);
            awaited.push_back(reply);
        };
        ask(Awaited::Pong, &[b"PING"]);
        match introduction.credentials {
            Some(Credentials { user: Some(user), password }) => ask(Awaited::Auth, &[b"AUTH", user, password]),
            Some(Credentials { user: None, password }) => ask(Awaited::Auth, &[b"AUTH", password]),
            None => {}
        }
        ask(Awaited::Option, &[b"REPLCONF", b"listening-port", introduction.listening_port.to_string().as_bytes()]);
        if let Some(ip) = introduction.announced_ip {
            ask(Awaited::Option, &[b"REPLCONF", b"ip-address", ip]);
        }
        ask(Awaited::Option, &[b"REPLCONF", b"capa", b"eof", b"capa", b"psync2", b"capa", b"slotwise"]);
        if let Some(name) = introduction.expected_name {
            ask(Awaited::Option, &[b"REPLCONF", b"primary-name", name]);
        }
        if introduction.expected_node_id.is_some() {
            ask(Awaited::NodeIdLength, &[b"CLUSTER", b"MYID"]);
        }
        Self { awaited, expected_node_id: introduction.expected_node_id.unwrap_or_default().to_vec(), psync }
    }

    /// Takes the primary's replies off the front of `input`, up to its answer to PSYNC. What is left after that
    /// belongs to the snapshot or the stream.
    pub fn handle_input(&mut self, input: &mut &[u8], out: &mut Vec<u8>) -> Result<Option<Resync>, HandshakeError> {
        while let Some(line) = take_line(input).map_err(|LineTooLong| HandshakeError::NotAPrimary)? {
            match self.awaited.pop_front().unwrap_or(Awaited::Psync) {
                Awaited::Pong if line.starts_with(b"+") || asks_for_credentials(line) => {}
                Awaited::Pong => return Err(HandshakeError::Unavailable(printable(line))),
                Awaited::Auth if line.starts_with(b"-") => return Err(HandshakeError::Unauthorized(printable(line))),
                Awaited::Option if line.starts_with(b"-WRONGNODE") => {
                    return Err(HandshakeError::Misled(printable(line)));
                }
                // An older primary may not know an option, and replication works without.
                Awaited::Auth | Awaited::Option => {}
                Awaited::NodeIdLength if line.starts_with(b"$") => self.awaited.push_front(Awaited::NodeId),
                // A user made for replication alone may not ask; that it was accepted is evidence enough.
                Awaited::NodeIdLength if line.starts_with(b"-NOPERM") => {}
                Awaited::NodeIdLength if line.starts_with(b"-NOAUTH") => {
                    return Err(HandshakeError::Unauthorized(printable(line)));
                }
                Awaited::NodeId if line == self.expected_node_id => {}
                Awaited::NodeIdLength | Awaited::NodeId => {
                    let expected = printable(&self.expected_node_id);
                    return Err(HandshakeError::Stranger { expected, answer: printable(line) });
                }
                Awaited::Psync => {
                    return self.parse_resync(line).map(Some).ok_or_else(|| HandshakeError::Refused(printable(line)));
                }
            }
            if self.awaited.is_empty() {
                self.send_psync(out);
            }
        }
        Ok(None)
    }

    fn send_psync(&self, out: &mut Vec<u8>) {
        let (Psync::From(position) | Psync::Failover(position)) = self.psync else {
            return encode_command(out, &[&b"PSYNC"[..], b"?", b"-1"]);
        };
        let offset = position.offset.next_byte().to_string();
        let words: [&[u8]; 4] = [b"PSYNC", position.id.as_bytes(), offset.as_bytes(), b"FAILOVER"];
        encode_command(out, if matches!(self.psync, Psync::Failover(_)) { &words[..] } else { &words[..3] });
    }

    fn parse_resync(&self, line: &[u8]) -> Option<Resync> {
        let words: Vec<_> = line.split(|&byte| byte == b' ').collect();
        match (words.as_slice(), self.psync) {
            ([b"+FULLRESYNC", id, offset], _) => Some(Resync::Full(Position {
                id: ReplId::parse(id)?,
                offset: ReplOffset::from_wire(parse_i64(offset)?)?,
            })),
            (_, Psync::Full) => None,
            ([b"+CONTINUE"], Psync::From(position) | Psync::Failover(position)) => Some(Resync::Partial(position.id)),
            ([b"+CONTINUE", id], _) => ReplId::parse(id).map(Resync::Partial),
            _ => None,
        }
    }
}

fn asks_for_credentials(line: &[u8]) -> bool {
    [&b"-NOAUTH"[..], b"-NOPERM", b"-ERR operation not permitted"].iter().any(|start| line.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "0123456789abcdef0123456789abcdef01234567";

    fn at(offset: u64) -> Position {
        Position { id: ReplId::parse(ID.as_bytes()).unwrap(), offset: ReplOffset(offset) }
    }

    /// Plays `replies` a byte at a time; returns the outcome and the words that the replica sent.
    fn play(
        introduction: Introduction<'_>,
        psync: Psync,
        replies: &str,
    ) -> (Result<Option<Resync>, HandshakeError>, String) {
        let (mut sent, mut buffer, mut outcome) = (Vec::new(), Vec::new(), Ok(None));
        let mut handshake = Handshake::start(introduction, psync, &mut sent);
        for byte in replies.bytes() {
            buffer.push(byte);
            let mut input = buffer.as_slice();
            outcome = handshake.handle_input(&mut input, &mut sent);
            buffer = input.to_vec();
            if outcome != Ok(None) {
                break;
            }
        }
        let sent = String::from_utf8(sent).unwrap();
        (outcome, sent.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" "))
    }

    #[test]
    fn new_replica_authenticates_and_waits_through_keepalives_for_a_full_sync() {
        let credentials = Some(Credentials { user: Some(b"copier"), password: b"secret" });
        let introduction = Introduction { credentials, listening_port: 7000, ..Default::default() };
        let replies = format!("-NOAUTH no\r\n+OK\r\n+OK\r\n-ERR unknown\r\n\n\n+FULLRESYNC {ID} 42\r\n");
        let (outcome, sent) = play(introduction, Psync::Full, &replies);
        assert_eq!(outcome, Ok(Some(Resync::Full(at(42)))));
        assert_eq!(
            sent,
            "PING AUTH copier secret REPLCONF listening-port 7000 REPLCONF capa eof capa psync2 capa slotwise PSYNC ? -1"
        );
    }

    #[test]
    fn replica_with_data_asks_for_the_byte_after_its_last() {
        let (outcome, sent) = play(Introduction::default(), Psync::From(at(9)), "+PONG\r\n+OK\r\n+OK\r\n+CONTINUE\r\n");
        assert_eq!(outcome, Ok(Some(Resync::Partial(at(9).id))));
        assert!(sent.ends_with(&format!("PSYNC {ID} 10")), "{sent}");
    }

    #[test]
    fn replica_never_asks_a_stranger_for_data() {
        let introduction = Introduction { expected_node_id: Some(b"abc"), ..Default::default() };
        for (answer, trusted) in [("$3\r\nabc", true), ("$3\r\nxyz", false), ("-ERR cluster support disabled", false)] {
            let (outcome, sent) = play(introduction, Psync::Full, &format!("+PONG\r\n+OK\r\n+OK\r\n{answer}\r\n"));
            assert_eq!((outcome.is_ok(), sent.contains("PSYNC")), (trusted, trusted), "{answer}");
        }
    }

    #[test]
    fn senseless_answers_end_the_handshake() {
        for answer in
            ["+CONTINUE", "+FULLRESYNC short 1", &format!("+FULLRESYNC {ID} -5"), "-LOADING", &"x".repeat(5000)]
        {
            let (outcome, _) =
                play(Introduction::default(), Psync::Full, &format!("+PONG\r\n+OK\r\n+OK\r\n{answer}\r\n"));
            assert!(outcome.is_err(), "{answer}");
        }
    }
}
