//! The side of the nodes: finding who owns what, taking a node's data, and giving keys to their owners.

mod keys;
mod layout;
mod link;
mod loader;
mod snapshot;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use slotwise_access::{Access, User};

pub(crate) use self::keys::{describe, keys_of};
pub(crate) use self::layout::{Layout, Shard};
pub(crate) use self::link::{Info, Link, SILENCE_TIMEOUT};
pub(crate) use self::loader::{Entry, Loader};
pub(crate) use self::snapshot::Snapshot;
use crate::{Outcome, Reason};

/// The members of one cluster, whatever their roles.
pub struct Nodes {
    pub members: Vec<Member>,
    /// With the keys of the Secret `NAME-access`. Without it, the nodes have no password and no TLS.
    pub access_folder: Option<PathBuf>,
    pub user: User,
}

impl Nodes {
    /// Read anew each time, because a Job can outlast a password or a certificate.
    pub(crate) fn access(&self) -> Outcome<Access> {
        let Some(folder) = &self.access_folder else { return Ok(Access::plain(None)) };
        Access::from_directory(folder, self.user)
            .map_err(|error| Reason::CredentialsMissing.because(format_args!("for the nodes: {error}")))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Member {
    pub name: String,
    pub address: SocketAddr,
}

/// `NAME=IP:PORT`
impl FromStr for Member {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Member, Self::Err> {
        let parsed = text.split_once('=').and_then(|(name, address)| Some((name.to_owned(), address.parse().ok()?)));
        parsed.map(|(name, address)| Member { name, address }).ok_or("expected NAME=IP:PORT")
    }
}
