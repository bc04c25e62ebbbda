//! Who a client is, and what it may do. There is one user, `default`, whose password is `requirepass`.

use sha2::{Digest, Sha256};
use slotwise_commands::{Error, Outcome, Spec, commands};
use slotwise_config::Config;

use crate::Server;
use crate::dispatch::{Handler, Request};
use crate::part::Part;

pub const PART: Part = Part {
    commands: &[COMMANDS],
    start: |server, _| Ok(server.acl.configure(&server.config)),
    reconfigure: |server, _| Ok(server.acl.configure(&server.config)),
    ..Part::IDLE
};

const COMMANDS: &[Spec<Handler>] = commands! { Connection;
    "auth" -2 => auth, [NOSCRIPT LOADING STALE FAST NO_AUTH ALLOW_BUSY SENTINEL], "[username] password", "Logs in.";
};

#[derive(Debug, Default)]
pub struct Acl {
    password_hash: Option<[u8; 32]>,
}

/// A client's standing.
#[derive(Debug)]
pub struct Login {
    has_logged_in: bool,
}

impl Acl {
    fn configure(&mut self, config: &Config) {
        self.password_hash = config.requirepass.as_ref().map(|password| Sha256::digest(&**password).into());
    }

    pub fn new_login(&self) -> Login {
        Login { has_logged_in: self.default_user_is_open() }
    }

    pub fn default_user_is_open(&self) -> bool {
        self.password_hash.is_none()
    }

    #[inline]
    pub fn is_logged_in(&self, login: &Login) -> bool {
        login.has_logged_in || self.default_user_is_open()
    }

    #[inline]
    pub fn reads_any_key(&self, _: &Login) -> bool {
        true
    }

    pub fn user_name(&self, _: &Login) -> &str {
        "default"
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        name == b"default"
    }

    /// The `user` lines for CONFIG REWRITE.
    pub fn config_lines(&self, _: &Config) -> Vec<String> {
        Vec::new()
    }
}

/// Whether the client's user may run this request, which may be one of a transaction or script.
#[inline]
pub fn check(_: &mut Server, _: &Request) -> Outcome {
    Ok(())
}

pub fn log_in(server: &mut Server, request: &Request, user: &[u8], password: &[u8]) -> Outcome {
    let hash: [u8; 32] = Sha256::digest(password).into();
    if !server.acl.has_user(user) || server.acl.password_hash.is_some_and(|expected| expected != hash) {
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    }
    server.clients[request.client].login.has_logged_in = true;
    Ok(())
}

fn auth(server: &mut Server, request: &mut Request) -> Outcome {
    match request.args_from(1) {
        [_] if server.acl.default_user_is_open() => Err(Error::fixed(
            "ERR AUTH <password> called without any password configured for the default user. Are you sure your \
             configuration is correct?",
        )),
        [password] => log_in(server, request, b"default", password),
        [user, password] => log_in(server, request, user, password),
        _ => Err(Error::SYNTAX),
    }?;
    request.ok()
}
