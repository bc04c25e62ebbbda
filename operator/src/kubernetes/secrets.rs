//! A cluster's three Secrets. They are apart, so that nobody is handed more than they need.

use std::collections::BTreeMap;

use k8s_openapi::ByteString;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Value, json};
use slotwise_access::{HOST_KEY, User};
use slotwise_api::names;

use super::objects::Objects;
use super::pod::{CONFIG_DIR, SECRETS_KEY};
use super::sentinels;
use crate::credentials::{Credentials, Entries, Names};

/// The original, from which all else in the three is made. No pod mounts it.
pub const STATE_KEY: &str = "credentials.json";
pub const CLUSTER_SECRET_KEY: &str = "cluster-secret";

const RESERVED_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

impl Objects<'_> {
    pub fn certificate_names(&self) -> Names {
        let (name, namespace, nodes) = (&self.name, &self.namespace, names::headless_service(&self.name));
        let (host, pods) = (format!("{name}.{namespace}.svc"), format!("*.{nodes}.{namespace}.svc"));
        let mut others = vec![name.clone(), format!("{name}.{namespace}"), "localhost".into(), "127.0.0.1".into()];
        others.extend([&host, &pods].map(|name| format!("{name}.cluster.local")));
        if self.has_sentinels() {
            for service in [names::replicas_service(name), names::sentinel_service(name)] {
                let qualified = ["", ".svc", ".svc.cluster.local"].map(|rest| format!("{service}.{namespace}{rest}"));
                others.extend(qualified.into_iter().chain([service]));
            }
        }
        Names { host, pods, others, ..Names::default() }
    }

    /// For the nodes and the operator.
    pub fn node_secret(&self, credentials: &Credentials) -> anyhow::Result<Value> {
        let texts = [
            (STATE_KEY, serde_json::to_string(credentials)?),
            (SECRETS_KEY, credentials.config_file(CONFIG_DIR)),
            (CLUSTER_SECRET_KEY, credentials.cluster_secret().to_owned()),
        ];
        let password = credentials.password().map(|password| (User::Default.password_key(), password.to_owned()));
        let of_sentinels =
            self.has_sentinels().then(|| (sentinels::SECRETS_KEY, credentials.sentinel_file(CONFIG_DIR, &self.name)));
        let texts = texts.into_iter().chain(password).chain(of_sentinels);
        Ok(self.secret(names::node_config(&self.name), credentials.node_files(), texts))
    }

    /// For applications.
    pub fn auth_secret(&self, credentials: &Credentials) -> Value {
        let (host, port) = (self.certificate_names().host, names::CLIENT_PORT);
        let scheme = if credentials.has_tls() { "rediss" } else { "redis" };
        let password = credentials.password().map(|password| utf8_percent_encode(password, RESERVED_IN_URI));
        let user = password.map(|password| format!("default:{password}@")).unwrap_or_default();
        let texts = [("uri", format!("{scheme}://{user}{host}:{port}")), (HOST_KEY, host), ("port", port.to_string())];
        self.secret(names::auth_secret(&self.name), credentials.client_entries(), texts)
    }

    /// For the operator's Jobs and its plugin.
    pub fn access_secret(&self, credentials: &Credentials) -> Value {
        self.secret(names::access_secret(&self.name), credentials.access_entries(&self.certificate_names().host), [])
    }

    fn secret(&self, name: String, entries: Entries, texts: impl IntoIterator<Item = (&'static str, String)>) -> Value {
        let entries = entries.into_iter().chain(texts.into_iter().map(|(key, text)| (key.into(), text.into())));
        let data: BTreeMap<_, _> = entries.map(|(key, bytes)| (key, ByteString(bytes))).collect();
        json!({"metadata": self.metadata(name, None), "data": data})
    }
}
