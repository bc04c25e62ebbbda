//! The planner's platform on local processes. It also plays the kubelet, and restarts what has ended.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Child;
use std::time::{Duration, Instant};
use std::{fs, io};

use slotwise_access::User;
use slotwise_plan::{Change, Command, Error, Inventory, MemberId, Platform};
use slotwise_resp::Value;

use super::member::{Mark, MemberDir};
use crate::blueprint::{Blueprint, digest};
use crate::credentials::Credentials;
use crate::links::Links;

const RESTART_DELAY: Duration = Duration::from_secs(1);
const GRACE_PERIOD: Duration = Duration::from_secs(30);

pub struct Processes {
    dir: PathBuf,
    cluster: String,
    binary: PathBuf,
    credentials: Credentials,
    links: Links,
    /// Members that were started with another one are outdated.
    revision: String,
    children: Vec<Child>,
    started_at: HashMap<MemberId, Instant>,
    epoch: Instant,
}

impl Processes {
    pub fn new(dir: PathBuf, cluster: String, binary: PathBuf, credentials: Credentials) -> io::Result<Processes> {
        let links = Links::default();
        links.enter_by(credentials.ways_in("")?);
        Ok(Processes {
            dir,
            cluster,
            binary,
            credentials,
            links,
            revision: String::new(),
            children: Vec::new(),
            started_at: HashMap::new(),
            epoch: Instant::now(),
        })
    }

    fn member(&self, member: MemberId) -> MemberDir {
        MemberDir(self.dir.join(member.name(&self.cluster)))
    }

    fn members(&self) -> io::Result<BTreeMap<MemberId, MemberDir>> {
        let names = fs::read_dir(&self.dir)?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
        let members = names.iter().filter_map(|name| MemberId::parse(name.to_str()?, &self.cluster));
        Ok(members.map(|member| (member, self.member(member))).collect())
    }

    /// Clears up after the processes that have ended, and starts those that should run.
    pub fn supervise(&mut self, blueprint: &Blueprint, image: Option<&str>) -> anyhow::Result<()> {
        self.children.retain_mut(|child| matches!(child.try_wait(), Ok(None)));
        let max_memory = blueprint.sizing.max_memory_bytes;
        let config = format!("{}{}maxmemory {max_memory}\n", blueprint.config_file, self.credentials.config_file(""));
        self.revision = digest(format!("{} {image:?} {max_memory} {}", self.binary.display(), blueprint.fixed_config));

        let members = self.members()?;
        let ports = || members.values().filter_map(MemberDir::port);
        for (&id, member) in members.iter().filter(|(_, member)| !member.is_running()) {
            if member.has(Mark::Remove) {
                fs::remove_dir_all(&member.0)?;
            } else if self.started_at.get(&id).is_none_or(|last| last.elapsed() >= RESTART_DELAY) {
                if member.has(Mark::Wipe) {
                    member.wipe()?;
                }
                self.children.push(member.start(
                    &self.binary,
                    &config,
                    &self.revision,
                    &ports().collect::<Vec<_>>(),
                )?);
                self.started_at.insert(id, Instant::now());
            }
        }
        Ok(())
    }

    pub async fn stop_all(&self) -> io::Result<()> {
        let (members, asked) = (self.members()?, Instant::now());
        members.values().try_for_each(MemberDir::stop)?;
        while members.values().any(MemberDir::is_running) {
            if asked.elapsed() >= GRACE_PERIOD {
                members.values().for_each(|member| member.signal(libc::SIGKILL));
            }
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    fn make(&self, change: &Change) -> io::Result<()> {
        let end = |member: MemberDir, fate| member.set(fate).and_then(|()| member.stop());
        match *change {
            Change::Grow { shard, size } => {
                (0..size).try_for_each(|index| fs::create_dir_all(self.member(MemberId { shard, index }).0))
            }
            Change::Shrink { shard, size } => {
                let mut surplus = self.members()?.into_iter().filter(|(id, _)| id.shard == shard && id.index >= size);
                surplus.try_for_each(|(_, member)| end(member, Mark::Remove))
            }
            Change::Restart { member, ref incarnation } | Change::Replace { member, ref incarnation }
                if self.member(member).incarnation() != *incarnation =>
            {
                Ok(())
            }
            Change::Restart { member, .. } => self.member(member).stop(),
            Change::Replace { member, .. } => end(self.member(member), Mark::Wipe),
            Change::Label { member, duty } => self.member(member).set_duty(duty),
            Change::Pin { member } => {
                self.member(member).set(Mark::Pinned).and_then(|()| self.member(member).clear(Mark::Promote))
            }
        }
    }
}

impl Platform for Processes {
    async fn inventory(&self) -> Result<Inventory, Error> {
        let mut inventory = Inventory::default();
        for (id, member) in self.members().map_err(Error::new)? {
            if !member.has(Mark::Remove) {
                *inventory.sizes.entry(id.shard).or_default() += 1;
            }
            inventory.hosts.insert(id, member.host(&self.revision));
        }
        self.links.keep_only(inventory.hosts.values().filter_map(|host| host.address));
        Ok(inventory)
    }

    async fn change(&self, change: &Change) -> Result<(), Error> {
        self.make(change).map_err(Error::new)
    }

    async fn send(&self, to: SocketAddr, commands: &[Command], timeout: Duration) -> Result<Vec<Value>, Error> {
        self.links.send(to, commands, timeout).await
    }

    fn login(&self) -> Option<(&str, &str)> {
        self.credentials.login(User::Operator)
    }

    fn now(&self) -> Duration {
        self.epoch.elapsed()
    }
}
