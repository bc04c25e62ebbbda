//! The side of the nodes: finding who owns what, taking a node's data, and giving keys to their owners.

mod keys;
mod layout;
mod link;
mod loader;
mod snapshot;

use std::net::SocketAddr;
use std::str::FromStr;

use slotwise_access::Access;

pub(crate) use self::keys::{describe, keys_of};
pub(crate) use self::layout::{Layout, Shard};
pub(crate) use self::link::{Info, Link, SILENCE_TIMEOUT};
pub(crate) use self::loader::{Entry, Loader};
pub(crate) use self::snapshot::Snapshot;

/// The members of one cluster, whatever their roles.
pub struct Nodes {
    pub members: Vec<Member>,
    pub access: Access,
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
