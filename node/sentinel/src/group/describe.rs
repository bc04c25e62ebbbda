//! What clients are told of a primary, its replicas and its sentinels.

use std::time::Duration;

use super::failover::Stage;
use super::{Group, PRIMARY};
use crate::address::joined;
use crate::contact::Contact;
use crate::local::{Epoch, Local, Moment};
use crate::node::{Node, Part, Peer};
use crate::sentinel::Refusal;

/// Names and values, in Redis's order.
#[derive(Debug, Default)]
pub struct Fields(pub Vec<(&'static str, String)>);

impl Fields {
    fn add(&mut self, name: &'static str, value: impl ToString) {
        self.0.push((name, value.to_string()));
    }

    fn age(&mut self, local: &Local, name: &'static str, moment: Option<Moment>) {
        self.add(name, moment.map_or(0, |moment| local.age(moment).as_millis()));
    }
}

/// One primary, in short.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    pub name: String,
    pub host: String,
    pub port: u16,
    /// `ok`, `sdown` or `odown`.
    pub status: &'static str,
    pub config_epoch: Epoch,
    pub replicas: usize,
    /// This one among them.
    pub sentinels: usize,
}

impl Group {
    pub fn summary(&self, local: &Local) -> Summary {
        let primary = self.primary();
        let subjective = if primary.contact.is_down() { "sdown" } else { "ok" };
        Summary {
            name: self.name.clone(),
            host: local.host_of(primary.address()),
            port: primary.address().port,
            status: if self.agreed_down_since.is_some() { "odown" } else { subjective },
            config_epoch: self.config_epoch,
            replicas: self.replicas().len(),
            sentinels: 1 + self.peers.len(),
        }
    }

    pub fn describe_primary(&self, local: &Local) -> Fields {
        let (options, mut fields) = (&self.options, self.describe_node(local, PRIMARY));
        fields.add("config-epoch", self.config_epoch);
        fields.add("num-slaves", self.replicas().len());
        fields.add("num-other-sentinels", self.peers.len());
        fields.add("quorum", options.quorum);
        fields.add("failover-timeout", options.failover_timeout.as_millis());
        fields.add("parallel-syncs", options.parallel_syncs);
        options.notification_script.iter().for_each(|path| fields.add("notification-script", path));
        options.client_reconfig_script.iter().for_each(|path| fields.add("client-reconfig-script", path));
        fields
    }

    pub fn describe_replicas(&self, local: &Local) -> Vec<Fields> {
        let describe = |index: usize| {
            let (report, mut fields) = (self.nodes[index].report.as_ref(), self.describe_node(local, index));
            let follows = report.and_then(|report| report.follows());
            fields
                .add("master-link-down-time", report.and_then(|it| it.link_down_for()).unwrap_or_default().as_millis());
            fields.add("master-link-status", if report.is_some_and(|it| it.link_is_up()) { "ok" } else { "err" });
            fields.add("master-host", follows.map_or("?", |address| address.host()));
            fields.add("master-port", follows.map_or(0, |address| address.port));
            fields.add("slave-priority", report.map_or(100, |report| report.priority));
            fields.add("slave-repl-offset", report.filter(|it| !it.is_primary()).map_or(0, |report| report.offset));
            fields.add("replica-announced", 1);
            fields
        };
        let is_announced = |&index: &usize| self.nodes[index].report.as_ref().is_none_or(|report| report.is_announced);
        (PRIMARY + 1..self.nodes.len()).filter(is_announced).map(describe).collect()
    }

    pub fn describe_peers(&self, local: &Local) -> Vec<Fields> {
        let describe = |peer: &Peer| {
            let flags = [
                ("sentinel", true),
                ("disconnected", !peer.contact.link.is_up()),
                ("master_down", peer.agreed_at.is_some()),
            ];
            let mut fields = self.describe_contact(local, &peer.contact, [&peer.id, &peer.id], &flags, false);
            fields.age(local, "last-hello-message", Some(peer.heard_at));
            fields.add("voted-leader", peer.vote.as_ref().map_or("?", |vote| &vote.leader));
            fields.add("voted-leader-epoch", peer.vote.as_ref().map_or(0, |vote| vote.epoch.0));
            fields
        };
        self.peers.iter().map(describe).collect()
    }

    fn describe_node(&self, local: &Local, index: usize) -> Fields {
        let (node, is_primary) = (&self.nodes[index], index == PRIMARY);
        let failover = self.failover.filter(|_| is_primary);
        let flags = [
            ("o_down", is_primary && self.agreed_down_since.is_some()),
            (if is_primary { "master" } else { "slave" }, true),
            ("disconnected", !node.is_connected()),
            ("failover_in_progress", failover.is_some()),
            ("promoted", node.part == Some(Part::Promoted)),
            ("reconf_sent", node.part == Some(Part::Told)),
            ("reconf_inprog", node.part == Some(Part::Syncing)),
            ("reconf_done", node.part == Some(Part::Done)),
            ("force_failover", failover.is_some_and(|failover| failover.is_forced)),
        ];
        let address = node.address();
        let name = if is_primary { self.name.clone() } else { joined(&local.host_of(address), address.port) };
        let run_id = node.report.as_ref().map_or("", |report| &report.run_id);
        let mut fields = self.describe_contact(local, &node.contact, [&name, run_id], &flags, is_primary);
        fields.age(local, "info-refresh", node.reported_at);
        let acts_as_primary = node.report.as_ref().map_or(is_primary, |report| report.is_primary());
        fields.add("role-reported", if acts_as_primary { "master" } else { "slave" });
        fields.age(local, "role-reported-time", Some(node.role_since));
        fields
    }

    fn describe_contact(
        &self,
        local: &Local,
        contact: &Contact,
        [name, run_id]: [&str; 2],
        flags: &[(&str, bool)],
        is_primary: bool,
    ) -> Fields {
        let flags = [&[("s_down", contact.is_down())], flags].concat();
        let mut fields = Fields::default();
        fields.add("name", name);
        fields.add("ip", local.host_of(&contact.address));
        fields.add("port", contact.address.port);
        fields.add("runid", run_id);
        fields.add("flags", flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<Vec<_>>().join(","));
        fields.add("link-pending-commands", contact.link.pending());
        fields.add("link-refcount", 1);
        if let Some(failover) = self.failover.filter(|_| is_primary) {
            let state = match failover.stage {
                Stage::Electing => "wait_start",
                Stage::Choosing => "select_slave",
                Stage::Promoting => "wait_promotion",
                Stage::Repointing => "reconf_slaves",
            };
            fields.add("failover-state", state);
        }
        fields.age(local, "last-ping-sent", contact.silent_since);
        fields.age(local, "last-ok-ping-reply", Some(contact.alive_at));
        fields.age(local, "last-ping-reply", Some(contact.replied_at));
        if contact.is_down() {
            fields.age(local, "s-down-time", contact.down_since);
        }
        if is_primary && self.agreed_down_since.is_some() {
            fields.age(local, "o-down-time", self.agreed_down_since);
        }
        fields.add("down-after-milliseconds", self.options.down_after.as_millis());
        fields
    }

    /// Each node's last `INFO`, with its age.
    pub fn cached_reports(&self, local: &Local) -> Vec<Option<(Duration, String)>> {
        self.nodes.iter().map(|node: &Node| Some((local.age(node.reported_at?), node.report_text.clone()))).collect()
    }

    pub fn check_quorum(&self) -> Result<String, Refusal> {
        let usable = 1 + self.peers.iter().filter(|peer| !peer.contact.is_down()).count();
        let lacks = [
            (self.options.quorum, "Not enough available Sentinels to reach the specified quorum for this master"),
            (self.majority(), "Not enough available Sentinels to reach the majority and authorize a failover"),
        ];
        match lacks.iter().filter(|(needed, _)| usable < *needed).map(|lack| lack.1).collect::<Vec<_>>()[..] {
            [] => Ok(format!("OK {usable} usable Sentinels. Quorum and failover authorization can be reached")),
            ref lacks => Err(Refusal(format!("NOQUORUM {usable} usable Sentinels. {}", lacks.join(". ")))),
        }
    }

    /// What it says of the primary is worth hearing: it has seen it in office, or has had time to hear better.
    pub fn has_settled(&self, local: &Local) -> bool {
        self.last_served.is_some() || local.age(self.configured_at) > local.periods.publish * 2
    }
}
