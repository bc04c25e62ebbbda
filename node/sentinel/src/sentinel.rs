//! One sentinel: what its driver reports to it, and what its clients ask of it.

use std::net::IpAddr;
use std::time::Duration;

use slotwise_config::Secret;
use slotwise_resp::Value;
use slotwise_resp::glob::Pattern;
use slotwise_resp::number::parse_i64;

use crate::address::Address;
use crate::group::{Fields, Group, Summary};
use crate::hello::Hello;
use crate::link::LinkId;
use crate::local::{Action, Crashes, Epoch, Local, Moment, parse_id};
use crate::scripts::{Exit, PendingScript, ScriptId};
use crate::settings::{IsExecutable, Options, Unset};

/// What the server around the sentinel is configured with.
#[derive(Clone, Debug, Default)]
pub struct Own {
    pub port: u16,
    /// `requirepass`, which is presented to other sentinels unless `sentinel-pass` is set.
    pub password: Option<Secret>,
}

/// A whole error reply, with its code.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(pub String);

fn refuse<T>(reason: impl std::fmt::Display) -> Result<T, Refusal> {
    Err(Refusal(format!("ERR {reason}")))
}

/// To another sentinel's `IS-MASTER-DOWN-BY-ADDR`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Answer {
    pub is_down: bool,
    /// Whom this sentinel last voted for, and in which epoch.
    pub vote: Option<(String, Epoch)>,
}

pub struct Sentinel {
    pub(crate) local: Local,
    pub(crate) groups: Vec<Group>,
    ticked_at: Option<Moment>,
    has_settled: bool,
}

/// The driver's side.
impl Sentinel {
    pub fn new(own: Own, now: Moment, seed: u64) -> Sentinel {
        Sentinel { local: Local::new(own, now, seed), groups: Vec::new(), ticked_at: None, has_settled: false }
    }

    /// Several times a second.
    pub fn handle_tick(&mut self, now: Moment) {
        self.set_time(now);
        self.ticked_at = Some(now);
        let local = &mut self.local;
        if local.tilted_since.is_some() && local.is_due(local.tilted_since, local.periods.tilt) {
            local.tilted_since = None;
            local.announce("-tilt", "#tilt mode exited".into(), None);
        }
        self.groups.iter_mut().for_each(|group| group.advance(local));
        self.has_settled |= self.groups.iter().all(|group| group.has_settled(local));
        local.run_scripts();
    }

    /// Whatever comes first after a standstill must find the sentinel tilted, be it a tick or not.
    pub fn set_time(&mut self, now: Moment) {
        let local = &mut self.local;
        local.now = now;
        if self.ticked_at.is_some_and(|last| local.age(last) > local.periods.tilt_trigger) {
            (local.tilted_since, self.ticked_at) = (Some(now), Some(now));
            local.announce("+tilt", "#tilt mode entered".into(), None);
        }
    }

    pub fn handle_connected(&mut self, now: Moment, link: LinkId, local_ip: IpAddr, remote_ip: IpAddr) {
        self.on_link(now, link, |group, local| group.handle_connected(local, link, local_ip, remote_ip));
    }

    pub fn handle_reply(&mut self, now: Moment, link: LinkId, reply: &Value) {
        if let Some(message) = self.on_link(now, link, |group, local| group.handle_reply(local, link, reply)).flatten()
        {
            self.handle_hello(message);
        }
    }

    pub fn handle_closed(&mut self, now: Moment, link: LinkId) {
        self.on_link(now, link, |group, local| group.handle_closed(local, link));
    }

    fn on_link<T>(&mut self, now: Moment, link: LinkId, handle: impl FnOnce(&mut Group, &mut Local) -> T) -> Option<T> {
        self.set_time(now);
        let group = self.groups.iter_mut().find(|group| group.serial == link.group)?;
        let result = handle(group, &mut self.local);
        group.advance(&mut self.local);
        Some(result)
    }

    pub fn handle_hello(&mut self, message: &[u8]) {
        let local = &mut self.local;
        let shown = || message[..message.len().min(200)].escape_ascii();
        let Some(hello) = Hello::parse(message) else {
            return local.complain(format_args!("Ignoring a malformed hello message: {}", shown()));
        };
        let group = self.groups.iter_mut().find(|group| group.name.as_bytes() == hello.name);
        let Some(group) = group.filter(|_| hello.sender_id != local.id) else { return };
        if !local.accepts(&hello.sender) || !local.accepts(&hello.primary) {
            return local.complain(format_args!("Ignoring a hello message, as resolve-hostnames is off: {}", shown()));
        }
        group.handle_hello(local, &hello);
        group.advance(local);
    }

    pub fn handle_script_exit(&mut self, script: ScriptId, exit: Exit) {
        self.local.handle_script_exit(script, exit);
    }

    /// The state has changed since it was last saved.
    pub fn must_save(&self) -> bool {
        self.local.must_save
    }

    /// What [`Sentinel::rewrite`] gives now is on disk.
    pub fn handle_saved(&mut self) {
        self.local.must_save = false;
        for group in &mut self.groups {
            group.ballot.handle_saved();
            group.advance(&mut self.local);
        }
    }

    pub fn poll_action(&mut self) -> Option<Action> {
        self.local.actions.pop_front()
    }

    /// It has had the time, since it started, to learn of a failover that it missed.
    pub fn has_settled(&self) -> bool {
        self.has_settled
    }
}

/// The clients' side, as of [`Sentinel::set_time`].
impl Sentinel {
    pub fn id(&self) -> &str {
        &self.local.id
    }

    pub fn epoch(&self) -> Epoch {
        self.local.epoch
    }

    pub fn tilted_for(&self) -> Option<Duration> {
        self.local.tilted_since.map(|since| self.local.age(since))
    }

    pub fn crashes(&self) -> Crashes {
        self.local.crashes
    }

    pub fn simulate(&mut self, crashes: Crashes) {
        self.local.crashes = crashes;
    }

    pub fn pending_scripts(&self) -> impl Iterator<Item = &PendingScript> {
        self.local.scripts.pending.iter()
    }

    pub(crate) fn find(&self, name: &[u8]) -> Result<usize, Refusal> {
        let index = self.groups.iter().position(|group| group.name.as_bytes() == name);
        index.map_or_else(|| refuse("No such master with that name"), Ok)
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        self.groups.iter().map(|group| group.summary(&self.local))
    }

    pub fn summary(&self, name: &[u8]) -> Option<Summary> {
        Some(self.groups[self.find(name).ok()?].summary(&self.local))
    }

    pub fn primaries(&self) -> Vec<Fields> {
        self.groups.iter().map(|group| group.describe_primary(&self.local)).collect()
    }

    pub fn primary(&self, name: &[u8]) -> Result<Fields, Refusal> {
        Ok(self.groups[self.find(name)?].describe_primary(&self.local))
    }

    pub fn replicas(&self, name: &[u8]) -> Result<Vec<Fields>, Refusal> {
        Ok(self.groups[self.find(name)?].describe_replicas(&self.local))
    }

    pub fn peers(&self, name: &[u8]) -> Result<Vec<Fields>, Refusal> {
        Ok(self.groups[self.find(name)?].describe_peers(&self.local))
    }

    pub fn cached_reports(&self, name: &[u8]) -> Result<Vec<Option<(Duration, String)>>, Refusal> {
        Ok(self.groups[self.find(name)?].cached_reports(&self.local))
    }

    pub fn check_quorum(&self, name: &[u8]) -> Result<String, Refusal> {
        self.groups[self.find(name)?].check_quorum()
    }

    /// The driver saves before it takes the [`Sentinel::answer`].
    pub fn handle_vote_request(&mut self, primary: &Address, epoch: Epoch, candidate: &[u8]) {
        let group = self.groups.iter_mut().find(|group| group.primary().address().is(primary));
        if let Some((group, candidate)) = group.zip(parse_id(candidate)) {
            group.consider_vote(&mut self.local, &candidate, epoch);
        }
    }

    pub fn answer(&self, primary: &Address) -> Answer {
        let group = self.groups.iter().find(|group| group.primary().address().is(primary));
        group.map_or_else(Answer::default, |group| Answer {
            is_down: group.primary().contact.is_down() && self.local.tilted_since.is_none(),
            vote: group.ballot.vote().map(|vote| (vote.leader, vote.epoch)),
        })
    }

    pub fn monitor(&mut self, name: &[u8], host: &[u8], port: &[u8], quorum: &[u8]) -> Result<(), Refusal> {
        let index = self.add_group(name, host, port, quorum, self.local.settings.resolve_hostnames)?;
        self.announce_monitoring(index);
        Ok(())
    }

    pub(crate) fn add_group(
        &mut self,
        name: &[u8],
        host: &[u8],
        port: &[u8],
        quorum: &[u8],
        takes_names: bool,
    ) -> Result<usize, Refusal> {
        let quorum = parse_quorum(quorum)?;
        if !parse_i64(port).is_some_and(|port| (1..=u16::MAX.into()).contains(&port)) {
            return refuse("Invalid port");
        }
        let Some(address) = Address::parse(host, port).filter(|address| takes_names || !address.is_name()) else {
            return refuse("Invalid IP address or hostname specified");
        };
        if self.find(name).is_ok() {
            return refuse("Duplicate master name.");
        }
        // The name is a field of hello messages, events and INFO.
        let is_plain = |name: &&str| !name.contains(|it: char| it == ',' || it.is_whitespace() || it.is_control());
        let Some(name) = str::from_utf8(name).ok().filter(is_plain).filter(|name| !name.is_empty()) else {
            return refuse("A master's name can't be empty, or hold spaces, commas or control characters");
        };
        let group = Group::new(&mut self.local, name.to_owned(), address, quorum);
        self.groups.push(group);
        self.local.must_save = true;
        Ok(self.groups.len() - 1)
    }

    pub(crate) fn announce_monitoring(&mut self, index: usize) {
        let group = &self.groups[index];
        group.tell_of_primary(&mut self.local, "+monitor", &format!("quorum {}", group.options.quorum));
    }

    pub fn remove(&mut self, name: &[u8]) -> Result<(), Refusal> {
        let mut group = self.groups.remove(self.find(name)?);
        group.hang_up(&mut self.local);
        group.tell_of_primary(&mut self.local, "-monitor", "");
        self.local.must_save = true;
        Ok(())
    }

    /// Gives the number of primaries whose names match.
    pub fn reset(&mut self, pattern: Pattern<&[u8]>) -> usize {
        let matching = self.groups.iter_mut().filter(|group| pattern.matches(group.name.as_bytes()));
        matching.map(|group| group.reset(&mut self.local)).count()
    }

    pub fn force_failover(&mut self, name: &[u8]) -> Result<(), Refusal> {
        let index = self.find(name)?;
        self.groups[index].force_failover(&mut self.local)
    }

    /// `SENTINEL SET`: all of the options, or none.
    pub fn set_options(
        &mut self,
        name: &[u8],
        mut words: &[&[u8]],
        is_executable: IsExecutable,
    ) -> Result<(), Refusal> {
        let index = self.find(name)?;
        let (group, local) = (&mut self.groups[index], &mut self.local);
        let (mut options, mut changes) = (group.options.clone(), Vec::new());
        while let [typed, rest @ ..] = words {
            let (option, typed) = (lower(typed), shown(typed));
            let (values, rest) = rest.split_at_checked(Options::value_count(&option)).unwrap_or_default();
            if option.ends_with("-script") && local.settings.deny_scripts_reconfig {
                return refuse("Reconfiguration of scripts path is denied. See deny-scripts-reconfig in sentinel.conf");
            }
            let value = values.iter().map(|value| shown(value)).collect::<Vec<_>>().join(" ");
            match options.set(&option, values, is_executable) {
                Ok(()) => changes.push(format!("{option} {}", if option == "auth-pass" { "******" } else { &value })),
                Err(Unset::Unknown) => {
                    return refuse(format!("Unknown option or number of arguments for SENTINEL SET '{typed}'"));
                }
                Err(Unset::Invalid) => return refuse(format!("Invalid argument '{value}' for SENTINEL SET '{typed}'")),
                Err(Unset::NotExecutable) if option == "notification-script" => {
                    return refuse("Notification script seems non existing or non executable");
                }
                Err(Unset::NotExecutable) => {
                    return refuse("Client reconfiguration script seems non existing or non executable");
                }
            }
            words = rest;
        }
        if (&options.user, &options.password) != (&group.options.user, &group.options.password) {
            group.nodes.iter_mut().for_each(|node| node.hang_up(local));
        }
        (group.options, local.must_save) = (options, true);
        changes.iter().for_each(|change| group.tell_of_primary(local, "+set", change));
        Ok(())
    }

    /// For `SENTINEL CONFIG GET`.
    pub fn settings(&self) -> [(&'static str, Vec<u8>); 6] {
        self.local.settings.values()
    }

    /// `SENTINEL CONFIG SET`: all of the pairs, or none.
    pub fn set_settings(&mut self, pairs: &[[&[u8]; 2]]) -> Result<(), Refusal> {
        let mut settings = self.local.settings.clone();
        for [typed, value] in pairs {
            let option = lower(typed);
            if !self.settings().iter().any(|(known, _)| *known == option) {
                return refuse(format!("Invalid argument '{}' to SENTINEL CONFIG SET", shown(typed)));
            }
            if settings.set(&option, value).is_err() {
                return refuse(format!("Invalid value '{}' to SENTINEL CONFIG SET '{option}'", shown(value)));
            }
        }
        let local = &mut self.local;
        if (&settings.user, &settings.password) != (&local.settings.user, &local.settings.password) {
            self.groups.iter_mut().flat_map(|group| &mut group.peers).for_each(|peer| peer.contact.hang_up(local));
        }
        (local.settings, local.must_save) = (settings, true);
        Ok(())
    }

    pub fn periods(&self) -> Vec<(&'static str, Duration)> {
        self.local.periods.values()
    }

    /// `SENTINEL DEBUG`: all of the periods, or none.
    pub fn set_periods(&mut self, words: &[&[u8]]) -> Result<(), Refusal> {
        let mut periods = self.local.periods.clone();
        for pair in words.chunks(2) {
            let name = shown(pair[0]);
            match pair.get(1).map_or(Err(Unset::Unknown), |value| periods.set(&name, value)) {
                Ok(()) => {}
                Err(Unset::Invalid) => {
                    return refuse(format!("Invalid argument '{}' for SENTINEL DEBUG '{name}'", shown(pair[1])));
                }
                Err(_) => return refuse(format!("Unknown option or number of arguments for SENTINEL DEBUG '{name}'")),
            }
        }
        self.local.periods = periods;
        Ok(())
    }
}

pub(crate) fn parse_quorum(word: &[u8]) -> Result<usize, Refusal> {
    match parse_i64(word) {
        Some(quorum @ 1..) => Ok(quorum as usize),
        Some(_) => refuse("Quorum must be 1 or greater."),
        None => refuse("Invalid quorum"),
    }
}

pub(crate) fn lower(word: &[u8]) -> String {
    shown(word).to_ascii_lowercase()
}

/// The start of a user's word, fit for a line of text.
fn shown(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).replace(char::is_control, " ")
}
