//! Keeps a cluster's objects as they should be, with server-side apply, and only when something has changed.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use anyhow::{Context as _, anyhow, ensure};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::apps::v1::StatefulSet;
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{DeleteParams, Patch, PatchParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};
use slotwise_api::names;

use super::cache::{self, Object, Store};
use super::inventory::shard_of;
use super::objects::{NO_POD, Objects};
use super::{Context, external, network_policy};
use crate::blueprint::digest;
use crate::credentials::Credentials;

pub trait Child: Object<Scope = NamespaceResourceScope> {}
impl<K: Object<Scope = NamespaceResourceScope>> Child for K {}

/// What has been written already. While the objects exist, forgetting it costs one write each, which changes nothing.
#[derive(Clone, Default)]
pub struct Applied(Rc<RefCell<Writes>>);

#[derive(Default)]
struct Writes {
    /// By kind and name: the digest of what was sent, and the version that came back.
    objects: HashMap<(String, String), (String, String)>,
}

#[derive(Clone, Copy)]
pub struct Children<'a> {
    pub context: &'a Context,
    pub objects: &'a Objects<'a>,
    pub applied: &'a Applied,
}

impl Children<'_> {
    pub fn api<K: Child>(self) -> Api<K> {
        Api::namespaced(self.context.client.clone(), &self.objects.namespace)
    }

    /// Applies everything but the shards' sizes, which are the planner's. One refusal does not stop the rest.
    pub async fn apply(self, credentials: &Credentials) -> anyhow::Result<()> {
        let (cache, objects) = (&self.context.cache, self.objects);
        let policy = objects.resource.spec.network_policy.as_ref();
        let policy =
            policy.map(|rules| network_policy::policy(objects, rules, self.context.client.default_namespace()));
        let mut outcomes = vec![
            self.keep(&cache.network_policies, &objects.name, policy).await,
            self.ensure(&cache.config_maps, objects.config_map()).await,
            self.ensure(&cache.secrets, objects.auth_secret(credentials)).await,
            self.ensure(&cache.secrets, objects.access_secret(credentials)).await,
            self.ensure(&cache.services, objects.headless_service()).await,
        ];
        let services = if objects.has_sentinels() {
            objects.sentinel_mode_services().into()
        } else {
            vec![objects.client_service()]
        };
        for service in services {
            outcomes.push(self.ensure(&cache.services, service).await);
        }
        let sets = cache::children_of(&cache.stateful_sets, objects.resource);
        let shards: Vec<u32> = sets.iter().filter_map(|set| shard_of(&**set)).collect();
        for &shard in &shards {
            if !self.is_current(&cache.stateful_sets, &objects.stateful_set(shard)) {
                // Someone may have scaled it to 0, which is no reason to delete it.
                outcomes.push(self.apply_shard(shard, |size| size.map_or(0, |size| size.max(1))).await);
            }
            outcomes.push(self.ensure(&cache.budgets, objects.budget(shard)).await);
        }
        for budget in cache::children_of(&cache.budgets, objects.resource) {
            if shard_of(&*budget).is_some_and(|shard| !shards.contains(&shard)) {
                outcomes.push(self.delete::<PodDisruptionBudget>(&budget, DeleteParams::default()).await);
            }
        }
        outcomes.push(external::apply(self, credentials).await);
        outcomes.into_iter().collect()
    }

    /// Whether the clients' Service, as it was last applied, waits for the data to be whole.
    pub fn withholds_clients(self) -> bool {
        let service = cache::get(&self.context.cache.services, &self.objects.namespace, &self.objects.name);
        let selector = service.as_ref().and_then(|service| service.spec.as_ref()?.selector.as_ref());
        selector.and_then(|selector| selector.get(names::SERVING_LABEL)).is_some_and(|value| value == NO_POD)
    }

    /// Applies a shard's StatefulSet, with the size that `resize` makes of its present one, if it exists.
    /// A size of 0 deletes it.
    pub async fn apply_shard(self, shard: u32, resize: impl FnOnce(Option<u32>) -> u32) -> anyhow::Result<()> {
        let mut wanted = self.objects.stateful_set(shard);
        let content = digest(wanted.to_string());
        // A size from the cache could undo a resize of a moment ago.
        let live = self.read::<StatefulSet>(name_of(&wanted)).await?;
        let spec = live.as_ref().and_then(|set| set.spec.as_ref());
        let size = spec.and_then(|spec| spec.replicas).map(i32::unsigned_abs);
        wanted["spec"]["replicas"] = match (resize(size), &live) {
            (0, Some(set)) => return self.delete(set, DeleteParams::background()).await,
            (0, None) => return Ok(()),
            (size, _) => json!(size),
        };
        // Claim templates cannot be changed. The claims themselves are expanded instead.
        if let Some(templates) = spec.and_then(|spec| spec.volume_claim_templates.as_ref()) {
            wanted["spec"]["volumeClaimTemplates"] = json!(templates);
        }
        self.write::<StatefulSet>(wanted, content).await
    }

    /// Applies an optional object, or deletes it.
    pub async fn keep<K: Child>(self, store: &Store<K>, name: &str, wanted: Option<Value>) -> anyhow::Result<()> {
        let ours = cache::get(store, &self.objects.namespace, name).filter(|old| self.check_ownership(&**old).is_ok());
        match (wanted, ours) {
            (Some(wanted), _) => self.ensure(store, wanted).await,
            (None, Some(old)) => self.delete::<K>(&old, DeleteParams::default()).await,
            (None, None) => Ok(()),
        }
    }

    pub async fn ensure<K: Child>(self, store: &Store<K>, wanted: Value) -> anyhow::Result<()> {
        if self.is_current(store, &wanted) {
            return Ok(());
        }
        self.read::<K>(name_of(&wanted)).await?;
        let content = digest(wanted.to_string());
        self.write::<K>(wanted, content).await
    }

    fn is_current<K: Child>(self, store: &Store<K>, wanted: &Value) -> bool {
        let Some(cached) = cache::get(store, &self.objects.namespace, name_of(wanted)) else { return false };
        let key = (K::kind(&()).into_owned(), cached.name_any());
        self.applied.0.borrow().objects.get(&key) == Some(&(digest(wanted.to_string()), version(&*cached)))
    }

    async fn write<K: Child>(self, mut object: Value, content: String) -> anyhow::Result<()> {
        let (kind, name) = (K::kind(&()).into_owned(), name_of(&object).to_owned());
        (object["apiVersion"], object["kind"]) = (json!(K::api_version(&())), json!(kind));
        drop_nulls(&mut object);
        let params = PatchParams::apply(names::MANAGER).force();
        let written = self.api::<K>().patch(&name, &params, &Patch::Apply(object)).await;
        let written = written.map_err(explain).with_context(|| format!("applying {kind} {name}"))?;
        self.applied.0.borrow_mut().objects.insert((kind, name), (content, version(&written)));
        Ok(())
    }

    /// Reads past the cache, and fails if the name is taken by something that is not this cluster's.
    pub async fn read<K: Child>(self, name: &str) -> anyhow::Result<Option<K>> {
        let object = self.api::<K>().get_opt(name).await.map_err(explain).with_context(|| format!("reading {name}"))?;
        object.as_ref().map(|object| self.check_ownership(object)).transpose()?;
        Ok(object)
    }

    fn check_ownership<K: Child>(self, object: &K) -> anyhow::Result<()> {
        let (kind, name) = (K::kind(&()), object.name_any());
        let labelled = object.labels().get(names::CLUSTER_LABEL) == Some(&self.objects.name);
        ensure!(
            labelled,
            "{kind} {name} exists and is not this cluster's: delete it, or give the cluster another name"
        );
        let uid = self.objects.resource.metadata.uid.as_ref();
        let foreign =
            object.owner_references().iter().any(|owner| owner.controller == Some(true) && Some(&owner.uid) != uid);
        ensure!(!foreign, "waiting for {kind} {name} of an earlier cluster of this name to be deleted");
        Ok(())
    }

    /// Deletes this very object, and never a later one of the same name.
    pub async fn delete<K: Child>(self, object: &K, params: DeleteParams) -> anyhow::Result<()> {
        let params = params.preconditions(Preconditions { uid: object.uid(), resource_version: None });
        let outcome = self.api::<K>().delete(&object.name_any(), &params).await;
        unless_gone(outcome).with_context(|| format!("deleting {} {}", K::kind(&()), object.name_any()))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("the namespace is being deleted")]
pub struct NamespaceTerminating;

/// The API server's own words, without the client's wrapping.
pub fn explain(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status)
            if status
                .details
                .iter()
                .flat_map(|details| &details.causes)
                .any(|cause| cause.reason == "NamespaceTerminating") =>
        {
            anyhow!(NamespaceTerminating)
        }
        kube::Error::Api(status) => anyhow!("{}", status.message),
        other => anyhow!("{other}"),
    }
}

/// An object that is gone, or has been succeeded by another, needs nothing more.
pub fn unless_gone<T>(outcome: kube::Result<T>) -> anyhow::Result<()> {
    match outcome {
        Err(kube::Error::Api(status)) if status.is_not_found() || status.is_conflict() => Ok(()),
        outcome => outcome.map(drop).map_err(explain),
    }
}

fn name_of(object: &Value) -> &str {
    object["metadata"]["name"].as_str().unwrap_or_default()
}

/// Changes when someone edits the object, but not with its status where the kind tells the two apart.
fn version(object: &impl Object) -> String {
    let meta = object.meta();
    let edits = meta.generation.map(|generation| generation.to_string()).or(meta.resource_version.clone());
    format!("{}/{}", object.uid().unwrap_or_default(), edits.unwrap_or_default())
}

/// In an applied object a null is a value, which would turn an absent CPU limit into one of zero.
pub fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|_, field| !field.is_null());
            fields.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}
