//! Values that are one name out of a few.

use std::fmt;

use crate::Invalid;
use crate::format::{Format, Own, only};

pub(super) fn choose<T: Copy>(word: &[u8], choices: &[(&str, T)]) -> Result<T, Invalid> {
    let chosen = choices.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(word));
    chosen.map(|(_, value)| *value).ok_or_else(|| {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        Invalid(format!("argument(s) must be one of the following: {}", names.join(", ")))
    })
}

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident { $($variant:ident = $name:literal),* $(,)? })*) => {$(
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $type {
            $($variant,)*
        }

        impl $type {
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }

        impl Format<$type> for Own {
            fn assign(&self, field: &mut $type, words: &[&[u8]]) -> Result<(), Invalid> {
                *field = choose(only(words)?, &[$(($name, $type::$variant)),*])?;
                Ok(())
            }

            fn print(&self, field: &$type) -> Vec<u8> {
                field.name().into()
            }
        }
    )*};
}

choices! {
    /// Which keys go when `maxmemory` is reached.
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }
    /// When the append-only file is synced to the disk.
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    /// When a write is acknowledged.
    Durability { Async = "async", Replicated = "replicated" }
    /// From the most talkative to the least.
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    /// What a line of the log looks like.
    LogFormat { Text = "text", Json = "json" }
    /// How far a node has come in being filled from another server. Clients may read from `Serving` on.
    ImportPhase { Off = "off", Copying = "copying", Serving = "serving", Cutover = "cutover" }
    /// Who may use a dangerous feature; `Local` is loopback and Unix socket clients.
    Exposure { No = "no", Yes = "yes", Local = "local" }
    /// The channels that a new ACL user may use.
    ChannelsDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    /// How a node is named in redirects and in `CLUSTER SLOTS`.
    EndpointType { Ip = "ip", Hostname = "hostname", UnknownEndpoint = "unknown-endpoint" }
    /// Whether a replica loads a full sync straight from the socket.
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }
    /// What follows when a command from the primary or the append-only file fails.
    PropagationErrors { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
    /// Whose payloads are checked in depth.
    SanitizePayload { No = "no", Yes = "yes", Clients = "clients" }
    /// How `oom-score-adj-values` is applied.
    OomScoreAdj { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
    /// The service manager that is told of readiness.
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    /// Whether TLS clients must show a certificate.
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    /// The facility of syslog messages.
    SyslogFacility {
        User = "user",
        Local0 = "local0",
        Local1 = "local1",
        Local2 = "local2",
        Local3 = "local3",
        Local4 = "local4",
        Local5 = "local5",
        Local6 = "local6",
        Local7 = "local7",
    }
}

impl MaxmemoryPolicy {
    /// Only keys with an expiry are evicted.
    pub const fn is_volatile(self) -> bool {
        matches!(self, Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl)
    }

    pub const fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllKeysLfu)
    }

    pub const fn is_lru(self) -> bool {
        matches!(self, Self::VolatileLru | Self::AllKeysLru)
    }
}

impl Exposure {
    pub const fn allows(self, client_is_local: bool) -> bool {
        matches!((self, client_is_local), (Self::Yes, _) | (Self::Local, true))
    }
}
