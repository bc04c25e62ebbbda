//! The Secret `NAME-access`, read from the API or from a pod's volume.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use slotwise_api::names;
use slotwise_tls::rustls::pki_types::ServerName;
use slotwise_tls::{Certificates, Identity, Policy, Trust};
use tokio_rustls::TlsConnector;

use crate::User;

/// The name that the nodes' certificate must cover.
pub const HOST_KEY: &str = "host";
/// There if, and only if, the cluster has TLS.
pub const CA_KEY: &str = "ca.crt";
pub const CERTIFICATE_KEY: &str = "tls.crt";
pub const PRIVATE_KEY: &str = "tls.key";

const VOLUME: &str = "access";
/// Where a pod mounts [`volume`].
pub const DIRECTORY: &str = "/etc/slotwise-access";

fn keys(user: User) -> [&'static str; 5] {
    [user.password_key(), HOST_KEY, CA_KEY, CERTIFICATE_KEY, PRIVATE_KEY]
}

/// A pod's volume with what this user needs. It is optional, because a cluster with no TLS lacks some of the keys.
pub fn volume(cluster: &str, user: User) -> Value {
    let items = keys(user).map(|key| json!({"key": key, "path": key}));
    json!({"name": VOLUME, "secret": {"secretName": names::access_secret(cluster), "optional": true, "items": items}})
}

/// All that it takes to reach the nodes of one cluster. It has no `Debug`, because of the password.
#[derive(Clone)]
pub struct Access {
    pub(crate) login: Option<(User, String)>,
    pub(crate) tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Access {
    /// As the default user, with no TLS.
    pub fn plain(password: Option<&str>) -> Access {
        Access { login: None, tls: None }.with_login(User::Default, password)
    }

    pub fn with_login(self, user: User, password: Option<&str>) -> Access {
        Access { login: password.map(|password| (user, password.to_owned())), ..self }
    }

    /// The user's name and password, if it needs any.
    pub fn login(&self) -> Option<(&str, &str)> {
        self.login.as_ref().map(|(user, password)| (user.name(), password.as_str()))
    }

    pub fn from_directory(directory: impl AsRef<Path>, user: User) -> io::Result<Access> {
        let mut entries = BTreeMap::new();
        for key in keys(user) {
            let path = directory.as_ref().join(key);
            match std::fs::read(&path) {
                Ok(content) => _ = entries.insert(key.to_owned(), content),
                Err(error) if error.kind() == ErrorKind::NotFound && key != HOST_KEY => {}
                Err(error) => return Err(io::Error::new(error.kind(), format!("{}: {error}", path.display()))),
            }
        }
        Access::from_entries(&entries, user)
    }

    /// As `user`, or as the default user if the entries have no password for that one.
    pub fn from_entries(entries: &BTreeMap<String, Vec<u8>>, user: User) -> io::Result<Access> {
        let text = |key: &str| entries.get(key).map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        let login = [user, User::Default].into_iter().find_map(|user| Some((user, text(user.password_key())?)));
        let Some(authorities) = entries.get(CA_KEY) else { return Ok(Access { login, tls: None }) };

        let trust = Certificates::parse(authorities).and_then(Trust::new).map_err(unusable(CA_KEY))?;
        let own = entries.get(CERTIFICATE_KEY).zip(entries.get(PRIVATE_KEY));
        let identity = own.map(|(chain, key)| Identity::new(Certificates::parse(chain)?, key)).transpose();
        let identity = identity.map_err(unusable(CERTIFICATE_KEY))?;
        let config = Policy::default().client(&trust, identity.as_ref()).map_err(io::Error::other)?;
        let host = ServerName::try_from(text(HOST_KEY).unwrap_or_default()).map_err(unusable(HOST_KEY))?;
        Ok(Access { login, tls: Some((Arc::new(config).into(), host)) })
    }
}

fn unusable<E: std::fmt::Display>(key: &str) -> impl Fn(E) -> io::Error {
    move |cause| io::Error::new(ErrorKind::InvalidData, format!("{key}: {cause}"))
}
