//! The operator without Kubernetes: it follows a manifest file, and runs the members as processes on loopback.

mod manifest;
mod member;
mod platform;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use slotwise_api::{RedisCluster, RedisClusterSpec, RedisClusterStatus};
use slotwise_plan::{Driver, Finding};
use tracing::info;

use crate::blueprint::Blueprint;
use crate::credentials::{Credentials, Names, Wishes};
use crate::notices::{self, News, Notice};
use crate::report::{self, Failures};
use platform::Processes;

/// Nothing reports a changed manifest or an ended process, so a pass is never further away than this.
const POLL: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Options {
    /// A RedisCluster in YAML or JSON. Changes to the file are followed
    manifest: PathBuf,
    /// Where the members' folders, the password and status.json are kept
    #[arg(long)]
    dir: PathBuf,
    /// The node program [default: slotwise-node beside this program]
    #[arg(long)]
    node_binary: Option<PathBuf>,
}

/// SIGTERM and SIGINT stop the nodes too, and keep their data. After SIGKILL the next run takes the nodes over.
pub async fn run(options: Options) -> anyhow::Result<()> {
    let termination = crate::termination()?;
    let resource = manifest::read(&options.manifest)?;
    let binary = options
        .node_binary
        .map_or_else(|| std::env::current_exe().map(|own| own.with_file_name("slotwise-node")), Ok)?;
    let binary =
        fs::canonicalize(&binary).with_context(|| format!("cannot find the node program {}", binary.display()))?;

    let dir = std::path::absolute(&options.dir)?;
    fs::DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&dir)
        .with_context(|| format!("creating {}", dir.display()))?;
    let lock = File::create(dir.join("operator.lock"))?;
    ensure!(lock.try_lock().is_ok(), "another operator is running in {}", dir.display());

    claim(&dir, &resource)?;
    let credentials = credentials(&dir, &resource.spec)?;
    let status = fs::read(dir.join("status.json")).ok().and_then(|json| serde_json::from_slice(&json).ok());
    let mut operator = LocalOperator {
        processes: Processes::new(dir.clone(), kube::ResourceExt::name_any(&resource), binary, credentials)?,
        dir,
        manifest: options.manifest,
        resource,
        status: status.unwrap_or_default(),
        published_at: Instant::now(),
        driver: Driver::default(),
        failures: Failures::default(),
        news: News::default(),
    };
    let outcome = tokio::select! {
        outcome = operator.run() => outcome,
        () = termination => Ok(()),
    };
    operator.processes.stop_all().await?;
    outcome
}

struct LocalOperator {
    dir: PathBuf,
    manifest: PathBuf,
    /// The last manifest that was valid.
    resource: RedisCluster,
    status: RedisClusterStatus,
    published_at: Instant,
    processes: Processes,
    driver: Driver,
    failures: Failures,
    news: News,
}

impl LocalOperator {
    async fn run(&mut self) -> anyhow::Result<()> {
        loop {
            let pause = self.pass().await?;
            tokio::time::sleep(pause.min(POLL)).await;
        }
    }

    async fn pass(&mut self) -> anyhow::Result<Duration> {
        let refusal = self.follow_manifest().err();
        let refusal = refusal.map(|error| Finding { reason: "InvalidManifest", message: format!("{error:#}") });
        let blueprint = Blueprint::new(&self.resource, &self.status)?;
        self.processes.supervise(&blueprint, self.resource.spec.image.as_deref())?;
        let pass = self.driver.look(&self.processes, &blueprint.goal).await?;

        let fault = refusal.as_ref().or(self.failures.lasting());
        let status = report::status(&self.status, self.resource.metadata.generation, &blueprint, &pass, fault);
        self.publish(status)?;
        let notices = notices::of_pass(&blueprint.goal, &pass);
        notices.iter().filter(|notice| self.news.is_new(&notice.message)).for_each(Notice::log);

        let (failures, pause) = self.driver.act(&self.processes, &pass).await;
        let failures: Vec<Finding> = failures.iter().map(report::failure).collect();
        for failure in failures.iter().filter(|failure| self.news.is_new(&failure.message)) {
            info!("{}", failure.message);
        }
        self.failures.record(failures.into_iter().next());
        Ok(pause)
    }

    fn follow_manifest(&mut self) -> anyhow::Result<()> {
        let new = manifest::read(&self.manifest)?;
        manifest::check_change(&self.resource, &new)?;
        self.resource = new;
        Ok(())
    }

    fn publish(&mut self, status: RedisClusterStatus) -> anyhow::Result<()> {
        if !report::is_due(&self.status, &status, self.published_at.elapsed()) {
            return Ok(());
        }
        write(&self.dir.join("status.json"), serde_json::to_string_pretty(&status)? + "\n")?;
        notices::of_status(&self.status, &status).iter().for_each(Notice::log);
        (self.status, self.published_at) = (status, Instant::now());
        Ok(())
    }
}

/// A folder remembers its first manifest, so that what cannot change in a run cannot change between runs either.
fn claim(dir: &Path, resource: &RedisCluster) -> anyhow::Result<()> {
    let path = dir.join("resource.json");
    let first = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            return Ok(write(&path, serde_json::to_vec(resource)?)?);
        }
        read => read.with_context(|| format!("reading {}", path.display()))?,
    };
    let first = serde_json::from_slice(&first).with_context(|| format!("{} is damaged", path.display()))?;
    manifest::check_change(&first, resource)
        .with_context(|| format!("{} holds a cluster already, and a new one needs another --dir", dir.display()))
}

/// They are made once, and never change.
fn credentials(dir: &Path, spec: &RedisClusterSpec) -> anyhow::Result<Credentials> {
    let kept = |name| fs::read_to_string(dir.join(name)).ok();
    if let Some(json) = kept("credentials.json") {
        return serde_json::from_str(&json).map_err(|_| anyhow!("credentials.json in {} is damaged", dir.display()));
    }
    let wishes =
        Wishes { spec, secrets: &BTreeMap::new(), names: &Names::default(), verdicts: &BTreeMap::new(), now: 0 };
    let credentials = match (kept("password"), kept("cluster-secret")) {
        (None, None) => Credentials::new(&wishes)?,
        (password, cluster_secret) => Credentials::recover(&wishes, password, cluster_secret)?,
    };
    let credentials = credentials.map_err(|fault| anyhow!(fault.message))?;
    if let Some(password) = credentials.password() {
        write(&dir.join("password"), password)?;
    }
    write(&dir.join("credentials.json"), serde_json::to_string(&credentials)?)?;
    Ok(credentials)
}

/// Replaces a file in one step, readable by its owner alone.
fn write(path: &Path, content: impl AsRef<[u8]>) -> io::Result<()> {
    let draft = path.with_extension("new");
    File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?.write_all(content.as_ref())?;
    fs::rename(draft, path)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn what_cannot_change_in_a_run_cannot_change_between_runs() {
        let dir = tempfile::TempDir::new().unwrap();
        let start = |name, spec| claim(dir.path(), &RedisCluster::new(name, serde_json::from_value(spec).unwrap()));
        start("demo", json!({})).unwrap();
        for (name, spec, field) in [
            ("other", json!({}), "metadata.name"),
            ("demo", json!({"auth": {"enabled": false}}), "spec.auth.enabled"),
            ("demo", json!({"storage": {"type": "Ephemeral"}}), "spec.storage.type"),
        ] {
            let error = format!("{:#}", start(name, spec).unwrap_err());
            assert!(error.contains(field), "{error}");
        }
        start("demo", json!({"shards": 5})).unwrap();
    }
}
