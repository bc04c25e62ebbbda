//! Fills a cluster from a running Redis or Valkey, and keeps it level until the cutover.
//!
//! The nodes' `import-phase` is the operator's word to this Job, and a [`Report`] on the nodes is its answer. A broken
//! link to the source is mended here. After anything else that could cost a write, the Job fails, and the next one
//! starts from nothing.

mod follower;
mod scan;
mod source;
mod standing;
mod writes;

use std::convert::Infallible;
use std::time::Duration;

use futures::future::{pending, select_all, try_join_all};
use tokio::sync::Mutex;
use tokio::time::{Instant, sleep};

pub use self::source::{Endpoint, Login, Source, Tls};
use self::standing::Feed;
pub use self::standing::{Report, Stage};
use crate::nodes::{Entry, Layout, Loader};
use crate::{Nodes, Outcome};

const REPORT_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Follow,
    Scan,
}

struct Import<'a> {
    source: &'a Source,
    loader: Mutex<Loader>,
    feeds: Vec<Feed>,
}

enum Opening {
    Follow(follower::Grant),
    Scan(scan::Reader),
}

/// Succeeds once the nodes ask for the cutover, and every copy has all that the source has.
pub async fn import(source: &Source, method: Method, attempt: u32, nodes: &Nodes) -> Outcome {
    let layout = Layout::survey_all(nodes).await?;
    let mut loader = Loader::connect(&layout, &nodes.access).await?;
    loader.call_all(&["IMPORT", "BEGIN"], None).await?;

    let parts = source.survey().await?;
    let openings = try_join_all(parts.iter().map(async |part| match method {
        Method::Follow => follower::ask_for_everything(source, part).await.map(Opening::Follow),
        Method::Scan => scan::open(source, part).await.map(Opening::Scan),
    }));
    let openings = openings.await?;
    // Only now, so that a source which is gone does not take the last attempt's copy with it.
    loader.call_all(&["FLUSHALL", "ASYNC"], None).await?;
    loader.call_all(&["FUNCTION", "FLUSH"], None).await?;

    let import = Import { source, loader: Mutex::new(loader), feeds: parts.into_iter().map(Feed::new).collect() };
    let feeding = import.feeds.iter().zip(openings).map(|(feed, opening)| Box::pin(import.feed(feed, opening)));
    let summary = tokio::select! {
        (Err(failure), ..) = select_all(feeding) => return Err(failure),
        summary = import.await_cutover(method, attempt) => summary?,
    };
    layout.confirm(nodes).await?;
    Ok(summary)
}

impl Import<'_> {
    async fn feed(&self, feed: &Feed, opening: Opening) -> Outcome<Infallible> {
        let work = async {
            match opening {
                Opening::Follow(grant) => match self.follow(feed, grant).await? {},
                Opening::Scan(reader) => self.scan(feed, reader).await,
            }
        };
        tokio::select! {
            copied = work => copied?,
            Err(failure) = feed.watch(self.source) => return Err(failure),
        }
        pending().await
    }

    async fn load(&self, feed: &Feed, entries: &[Entry], libraries: &[Vec<u8>]) -> Outcome<()> {
        let mut loader = self.loader.lock().await;
        loader.load_functions(libraries).await?;
        for entry in entries {
            loader.load(entry).await?;
        }
        feed.copied_keys.update(|count| count + entries.len() as u64);
        loader.flush().await
    }

    async fn await_cutover(&self, method: Method, attempt: u32) -> Outcome {
        let mut secured = None;
        loop {
            let report = Report::of(&self.feeds, method, attempt);
            let text = serde_json::to_string(&report).expect("it is plain data");
            let phases = self.loader.lock().await.call_all(&["IMPORT", "REPORT", &text], None).await?;
            let is_due = report.stage == Stage::Level && phases.iter().all(|phase| phase.as_str() == Some("cutover"));
            secured = match secured {
                _ if !is_due => None,
                None => Some((self.loader.lock().await.secure().await?, Instant::now())),
                Some((summary, at)) if method == Method::Scan || self.has_stood_still_since(at).await => {
                    return Ok(summary);
                }
                waiting => waiting,
            };
            sleep(REPORT_EVERY).await;
        }
    }

    /// Waiting for our replicas takes time, in which a writer may have woken up, or a primary have been replaced.
    async fn has_stood_still_since(&self, time: Instant) -> bool {
        self.feeds.iter().all(|feed| feed.was_asked_after(time))
            && self.source.survey().await.is_ok_and(|parts| parts.into_iter().eq(self.feeds.iter().map(Feed::part)))
            && Report::of(&self.feeds, Method::Follow, 0).stage == Stage::Level
    }
}
