//! One connection to one node. It is never made again, so whoever holds it knows that the process is the same.

use std::collections::HashMap;
use std::fmt::Display;
use std::io;
use std::time::Duration;

use slotwise_access::{Access, Stream};
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::Member;
use crate::{Failure, Outcome, Reason};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);
const PIECE_BYTES: usize = 256 << 10;

pub struct Link {
    name: String,
    stream: Stream,
    /// What has arrived, of which the first `taken` bytes are dealt with.
    input: Vec<u8>,
    taken: usize,
}

impl Link {
    pub async fn open(member: &Member, access: &Access) -> Outcome<Link> {
        let stream = within(CONNECT_TIMEOUT, &member.name, access.connect(member.address)).await?;
        Ok(Link { name: member.name.clone(), stream, input: Vec::new(), taken: 0 })
    }

    pub fn failure(&self, reason: Reason, cause: impl Display) -> Failure {
        reason.because(cause).about(&self.name)
    }

    pub async fn send(&mut self, bytes: &[u8]) -> Outcome<()> {
        for piece in bytes.chunks(PIECE_BYTES) {
            within(SILENCE_TIMEOUT, &self.name, self.stream.write_all(piece)).await?;
        }
        within(SILENCE_TIMEOUT, &self.name, self.stream.flush()).await
    }

    /// Waits for more input.
    pub async fn fill(&mut self) -> Outcome<()> {
        self.input.drain(..std::mem::take(&mut self.taken));
        self.input.reserve(PIECE_BYTES);
        match within(SILENCE_TIMEOUT, &self.name, self.stream.read_buf(&mut self.input)).await? {
            0 => Err(self.failure(Reason::ClusterUnsteady, "it closed the connection")),
            _ => Ok(()),
        }
    }

    /// Lets `parse` take what it can off the front of the input.
    pub fn take<T, E: Display>(&mut self, parse: impl FnOnce(&mut &[u8]) -> Result<T, E>) -> Outcome<T> {
        let mut rest = &self.input[self.taken..];
        let parsed = parse(&mut rest);
        self.taken = self.input.len() - rest.len();
        parsed.map_err(|error| self.failure(Reason::ClusterUnsteady, error))
    }

    /// The next reply, which may be an error.
    pub async fn reply(&mut self) -> Outcome<Value> {
        loop {
            let parsed = self.take(|input| {
                Value::parse(input)
                    .inspect(|parsed| *input = &input[parsed.as_ref().map_or(0, |(_, length)| *length)..])
            })?;
            match parsed {
                Some((reply, _)) => return Ok(reply),
                None => self.fill().await?,
            }
        }
    }

    /// The reply, which may be an error.
    pub async fn try_call(&mut self, words: &[impl AsRef<[u8]>]) -> Outcome<Value> {
        let mut command = Vec::new();
        encode_command(&mut command, words);
        self.send(&command).await?;
        self.reply().await
    }

    pub async fn call(&mut self, words: &[&str]) -> Outcome<Value> {
        match self.try_call(words).await? {
            Value::Error(refusal) => {
                Err(self.failure(Reason::ClusterUnsteady, format_args!("it refused {}: {refusal}", words[0])))
            }
            reply => Ok(reply),
        }
    }

    pub async fn info(&mut self) -> Outcome<Info> {
        let reply = self.call(&["INFO"]).await?;
        let fields = reply.as_str().unwrap_or_default().lines().filter_map(|line| line.split_once(':'));
        Ok(Info(fields.map(|(name, value)| (name.to_owned(), value.to_owned())).collect()))
    }
}

async fn within<T>(limit: Duration, name: &str, work: impl Future<Output = io::Result<T>>) -> Outcome<T> {
    let outcome = timeout(limit, work).await.unwrap_or_else(|_| Err(io::Error::other(format!("silent for {limit:?}"))));
    outcome.map_err(|error| Reason::ClusterUnsteady.because(error).about(name))
}

pub struct Info(HashMap<String, String>);

impl Info {
    pub fn text(&self, field: &str) -> &str {
        self.0.get(field).map_or("", String::as_str)
    }

    pub fn number(&self, field: &str) -> u64 {
        self.text(field).parse().unwrap_or(0)
    }

    /// The keys that have no expiry time, in all databases.
    pub fn lasting_keys(&self) -> u64 {
        let in_database = |line: &String| {
            let (keys, rest) = line.strip_prefix("keys=")?.split_once(",expires=")?;
            keys.parse::<u64>().ok()?.checked_sub(rest.split(',').next()?.parse().ok()?)
        };
        self.0.iter().filter(|(field, _)| field.starts_with("db")).filter_map(|(_, line)| in_database(line)).sum()
    }
}
