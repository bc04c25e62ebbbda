//! The secrets that only the cluster itself uses. They change in three stages, each of which every node confirms:
//! the new ones are accepted, then they are used, then the old ones are refused.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use slotwise_access::User;
use slotwise_api::RedisClusterSpec;

use super::{internal_users, random_token};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Internal {
    in_use: Secrets,
    other: Option<Other>,
    /// No node should take these any more, but a pod that started from a stale volume takes no others.
    retired: Option<Secrets>,
    /// The `internalGeneration` that has been acted on.
    generation: u32,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
enum Other {
    Coming(Secrets),
    Going(Secrets),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Secrets {
    pub bus: String,
    /// By the user's name.
    passwords: BTreeMap<String, String>,
}

impl Secrets {
    fn random(spec: &RedisClusterSpec) -> anyhow::Result<Secrets> {
        let password = |user: User| Ok((user.name().to_owned(), random_token()?));
        Ok(Secrets {
            bus: random_token()?,
            passwords: internal_users(spec).map(password).collect::<anyhow::Result<_>>()?,
        })
    }

    pub fn password(&self, user: User) -> Option<&str> {
        self.passwords.get(user.name()).map(String::as_str)
    }
}

impl Internal {
    pub fn new(spec: &RedisClusterSpec) -> anyhow::Result<Internal> {
        let in_use = Secrets::random(spec)?;
        Ok(Internal { in_use, other: None, retired: None, generation: spec.auth.internal_generation })
    }

    /// The nodes have no users that we know of, so those come as a change does.
    pub fn recover(spec: &RedisClusterSpec, bus: Option<String>) -> anyhow::Result<Internal> {
        let Internal { in_use: mut coming, generation, .. } = Internal::new(spec)?;
        coming.bus = bus.unwrap_or(coming.bus);
        let in_use = Secrets { bus: coming.bus.clone(), passwords: BTreeMap::new() };
        Ok(Internal { in_use, other: Some(Other::Coming(coming)), retired: None, generation })
    }

    pub fn follow(&mut self, spec: &RedisClusterSpec, is_confirmed: bool) -> anyhow::Result<()> {
        match self.other.take_if(|_| is_confirmed) {
            Some(Other::Coming(new)) => self.other = Some(Other::Going(std::mem::replace(&mut self.in_use, new))),
            Some(Other::Going(old)) => self.retired = Some(old),
            None if self.other.is_none() && self.generation != spec.auth.internal_generation => {
                self.other = Some(Other::Coming(Secrets::random(spec)?));
                self.generation = spec.auth.internal_generation;
            }
            None => {}
        }
        Ok(())
    }

    pub fn in_use(&self) -> &Secrets {
        &self.in_use
    }

    pub fn retired(&self) -> Option<&Secrets> {
        self.retired.as_ref()
    }

    pub fn is_changing(&self) -> bool {
        self.other.is_some()
    }

    /// Those in use come first.
    pub fn accepted(&self) -> impl Iterator<Item = &Secrets> {
        let other = self.other.as_ref().map(|(Other::Coming(secrets) | Other::Going(secrets))| secrets);
        [&self.in_use].into_iter().chain(other)
    }
}
