//! What is this sentinel's own, whichever primary it is dealing with: its identity, its clock and its outbox.

use std::collections::VecDeque;
use std::fmt;
use std::ops::Add;
use std::time::Duration;

use slotwise_resp::number::parse_i64;

use crate::address::Address;
use crate::link::LinkId;
use crate::scripts::{ScriptId, Scripts};
use crate::sentinel::Own;
use crate::settings::{Periods, Settings};

/// A reading of a clock that never goes back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub Duration);

impl Add<Duration> for Moment {
    type Output = Moment;

    fn add(self, span: Duration) -> Moment {
        Moment(self.0.saturating_add(span))
    }
}

/// Numbers the elections. Of two opinions on where a primary is, the one from the later epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub i64);

impl Epoch {
    pub fn parse(text: &[u8]) -> Option<Epoch> {
        parse_i64(text).filter(|&number| number >= 0).map(Epoch)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What the driver is to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// What is sent before it has connected waits for that.
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send {
        link: LinkId,
        bytes: Vec<u8>,
    },
    Close {
        link: LinkId,
    },
    /// An event, for this sentinel's subscribers.
    Publish {
        channel: &'static str,
        message: String,
    },
    /// The first word is the program. No shell comes between.
    RunScript {
        script: ScriptId,
        words: Vec<String>,
    },
    KillScript {
        script: ScriptId,
    },
    /// `SENTINEL SIMULATE-FAILURE`.
    Crash,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Crashes {
    pub after_election: bool,
    pub after_promotion: bool,
}

/// Input that is malformed is usually so again and again.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

/// Events that are routine: they are no warning in the log, and run no script.
const ROUTINE_EVENTS: &[&str] = &[
    "+slave",
    "+sentinel",
    "+reboot",
    "+role-change",
    "-role-change",
    "+convert-to-slave",
    "+fix-slave-config",
    "+slave-reconf-sent",
    "+slave-reconf-inprog",
    "+slave-reconf-done",
    "-slave-reconf-sent-timeout",
    "+failover-state-send-slaveof-noone",
    "+failover-state-wait-promotion",
    "+sentinel-address-switch",
    "+sentinel-invalid-addr",
    "-dup-sentinel",
];

pub(crate) struct Local {
    pub id: String,
    pub own: Own,
    pub now: Moment,
    pub epoch: Epoch,
    pub settings: Settings,
    pub periods: Periods,
    pub crashes: Crashes,
    /// Since the process last stood still. What it believes may be stale, so it acts on none of it for a while.
    pub tilted_since: Option<Moment>,
    pub must_save: bool,
    pub scripts: Scripts,
    pub random: fastrand::Rng,
    pub actions: VecDeque<Action>,
    serial: u64,
    complained_at: Option<Moment>,
}

impl Local {
    pub fn new(own: Own, now: Moment, seed: u64) -> Local {
        let mut random = fastrand::Rng::with_seed(seed);
        Local {
            id: (0..40).map(|_| random.digit(16)).collect(),
            own,
            now,
            epoch: Epoch::default(),
            settings: Settings::default(),
            periods: Periods::default(),
            crashes: Crashes::default(),
            tilted_since: None,
            must_save: true,
            scripts: Scripts::default(),
            random,
            actions: VecDeque::new(),
            serial: 0,
            complained_at: None,
        }
    }

    pub fn age(&self, moment: Moment) -> Duration {
        self.now.0.saturating_sub(moment.0)
    }

    /// Whether something that was last done at `last`, if ever, is to be done again.
    pub fn is_due(&self, last: Option<Moment>, period: Duration) -> bool {
        last.is_none_or(|last| self.age(last) >= period)
    }

    pub fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    pub fn host_of(&self, address: &Address) -> String {
        address.announced_host(self.settings.announce_hostnames)
    }

    /// `host port`, as events have it.
    pub fn show(&self, address: &Address) -> String {
        format!("{} {}", self.host_of(address), address.port)
    }

    pub fn accepts(&self, address: &Address) -> bool {
        self.settings.resolve_hostnames || !address.is_name()
    }

    pub fn announce(&mut self, channel: &'static str, message: String, script: Option<&str>) {
        if ROUTINE_EVENTS.contains(&channel) {
            tracing::info!("{channel} {message}");
        } else {
            tracing::warn!("{channel} {message}");
            if let Some(script) = script {
                self.scripts.queue(vec![script.to_owned(), channel.to_owned(), message.clone()]);
            }
        }
        self.actions.push_back(Action::Publish { channel, message });
    }

    pub fn complain(&mut self, complaint: fmt::Arguments) {
        if self.is_due(self.complained_at, COMPLAINT_PERIOD) {
            self.complained_at = Some(self.now);
            tracing::warn!("{complaint}");
        } else {
            tracing::debug!("{complaint}");
        }
    }
}

/// A sentinel's id is 40 letters and digits, and so safe in any text.
pub(crate) fn parse_id(word: &[u8]) -> Option<String> {
    (word.len() == 40 && word.iter().all(u8::is_ascii_alphanumeric)).then(|| String::from_utf8_lossy(word).into_owned())
}
