//! A list of certificates: a chain, or a bundle of authorities.

use data_encoding::HEXLOWER;
use rustls::client::verify_server_name;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::server::ParsedCertificate;
use sha2::{Digest, Sha256};
use yasna::tags::TAG_UTCTIME;
use yasna::{ASN1Result, BERReader, BERReaderSeq, Tag};

use crate::{Error, date};

/// Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificates {
    list: Vec<CertificateDer<'static>>,
    validity: Validity,
}

impl Certificates {
    /// Passes over whatever else the text holds, such as a key.
    pub fn parse(pem: &[u8]) -> Result<Certificates, Error> {
        let list: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem).collect();
        // The parser's own error would quote the line, which may be one of a key.
        let list = list.map_err(|_| Error::new("it is not valid PEM"))?;
        let validity = Validity::of(list.first().ok_or_else(|| Error::new("it holds no certificate in PEM form"))?)?;
        Ok(Certificates { list, validity })
    }

    pub(crate) fn all(&self) -> &[CertificateDer<'static>] {
        &self.list
    }

    /// That of the first, which in a chain is the holder's own.
    pub fn validity(&self) -> Validity {
        self.validity
    }

    /// Whether a client that dials this name or address would accept the first.
    pub fn covers(&self, name: &str) -> bool {
        match (ParsedCertificate::try_from(&self.list[0]), ServerName::try_from(name)) {
            (Ok(certificate), Ok(name)) => verify_server_name(&certificate, &name).is_ok(),
            _ => false,
        }
    }

    /// The SHA-256 of them all, in hexadecimal. For a single certificate that is its usual fingerprint.
    pub fn digest(&self) -> String {
        let digest = self.list.iter().fold(Sha256::new(), |digest, der| digest.chain_update(der)).finalize();
        HEXLOWER.encode(&digest)
    }

    pub fn includes(&self, others: &Certificates) -> bool {
        others.list.iter().all(|other| self.list.contains(other))
    }
}

/// In Unix seconds, both ends included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub from: i64,
    pub until: i64,
}

impl Validity {
    pub fn check(self, now: i64) -> Result<(), Error> {
        if now > self.until {
            Err(Error(format!("the certificate expired at {}", date(self.until))))
        } else if now < self.from {
            Err(Error(format!("the certificate is not valid before {}", date(self.from))))
        } else {
            Ok(())
        }
    }

    /// Reads the fields of RFC 5280's `TBSCertificate` up to `validity`, which rustls checks but does not show.
    pub(crate) fn of(certificate: &[u8]) -> Result<Validity, Error> {
        let read_body = |body: &mut BERReaderSeq| {
            body.read_optional(|version| version.read_tagged(Tag::context(0), |version| version.read_u8()))?;
            for _ in ["serialNumber", "signature", "issuer"] {
                body.next().read_der()?;
            }
            let validity = body
                .next()
                .read_sequence(|ends| Ok(Validity { from: read_time(ends.next())?, until: read_time(ends.next())? }))?;
            skip_rest(body).map(|()| validity)
        };
        let read_whole = |whole: &mut BERReaderSeq| {
            let validity = whole.next().read_sequence(read_body)?;
            skip_rest(whole).map(|()| validity)
        };
        yasna::parse_der(certificate, |reader| reader.read_sequence(read_whole))
            .map_err(|_| Error::new("the certificate is damaged"))
    }
}

fn read_time(reader: BERReader) -> ASN1Result<i64> {
    Ok(match reader.lookahead_tag()? {
        TAG_UTCTIME => reader.read_utctime()?.datetime().unix_timestamp(),
        _ => reader.read_generalized_time()?.datetime().unix_timestamp(),
    })
}

fn skip_rest(fields: &mut BERReaderSeq) -> ASN1Result<()> {
    while fields.read_optional(|field| field.read_der())?.is_some() {}
    Ok(())
}
