//! INFO: each part adds its fields to each section.

use std::fmt::{Display, Write};

use slotwise_commands::{Outcome, args};

use crate::Server;
use crate::dispatch::Request;
use crate::part::PARTS;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Server,
    Clients,
    Memory,
    Persistence,
    Stats,
    Replication,
    Cpu,
    Modules,
    Commandstats,
    Errorstats,
    Latencystats,
    Cluster,
    Keyspace,
    Sentinel,
    /// Only for those who ask for it by name.
    Debug,
}

/// In order, each with its title and whether a plain INFO has it.
const SECTIONS: [(Section, &str, bool); 15] = [
    (Section::Server, "Server", true),
    (Section::Clients, "Clients", true),
    (Section::Memory, "Memory", true),
    (Section::Persistence, "Persistence", true),
    (Section::Stats, "Stats", true),
    (Section::Replication, "Replication", true),
    (Section::Cpu, "CPU", true),
    (Section::Modules, "Modules", true),
    (Section::Commandstats, "Commandstats", false),
    (Section::Errorstats, "Errorstats", true),
    (Section::Latencystats, "Latencystats", false),
    (Section::Cluster, "Cluster", true),
    (Section::Keyspace, "Keyspace", true),
    (Section::Sentinel, "Sentinel", true),
    (Section::Debug, "Debug", false),
];

impl Section {
    fn is_offered(self, by_sentinel: bool) -> bool {
        match self {
            Section::Server | Section::Clients | Section::Stats | Section::Cpu => true,
            Section::Sentinel => by_sentinel,
            _ => !by_sentinel,
        }
    }
}

#[derive(Debug, Default)]
pub struct Info(String);

impl Info {
    /// Line breaks become spaces, so that no text from outside can pass for a field.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start).replace(['\r', '\n'], " ");
            self.0 += &line;
        }
        self.0 += "\r\n";
    }

    /// A size, and then the same for people, as `NAME_human`.
    pub fn bytes(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let power = (bytes.max(1).ilog2() / 10).min(5);
        let (scaled, unit) = (bytes as f64 / (1u64 << (10 * power)) as f64, char::from(b"BKMGTP"[power as usize]));
        self.field(format_args!("{name}_human"), format_args!("{scaled:.*}{unit}", if power == 0 { 0 } else { 2 }));
    }

    /// As 1 or 0.
    pub fn flag(&mut self, name: &str, yes: bool) {
        self.field(name, u8::from(yes));
    }
}

pub fn info(server: &mut Server, request: &mut Request) -> Outcome {
    let is_asked = |name: &str| request.args_from(1).iter().any(|arg| args::is(arg, name));
    let (wants_all, wants_usual) =
        (is_asked("all") || is_asked("everything"), request.args.len() == 1 || is_asked("default"));
    let text = sections(server, |section, title, is_usual| {
        (wants_all && section != Section::Debug) || (wants_usual && is_usual) || is_asked(title)
    });
    request.reply.verbatim(b"txt", text);
    Ok(())
}

/// The text of the sections that are wanted, which is asked with a row of [`SECTIONS`].
pub fn sections(server: &Server, is_wanted: impl Fn(Section, &str, bool) -> bool) -> String {
    let mut info = Info::default();
    for (section, title, is_usual) in SECTIONS {
        if section.is_offered(server.sentinel.is_some()) && is_wanted(section, title, is_usual) {
            let gap = if info.0.is_empty() { "" } else { "\r\n" };
            _ = write!(info.0, "{gap}# {title}\r\n");
            PARTS.iter().for_each(|part| (part.info)(server, section, &mut info));
        }
    }
    info.0
}
