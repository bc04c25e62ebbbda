//! Fills a cluster from a running Redis or Valkey, and keeps it level until the cutover.
//!
//! The nodes' `import-phase` is the operator's word to this Job, and a [`Report`] on the nodes is its answer. A broken
//! link to the source is mended here. After anything else that could cost a write, the Job fails, and the next one
//! starts from nothing.

mod cutover;
mod follower;
mod scan;
mod source;
mod standing;
mod writes;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::convert::Infallible;

use futures::future::{pending, select_all, try_join_all};
use tokio::sync::Mutex;
use tracing::warn;

pub use self::source::{Endpoint, Login, Source, Tls};
use self::source::{Part, in_time};
use self::standing::Feed;
pub use self::standing::{Report, Stage};
use crate::nodes::{Entry, Layout, Loader};
use crate::{Nodes, Outcome, Reason, Summary};

/// Fewer keys than this come and go by chance, as in a queue.
const NOTABLE_KEYS: u64 = 100;

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub method: Method,
    /// Marks the reports.
    pub attempt: u32,
    /// The last attempt's copy may go, though the source no longer has most of it.
    pub accepts_fewer_keys: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Follow,
    Scan,
}

struct Import<'a> {
    request: Request,
    source: &'a Source,
    loader: Mutex<Loader>,
    feeds: Vec<Feed>,
    /// What the copy lacks, though it goes on.
    remarks: RefCell<BTreeSet<String>>,
    /// What the cluster holds, while the last report says [`Stage::Done`].
    done: RefCell<Option<Summary>>,
}

enum Opening {
    Follow(follower::Grant),
    Scan(scan::Reader),
}

/// Succeeds if the nodes stop importing while it reports [`Stage::Done`].
pub async fn import(source: &Source, request: Request, nodes: &Nodes) -> Outcome {
    let layout = Layout::survey_all(nodes).await?;
    let mut loader = Loader::connect(&layout, &nodes.access()?).await?;
    loader.call_all(&["IMPORT", "BEGIN"], None).await?;

    let parts = source.survey().await?;
    let openings = try_join_all(parts.iter().map(async |part| match request.method {
        Method::Follow => follower::ask_for_everything(source, part).await.map(Opening::Follow),
        Method::Scan => scan::open(source, part).await.map(Opening::Scan),
    }));
    let openings = openings.await?;
    for part in parts.iter().filter(|_| layout.is_cluster && !request.accepts_fewer_keys) {
        check_size(source, part, loader.count_keys(&part.slots).await?).await?;
    }
    // Only now, so that a source which is gone or emptied does not take the last attempt's copy with it.
    loader.call_all(&["FLUSHALL", "ASYNC"], None).await?;
    loader.call_all(&["FUNCTION", "FLUSH"], None).await?;

    let (feeds, (remarks, done)) = (parts.into_iter().map(Feed::new).collect(), Default::default());
    let import = Import { request, source, loader: Mutex::new(loader), feeds, remarks, done };
    let feeding = import.feeds.iter().zip(openings).map(|(feed, opening)| Box::pin(import.feed(feed, opening)));
    let failure = tokio::select! {
        (Err(failure), ..) = select_all(feeding) => failure,
        Err(failure) = import.report(&layout, nodes) => failure,
    };
    match import.done.take() {
        Some(summary) if cutover::has_happened(&layout, nodes).await => Ok(summary),
        _ => Err(failure),
    }
}

/// After a flush, or a restart with no files, our copy may be the only one.
async fn check_size(source: &Source, part: &Part, copied: u64) -> Outcome<()> {
    let left = in_time(&part.primary, async { source.open(&part.primary).await?.info().await }).await?.keys();
    if copied >= NOTABLE_KEYS && left < copied / 2 {
        let message = format!("it has {left} keys, and the last copy of it has {copied}, which is kept");
        return Err(Reason::SourceShrank.because(message).about(&part.primary));
    }
    Ok(())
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
        if !loader.load_functions(libraries).await?.is_empty() {
            self.remark("the source's primaries differ in a function library, of which one version is kept".to_owned());
        }
        for entry in entries {
            loader.load(entry).await?;
        }
        feed.copied_keys.update(|count| count + entries.len() as u64);
        loader.flush().await
    }

    fn remark(&self, text: String) {
        warn!("{text}");
        self.remarks.borrow_mut().insert(text);
    }
}
