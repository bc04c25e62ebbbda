//! The task of one `RedisCluster`: it runs passes, and publishes the status and Events.

use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use kube::api::{Patch, PatchParams};
use kube::runtime::reflector::ObjectRef;
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use slotwise_api::{RedisCluster, RedisClusterStatus, RestorePhase, names};
use slotwise_plan::{Driver, Finding};
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::children::{Applied, Children, NamespaceTerminating, explain};
use super::expansion::Expansion;
use super::external::External;
use super::jobs::Jobs;
use super::keeper::{Keeper, Unborn};
use super::objects::Objects;
use super::platform::Kubernetes;
use super::{Context, claims, events, images};
use crate::blueprint::Blueprint;
use crate::links::Links;
use crate::metrics::ClusterMetrics;
use crate::notices::{self, News};
use crate::report::{self, Failures};

/// Changes come in bursts, and the caches need a moment to show the operator's own.
const SETTLE: Duration = Duration::from_millis(100);

pub struct Controller {
    context: Rc<Context>,
    driver: Driver,
    links: Links,
    keeper: Keeper,
    applied: Applied,
    expansion: Expansion,
    started: Instant,
    /// As last published. The cached resource may show an older one.
    status: RedisClusterStatus,
    published_at: Instant,
    failures: Failures,
    news: News,
    metrics: ClusterMetrics,
    jobs: Jobs,
}

impl Controller {
    pub fn new(context: Rc<Context>, resource: &RedisCluster) -> Controller {
        Controller {
            context,
            driver: Driver::default(),
            links: Links::default(),
            keeper: Keeper::default(),
            applied: Applied::default(),
            expansion: Expansion::default(),
            started: Instant::now(),
            status: resource.status.clone().unwrap_or_default(),
            published_at: Instant::now(),
            failures: Failures::default(),
            news: News::default(),
            jobs: Jobs::default(),
            metrics: ClusterMetrics::new(&resource.namespace().unwrap_or_default(), &resource.name_any()),
        }
    }

    pub async fn run(mut self, key: ObjectRef<RedisCluster>, wake: Rc<Notify>) {
        while let Some(resource) = self.context.cache.cluster(&key) {
            let started = Instant::now();
            let outcome = self.pass(&resource).await;
            self.metrics.passed(outcome.is_err(), started.elapsed());
            let pause = match outcome {
                Ok(pause) => pause,
                // The resource itself is about to be deleted.
                Err(error) if error.is::<NamespaceTerminating>() => return,
                Err(error) => self.report_blindness(&resource, &error).await,
            };
            // Clusters share one thread. Equal pauses bring their passes into step, and each then waits for all others.
            let pause = pause.max(self.failures.backoff()).mul_f64(0.75 + fastrand::f64() / 2.0);
            sleep(pause.min(SETTLE)).await;
            let _ = timeout(pause.saturating_sub(SETTLE), wake.notified()).await;
        }
    }

    /// Returns how long the next one can wait.
    async fn pass(&mut self, resource: &RedisCluster) -> anyhow::Result<Duration> {
        let context = self.context.clone();
        if let Some(status) = images::choose(&context, resource, &self.status) {
            self.publish(resource, status).await?;
        }
        let image = resource.spec.image.clone().or(self.status.default_image.clone()).unwrap_or_default();
        let mut blueprint = Blueprint::new(resource, &self.status)?;
        self.jobs.before_looking(&context, resource, &self.status, &mut blueprint);
        let objects = Objects::new(resource, &blueprint, &image, &context.options);

        let applied = self.applied.clone();
        let children = Children { context: &context, objects: &objects, applied: &applied };
        claims::check_inherited(children)?;
        // First, and even in a pause: whoever has asked to retain the claims may delete the resource next.
        let retention = claims::follow_retention(children).await;
        let credentials = self.keeper.credentials(children, &self.links).await?;
        // What the API server refuses must not keep the nodes from being repaired.
        let refused = if blueprint.goal.paused { None } else { children.apply(&credentials).await.err() };
        let refused = refused.or(retention.err());
        if refused.as_ref().is_some_and(anyhow::Error::is::<NamespaceTerminating>) {
            bail!(NamespaceTerminating);
        }
        let expanding = if blueprint.goal.paused { Ok(None) } else { self.expansion.pursue(children).await };
        let (expanding, refused) = match expanding {
            Ok(expanding) => (expanding, refused),
            Err(error) => (None, refused.or(Some(error))),
        };
        let refused = refused.map(|error| Finding { reason: "ApplyFailed", message: format!("{error:#}") });

        let links = self.links.clone();
        let platform = Kubernetes { children, credentials: &credentials, links: &links, started: self.started };
        let looking = Instant::now();
        let mut pass = self.driver.look(&platform, &blueprint.goal).await?;
        pass.assessment.progressing = (pass.assessment.progressing.take().or(expanding))
            .or_else(|| self.keeper.progress(&resource.spec))
            .or_else(|| External::of(children, &credentials)?.awaited());
        self.metrics.looked(&blueprint.goal, &pass, looking.elapsed());
        links.keep_only(pass.seen.processes().filter_map(|(_, host, _)| host.address));

        // The intent is on record before anything is done.
        let restore = self.jobs.judge_restore(children, &self.status, &mut pass).await;
        let import = self.jobs.judge_import(children, &links, &self.status, &mut pass, &self.metrics.scope).await;
        if blueprint.goal.paused && children.withholds_clients() {
            let message = format!("paused while Service {} has no pods", objects.name);
            pass.assessment.unavailable.get_or_insert(Finding { reason: "Paused", message });
        }
        let fault = refused.as_ref().or(self.keeper.fault.as_ref()).or(self.failures.lasting());
        let mut status = report::status(&self.status, resource.metadata.generation, &blueprint, &pass, fault);
        status.credentials = credentials.status(&resource.spec);
        status.external_addresses =
            External::of(children, &credentials).map(External::first_addresses).unwrap_or_default();
        // It is not available before the next pass, but blank nodes are a loss from now on.
        status.formed |= restore.as_ref().is_some_and(|restore| restore.phase == RestorePhase::Completed);
        (status.restore, status.import) = (restore, import);
        self.jobs.tend(children, &self.status, &pass, &mut status, &self.metrics.scope).await;
        images::remember_proven(resource, &mut status);
        self.publish(resource, status).await?;
        let notices =
            self.jobs.after_publishing(children).await.into_iter().chain(notices::of_pass(&blueprint.goal, &pass));
        for notice in notices.filter(|notice| self.news.is_new(&notice.message)) {
            events::record(&context.client, resource, &notice);
        }

        let (failures, pause) = self.driver.act(&platform, &pass).await;
        self.keeper.roll_out(children, &links, &pass.seen).await;
        self.metrics.acted(&failures);
        let failures: Vec<Finding> = failures.iter().map(report::failure).collect();
        for failure in failures.iter().filter(|failure| self.news.is_new(&failure.message)) {
            info!("{}", failure.message);
        }
        self.failures.record(failures.into_iter().next().or(refused));
        Ok(pause)
    }

    async fn report_blindness(&mut self, resource: &RedisCluster, error: &anyhow::Error) -> Duration {
        let reason = error.downcast_ref().map_or("ReconcileFailed", |Unborn(finding)| finding.reason);
        let fault = Finding { reason, message: format!("{error:#}") };
        if self.news.is_new(&format!("pass: {}", fault.message)) {
            warn!("{}", fault.message);
        }
        self.failures.record(Some(fault));
        if let Some(fault) = self.failures.lasting() {
            let status = report::blind_status(&self.status, resource.metadata.generation, fault);
            // If this fails too, the cause is the one that was just logged.
            let _ = self.publish(resource, status).await;
        }
        Duration::from_millis(500)
    }

    async fn publish(&mut self, resource: &RedisCluster, status: RedisClusterStatus) -> anyhow::Result<()> {
        self.metrics.judged(&status);
        if !report::is_due(&self.status, &status, self.published_at.elapsed()) {
            return Ok(());
        }
        let api =
            Api::<RedisCluster>::namespaced(self.context.client.clone(), &resource.namespace().unwrap_or_default());
        let patch = json!({
            "apiVersion": RedisCluster::api_version(&()),
            "kind": RedisCluster::kind(&()),
            "metadata": {"uid": resource.uid()},
            "status": status,
        });
        let params = PatchParams::apply(names::MANAGER).force();
        let written = api.patch_status(&resource.name_any(), &params, &Patch::Apply(patch)).await;
        written.map_err(explain).context("writing the status")?;

        for notice in notices::of_status(&self.status, &status) {
            events::record(&self.context.client, resource, &notice);
        }
        (self.status, self.published_at) = (status, Instant::now());
        Ok(())
    }
}
