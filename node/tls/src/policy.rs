//! Protocol versions and cipher suites, by OpenSSL's names, and the rustls configurations that follow from them.

use std::sync::Arc;

use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::ring::cipher_suite as suite;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ServerConfig, SupportedCipherSuite, SupportedProtocolVersion};

use crate::trust::{OfClients, OfServers};
use crate::{ClientCertificates, Error, Identity, Trust};

type Named = (&'static str, SupportedCipherSuite);

fn tls13_suites() -> [Named; 3] {
    [
        ("TLS_AES_256_GCM_SHA384", suite::TLS13_AES_256_GCM_SHA384),
        ("TLS_AES_128_GCM_SHA256", suite::TLS13_AES_128_GCM_SHA256),
        ("TLS_CHACHA20_POLY1305_SHA256", suite::TLS13_CHACHA20_POLY1305_SHA256),
    ]
}

fn tls12_suites() -> [Named; 6] {
    [
        ("ECDHE-ECDSA-AES256-GCM-SHA384", suite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384),
        ("ECDHE-ECDSA-AES128-GCM-SHA256", suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256),
        ("ECDHE-ECDSA-CHACHA20-POLY1305", suite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256),
        ("ECDHE-RSA-AES256-GCM-SHA384", suite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384),
        ("ECDHE-RSA-AES128-GCM-SHA256", suite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256),
        ("ECDHE-RSA-CHACHA20-POLY1305", suite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256),
    ]
}

/// OpenSSL's groups that hold every suite above, and those that hold none of them.
const GROUPS_OF_ALL: [&str; 3] = ["DEFAULT", "ALL", "HIGH"];
const GROUPS_OF_NONE: [&str; 13] =
    ["MEDIUM", "LOW", "EXPORT", "NULL", "aNULL", "eNULL", "MD5", "SHA1", "RC4", "DES", "3DES", "DSS", "PSK"];

#[derive(Clone)]
pub struct Policy {
    versions: Vec<&'static SupportedProtocolVersion>,
    tls13: Vec<SupportedCipherSuite>,
    tls12: Vec<SupportedCipherSuite>,
}

impl Default for Policy {
    fn default() -> Policy {
        let (tls13, tls12) = (tls13_suites().map(|named| named.1), tls12_suites().map(|named| named.1));
        Policy { versions: vec![&TLS13, &TLS12], tls13: tls13.into(), tls12: tls12.into() }
    }
}

impl Policy {
    /// From a list such as `TLSv1.2 TLSv1.3`.
    pub fn set_versions(&mut self, list: &str) -> Result<(), Error> {
        let version = |name: &str| match name.to_ascii_lowercase().as_str() {
            "tlsv1.2" => Ok(&TLS12),
            "tlsv1.3" => Ok(&TLS13),
            _ => Err(Error(format!("{name:?} is not supported, only TLSv1.2 and TLSv1.3"))),
        };
        self.versions = list.split_ascii_whitespace().map(version).collect::<Result<_, _>>()?;
        Ok(())
    }

    pub fn set_tls12_suites(&mut self, list: &str) -> Result<(), Error> {
        choose(&tls12_suites(), list).map(|chosen| self.tls12 = chosen)
    }

    pub fn set_tls13_suites(&mut self, list: &str) -> Result<(), Error> {
        choose(&tls13_suites(), list).map(|chosen| self.tls13 = chosen)
    }

    /// With no `clients`, they are not asked for a certificate.
    pub fn server(
        &self,
        identity: &Identity,
        clients: Option<(&Trust, ClientCertificates)>,
    ) -> Result<ServerConfig, Error> {
        let builder = ServerConfig::builder_with_provider(self.provider()).with_protocol_versions(&self.versions);
        let builder = builder.map_err(Error::new)?;
        let builder = match clients {
            Some((trust, demand)) => {
                builder.with_client_cert_verifier(Arc::new(OfClients { trust: trust.clone(), demand }))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(builder.with_cert_resolver(identity.resolver()))
    }

    /// Accepts a server whose certificate is trusted and covers the name that was dialled.
    pub fn client(&self, trust: &Trust, identity: Option<&Identity>) -> Result<ClientConfig, Error> {
        self.dialer(OfServers { trust: trust.clone(), checks_name: true }, identity)
    }

    /// Accepts any trusted certificate, as Redis does: nodes dial each other at addresses that no certificate names.
    pub fn peer(&self, trust: &Trust, identity: &Identity) -> Result<ClientConfig, Error> {
        self.dialer(OfServers { trust: trust.clone(), checks_name: false }, Some(identity))
    }

    fn dialer(&self, verifier: OfServers, identity: Option<&Identity>) -> Result<ClientConfig, Error> {
        let builder = ClientConfig::builder_with_provider(self.provider()).with_protocol_versions(&self.versions);
        let builder = builder.map_err(Error::new)?.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
        let mut config = match identity {
            Some(identity) => builder.with_client_cert_resolver(identity.resolver()),
            None => builder.with_no_client_auth(),
        };
        // Links are few and last long, and a resumed one would skip the check of the certificate.
        config.resumption = Resumption::disabled();
        Ok(config)
    }

    fn provider(&self) -> Arc<CryptoProvider> {
        Arc::new(CryptoProvider { cipher_suites: [&self.tls13[..], &self.tls12].concat(), ..crate::provider() })
    }
}

fn choose(known: &[Named], list: &str) -> Result<Vec<SupportedCipherSuite>, Error> {
    let (mut chosen, mut banned) = (Vec::new(), Vec::new());
    for word in list.split([':', ',', ' ']).filter(|word| !word.is_empty()) {
        let (name, into) = match word.strip_prefix('!') {
            Some(name) if GROUPS_OF_NONE.contains(&name) => continue,
            Some(name) => (name, &mut banned),
            None => (word, &mut chosen),
        };
        let meant: Vec<_> = known.iter().filter(|named| named.0 == name || GROUPS_OF_ALL.contains(&name)).collect();
        if meant.is_empty() {
            let names: Vec<_> = known.iter().map(|named| named.0).collect();
            return Err(Error(format!("{word:?} is not supported, only {}", names.join(":"))));
        }
        for &(_, suite) in meant {
            if !into.contains(&suite) {
                into.push(suite);
            }
        }
    }
    chosen.retain(|suite| !banned.contains(suite));
    if chosen.is_empty() { Err(Error::new("the list leaves no cipher suite")) } else { Ok(chosen) }
}
