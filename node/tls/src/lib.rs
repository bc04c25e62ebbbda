//! Certificates, and the rules for trusting them, for the node and for all that connects to one.
//!
//! It takes PEM text and the time as arguments, and opens no file or socket.

mod certificates;
mod identity;
pub mod issue;
mod policy;
mod trust;

pub use certificates::{Certificates, Validity};
pub use identity::Identity;
pub use policy::Policy;
pub use rustls;
pub use trust::{ClientCertificates, Trust};

/// What is wrong with a certificate, a key or a setting. It never quotes a key.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

impl Error {
    fn new(cause: impl ToString) -> Error {
        Error(cause.to_string())
    }
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it is the provider that kube links too")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A Unix time as `2030-01-31T12:00:00Z`.
pub fn date(unix_seconds: i64) -> String {
    let Ok(moment) = time::OffsetDateTime::from_unix_timestamp(unix_seconds) else { return unix_seconds.to_string() };
    let (hour, minute, second) = moment.to_hms();
    format!("{}T{hour:02}:{minute:02}:{second:02}Z", moment.date())
}
