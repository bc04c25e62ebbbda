//! How a feature takes part in the life of the server.

use slotwise_commands::{Outcome, Spec};
use slotwise_config::{Config, Loaded, SetError};

use crate::dispatch::{Handler, Request};
use crate::info::{Info, Section};
use crate::{Server, StartError};

/// A feature fills in what it needs, and takes the rest from [`Part::IDLE`]. What runs for every command is not
/// here: `dispatch` calls that directly.
pub struct Part {
    pub commands: &'static [&'static [Spec<Handler>]],
    /// Once, after the server listens.
    pub start: fn(&mut Server, &Loaded) -> Result<(), StartError>,
    /// Every turn, after the commands and before replies leave. With more to do, it calls [`Server::wake_in`].
    pub poll: fn(&mut Server),
    /// `hz` times a second.
    pub tick: fn(&mut Server),
    /// Adds its fields to a section of `INFO`.
    pub info: fn(&Server, Section, &mut Info),
    /// After `CONFIG SET`, with the configuration before it. If any part fails, all are called again to go back.
    pub reconfigure: fn(&mut Server, &Config) -> Result<(), SetError>,
    pub reset_stats: fn(&mut Server),
    /// Runs a `DEBUG` subcommand, if it is one of its own.
    pub debug: fn(&mut Server, &mut Request) -> Option<Outcome>,
}

impl Part {
    pub const IDLE: Part = Part {
        commands: &[],
        start: |_, _| Ok(()),
        poll: |_| (),
        tick: |_| (),
        info: |_, _, _| (),
        reconfigure: |_, _| Ok(()),
        reset_stats: |_| (),
        debug: |_, _| None,
    };
}

/// In the order in which they run. Whatever writes comes before persistence and replication, which send it on.
pub const PARTS: &[Part] = &[
    crate::admin::PART,
    crate::client::PART,
    crate::table::PART,
    crate::acl::PART,
    crate::pause::PART,
    crate::blocking::PART,
    crate::transaction::PART,
    crate::pubsub::PART,
    crate::migrate::PART,
    crate::moving_in::PART,
    crate::scripting::PART,
    crate::memory::PART,
    crate::cluster::PART,
    crate::sentinel::PART,
    crate::persistence::PART,
    crate::replication::PART,
    crate::cluster::durability::PART,
    crate::tracking::PART,
    crate::shutdown::PART,
    crate::stats::PART,
    crate::metrics::PART,
];
