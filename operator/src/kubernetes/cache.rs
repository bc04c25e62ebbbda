//! Watched copies of all that a pass reads, so that a pass which changes nothing costs the API server nothing.

use std::fmt::Debug;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::core::v1::{ConfigMap, Node, PersistentVolumeClaim, Pod, Secret, Service};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::core::DeserializeGuard;
use kube::runtime::reflector::{self, ObjectRef, Store};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, Client, Resource, ResourceExt};
use serde::de::DeserializeOwned;
use slotwise_api::{RedisCluster, names};
use tokio::sync::mpsc::UnboundedSender;
use tracing::warn;

/// Takes the cluster that a changed object belongs to.
type Touch = UnboundedSender<ObjectRef<RedisCluster>>;

pub trait Object: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Object for K {}

pub struct Cache {
    /// Guarded, so that one resource which cannot be read does not stop the watch for all.
    clusters: Store<DeserializeGuard<RedisCluster>>,
    pub stateful_sets: Store<StatefulSet>,
    pub pods: Store<Pod>,
    pub claims: Store<PersistentVolumeClaim>,
    pub budgets: Store<PodDisruptionBudget>,
    pub services: Store<Service>,
    pub secrets: Store<Secret>,
    pub config_maps: Store<ConfigMap>,
    pub workers: Store<Node>,
}

impl Cache {
    /// Returns once every kind has been listed: an empty cache would look like a cluster that has lost everything.
    pub async fn fill(client: &Client, namespace: Option<&str>, touch: &Touch) -> anyhow::Result<Cache> {
        let watches = Watches { client, namespace, touch };
        let everything = watcher::Config::default;
        Ok(Cache {
            stateful_sets: watches.children().await?,
            pods: watches.children().await?,
            claims: watches.children().await?,
            budgets: watches.children().await?,
            services: watches.children().await?,
            secrets: watches.children().await?,
            config_maps: watches.children().await?,
            workers: watches
                .start(Api::all(client.clone()), everything(), |node: &mut Node| node.status = None, |_| None)
                .await?,
            clusters: watches
                .start(
                    watches.api::<DeserializeGuard<RedisCluster>>(),
                    everything(),
                    |_| {},
                    |cluster| cluster.meta().name.clone(),
                )
                .await?,
        })
    }

    /// `None` once it is being deleted: its children go by their owner references, and must not be made again.
    pub fn cluster(&self, key: &ObjectRef<RedisCluster>) -> Option<RedisCluster> {
        let guarded = get(&self.clusters, key.namespace.as_deref()?, &key.name)?;
        let readable = guarded.0.as_ref().inspect_err(|invalid| warn!("cannot read {key}: {}", invalid.error));
        readable.ok().filter(|cluster| cluster.metadata.deletion_timestamp.is_none()).cloned()
    }
}

pub fn get<K: Object>(store: &Store<K>, namespace: &str, name: &str) -> Option<Arc<K>> {
    store.get(&ObjectRef::new(name).within(namespace))
}

pub fn children_of<K: Object>(store: &Store<K>, cluster: &RedisCluster) -> Vec<Arc<K>> {
    store.state_filter(|child| {
        child.meta().namespace == cluster.metadata.namespace
            && child.labels().get(names::CLUSTER_LABEL) == cluster.metadata.name.as_ref()
    })
}

struct Watches<'a> {
    client: &'a Client,
    namespace: Option<&'a str>,
    touch: &'a Touch,
}

impl Watches<'_> {
    fn api<K: Object<Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        match self.namespace {
            Some(namespace) => Api::namespaced(self.client.clone(), namespace),
            None => Api::all(self.client.clone()),
        }
    }

    async fn children<K: Object<Scope = NamespaceResourceScope>>(&self) -> anyhow::Result<Store<K>> {
        let ours = watcher::Config::default().labels(&format!("{}={}", names::MANAGED_BY_LABEL, names::MANAGER));
        let trim = |child: &mut K| child.meta_mut().managed_fields = None;
        self.start(self.api(), ours, trim, |child| child.labels().get(names::CLUSTER_LABEL).cloned()).await
    }

    async fn start<K: Object>(
        &self,
        api: Api<K>,
        config: watcher::Config,
        trim: fn(&mut K),
        cluster_of: fn(&K) -> Option<String>,
    ) -> anyhow::Result<Store<K>> {
        let (store, writer) = reflector::store();
        let (touch, listed) = (self.touch.clone(), store.clone());
        let notify = move |object: &K| {
            if let (Some(name), Some(namespace)) = (cluster_of(object), object.namespace()) {
                let _ = touch.send(ObjectRef::new(&name).within(&namespace));
            }
        };
        let events = watcher(api, config).default_backoff().modify(trim).reflect(writer);
        let events = events.inspect_err(|error| warn!("watching {}: {error}", K::plural(&())));
        tokio::task::spawn_local(events.for_each(move |event| {
            match event {
                Ok(watcher::Event::Apply(object) | watcher::Event::Delete(object)) => notify(&object),
                // A listing reaches the store only when it is complete.
                Ok(watcher::Event::InitDone) => listed.state().iter().for_each(|object| notify(object)),
                _ => {}
            }
            std::future::ready(())
        }));
        store.wait_until_ready().await?;
        Ok(store)
    }
}
