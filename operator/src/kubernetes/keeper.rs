//! Keeps one cluster's credentials in its Secrets, and follows the Secrets that its spec names.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures::StreamExt;
use futures::future::join_all;
use k8s_openapi::api::core::v1::{Pod, Secret};
use k8s_openapi::jiff::Timestamp;
use kube::api::{Patch, PatchParams};
use kube::runtime::{WatchStreamExt, watcher};
use kube::{Api, ResourceExt};
use serde_json::json;
use slotwise_access::User;
use slotwise_api::{RedisClusterSpec, names};
use slotwise_plan::{Finding, Observed};
use tokio::task::JoinSet;
use tracing::debug;

use super::children::{Children, explain};
use super::secrets::{CLUSTER_SECRET_KEY, STATE_KEY};
use super::{cache, external};
use crate::credentials::{Credentials, Entries, Names, Rollout, Target, Wishes};
use crate::links::Links;

/// A cluster that has no nodes yet lacks something without which it can't have any.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct Unborn(pub Finding);

#[derive(Default)]
pub struct Keeper {
    /// As last saved. It restores the Secret if that is deleted.
    saved: Option<Credentials>,
    rollout: Rollout,
    /// The user's Secrets. They lack our label, so the shared cache does not have them.
    secrets: Rc<RefCell<BTreeMap<String, Result<Entries, String>>>>,
    watches: BTreeMap<String, JoinSet<()>>,
    /// What the spec asks for and can't have.
    pub fault: Option<Finding>,
}

impl Keeper {
    /// The credentials for this pass. They are saved before anything uses them.
    pub async fn credentials(&mut self, children: Children<'_>, links: &Links) -> anyhow::Result<Credentials> {
        let objects = children.objects;
        let spec = &objects.resource.spec;
        self.watch(children.api(), named_secrets(spec)).await;
        let secrets = self.secrets.borrow().clone();
        let names = Names { external: external::hosts(children), ..objects.certificate_names() };
        let now = Timestamp::now().as_second();
        let wishes = Wishes { spec, secrets: &secrets, names: &names, verdicts: &self.rollout.verdicts, now };

        let mut credentials = match &self.saved {
            Some(saved) => saved.clone(),
            None => load(children, &wishes).await?,
        };
        if !objects.blueprint.goal.paused {
            self.fault = credentials.follow(&wishes)?.into_iter().next();
        }
        let outcome = children.ensure(&children.context.cache.secrets, objects.node_secret(&credentials)?).await;
        let credentials = match (outcome, &self.saved) {
            (Ok(()), _) => credentials,
            (Err(error), None) => return Err(error),
            // Repairs go on with what the nodes have.
            (Err(error), Some(saved)) => {
                self.fault = Some(Finding { reason: "ApplyFailed", message: format!("{error:#}") });
                saved.clone()
            }
        };
        if self.saved.as_ref() != Some(&credentials) {
            links.enter_by(credentials.ways_in(&names.host)?);
        }
        Ok(self.saved.insert(credentials).clone())
    }

    pub fn progress(&self, spec: &RedisClusterSpec) -> Option<Finding> {
        self.rollout.progress(self.saved.as_ref()?, spec)
    }

    /// Brings the running nodes up to date. It comes after a pass's repairs, which are more urgent.
    pub async fn roll_out(&mut self, children: Children<'_>, links: &Links, seen: &Observed) {
        let objects = children.objects;
        let Some(credentials) = self.saved.as_mut().filter(|_| !objects.blueprint.goal.paused) else { return };
        let targets = Target::all(seen, &objects.name);
        let behind = self.rollout.pursue(credentials, &objects.resource.spec, links, &targets).await;

        // A kubelet refreshes a pod's volumes once a minute, or when the pod changes.
        let (pods, now) = (children.api::<Pod>(), Timestamp::now().as_second());
        let nudge = Patch::Merge(json!({"metadata": {"annotations": {names::REFRESHED_ANNOTATION: now.to_string()}}}));
        let params = PatchParams::default();
        let answering = behind.iter().filter(|target| target.address.is_some());
        for outcome in join_all(answering.map(|target| pods.patch(&target.name, &params, &nudge))).await {
            outcome.map_or_else(|error| debug!("asking for a pod's volumes to be refreshed: {error}"), drop);
        }
    }

    async fn watch(&mut self, api: Api<Secret>, wanted: BTreeSet<&str>) {
        self.watches.retain(|name, _| wanted.contains(name.as_str()));
        self.secrets.borrow_mut().retain(|name, _| wanted.contains(name.as_str()));
        for name in wanted {
            if self.watches.contains_key(name) {
                continue;
            }
            let (secrets, key) = (self.secrets.clone(), name.to_owned());
            let note = move |secret: Result<Option<Secret>, String>| match secret.transpose() {
                Some(secret) => _ = secrets.borrow_mut().insert(key.clone(), secret.map(entries)),
                None => _ = secrets.borrow_mut().remove(&key),
            };
            // This pass must not take a Secret for missing only because its watch has yet to start.
            note(api.get_opt(name).await.map_err(|error| explain(error).to_string()));
            let changes = watcher::watch_object(api.clone(), name).default_backoff();
            let follow = changes.for_each(move |change| {
                change.map_or_else(|error| debug!("watching a Secret: {error}"), |secret| note(Ok(secret)));
                std::future::ready(())
            });
            self.watches.entry(name.to_owned()).or_default().spawn_local(follow);
        }
    }
}

fn named_secrets(spec: &RedisClusterSpec) -> BTreeSet<&str> {
    let passwords = spec.auth.users.iter().map(|user| &user.password_secret).chain(&spec.auth.password_secret);
    let certificate = spec.tls.as_ref().and_then(|tls| tls.secret_name.as_deref());
    passwords.map(|secret| secret.name.as_str()).chain(certificate).collect()
}

fn entries(secret: Secret) -> Entries {
    secret.data.into_iter().flatten().map(|(key, value)| (key, value.0)).collect()
}

/// Reads past the cache, since a second set of credentials would lock the operator out.
async fn load(children: Children<'_>, wishes: &Wishes<'_>) -> anyhow::Result<Credentials> {
    let read = async |name: String| anyhow::Ok(children.read::<Secret>(&name).await?.map(entries).unwrap_or_default());
    let resource = children.objects.resource;
    let original = read(names::node_config(&resource.name_any())).await?;
    if let Some(credentials) = original.get(STATE_KEY).and_then(|json| serde_json::from_slice(json).ok()) {
        return Ok(credentials);
    }
    let copy = read(names::auth_secret(&resource.name_any())).await?;
    let text = |key| String::from_utf8(original.get(key).or(copy.get(key))?.clone()).ok();
    let password = text(User::Default.password_key());
    let credentials =
        if password.is_none() && cache::children_of(&children.context.cache.stateful_sets, resource).is_empty() {
            Credentials::new(wishes)?
        } else {
            Credentials::recover(wishes, password, text(CLUSTER_SECRET_KEY))?
        };
    Ok(credentials.map_err(Unborn)?)
}
