//! Follows one shard of the source as its replica would: a snapshot, and then the stream, across broken links.

use std::convert::Infallible;
use std::time::Duration;

use slotwise_persist::rdb::Record;
use slotwise_replication::{Position, Psync, Resync};
use slotwise_resp::words::printable;
use slotwise_resp::{Limits, Parsed, ProtocolError, RequestParser, Slot};
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::source::{Part, examine, in_time};
use super::standing::Feed;
use super::writes::{Change, Translator};
use super::{Import, Source};
use crate::nodes::{Entry, Link, SILENCE_TIMEOUT, Snapshot};
use crate::scanner::Scanner;
use crate::{Failure, Outcome, Reason};

const ACKNOWLEDGE_EVERY: Duration = Duration::from_secs(1);
const BETWEEN_TRIES: Duration = Duration::from_millis(500);

/// A full sync that the source has granted.
pub struct Grant(Link, Position);

pub async fn ask_for_everything(source: &Source, part: &Part) -> Outcome<Grant> {
    let mut link = open(source, part).await?;
    match link.ask_for_sync(Psync::Full).await {
        Ok(Resync::Full(position)) => Ok(Grant(link, position)),
        Ok(Resync::Partial(_)) => Err(link.broken("it offers no snapshot")),
        Err(Failure { reason: reason @ Reason::SourceRefused, message }) => {
            Err(reason.because(format_args!("{message}; method Scan needs no PSYNC, but follows no writes")))
        }
        Err(failure) => Err(failure),
    }
}

async fn open(source: &Source, part: &Part) -> Outcome<Link> {
    in_time(&part.primary, async {
        let mut link = source.open(&part.primary).await?;
        examine(&mut link, &part.slots).await?;
        // Valkey hangs up on an older replica at a key that it could not hold. We would rather name that key.
        link.try_call(&["REPLCONF", "version", "9.0.0"]).await?;
        Ok(link)
    })
    .await
}

impl Import<'_> {
    /// Ends only if the copy can't be kept up.
    pub(super) async fn follow(&self, feed: &Feed, Grant(link, mut position): Grant) -> Outcome<Infallible> {
        let mut link = self.copy(feed, Snapshot::on(link)).await?;
        let mut translator = Translator::new(feed.slots.clone());
        feed.reach(position);
        feed.is_whole.set(true);
        loop {
            let Err(mut trouble) = self.stream(feed, &mut link, &mut translator, &mut position).await;
            drop(link);
            warn!("{}", trouble.message);
            link = loop {
                if !matches!(trouble.reason, Reason::SourceUnreachable | Reason::SourceRefused) {
                    return Err(trouble);
                }
                feed.trouble.replace(Some(trouble));
                sleep(BETWEEN_TRIES).await;
                match self.resume(feed, &mut position).await {
                    Ok(link) => break link,
                    Err(failure) => trouble = failure,
                }
            };
            info!("resumed from {} at offset {}", link.name, position.offset.0);
            feed.trouble.replace(None);
        }
    }

    async fn copy(&self, feed: &Feed, mut snapshot: Snapshot) -> Outcome<Link> {
        let mut scanner = Scanner::new();
        while let Some(bytes) = snapshot.next().await? {
            let (mut entries, mut libraries) = (Vec::new(), Vec::new());
            let fed = scanner.feed(&bytes, |record| {
                match record {
                    Record::Key(key) if key.db != 0 => return Err(Failure::other_database(key.name, key.db)),
                    Record::Key(key) if !feed.slots.contains(Slot::of_key(key.name)) => return Err(stray(key.name)),
                    Record::Key(key) => entries.push(Entry::from(key)),
                    Record::Function(code) => libraries.push(code.to_vec()),
                    Record::Aux { .. } => {}
                }
                Ok(())
            });
            fed.map_err(|failure| of_snapshot(failure, &snapshot.link))?;
            self.load(feed, &entries, &libraries).await?;
        }
        let totals = scanner.finish().map_err(|failure| of_snapshot(failure, &snapshot.link))?;
        info!("copied {} keys from {}", totals.keys, snapshot.link.name);
        Ok(snapshot.link)
    }

    /// `position` moves past whole commands only, so another link can go on from it.
    async fn stream(
        &self,
        feed: &Feed,
        link: &mut Link,
        translator: &mut Translator,
        position: &mut Position,
    ) -> Outcome<Infallible> {
        let (mut parser, mut heard_at, mut acknowledge_at) = (RequestParser::default(), Instant::now(), Instant::now());
        loop {
            let translated = link.take(|input| read_commands(input, &mut parser, translator, position));
            self.apply(std::mem::take(&mut translator.ready)).await?;
            translated?.map_err(|failure| failure.about(&link.name))?;
            feed.reach(*position);
            if Instant::now() >= acknowledge_at {
                link.tell(&["REPLCONF", "ACK", &position.offset.0.to_string()]).await?;
                acknowledge_at = Instant::now() + ACKNOWLEDGE_EVERY;
            }
            match timeout(ACKNOWLEDGE_EVERY, link.fill()).await {
                Ok(filled) => heard_at = filled.map(|()| Instant::now())?,
                // A frozen primary is replaced long before its stream would count as dead. One that only refuses new
                // logins is better followed on the link that there is.
                Err(_) if let Some(doubt) = feed.doubt().filter(|it| it.reason != Reason::SourceRefused) => {
                    return Err(doubt);
                }
                Err(_) if heard_at.elapsed() > SILENCE_TIMEOUT => return Err(link.broken("its stream is silent")),
                Err(_) => {}
            }
        }
    }

    async fn apply(&self, changes: Vec<Change>) -> Outcome<()> {
        let mut loader = self.loader.lock().await;
        for change in changes {
            match change {
                Change::InSlot(slot, commands) => loader.forward(slot, &commands),
                Change::Functions(words) => _ = loader.call_all(&words, Some("ERR Library not found")).await?,
            }
        }
        loader.flush().await
    }

    /// A replica that was promoted knows the history of the primary before it.
    async fn resume(&self, feed: &Feed, position: &mut Position) -> Outcome<Link> {
        let part = Part { primary: self.source.locate(&feed.slots).await?, slots: feed.slots.clone() };
        let mut link = open(self.source, &part).await?;
        let Resync::Partial(id) = link.ask_for_sync(Psync::From(*position)).await? else {
            let cause =
                "it cannot go on from where the copy is: it has restarted, or its repl-backlog-size is too small";
            return Err(link.failure(Reason::SourceChanged, cause));
        };
        position.id = id;
        feed.turn_to(part.primary);
        Ok(link)
    }
}

fn read_commands(
    input: &mut &[u8],
    parser: &mut RequestParser,
    translator: &mut Translator,
    position: &mut Position,
) -> Result<Outcome<()>, ProtocolError> {
    let mut words = Vec::new();
    loop {
        words.clear();
        let len = match parser.parse(input, &mut words, &Limits::new(i32::MAX as usize))? {
            Parsed::Array { len } => len,
            Parsed::Inline { words, len } if words.is_empty() => len,
            Parsed::Inline { .. } => return Err(ProtocolError::InvalidArrayLength),
            Parsed::Incomplete => return Ok(Ok(())),
        };
        if let Err(failure) = translator.translate(&words) {
            return Ok(Err(failure));
        }
        (*input, position.offset) = (&input[len..], position.offset + len);
    }
}

/// No slot was half moved when the snapshot was asked for, so an earlier move has left it behind.
fn stray(key: &[u8]) -> Failure {
    let (slot, key) = (Slot::of_key(key), printable(key));
    let advice = "redis-cli --cluster fix can mend that";
    Reason::UnsupportedData.because(format_args!("it holds key \"{key}\" but not its slot {slot}; {advice}"))
}

fn of_snapshot(Failure { reason, message }: Failure, link: &Link) -> Failure {
    link.failure(if reason == Reason::BackupDamaged { Reason::UnsupportedData } else { reason }, message)
}
