//! The lease that lets only one replica of the operator act.

use std::time::Duration;

use anyhow::{Context, bail};
use k8s_openapi::api::coordination::v1::Lease;
use kube::{Api, Client};
use kube_lease_manager::{LeaseManager, LeaseManagerBuilder};
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::info;

use super::Options;

const LEASE_SECONDS: u64 = 15;
/// The lease is renewed this long before it ends.
const GRACE_SECONDS: u64 = 10;
const CHECK_EVERY: Duration = Duration::from_secs(2);

pub struct Leadership {
    leads: watch::Receiver<bool>,
    renewal: JoinHandle<kube_lease_manager::Result<LeaseManager>>,
    leases: Api<Lease>,
    name: String,
    identity: String,
}

impl Leadership {
    pub async fn join(client: &Client, options: &Options) -> anyhow::Result<Leadership> {
        let identity = options.identity.clone().map_or_else(crate::credentials::random_token, Ok)?;
        let manager = LeaseManagerBuilder::new(client.clone(), &options.lease)
            .with_namespace(client.default_namespace())
            .with_identity(&identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(GRACE_SECONDS);
        let manager = manager.build().await.with_context(|| format!("cannot use the Lease {}", options.lease))?;
        let (leads, renewal) = manager.watch().await;
        let leases = Api::default_namespaced(client.clone());
        Ok(Leadership { leads, renewal, leases, name: options.lease.clone(), identity })
    }

    /// Waits for the lease, and runs `work` for as long as it is certain to hold it.
    pub async fn while_leading(&mut self, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
        info!("waiting for the Lease {}", self.name);
        crate::metrics::set_leading(false);
        self.leads.wait_for(|&leads| leads).await?;
        crate::metrics::set_leading(true);
        info!("leading");
        tokio::select! {
            outcome = work => outcome,
            () = self.doubt() => bail!("the Lease {} could not be renewed, so another replica may be leading", self.name),
        }
    }

    /// Completes when no renewal has been seen for so long that the lease may have run out. A leader that is cut off
    /// from the API server is told nothing, and could still reach the nodes.
    async fn doubt(&self) {
        let patience = Duration::from_secs(LEASE_SECONDS) - CHECK_EVERY;
        let (mut deadline, mut renewed) = (Instant::now() + patience, None);
        while let Ok(lease) = timeout_at(deadline, self.leases.get(&self.name)).await {
            if let Some(lease) = lease.ok().and_then(|lease| lease.spec) {
                if lease.holder_identity.as_ref() != Some(&self.identity) {
                    return;
                }
                if lease.renew_time != renewed {
                    (deadline, renewed) = (Instant::now() + patience, lease.renew_time);
                }
            }
            if timeout_at(deadline, sleep(CHECK_EVERY)).await.is_err() {
                return;
            }
        }
    }

    /// Gives the lease back, so that the next leader need not wait for it to run out.
    pub async fn resign(self) {
        drop(self.leads);
        let _ = tokio::time::timeout(CHECK_EVERY, self.renewal).await;
    }
}
