//! Names of nodes and shards, and the epochs that order their claims.

use std::fmt;

pub(crate) const NAME_LEN: usize = 40;

macro_rules! name {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name([u8; NAME_LEN]);

        impl $name {
            /// Accepts exactly 40 digits and lower-case letters, so a name is safe in any text.
            pub fn parse(text: &[u8]) -> Option<$name> {
                let name: [u8; NAME_LEN] = text.try_into().ok()?;
                name.iter().all(|byte| byte.is_ascii_digit() || byte.is_ascii_lowercase()).then_some($name(name))
            }

            pub(crate) fn from_random(bytes: [u8; NAME_LEN / 2]) -> $name {
                $name(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(bytes[at / 2] >> (at % 2 * 4) & 15)]))
            }

            pub fn as_bytes(&self) -> &[u8; NAME_LEN] {
                &self.0
            }

            pub fn as_str(&self) -> &str {
                str::from_utf8(&self.0).expect("a name is ASCII")
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.as_str())
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.as_str()[..8])
            }
        }
    };
}

name! {
    /// A node's identity. It lives in nodes.conf, and outlasts processes and addresses.
    NodeId
}

name! {
    /// What a primary and its replicas share, through every failover.
    ShardId
}

impl ShardId {
    /// Stands in until the node tells us its shard.
    pub(crate) fn placeholder(node: NodeId) -> ShardId {
        ShardId(node.0)
    }
}

/// The cluster's logical clock. Of two claims on a slot, the one with the greater epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    pub(crate) fn next(self) -> Epoch {
        Epoch(self.0.saturating_add(1))
    }

    /// Whether a node at `current` can believe it. Commands set epochs below 2^63, and above that there are only
    /// small steps, so that no message can leave elections without a next epoch.
    pub(crate) fn is_plausible(self, current: Epoch) -> bool {
        self.0 <= current.0.max(1 << 63).saturating_add(1 << 32)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
