//! Reports to the nodes, and once they ask for the cutover, makes sure that nothing would be left behind.

use std::convert::Infallible;
use std::time::Duration;

use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::standing::Feed;
use super::{Import, Method, Report, Stage};
use crate::nodes::{Layout, Link};
use crate::{Nodes, Outcome, Reason, Summary};

const REPORT_EVERY: Duration = Duration::from_millis(250);

/// Every replica and disk has all that had been applied when it `began`.
struct Secured {
    summary: Summary,
    began: Instant,
    ended: Instant,
    /// Both sides were found afterwards to have the same primaries as before.
    is_confirmed: bool,
}

impl Import<'_> {
    /// It goes on after [`Stage::Done`], and takes that back if a writer wakes up: the operator may be a long time coming.
    pub(super) async fn report(&self, layout: &Layout, nodes: &Nodes) -> Outcome<Infallible> {
        let follows = self.request.method == Method::Follow;
        let followed = || self.feeds.iter().filter(move |_| follows);
        let mut secured: Option<Secured> = None;
        loop {
            // Waiting for our replicas takes time, in which a writer may have woken up, or a primary have been replaced.
            let mut doubt = None;
            if let Some(secured) = secured.as_mut().filter(|it| !it.is_confirmed)
                && followed().all(|feed| feed.was_asked_after(secured.ended))
            {
                layout.confirm(nodes).await?;
                doubt = if follows { self.confirm_source().await.err() } else { None };
                secured.is_confirmed = doubt.is_none();
            }

            let remarks: Vec<String> = self.remarks.borrow().iter().cloned().collect();
            let remark = (!remarks.is_empty()).then(|| remarks.join("; "));
            let mut report = Report { remark: remark.clone(), ..Report::of(&self.feeds, self.request) };
            let is_level = report.stage == Stage::Level;
            secured.take_if(|it| !is_level || followed().any(|feed| feed.was_written_after(it.began)));
            let done = secured.as_ref().filter(|it| it.is_confirmed).map(|it| Summary { remark, ..it.summary.clone() });
            if let Some(summary) = &done {
                (report.stage, report.held_keys) = (Stage::Done, summary.keys);
            } else if doubt.is_some() {
                (report.stage, report.trouble) = (Stage::Unsure, doubt);
            }
            self.done.replace(done);

            let text = serde_json::to_string(&report).expect("it is plain data");
            let mut loader = self.loader.lock().await;
            let phases = loader.call_all(&["IMPORT", "REPORT", &text], None).await?;
            if !phases.iter().all(|phase| phase.as_str() == Some("cutover")) {
                secured = None;
            } else if is_level && secured.is_none() {
                let (began, summary) = (Instant::now(), loader.secure().await?);
                secured = Some(Secured { summary, began, ended: Instant::now(), is_confirmed: false });
            }
            drop(loader);
            sleep(REPORT_EVERY).await;
        }
    }

    async fn confirm_source(&self) -> Outcome<()> {
        let is_same = self.source.survey().await?.into_iter().eq(self.feeds.iter().map(Feed::part));
        let changed = || Reason::SourceUnreachable.because("it names other primaries than those that are followed");
        is_same.then_some(()).ok_or_else(changed)
    }
}

/// Whether one of the processes that were filled no longer imports.
pub async fn has_happened(layout: &Layout, nodes: &Nodes) -> bool {
    let asked = layout.shards.iter().map(async |shard| {
        let info = Link::open(&shard.primary, &nodes.access().ok()?).await.ok()?.info().await.ok()?;
        Some(info.text("run_id") == shard.run_id() && info.text("import_phase").is_empty())
    });
    join_all(asked).await.contains(&Some(true))
}
