//! Which certificates are accepted from the other end.

use std::sync::Arc;
use std::time::Duration;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::WebPkiSupportedAlgorithms;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, RootCertStore, SignatureScheme};

use crate::{Certificates, Error, Identity, Validity};

/// The authorities that are trusted.
#[derive(Clone, Debug)]
pub struct Trust {
    authorities: Certificates,
    roots: Arc<RootCertStore>,
    clients: Arc<dyn ClientCertVerifier>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Whether a server that asks for a certificate admits a client which shows none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientCertificates {
    Optional,
    Required,
}

impl Trust {
    pub fn new(authorities: Certificates) -> Result<Trust, Error> {
        let mut roots = RootCertStore::empty();
        for authority in authorities.all() {
            roots.add(authority.clone()).map_err(|_| Error::new("one of its certificates is damaged"))?;
        }
        let (roots, provider) = (Arc::new(roots), Arc::new(crate::provider()));
        let algorithms = provider.signature_verification_algorithms;
        let clients = WebPkiClientVerifier::builder_with_provider(Arc::clone(&roots), provider).build();
        Ok(Trust { authorities, roots, clients: clients.map_err(Error::new)?, algorithms })
    }

    pub fn authorities(&self) -> &Certificates {
        &self.authorities
    }

    /// Whether nodes with this identity would accept each other, each being both server and client.
    pub fn check_peer(&self, identity: &Identity, now: i64) -> Result<(), Error> {
        identity.chain().validity().check(now)?;
        let (own, rest) = (&identity.chain().all()[0], &identity.chain().all()[1..]);
        let now = UnixTime::since_unix_epoch(Duration::from_secs(now.unsigned_abs()));
        self.check_server(own, rest, now).and_then(|()| self.check_client(own, rest, now)).map_err(
            |error| match error {
                rustls::Error::InvalidCertificate(
                    rustls::CertificateError::UnknownIssuer | rustls::CertificateError::BadSignature,
                ) => Error::new("the certificate was not issued by any of the trusted authorities"),
                other => Error(format!("the certificate cannot be used for both server and client auth: {other}")),
            },
        )
    }

    /// A self-signed certificate that is listed as its own authority. The rules of the web refuse it, OpenSSL doesn't.
    fn is_listed(&self, certificate: &CertificateDer, now: UnixTime) -> bool {
        self.authorities.all().iter().any(|listed| listed == certificate)
            && Validity::of(certificate).is_ok_and(|validity| validity.check(now.as_secs() as i64).is_ok())
    }

    fn check_server(&self, own: &CertificateDer, rest: &[CertificateDer], now: UnixTime) -> Verdict<()> {
        if self.is_listed(own, now) {
            return Ok(());
        }
        let own = ParsedCertificate::try_from(own)?;
        verify_server_cert_signed_by_trust_anchor(&own, &self.roots, rest, now, self.algorithms.all)
    }

    fn check_client(&self, own: &CertificateDer, rest: &[CertificateDer], now: UnixTime) -> Verdict<()> {
        if self.is_listed(own, now) { Ok(()) } else { self.clients.verify_client_cert(own, rest, now).map(drop) }
    }
}

type Verdict<T> = Result<T, rustls::Error>;

/// The part that both of rustls's verifier traits have: the other end must hold the key of its certificate.
macro_rules! verify_signatures {
    () => {
        fn verify_tls12_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            rustls::crypto::verify_tls12_signature(message, certificate, signature, &self.trust.algorithms)
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer,
            signature: &DigitallySignedStruct,
        ) -> Verdict<HandshakeSignatureValid> {
            rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.trust.algorithms)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.trust.algorithms.supported_schemes()
        }
    };
}

#[derive(Debug)]
pub(crate) struct OfServers {
    pub trust: Trust,
    pub checks_name: bool,
}

impl ServerCertVerifier for OfServers {
    fn verify_server_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        name: &ServerName,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        self.trust.check_server(own, rest, now)?;
        if self.checks_name {
            verify_server_name(&ParsedCertificate::try_from(own)?, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    verify_signatures!();
}

#[derive(Debug)]
pub(crate) struct OfClients {
    pub trust: Trust,
    pub demand: ClientCertificates,
}

impl ClientCertVerifier for OfClients {
    fn client_auth_mandatory(&self) -> bool {
        self.demand == ClientCertificates::Required
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.trust.clients.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer,
        rest: &[CertificateDer],
        now: UnixTime,
    ) -> Verdict<ClientCertVerified> {
        self.trust.check_client(own, rest, now).map(|()| ClientCertVerified::assertion())
    }

    verify_signatures!();
}
