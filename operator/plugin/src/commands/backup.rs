//! `backup`: makes a `RedisBackup`, and follows it to its end.

use kube::ResourceExt;
use kube::api::PostParams;
use serde_json::json;
use slotwise_api::{BackupPhase, RedisBackup};

use super::{Answer, Commentary, Named, Waiting};
use crate::output::{self, or_dash, size};
use crate::session::Session;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    named: Named,
    /// The name of the RedisBackup [default: the cluster's, and a random ending]
    #[arg(long)]
    name: Option<String>,
    #[command(flatten)]
    waiting: Waiting,
}

pub async fn run(session: &Session, args: &Args) -> anyhow::Result<Answer> {
    let resource = args.named.find(session).await?;
    let (cluster, api) = (resource.name_any(), session.api::<RedisBackup>());
    let metadata = json!({"name": args.name, "generateName": format!("{cluster}-")});
    let backup = serde_json::from_value(json!({"metadata": metadata, "spec": {"cluster": cluster}}))?;
    let mut backup = session.ask(api.create(&PostParams::default(), &backup)).await?;
    let name = backup.name_any();

    if args.waiting.wait {
        let (afterwards, mut commentary) = (format!("redisbackup/{name} goes on"), Commentary::default());
        let finished = args.waiting.patience.until(&afterwards, async || {
            let now = session.ask(api.get(&name)).await?;
            let running = now.status.iter().filter(|status| !status.phase.is_finished());
            running.for_each(|status| commentary.tell(&status.message));
            Ok(now.phase().is_finished().then_some(now))
        });
        let Some(finished) = finished.await? else { return Ok(Answer::No) };
        backup = finished;
    }

    let has_failed = args.waiting.wait && backup.phase() != BackupPhase::Completed;
    match backup.status.as_ref().filter(|_| args.waiting.wait) {
        _ if session.wants_json => output::json(&backup)?,
        None => output::line(&format!("redisbackup/{name} created")),
        Some(status) if has_failed => output::note(&format!("redisbackup/{name} failed: {}", status.message)),
        Some(status) => {
            let (keys, bytes) = (or_dash(status.keys), or_dash(status.bytes.map(size)));
            let place = or_dash(status.s3.as_ref().map(|s3| s3.url()));
            output::line(&format!("redisbackup/{name} completed: {keys} keys, {bytes}, at {place}"));
        }
    }
    Ok((!has_failed).into())
}
