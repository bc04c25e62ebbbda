//! The cluster's own authority, and the certificates that it issues.
//!
//! Clients keep a copy of the authority for as long as they like, so its successor is in `ca.crt` for a sixth of a
//! lifetime before it signs anything.

use serde::{Deserialize, Serialize};
use slotwise_api::Tls;
use slotwise_tls::issue::{self, Pair};
use slotwise_tls::{Error, Validity};

use super::certificates::{Bundle, Names, PairFields};
use super::seconds;

const DAY: i64 = 24 * 60 * 60;
pub(super) const AUTHORITY_LIFE: i64 = 3650 * DAY;
const DEFAULT_LIFE: i64 = 90 * DAY;
/// Certificates start this early, for workers whose clocks are behind.
const SKEW: i64 = 5 * 60;
/// With many more, a certificate would outgrow what clients take in a handshake.
const MOST_EXTERNAL_NAMES: usize = 256;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Issuer {
    /// The oldest first.
    authorities: Vec<Authority>,
    issued: Option<Issued>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Authority {
    #[serde(with = "PairFields")]
    pair: Pair,
    made: i64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Issued {
    #[serde(with = "PairFields")]
    node: Pair,
    #[serde(with = "PairFields")]
    client: Pair,
    names: Vec<String>,
    /// Besides `names`. One that is no longer needed is no reason for a new certificate.
    external: Vec<String>,
    made: i64,
    life: i64,
}

impl Issuer {
    /// What nodes should have now. It makes what is due.
    pub fn bundle(&mut self, tls: &Tls, names: &Names, now: i64) -> Result<Bundle, Error> {
        let starting_now = |life| Validity { from: now - SKEW, until: now + life };
        self.authorities.retain(|authority| now - authority.made < AUTHORITY_LIFE);
        if self.authorities.last().is_none_or(|newest| now - newest.made >= AUTHORITY_LIFE * 2 / 3) {
            self.authorities.push(Authority { pair: issue::authority(starting_now(AUTHORITY_LIFE))?, made: now });
        }

        let life = tls.duration.as_deref().and_then(seconds).unwrap_or(DEFAULT_LIFE);
        let external: Vec<String> = names.external.iter().take(MOST_EXTERNAL_NAMES).cloned().collect();
        let names = [&names.host, &names.pods].into_iter().chain(&names.others).chain(&tls.extra_names);
        let names: Vec<String> = names.cloned().collect();
        let is_fresh = |it: &&Issued| {
            let covers_all = it.names == names && external.iter().all(|name| it.external.contains(name));
            covers_all && it.life == life && now - it.made < life * 2 / 3
        };
        let issued = match self.issued.as_ref().filter(is_fresh) {
            Some(issued) => issued.clone(),
            None => {
                // What is left of its life then is longer than that of any certificate.
                let is_retired = |authority: &&Authority| now - authority.made >= AUTHORITY_LIFE * 5 / 6;
                let signer = &self.authorities[self.authorities.iter().take_while(is_retired).count()].pair;
                let node = issue::certificate(signer, &[&names[..], &external].concat(), starting_now(life))?;
                let client = issue::certificate(signer, &[], starting_now(life))?;
                Issued { node, client, names, external, made: now, life }
            }
        };
        let Issued { node, client, .. } = self.issued.insert(issued).clone();
        Ok(Bundle {
            authorities: self.authorities.iter().map(|it| it.pair.certificate.as_str()).collect(),
            node,
            client,
        })
    }
}
