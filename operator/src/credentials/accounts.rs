//! The default user and those of `spec.auth.users`, whose old passwords work for a while beside the new.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use slotwise_access::User;
use slotwise_api::{AclUser, RedisClusterSpec};
use slotwise_plan::Finding;

use super::{Wishes, random_token, seconds};

/// A Secret that changes all the time must not make the list grow without end.
const MOST_OLD_PASSWORDS: usize = 8;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Accounts {
    default: Option<Passwords>,
    /// The `passwordGeneration` that has been acted on.
    generation: u32,
    users: BTreeMap<String, Account>,
    /// Users that have left the spec, until no node has them.
    dropped: BTreeSet<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Account {
    pub passwords: Passwords,
    pub rules: String,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Passwords {
    current: String,
    /// On its way to the nodes.
    next: Option<String>,
    /// Each with the time at which it was replaced.
    old: Vec<(String, i64)>,
}

impl Passwords {
    fn new(current: &str) -> Passwords {
        Passwords { current: current.to_owned(), next: None, old: Vec::new() }
    }

    /// Sorted, so that a password which only changes its standing is no news to the nodes.
    pub fn accepted(&self) -> BTreeSet<&str> {
        let old = self.old.iter().map(|(password, _)| password);
        old.chain(&self.next).chain([&self.current]).map(String::as_str).collect()
    }

    fn wish_for(&mut self, password: &str, now: i64) {
        let next = (password != self.current).then(|| password.to_owned());
        if next != self.next {
            // Clients that read the user's own Secret may have it already.
            self.old.extend(std::mem::replace(&mut self.next, next).map(|passed_over| (passed_over, now)));
        }
    }

    fn age(&mut self, is_confirmed: bool, now: i64, lifetime: i64) {
        if let Some(next) = self.next.take_if(|_| is_confirmed) {
            self.old.push((std::mem::replace(&mut self.current, next), now));
        }
        self.old.retain(|(password, since)| *password != self.current && now < since + lifetime);
        self.old.drain(..self.old.len().saturating_sub(MOST_OLD_PASSWORDS));
    }
}

impl Accounts {
    pub fn with_default(password: Option<String>, spec: &RedisClusterSpec) -> Accounts {
        let (default, generation) = (password.as_deref().map(Passwords::new), spec.auth.password_generation);
        Accounts { default, generation, ..Accounts::default() }
    }

    /// A fault of the default user's comes first.
    pub fn follow(&mut self, wishes: &Wishes, is_confirmed: bool) -> anyhow::Result<Vec<Finding>> {
        let (auth, mut faults) = (&wishes.spec.auth, Vec::new());
        let users = self.users.values_mut().map(|account| &mut account.passwords);
        for passwords in users.chain(&mut self.default) {
            passwords.age(is_confirmed, wishes.now, lifetime(wishes.spec));
        }

        let wished = match &auth.password_secret {
            _ if !auth.enabled => None,
            Some(secret) => {
                let password = wishes.entry("spec.auth.passwordSecret", &secret.name, &secret.key);
                password.map_err(|fault| faults.push(fault)).ok().map(str::to_owned)
            }
            None if self.default.is_none() || self.generation != auth.password_generation => Some(random_token()?),
            None => None,
        };
        self.generation = auth.password_generation;
        if let Some(wished) = wished {
            self.default.get_or_insert_with(|| Passwords::new(&wished)).wish_for(&wished, wishes.now);
        }

        let is_listed = |name: &String| auth.users.iter().any(|user| user.name == *name);
        self.dropped.retain(|_| !is_confirmed);
        self.dropped.extend(self.users.extract_if(.., |name, _| !is_listed(name)).map(|(name, _)| name));
        faults.extend(auth.users.iter().flat_map(|user| self.follow_user(user, wishes)));
        Ok(faults)
    }

    /// Its rules and its password change apart from each other, so that a fault in one does not hold up the other.
    fn follow_user(&mut self, user: &AclUser, wishes: &Wishes) -> Vec<Finding> {
        let field = format!("spec.auth.users[{}]", user.name);
        let password = wishes.entry(&field, &user.password_secret.name, &user.password_secret.key);
        let refused = |cause: &str| Finding { reason: "InvalidUser", message: format!("{field}: {cause}") };
        let rules = match wishes.verdicts.get(&user.rules) {
            _ if touches_passwords(&user.rules) => Err(refused("rules must leave passwords to passwordSecret")),
            Some(Err(cause)) => Err(refused(cause)),
            verdict => Ok(verdict.map(|_| user.rules.clone())),
        };
        match (self.users.get_mut(&user.name), &password, rules.clone().ok().flatten()) {
            (Some(account), password, rules) => {
                password.iter().for_each(|password| account.passwords.wish_for(password, wishes.now));
                rules.into_iter().for_each(|rules| account.rules = rules);
            }
            (None, Ok(password), Some(rules)) => {
                self.dropped.remove(&user.name);
                self.users.insert(user.name.clone(), Account { passwords: Passwords::new(password), rules });
            }
            (None, ..) => {}
        }
        password.err().into_iter().chain(rules.err()).collect()
    }

    /// The spec's rules that are not in force, and that a node may be asked about.
    pub fn new_rules<'a>(&self, spec: &'a RedisClusterSpec) -> impl Iterator<Item = &'a str> {
        let is_new = |user: &&AclUser| self.users.get(&user.name).is_none_or(|account| account.rules != user.rules);
        spec.auth.users.iter().filter(is_new).map(|user| user.rules.as_str()).filter(|rules| !touches_passwords(rules))
    }

    pub fn default_password(&self) -> Option<&str> {
        self.default.as_ref().map(|passwords| passwords.current.as_str())
    }

    /// Each user's name, passwords and rules.
    pub fn all(&self) -> impl Iterator<Item = (&str, BTreeSet<&str>, &str)> {
        let default = self.default.iter().map(|it| (User::Default.name(), it.accepted(), User::Default.rules()));
        default.chain(self.users.iter().map(|(name, it)| (name.as_str(), it.passwords.accepted(), it.rules.as_str())))
    }

    pub fn dropped(&self) -> impl Iterator<Item = &str> {
        self.dropped.iter().map(String::as_str)
    }

    pub fn last_expiry(&self, spec: &RedisClusterSpec) -> Option<i64> {
        let all = self.users.values().map(|account| &account.passwords).chain(&self.default);
        all.flat_map(|passwords| &passwords.old).map(|(_, since)| since + lifetime(spec)).max()
    }
}

fn lifetime(spec: &RedisClusterSpec) -> i64 {
    seconds(&spec.auth.old_password_lifetime).unwrap_or_default()
}

fn touches_passwords(rules: &str) -> bool {
    rules.split_ascii_whitespace().any(|rule| {
        rule.trim_start_matches('(').starts_with(['>', '<', '#', '!'])
            || ["nopass", "resetpass", "reset"].iter().any(|word| rule.eq_ignore_ascii_case(word))
    })
}
