//! A certificate with its key.

use std::sync::Arc;

use rustls::crypto::ring::sign::any_supported_type;
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use crate::{Certificates, Error};

#[derive(Clone)]
pub struct Identity {
    chain: Certificates,
    key: Arc<CertifiedKey>,
}

impl Identity {
    pub fn new(chain: Certificates, key_pem: &[u8]) -> Result<Identity, Error> {
        if String::from_utf8_lossy(key_pem).lines().any(|line| line.contains("ENCRYPTED") && line.contains('-')) {
            return Err(Error::new("the key is encrypted, which is not supported: decrypt it with `openssl pkey`"));
        }
        let key = PrivateKeyDer::from_pem_slice(key_pem).map_err(|_| Error::new("there is no key in PEM form"))?;
        let key = any_supported_type(&key)
            .map_err(|_| Error::new("the key is not RSA of 2048 to 4096 bits, ECDSA on P-256 or P-384, or Ed25519"))?;
        let key = CertifiedKey::new(chain.all().to_vec(), key);
        key.keys_match().map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => Error::new("the key does not belong to the certificate"),
            other => Error(format!("the certificate is not a well-formed X.509 version 3 certificate ({other})")),
        })?;
        Ok(Identity { chain, key: Arc::new(key) })
    }

    pub fn chain(&self) -> &Certificates {
        &self.chain
    }

    pub(crate) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(Arc::clone(&self.key).into())
    }
}
