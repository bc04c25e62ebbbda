//! The way to the API server, chosen by kubectl's own flags.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::SignedDuration;
use kube::api::ListParams;
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client, Config, Resource, ResourceExt};
use slotwise_api::{RedisCluster, names};

#[derive(clap::Args)]
#[command(next_help_heading = "Options of all commands")]
pub struct Options {
    /// The namespace [default: the context's]
    #[arg(short, long, global = true)]
    namespace: Option<String>,
    /// The kubeconfig context to use
    #[arg(long, global = true)]
    context: Option<String>,
    /// The kubeconfig file [default: $KUBECONFIG, or ~/.kube/config]
    #[arg(long, global = true, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// The user to impersonate
    #[arg(long = "as", global = true, value_name = "USER")]
    as_user: Option<String>,
    /// A group to impersonate
    #[arg(long = "as-group", global = true, value_name = "GROUP", requires = "as_user")]
    as_groups: Vec<String>,
    /// How long the API server or a node may take over one request
    #[arg(long, global = true, value_name = "DURATION", default_value = "15s", value_parser = duration)]
    request_timeout: Duration,
    /// The output format
    #[arg(short, long, global = true, value_name = "FORMAT", default_value = "text", value_parser = ["text", "json"])]
    output: String,
}

impl Options {
    pub fn kubeconfig(&self) -> anyhow::Result<Kubeconfig> {
        Ok(self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from)?)
    }
}

/// Such as `30s` or `1h30m`. As in kubectl, 0 is no limit.
pub fn duration(text: &str) -> Result<Duration, &'static str> {
    const NO_LIMIT: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);
    let signed = if text == "0" { Some(SignedDuration::ZERO) } else { text.parse().ok() };
    let duration = signed.and_then(|signed| Duration::try_from(signed).ok()).ok_or("write it like 30s, 5m or 1h")?;
    Ok(if duration.is_zero() { NO_LIMIT } else { duration.min(NO_LIMIT) })
}

pub struct Session {
    pub client: Client,
    pub namespace: String,
    /// The user named it, and did not leave it to the context.
    pub has_chosen_namespace: bool,
    pub request_timeout: Duration,
    pub wants_json: bool,
}

impl Session {
    pub async fn open(options: &Options) -> anyhow::Result<Session> {
        let mut config = match (&options.kubeconfig, &options.context) {
            (None, None) => Config::infer().await?,
            (_, context) => {
                let choice = KubeConfigOptions { context: context.clone(), ..KubeConfigOptions::default() };
                Config::from_custom_kubeconfig(options.kubeconfig()?, &choice).await?
            }
        };
        if options.as_user.is_some() {
            config.auth_info.impersonate = options.as_user.clone();
            config.auth_info.impersonate_groups = Some(options.as_groups.clone());
        }
        // A tunnel may be quiet for as long as its user thinks, so the limit is on each request and not on reading.
        config.read_timeout = None;
        Ok(Session {
            namespace: options.namespace.clone().unwrap_or_else(|| config.default_namespace.clone()),
            client: Client::try_from(config)?,
            has_chosen_namespace: options.namespace.is_some(),
            request_timeout: options.request_timeout,
            wants_json: options.output == "json",
        })
    }

    pub fn api<K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.namespace)
    }

    pub async fn ask<T>(&self, request: impl Future<Output = kube::Result<T>>) -> anyhow::Result<T> {
        match tokio::time::timeout(self.request_timeout, request).await {
            Ok(outcome) => Ok(outcome?),
            Err(_) => bail!("the API server gave no answer within {:?}", self.request_timeout),
        }
    }

    /// With no name, the namespace's only one.
    pub async fn cluster(&self, name: Option<&str>) -> anyhow::Result<RedisCluster> {
        let (api, namespace) = (self.api::<RedisCluster>(), &self.namespace);
        if let Some(name) = name {
            let found = self.ask(api.get_opt(name)).await?;
            return found.with_context(|| format!("there is no RedisCluster {name} in the namespace {namespace}"));
        }
        let mut all = self.ask(api.list(&ListParams::default())).await.context("listing the RedisClusters")?.items;
        match all.len() {
            0 => bail!("there is no RedisCluster in the namespace {namespace}"),
            1 => Ok(all.remove(0)),
            _ => bail!("name one of {}", all.iter().map(ResourceExt::name_any).collect::<Vec<_>>().join(", ")),
        }
    }

    /// The members and sentinels of one cluster, or of all.
    pub async fn pods(&self, cluster: Option<&str>) -> anyhow::Result<Vec<Pod>> {
        let which = cluster.map(|name| format!("={name}")).unwrap_or_default();
        let selector = ListParams::default().labels(&format!("{}{which},{}", names::CLUSTER_LABEL, names::SHARD_LABEL));
        Ok(self.ask(self.api::<Pod>().list(&selector)).await?.items)
    }
}

/// The causes in one line, with the API server's refusal in its own words.
pub fn explain(error: &anyhow::Error) -> String {
    let mut line = String::new();
    for cause in error.chain() {
        let refusal = if let Some(kube::Error::Api(status)) = cause.downcast_ref() { Some(status) } else { None };
        let text = refusal.map_or_else(|| cause.to_string(), |status| status.message.clone());
        // Before an unknown field's name, the API server quotes the whole object.
        let text = text.rsplit_once("strict decoding error: ").map_or(text.as_str(), |(_, cause)| cause);
        // Many errors quote their own cause.
        if !line.contains(text) {
            line += &format!("{}{text}", if line.is_empty() { "" } else { ": " });
        }
        if refusal.is_some() {
            break;
        }
    }
    line
}
