//! Makes authorities, and certificates signed by them. Keys are ECDSA on P-256, from the system's random source.

use data_encoding::HEXLOWER;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use sha2::{Digest, Sha256};
use time::OffsetDateTime;

use crate::{Certificates, Error, Identity, Validity};

/// A certificate and its key, in PEM. It has no `Debug`, because of the key.
#[derive(Clone, PartialEq, Eq)]
pub struct Pair {
    pub certificate: String,
    pub key: String,
}

impl Pair {
    pub fn identity(&self) -> Result<Identity, Error> {
        Identity::new(Certificates::parse(self.certificate.as_bytes())?, self.key.as_bytes())
    }
}

pub fn authority(validity: Validity) -> Result<Pair, Error> {
    let key = KeyPair::generate().map_err(Error::new)?;
    let certificate = during(validity, authority_params(&key))?.self_signed(&key).map_err(Error::new)?;
    Ok(Pair { certificate: certificate.pem(), key: key.serialize_pem() })
}

/// A certificate for a node, which serves under `names` (DNS names or addresses) and is a client of other nodes.
/// With no names, it is for a client alone. `authority` must come from [`authority`].
pub fn certificate(authority: &Pair, names: &[String], validity: Validity) -> Result<Pair, Error> {
    let authority_key = KeyPair::from_pem(&authority.key).map_err(Error::new)?;
    let issuer = Issuer::new(authority_params(&authority_key), authority_key);
    let mut params = during(validity, CertificateParams::new(names).map_err(Error::new)?)?;
    params.distinguished_name = named(if names.is_empty() { "slotwise client" } else { "slotwise node" });
    params.is_ca = IsCa::ExplicitNoCa;
    params.use_authority_key_identifier_extension = true;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    params.extended_key_usages.extend(names.first().map(|_| ExtendedKeyUsagePurpose::ServerAuth));
    let key = KeyPair::generate().map_err(Error::new)?;
    Ok(Pair { certificate: params.signed_by(&key, &issuer).map_err(Error::new)?.pem(), key: key.serialize_pem() })
}

/// The name follows from the key: two authorities in one bundle differ in it, and signing needs no parser to find it.
fn authority_params(key: &KeyPair) -> CertificateParams {
    let tag = HEXLOWER.encode(&Sha256::digest(key.public_key_raw())[..6]);
    let mut params = CertificateParams::default();
    params.distinguished_name = named(&format!("slotwise authority {tag}"));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn named(common_name: &str) -> DistinguishedName {
    let mut name = DistinguishedName::new();
    name.push(DnType::CommonName, common_name);
    name
}

fn during(validity: Validity, mut params: CertificateParams) -> Result<CertificateParams, Error> {
    let moment = |seconds| OffsetDateTime::from_unix_timestamp(seconds).map_err(Error::new);
    (params.not_before, params.not_after) = (moment(validity.from)?, moment(validity.until)?);
    Ok(params)
}
