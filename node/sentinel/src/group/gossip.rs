//! Hello messages: sending them, and learning from them of other sentinels and of newer primaries.

use super::{Group, MOST_KNOWN, PRIMARY, Who};
use crate::contact::Contact;
use crate::hello::{CHANNEL, Hello};
use crate::link::Asked;
use crate::local::{Epoch, Local};
use crate::node::{Node, Peer};

impl Group {
    /// Through every node, and straight to every sentinel, which still works when no node does.
    pub(super) fn greet(&mut self, local: &mut Local) {
        for who in (0..self.nodes.len()).map(Who::Node).chain((0..self.peers.len()).map(Who::Peer)) {
            let Contact { link, greeted_at, .. } = self.contact(who);
            let is_due = local.is_due(*greeted_at, local.periods.publish) && !link.awaits(|it| it == Asked::Hello);
            let Some(local_ip) = link.local_ip.filter(|_| is_due) else { continue };
            *greeted_at = Some(local.now);

            let (settings, primary) = (&local.settings, self.primary().address());
            let host = settings.announce_ip.clone().unwrap_or_else(|| local_ip.to_string());
            let port = if settings.announce_port == 0 { local.own.port } else { settings.announce_port };
            let sender = format!("{host},{port},{},{}", local.id, local.epoch);
            let message =
                format!("{sender},{},{},{},{}", self.name, local.host_of(primary), primary.port, self.config_epoch);
            let [channel, message] = [CHANNEL, &message].map(str::as_bytes);
            match who {
                Who::Node(index) => self.send(local, index, Asked::Hello, "PUBLISH", &[channel, message]),
                Who::Peer(_) => self.contact(who).link.send(local, Asked::Hello, &[b"PUBLISH", channel, message]),
            };
        }
    }

    pub fn handle_hello(&mut self, local: &mut Local, hello: &Hello) {
        let Some(sender) = self.meet(local, hello) else { return };
        self.peers[sender].heard_at = local.now;
        self.reach_epoch(local, hello.epoch.max(hello.config_epoch));

        let known = self.find_node(&hello.primary);
        if hello.config_epoch > self.config_epoch {
            let index = known.unwrap_or_else(|| {
                self.nodes.push(Node::new(hello.primary.clone(), local.now));
                self.nodes.len() - 1
            });
            if index != PRIMARY {
                self.tell(local, "+config-update-from", Who::Peer(sender), "");
            }
            self.switch_to(local, index, hello.config_epoch, "observer");
        } else if hello.config_epoch == self.config_epoch && known.is_some_and(|index| index != PRIMARY) {
            self.break_tie(local, hello);
        }
    }

    /// A forced failover takes an epoch without an election, and may take the one that an election is held in. The
    /// two results would never yield to each other, so the sentinel with the greater id puts its own ahead.
    fn break_tie(&mut self, local: &mut Local, hello: &Hello) {
        if self.config_epoch > Epoch::default() && local.id > hello.sender_id && self.is_served(local) {
            let epoch = self.open_epoch(local);
            self.switch_to(local, PRIMARY, epoch, "leader");
        }
    }

    /// The sender's place among the peers. None is ever dropped for its silence, or a minority could elect.
    fn meet(&mut self, local: &mut Local, hello: &Hello) -> Option<usize> {
        let known = self.peers.iter().position(|peer| peer.id == hello.sender_id);
        if known.is_some_and(|index| self.peers[index].contact.address.is(&hello.sender)) {
            return known;
        }
        let occupant = self.peers.iter().position(|peer| peer.contact.address.is(&hello.sender));
        let peer = Peer::new(hello.sender_id.clone(), hello.sender.clone(), local.now);
        let Some(index) = known.or(occupant) else {
            return (self.peers.len() < MOST_KNOWN).then(|| {
                self.peers.push(peer);
                local.must_save = true;
                self.tell(local, "+sentinel", Who::Peer(self.peers.len() - 1), "");
                self.peers.len() - 1
            });
        };
        match (known, occupant) {
            // The one that had the address has moved too, and still counts.
            (Some(_), Some(displaced)) => {
                self.tell(local, "+sentinel-invalid-addr", Who::Peer(displaced), "");
                self.peers[displaced].contact.hang_up(local);
                self.peers[displaced].contact.address.port = 0;
            }
            // A new id at an old address is a sentinel that has lost its file.
            (None, _) => self.tell(local, "-dup-sentinel", Who::Peer(index), ""),
            (Some(_), None) => {}
        }
        std::mem::replace(&mut self.peers[index], peer).contact.hang_up(local);
        local.must_save = true;
        self.tell(local, if known.is_some() { "+sentinel-address-switch" } else { "+sentinel" }, Who::Peer(index), "");
        Some(index)
    }
}
