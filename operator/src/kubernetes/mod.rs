//! The operator on Kubernetes: one leader, with one task for each `RedisCluster`.
//!
//! A task lives as long as its resource, because it keeps connections to the nodes and must look at them even when
//! Kubernetes reports nothing. Watches only wake it early.

mod cache;
mod children;
mod claims;
mod client;
mod controller;
mod events;
mod expansion;
mod external;
mod images;
mod inventory;
mod jobs;
mod keeper;
mod leader;
mod network_policy;
mod objects;
mod outline;
mod platform;
mod pod;
mod secrets;
mod sentinels;
mod sidecars;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::rc::Rc;

use anyhow::Context as _;
use kube::runtime::reflector::ObjectRef;
use kube::{Client, ResourceExt};
use slotwise_api::RedisCluster;
use tokio::sync::{Notify, mpsc};
use tokio::task::{AbortHandle, JoinSet};
use tracing::{Instrument, info, info_span};

use cache::Cache;
use controller::Controller;
pub use inventory::is_ready;
use leader::Leadership;
pub use outline::Outline;

#[derive(clap::Args)]
pub struct Options {
    /// The image that new clusters run unless their spec names one
    #[arg(long, env = "SLOTWISE_IMAGE")]
    image: String,
    /// The pull policy of the nodes' pods
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
    /// Leave the pods' user and group ids to the platform, as OpenShift demands
    #[arg(long)]
    platform_user_ids: bool,
    /// How many clusters with `imagePolicy: FollowOperator` roll to a new image at a time
    #[arg(long, default_value = "2")]
    concurrent_upgrades: NonZeroUsize,
    /// Look after this namespace only [default: all]
    #[arg(long)]
    watch_namespace: Option<String>,
    /// The Lease, in the operator's own namespace, that its replicas compete for
    #[arg(long, default_value = "slotwise-operator")]
    lease: String,
    /// This replica's name in the Lease [default: a random one]
    #[arg(long, env = "POD_NAME")]
    identity: Option<String>,
    /// The port of /livez, /readyz and /metrics, or 0 for none
    #[arg(long, default_value_t = slotwise_api::names::HTTP_PORT)]
    http_port: u16,
    /// Jobs write their logs as the operator does.
    #[arg(from_global)]
    log_format: crate::LogFormat,
}

/// What the tasks of all clusters share.
struct Context {
    client: Client,
    cache: Cache,
    options: Options,
    turns: images::Turns,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let mut termination = std::pin::pin!(crate::termination()?);
    let config = kube::Config::infer().await.context("cannot find a Kubernetes to work on")?;
    let client = client::connect(config, client::SILENCE)?;
    let mut leadership = Leadership::join(&client, &options).await?;
    if options.http_port != 0 {
        crate::health::serve(options.http_port).await?;
    }
    let outcome = tokio::select! {
        outcome = leadership.while_leading(supervise(client.clone(), options)) => outcome,
        () = &mut termination => Ok(()),
    };
    leadership.resign().await;
    outcome
}

struct Task {
    uid: Option<String>,
    wake: Rc<Notify>,
    handle: AbortHandle,
}

/// Starts, wakes and ends the clusters' tasks. All end when it is dropped.
async fn supervise(client: Client, options: Options) -> anyhow::Result<()> {
    let (touch, mut touched) = mpsc::unbounded_channel();
    let cache = Cache::fill(&client, options.watch_namespace.as_deref(), &touch).await?;
    info!("watching {}", options.watch_namespace.as_deref().unwrap_or("all namespaces"));
    let context = Rc::new(Context { client, cache, options, turns: images::Turns::default() });
    let mut tasks = HashMap::<ObjectRef<RedisCluster>, Task>::new();
    let mut running = JoinSet::new();
    loop {
        let key = tokio::select! {
            Some(key) = touched.recv() => key,
            Some(Err(error)) = running.join_next() => match error.try_into_panic() {
                Ok(panic) => std::panic::resume_unwind(panic),
                Err(_aborted) => continue,
            },
        };
        let resource = context.cache.cluster(&key);
        if resource.is_none() {
            tokio::task::spawn_local(jobs::tend_orphans(context.clone(), key.clone()));
        }
        let uid = resource.as_ref().and_then(|resource| resource.uid());
        if let Some(task) = tasks.get(&key).filter(|task| task.uid == uid) {
            task.wake.notify_one();
            continue;
        }
        if let Some(task) = tasks.remove(&key) {
            task.handle.abort();
        }
        if let Some(resource) = resource {
            let wake = Rc::new(Notify::new());
            let span = info_span!("cluster", namespace = key.namespace, name = key.name);
            let controller = Controller::new(context.clone(), &resource);
            let handle = running.spawn_local(controller.run(key.clone(), wake.clone()).instrument(span));
            tasks.insert(key, Task { uid, wake, handle });
        }
    }
}
