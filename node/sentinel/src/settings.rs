//! What the user can set: for the whole sentinel, for one primary, and the periods of the protocol.

use std::collections::BTreeMap;
use std::time::Duration;

use slotwise_config::Secret;
use slotwise_resp::number::parse_u64;

use crate::address::is_host;

/// Says whether a path names a program that can be run.
pub type IsExecutable<'a> = &'a dyn Fn(&str) -> bool;

/// Why an option was not set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unset {
    Unknown,
    Invalid,
    NotExecutable,
}

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub resolve_hostnames: bool,
    pub announce_hostnames: bool,
    pub announce_ip: Option<String>,
    pub announce_port: u16,
    /// What this sentinel presents to the others.
    pub user: Option<Secret>,
    pub password: Option<Secret>,
    pub deny_scripts_reconfig: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            resolve_hostnames: false,
            announce_hostnames: false,
            announce_ip: None,
            announce_port: 0,
            user: None,
            password: None,
            deny_scripts_reconfig: true,
        }
    }
}

impl Settings {
    /// Those that `SENTINEL CONFIG` has, in its order.
    pub fn values(&self) -> [(&'static str, Vec<u8>); 6] {
        let secret = |secret: &Option<Secret>| secret.as_deref().unwrap_or_default().to_vec();
        [
            ("resolve-hostnames", yes_or_no(self.resolve_hostnames).into()),
            ("announce-hostnames", yes_or_no(self.announce_hostnames).into()),
            ("announce-ip", self.announce_ip.clone().unwrap_or_default().into()),
            ("announce-port", self.announce_port.to_string().into()),
            ("sentinel-user", secret(&self.user)),
            ("sentinel-pass", secret(&self.password)),
        ]
    }

    pub fn set(&mut self, option: &str, value: &[u8]) -> Result<(), Unset> {
        match option {
            "resolve-hostnames" => self.resolve_hostnames = flag(value)?,
            "announce-hostnames" => self.announce_hostnames = flag(value)?,
            "announce-ip" => {
                self.announce_ip =
                    text(value)?.map(|host| is_host(&host).then_some(host).ok_or(Unset::Invalid)).transpose()?;
            }
            "announce-port" => self.announce_port = number(value, 0)?.try_into().map_err(|_| Unset::Invalid)?,
            "sentinel-user" => self.user = secret(value),
            "sentinel-pass" => self.password = secret(value),
            "deny-scripts-reconfig" => self.deny_scripts_reconfig = flag(value)?,
            _ => return Err(Unset::Unknown),
        }
        Ok(())
    }
}

/// For one primary and its replicas.
#[derive(Clone, Debug)]
pub(crate) struct Options {
    pub quorum: usize,
    pub down_after: Duration,
    pub failover_timeout: Duration,
    pub parallel_syncs: usize,
    /// For how long a restarted primary may go on loading. Zero is for ever.
    pub reboot_down_after: Duration,
    pub user: Option<Secret>,
    pub password: Option<Secret>,
    pub notification_script: Option<String>,
    pub client_reconfig_script: Option<String>,
    /// From a command's name, in upper case, to what the nodes call it.
    pub renamed: BTreeMap<Vec<u8>, Vec<u8>>,
}

impl Options {
    pub fn new(quorum: usize, periods: &Periods) -> Options {
        Options {
            quorum,
            down_after: periods.default_down_after,
            failover_timeout: periods.default_failover_timeout,
            parallel_syncs: 1,
            reboot_down_after: Duration::ZERO,
            user: None,
            password: None,
            notification_script: None,
            client_reconfig_script: None,
            renamed: BTreeMap::new(),
        }
    }

    pub fn value_count(option: &str) -> usize {
        if option == "rename-command" { 2 } else { 1 }
    }

    pub fn set(&mut self, option: &str, values: &[&[u8]], is_executable: IsExecutable) -> Result<(), Unset> {
        let script = |value| match text(value)? {
            Some(path) if !is_executable(&path) => Err(Unset::NotExecutable),
            path => Ok(path),
        };
        match (option, values) {
            ("quorum", [value]) => self.quorum = number(value, 1)? as usize,
            ("down-after-milliseconds", [value]) => self.down_after = millis(value, 1)?,
            ("failover-timeout", [value]) => self.failover_timeout = millis(value, 1)?,
            ("parallel-syncs", [value]) => self.parallel_syncs = number(value, 1)? as usize,
            ("master-reboot-down-after-period", [value]) => self.reboot_down_after = millis(value, 0)?,
            ("auth-user", [value]) => self.user = secret(value),
            ("auth-pass", [value]) => self.password = secret(value),
            ("notification-script", [value]) => self.notification_script = script(value)?,
            ("client-reconfig-script", [value]) => self.client_reconfig_script = script(value)?,
            ("rename-command", [old, new]) if old.is_empty() || new.is_empty() => return Err(Unset::Invalid),
            ("rename-command", [old, new]) if old.eq_ignore_ascii_case(new) => {
                self.renamed.remove(&old.to_ascii_uppercase());
            }
            ("rename-command", [old, new]) => _ = self.renamed.insert(old.to_ascii_uppercase(), new.to_vec()),
            _ => return Err(Unset::Unknown),
        }
        Ok(())
    }

    /// What the nodes call a command.
    pub fn word<'a>(&'a self, command: &'a str) -> &'a [u8] {
        self.renamed.get(command.as_bytes()).map_or(command.as_bytes(), Vec::as_slice)
    }
}

/// Declares the periods from rows of `"NAME" field = milliseconds;`, in the order of `SENTINEL DEBUG`.
macro_rules! periods {
    ($($name:literal $field:ident = $millis:literal;)*) => {
        #[derive(Clone, Debug)]
        pub(crate) struct Periods {
            $(pub $field: Duration,)*
        }

        impl Default for Periods {
            fn default() -> Periods {
                Periods { $($field: Duration::from_millis($millis),)* }
            }
        }

        impl Periods {
            pub fn values(&self) -> Vec<(&'static str, Duration)> {
                vec![$(($name, self.$field)),*]
            }

            pub fn set(&mut self, name: &str, value: &[u8]) -> Result<(), Unset> {
                match name.to_ascii_uppercase().as_str() {
                    $($name => self.$field = millis(value, 1)?,)*
                    _ => return Err(Unset::Unknown),
                }
                Ok(())
            }
        }
    };
}

periods! {
    "INFO-PERIOD" info = 10_000;
    "PING-PERIOD" ping = 1000;
    "ASK-PERIOD" ask = 1000;
    "PUBLISH-PERIOD" publish = 2000;
    "DEFAULT-DOWN-AFTER" default_down_after = 30_000;
    "DEFAULT-FAILOVER-TIMEOUT" default_failover_timeout = 180_000;
    "TILT-TRIGGER" tilt_trigger = 2000;
    "TILT-PERIOD" tilt = 30_000;
    "SLAVE-RECONF-TIMEOUT" replica_reconf_timeout = 10_000;
    "MIN-LINK-RECONNECT-PERIOD" min_link_reconnect = 15_000;
    "ELECTION-TIMEOUT" election_timeout = 10_000;
    "SCRIPT-MAX-RUNTIME" script_max_runtime = 60_000;
    "SCRIPT-RETRY-DELAY" script_retry_delay = 30_000;
}

pub(crate) fn yes_or_no(yes: bool) -> &'static str {
    if yes { "yes" } else { "no" }
}

fn flag(value: &[u8]) -> Result<bool, Unset> {
    [true, false].into_iter().find(|&yes| value.eq_ignore_ascii_case(yes_or_no(yes).as_bytes())).ok_or(Unset::Invalid)
}

/// Small enough that no multiple of it which the protocol takes can overflow.
pub(crate) fn number(value: &[u8], least: u64) -> Result<u64, Unset> {
    parse_u64(value).filter(|number| (least..=i64::MAX as u64).contains(number)).ok_or(Unset::Invalid)
}

fn millis(value: &[u8], least: u64) -> Result<Duration, Unset> {
    number(value, least).map(Duration::from_millis)
}

fn text(value: &[u8]) -> Result<Option<String>, Unset> {
    let text = str::from_utf8(value).ok().filter(|text| !text.contains(char::is_control)).ok_or(Unset::Invalid)?;
    Ok((!text.is_empty()).then(|| text.to_owned()))
}

fn secret(value: &[u8]) -> Option<Secret> {
    (!value.is_empty()).then(|| Secret::new(value))
}
