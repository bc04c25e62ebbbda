//! Users, logging in, and what each user may do.

mod check;
mod command_rules;
mod commands;
mod file;
mod log;
mod password;
mod selector;
mod user;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;

use slotwise_commands::{Categories, Error, Outcome};
use slotwise_config::{Config, Loaded, SetError, render_line};

pub use self::check::{check, permits};
use self::command_rules::Catalogue;
use self::file::Declared;
use self::log::{Log, Reason};
use self::password::PasswordHash;
use self::selector::KeyRights;
use self::user::{User, Vocabulary};
use crate::dispatch::Request;
use crate::info::{Info, Section};
use crate::part::Part;
use crate::{Server, StartError, disk};

pub const PART: Part = Part {
    commands: &[commands::AUTH, commands::COMMANDS],
    start,
    info,
    reconfigure,
    reset_stats: |server| server.acl.log.reset_totals(),
    ..Part::IDLE
};

const DEFAULT_USER: &str = "default";

/// A user under its name. Its clients share it, so they feel a change at their next command.
struct Account {
    name: String,
    user: RefCell<User>,
    /// All that is read of it for most commands.
    is_unrestricted: Cell<bool>,
}

impl Account {
    fn new(name: &str, user: User) -> Rc<Account> {
        let is_unrestricted = Cell::new(user.root.allows_everything());
        Rc::new(Account { name: name.to_owned(), user: RefCell::new(user), is_unrestricted })
    }

    fn replace(&self, user: User) {
        self.is_unrestricted.set(user.root.allows_everything());
        self.user.replace(user);
    }
}

/// Who a client is.
#[derive(Clone)]
pub struct Login {
    account: Rc<Account>,
    is_proven: bool,
}

pub struct Acl {
    accounts: BTreeMap<String, Rc<Account>>,
    default: Rc<Account>,
    catalogue: Catalogue,
    log: Log,
}

impl Default for Acl {
    fn default() -> Acl {
        let default = Account::new(DEFAULT_USER, User::open());
        let accounts = BTreeMap::from([(DEFAULT_USER.to_owned(), default.clone())]);
        Acl { accounts, default, catalogue: Catalogue::default(), log: Log::default() }
    }
}

impl Acl {
    /// That of a new connection.
    pub fn new_login(&self) -> Login {
        Login { account: self.default.clone(), is_proven: self.admits_strangers() }
    }

    #[inline]
    pub fn is_logged_in(&self, login: &Login) -> bool {
        login.is_proven || self.admits_strangers()
    }

    fn admits_strangers(&self) -> bool {
        self.default.user.borrow().enabled && self.default_user_is_open()
    }

    /// The `default` user takes any password.
    pub fn default_user_is_open(&self) -> bool {
        !self.default.user.borrow().needs_password()
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.account(name).is_some()
    }

    pub fn user_name<'a>(&self, login: &'a Login) -> &'a str {
        &login.account.name
    }

    /// Whether a selector that allows this request may also read every key, as the patterns of SORT require.
    #[inline]
    pub fn reads_any_key(&self, login: &Login, request: &Request) -> bool {
        login.account.is_unrestricted.get()
            || login.account.user.borrow().all_selectors().any(|selector| {
                selector.allows_every_key(KeyRights::READ)
                    && check::denial(selector, request.command, request.args).is_none()
            })
    }

    /// The `user` lines for `CONFIG REWRITE`: none if the users live in an ACL file.
    pub fn config_lines(&self, config: &Config) -> Vec<String> {
        let line = |account: &Rc<Account>| {
            render_line("user", std::iter::once(account.name.clone().into_bytes()).chain(account.user.borrow().rules()))
        };
        self.accounts.values().filter(|_| config.aclfile.is_none()).map(line).collect()
    }

    fn account(&self, name: &[u8]) -> Option<&Rc<Account>> {
        self.accounts.get(std::str::from_utf8(name).ok()?)
    }

    fn vocabulary(&self, config: &Config) -> Vocabulary<'_> {
        Vocabulary { catalogue: &self.catalogue, channels_default: config.acl_pubsub_default }
    }

    fn put(&mut self, name: &str, user: User) {
        match self.accounts.get(name) {
            Some(account) => account.replace(user),
            None => _ = self.accounts.insert(name.to_owned(), Account::new(name, user)),
        }
    }

    /// Its clients lose every right at once, even in the middle of a transaction.
    fn remove(&mut self, name: &str) -> bool {
        let removed = self.accounts.remove(name);
        removed.inspect(|account| account.replace(User::new(slotwise_config::ChannelsDefault::ResetChannels))).is_some()
    }

    /// Replaces all users. `requirepass` holds unless `default` is among them, so that a file which forgets that user
    /// does not open the node.
    fn install(&mut self, declared: Declared, config: &Config) {
        let others: Vec<_> = self.accounts.keys().filter(|name| *name != DEFAULT_USER).cloned().collect();
        others.iter().for_each(|name| _ = self.remove(name));
        let mut default = User::open();
        default.set_only_password(config.requirepass.as_deref());
        declared.into_users(default).into_iter().for_each(|(name, user)| self.put(&name, user));
    }

    /// Whether the client's user is the current one of its name.
    fn still_knows(&self, login: &Login) -> bool {
        self.accounts.get(&login.account.name).is_some_and(|account| Rc::ptr_eq(account, &login.account))
    }
}

/// Makes the client this user, or leaves it as it is.
pub fn log_in(server: &mut Server, request: &Request, name: &[u8], password: &[u8]) -> Outcome {
    // Hashed before the lookup, so that the time taken does not tell which users exist.
    let hash = PasswordHash::of(password);
    let Some(account) = server.acl.account(name).filter(|account| account.user.borrow().accepts(&hash)) else {
        log::record(server, request, Reason::Auth, request.arg(0), name);
        return Err(Error::fixed("WRONGPASS invalid username-password pair or user is disabled."));
    };
    server.clients[request.client].login = Login { account: account.clone(), is_proven: true };
    Ok(())
}

/// Names and patterns are written to files and replies with spaces between them.
fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0b))
}

fn user_name(name: &[u8]) -> Result<&str, &'static str> {
    match std::str::from_utf8(name) {
        Ok("") => Err("Usernames can't be empty"),
        Ok(text) if is_one_word(name) => Ok(text),
        Ok(_) => Err("Usernames can't contain spaces or null characters"),
        Err(_) => Err("Usernames must be UTF-8 text"),
    }
}

fn read_file(server: &Server, path: &Path) -> Result<Declared, String> {
    let name = path.display().to_string();
    let text = disk::read_file(server.host.disk.files(), path).map_err(|error| error.to_string());
    let text = text.and_then(|text| text.ok_or_else(|| "No such file or directory".to_owned()));
    let text = text.map_err(|cause| format!("Error loading ACLs, opening file '{name}': {cause}"))?;
    Declared::parse(&name, &text, server.acl.vocabulary(&server.config))
}

fn start(server: &mut Server, loaded: &Loaded) -> Result<(), StartError> {
    let offered = server.table.iter().map(|command| (command.spec.name, command.spec.categories()));
    // So that the same users can be declared on a sentinel and on its nodes.
    let others = server.table.names_of_other_mode().iter().map(|&name| (name, Categories::empty()));
    server.acl.catalogue = Catalogue(offered.chain(others).collect());
    let declared = match (&server.config.aclfile, loaded.users.first()) {
        (Some(_), Some(line)) => return Err(line.error("users can't be declared both here and in an aclfile").into()),
        (Some(path), None) => read_file(server, path).map_err(StartError)?,
        (None, _) => {
            let mut declared = Declared::default();
            for line in &loaded.users {
                declared
                    .add(&line.arguments, server.acl.vocabulary(&server.config))
                    .map_err(|reason| line.error(reason))?;
            }
            declared
        }
    };
    server.acl.install(declared, &server.config);
    Ok(())
}

fn reconfigure(server: &mut Server, before: &Config) -> Result<(), SetError> {
    if server.config.requirepass != before.requirepass {
        server.acl.default.user.borrow_mut().set_only_password(server.config.requirepass.as_deref());
    }
    server.acl.log.trim(server.config.acllog_max_len);
    Ok(())
}

fn info(server: &Server, section: Section, info: &mut Info) {
    if section == Section::Stats {
        server.acl.log.totals().for_each(|(name, total)| info.field(name, total));
    }
}
