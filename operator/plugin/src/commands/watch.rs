//! `watch`: the operator's progress, until the cluster is Ready.

use std::io::IsTerminal;

use kube::ResourceExt;
use serde::Serialize;
use slotwise_api::RedisCluster;

use super::{Answer, Named, Patience, activity, is_settled};
use crate::output;
use crate::session::Session;

const BAR_WIDTH: usize = 30;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    named: Named,
    #[command(flatten)]
    patience: Patience,
}

#[derive(Clone, Default, PartialEq, Serialize)]
#[serde(rename_all = "camelCase")]
struct Moment {
    ready: bool,
    percent: usize,
    slots_to_move: u32,
    pods_to_restart: u32,
    seconds_left: Option<u64>,
    message: String,
}

pub async fn run(session: &Session, args: &Args) -> anyhow::Result<Answer> {
    let name = args.named.find(session).await?.name_any();
    let redraws = std::io::stdout().is_terminal() && !session.wants_json;
    let (mut gauge, mut shown) = (Gauge::default(), Moment::default());
    let ready = args.patience.until("the cluster is not Ready", async || {
        let now = gauge.read(&session.cluster(Some(&name)).await?);
        match now != shown {
            true if session.wants_json => output::write(serde_json::to_string(&now)? + "\n"),
            // With wrapping off, a long line is cut, and so can be drawn over.
            true if redraws => {
                let up = if shown == Moment::default() { "" } else { "\x1b[A" };
                output::write(format!("{up}\x1b[2K\x1b[?7l{}\x1b[?7h\n", output::harmless(&bar(&now))));
            }
            true => output::line(&bar(&now)),
            false => {}
        }
        shown = now;
        Ok(shown.ready.then_some(()))
    });
    Ok(ready.await?.is_some().into())
}

/// The status says only what is left, so the whole is the most that has been seen left.
#[derive(Default)]
struct Gauge {
    most: [u32; 2],
    percent: usize,
}

impl Gauge {
    fn read(&mut self, resource: &RedisCluster) -> Moment {
        let progress = resource.status.as_ref().and_then(|status| status.progress.as_ref());
        let left = progress.map_or([0; 2], |progress| [progress.slots_to_move, progress.pods_to_restart]);
        let ready = is_settled(resource);
        // No progress may also mean that a shard has no primary for a moment.
        if progress.is_some() {
            self.most = [0, 1].map(|kind| self.most[kind].max(left[kind]));
            let done = [0, 1].map(|kind| (100 * (self.most[kind] - left[kind])).checked_div(self.most[kind]));
            self.percent = (done.iter().flatten().sum::<u32>() as usize / done.iter().flatten().count().max(1)).min(99);
        }
        Moment {
            ready,
            percent: if ready { 100 } else { self.percent },
            slots_to_move: left[0],
            pods_to_restart: left[1],
            seconds_left: progress.and_then(|progress| progress.seconds_left),
            message: activity(resource).replace('\n', " "),
        }
    }
}

fn bar(now: &Moment) -> String {
    let left = [
        (now.slots_to_move > 0).then(|| format!("{} slots to move, ", now.slots_to_move)),
        now.seconds_left.map(|seconds| format!("about {seconds} s, ")),
        (now.pods_to_restart > 0).then(|| format!("{} pods to restart, ", now.pods_to_restart)),
    ];
    let (filled, left) = ("#".repeat(now.percent * BAR_WIDTH / 100), left.into_iter().flatten().collect::<String>());
    format!("[{filled:-<BAR_WIDTH$}] {:>3}%  {left}{}", now.percent, now.message)
}
