//! The certificates that nodes have, which are always the last that were good.
//!
//! A new authority comes in three stages, so that no node meets a certificate that it does not trust: all nodes trust
//! both authorities, then they show the new certificate, then they drop the old authority.

use std::collections::BTreeSet;

use anyhow::ensure;
use serde::{Deserialize, Serialize};
use slotwise_access::{CA_KEY, CERTIFICATE_KEY, PRIVATE_KEY};
use slotwise_api::{ClientCertificates, Tls};
use slotwise_plan::Finding;
use slotwise_tls::issue::Pair;
use slotwise_tls::{Policy, Trust};

use super::issuer::Issuer;
use super::{Entries, Wishes};

/// The names under which a cluster is reached.
#[derive(Default)]
pub struct Names {
    /// The Service's, as NAME-auth gives it.
    pub host: String,
    /// A wildcard for the pods' names, as redirects give them.
    pub pods: String,
    /// What an issued certificate covers besides.
    pub others: Vec<String>,
    /// Those that outside clients would be sent to. They come and go, so a certificate that lacks one is still taken.
    pub external: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Certificates {
    in_force: Bundle,
    /// The authorities that every node is known to trust.
    trusted_by_all: String,
    /// The last certificate that every node was known to show.
    shown_by_all: String,
    clients: ClientCertificates,
    /// Unless the certificate is the user's own.
    issuer: Option<Issuer>,
}

/// In PEM.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Bundle {
    pub authorities: String,
    #[serde(with = "PairFields")]
    pub node: Pair,
    /// For clients. With the user's own certificate there is no other, and this is the nodes'.
    #[serde(with = "PairFields")]
    pub client: Pair,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Pair")]
pub(super) struct PairFields {
    certificate: String,
    key: String,
}

impl Certificates {
    pub fn follow(this: &mut Option<Self>, wishes: &Wishes, is_confirmed: bool) -> anyhow::Result<Option<Finding>> {
        let Some(tls) = &wishes.spec.tls else { return Ok(None) };
        let mut issuer = this.as_ref().and_then(|this| this.issuer.clone());
        let wished = match &tls.secret_name {
            Some(secret) => from_secret(secret, wishes).inspect(|_| issuer = None),
            None => issuer.get_or_insert_default().bundle(tls, wishes.names, wishes.now).map_err(|cause| Finding {
                reason: "InvalidCertificate",
                message: format!("spec.tls: cannot issue a certificate: {cause}"),
            }),
        };
        let clients = tls.client_certificates;
        if let (None, Ok(wished)) = (&this, &wished) {
            let (trusted_by_all, shown_by_all) = (wished.authorities.clone(), wished.node.certificate.clone());
            *this =
                Some(Certificates { in_force: wished.clone(), trusted_by_all, shown_by_all, clients, issuer: None });
        }
        if let Some(this) = this {
            (this.clients, this.issuer) = (clients, issuer);
            wished.iter().try_for_each(|wished| this.approach(wished, wishes.now, is_confirmed))?;
        }
        Ok(wished.and_then(|wished| check_external(&wished, wishes.names)).err())
    }

    fn approach(&mut self, wished: &Bundle, now: i64, is_confirmed: bool) -> Result<(), slotwise_tls::Error> {
        let Certificates { in_force, trusted_by_all, shown_by_all, .. } = self;
        if is_confirmed {
            shown_by_all.clone_from(&in_force.node.certificate);
            trusted_by_all.clone_from(&in_force.authorities);
        }
        if in_force == wished {
            return Ok(());
        }
        let is_new_to_some = !parse(&in_force.authorities)?.includes(&parse(&wished.authorities)?);
        if is_new_to_some {
            in_force.authorities = format!("{}\n{}", in_force.authorities.trim_end(), wished.authorities);
        }
        if in_force.node != wished.node || in_force.client != wished.client {
            // With an expired certificate no node can be asked, and there is nothing left to break.
            let has_expired = parse(&in_force.node.certificate)?.validity().until < now;
            if has_expired || trust(trusted_by_all)?.check_peer(&wished.node.identity()?, now).is_ok() {
                (in_force.node, in_force.client) = (wished.node.clone(), wished.client.clone());
            }
        } else if is_confirmed && !is_new_to_some {
            in_force.authorities.clone_from(&wished.authorities);
            trusted_by_all.clone_from(&wished.authorities);
        }
        Ok(())
    }

    /// On every node, whether or not it has the latest.
    pub fn covers(&self, name: &str) -> bool {
        [&self.shown_by_all, &self.in_force.node.certificate].iter().all(|pem| covers(pem, name))
    }

    pub fn expiry(&self) -> Option<i64> {
        parse(&self.in_force.node.certificate).ok().map(|chain| chain.validity().until)
    }

    /// The value of `tls-auth-clients`.
    pub fn demand(&self) -> &'static str {
        match self.clients {
            ClientCertificates::Ignored => "no",
            ClientCertificates::Optional => "optional",
            ClientCertificates::Required => "yes",
        }
    }

    /// What a node's `INFO` has once it has read these files.
    pub fn info_lines(&self) -> Result<[String; 2], slotwise_tls::Error> {
        let (own, trusted) = (parse(&self.in_force.node.certificate)?, parse(&self.in_force.authorities)?);
        Ok([format!("tls_cert_sha256:{}", own.digest()), format!("tls_ca_sha256:{}", trusted.digest())])
    }

    pub fn for_nodes(&self) -> Entries {
        self.entries(Some(&self.in_force.node))
    }

    pub fn for_tools(&self) -> Entries {
        self.entries(Some(&self.in_force.client))
    }

    /// Never with the nodes' key, with which a client could pass for a node.
    pub fn for_clients(&self) -> Entries {
        let Bundle { node, client, .. } = &self.in_force;
        self.entries(Some(client).filter(|_| self.clients != ClientCertificates::Ignored && client != node))
    }

    fn entries(&self, pair: Option<&Pair>) -> Entries {
        let own = pair.into_iter().flat_map(|pair| [(CERTIFICATE_KEY, &pair.certificate), (PRIVATE_KEY, &pair.key)]);
        let all = own.chain([(CA_KEY, &self.in_force.authorities)]);
        all.map(|(key, text)| (key.to_owned(), text.clone().into())).collect()
    }
}

fn parse(pem: &str) -> Result<slotwise_tls::Certificates, slotwise_tls::Error> {
    slotwise_tls::Certificates::parse(pem.as_bytes())
}

fn covers(pem: &str, name: &str) -> bool {
    parse(pem).is_ok_and(|chain| chain.covers(name))
}

fn trust(pem: &str) -> Result<Trust, slotwise_tls::Error> {
    parse(pem).and_then(Trust::new)
}

/// Checks all that nodes and clients will, so that a bad Secret never reaches them.
fn from_secret(secret: &str, wishes: &Wishes) -> Result<Bundle, Finding> {
    let entry = |key| wishes.entry("spec.tls.secretName", secret, key).map(str::to_owned);
    let node = Pair { certificate: entry(CERTIFICATE_KEY)?, key: entry(PRIVATE_KEY)? };
    let authorities = entry(CA_KEY)?;
    let refuse = |key: &str, cause: String| Finding {
        reason: "InvalidCertificate",
        message: format!("spec.tls.secretName: {key} of Secret {secret}: {cause}"),
    };
    let trust = trust(&authorities).map_err(|cause| refuse(CA_KEY, cause.to_string()))?;
    let identity = node.identity().and_then(|identity| trust.check_peer(&identity, wishes.now).map(|()| identity));
    let identity = identity.map_err(|cause| refuse(CERTIFICATE_KEY, cause.to_string()))?;
    for name in [&wishes.names.host, &wishes.names.pods] {
        if !identity.chain().covers(&name.replace('*', "any-pod")) {
            return Err(refuse(CERTIFICATE_KEY, format!("the certificate does not cover {name}")));
        }
    }
    Ok(Bundle { authorities, client: node.clone(), node })
}

fn check_external(bundle: &Bundle, names: &Names) -> Result<(), Finding> {
    let Some(name) = names.external.iter().find(|name| !covers(&bundle.node.certificate, name)) else { return Ok(()) };
    let message = format!("spec.externalAccess: the certificate does not cover {name}, so no client is sent there");
    Err(Finding { reason: "InvalidCertificate", message })
}

/// Checks a directive of `spec.config` as a node with TLS would, which does not start with a bad one.
pub fn check_directives(tls: Option<&Tls>, name: &str, value: &str) -> anyhow::Result<()> {
    let mut policy = Policy::default();
    let verdict = match name {
        _ if tls.is_none() || value.is_empty() && name.starts_with("tls-ciph") => Ok(()),
        "tls-protocols" => policy.set_versions(value),
        "tls-ciphers" => policy.set_tls12_suites(value),
        "tls-ciphersuites" => policy.set_tls13_suites(value),
        _ => {
            let is_ours = name == "tls-auth-clients" || name.ends_with("-file") || name.ends_with("-dir");
            ensure!(!(name.starts_with("tls-") && is_ours), "{name} follows from spec.tls");
            Ok(())
        }
    };
    verdict.map_err(|cause| anyhow::anyhow!("{name}: {cause}"))
}
