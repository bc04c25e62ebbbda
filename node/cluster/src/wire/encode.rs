//! Messages to bytes. Every number is big-endian.

use std::net::IpAddr;

use super::{
    Body, EXTENSION_HEADER_LEN, Gossip, HEADER_LEN, Header, Heartbeat, IP_LEN, Message, RESERVED_LEN, SIGNATURE,
    Status, VERSION, extension,
};
use crate::id::NAME_LEN;
use crate::{Move, NodeId};

const LENGTH_AT: usize = 4;
const GOSSIP_COUNT_AT: usize = 14;
const EXTENSION_COUNT_AT: usize = 2214;

impl Message {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Writer(Vec::with_capacity(2 * HEADER_LEN));
        out.header(&self.header, self.body.kind());
        match &self.body {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => out.heartbeat(heartbeat),
            Body::Fail(node) => out.put(node.as_bytes()),
            Body::Publish { channel, message, .. } => {
                out.put((channel.len() as u32).to_be_bytes());
                out.put((message.len() as u32).to_be_bytes());
                out.put(channel);
                out.put(message);
            }
            Body::Update { owner, epoch, slots } => {
                out.put(epoch.0.to_be_bytes());
                out.put(owner.as_bytes());
                out.put(slots.to_bytes());
            }
            Body::VoteRequest | Body::Vote | Body::PauseRequest | Body::Other(_) => {}
        }
        out.patch(LENGTH_AT, (out.0.len() as u32).to_be_bytes());
        out.0
    }
}

struct Writer(Vec<u8>);

impl Writer {
    fn put(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.extend_from_slice(bytes.as_ref());
    }

    fn patch<const N: usize>(&mut self, at: usize, bytes: [u8; N]) {
        self.0[at..at + N].copy_from_slice(&bytes);
    }

    fn optional_node(&mut self, node: Option<NodeId>) {
        self.put(node.map_or([0; NAME_LEN], |node| *node.as_bytes()));
    }

    fn ip(&mut self, ip: Option<IpAddr>) {
        let end = self.0.len() + IP_LEN;
        self.put(ip.map(|ip| ip.to_string()).unwrap_or_default());
        self.0.resize(end, 0);
    }

    /// The length and the counts are left zero, to be patched.
    fn header(&mut self, header: &Header, kind: u16) {
        let [main_port, other_port, bus_port] = header.ports.map(u16::to_be_bytes);
        self.put(SIGNATURE);
        self.put([0; 4]);
        self.put(VERSION.to_be_bytes());
        self.put(main_port);
        self.put(kind.to_be_bytes());
        self.put([0; 2]);
        self.put(header.current_epoch.0.to_be_bytes());
        self.put(header.config_epoch.0.to_be_bytes());
        self.put(header.offset.to_be_bytes());
        self.put(header.sender.as_bytes());
        self.put(header.slots.to_bytes());
        self.optional_node(header.primary);
        self.ip(header.ip);
        self.put([0; 2 + RESERVED_LEN]);
        self.put(other_port);
        self.put(bus_port);
        self.put(header.node_flags.bits().to_be_bytes());
        self.put((u32::from(!header.cluster_up) << 24 | header.flags.bits()).to_be_bytes());
    }

    fn heartbeat(&mut self, heartbeat: &Heartbeat) {
        self.patch(GOSSIP_COUNT_AT, (heartbeat.gossip.len() as u16).to_be_bytes());
        for gossip in &heartbeat.gossip {
            self.gossip(gossip);
        }
        for (kind, name) in [(extension::HOSTNAME, &heartbeat.hostname), (extension::HUMAN_NAME, &heartbeat.human_name)]
        {
            if !name.is_empty() {
                self.extension(kind, |out| out.put([name.as_bytes(), b"\0"].concat()));
            }
        }
        for (node, seconds) in &heartbeat.forgotten {
            self.extension(extension::FORGOTTEN, |out| {
                out.put(node.as_bytes());
                out.put(seconds.to_be_bytes());
            });
        }
        if let Some(shard) = heartbeat.shard {
            self.extension(extension::SHARD, |out| out.put(shard.as_bytes()));
        }
        if let Some(status) = &heartbeat.status {
            self.extension(extension::STATUS, |out| out.status(status));
        }
        if let Some(address) = &heartbeat.external {
            self.extension(extension::EXTERNAL, |out| out.put(format!("{address}\0")));
        }
        if !heartbeat.roster.is_empty() {
            self.extension(extension::ROSTER, |out| out.put([heartbeat.roster.as_bytes(), b"\0"].concat()));
        }
        if let Some(moves) = &heartbeat.moves {
            self.extension(extension::MOVES, |out| {
                out.put((moves.len() as u32).to_be_bytes());
                for (slot, open) in moves {
                    out.put(slot.number().to_be_bytes());
                    out.put([u8::from(matches!(open, Move::ImportingFrom(_)))]);
                    out.put(open.peer().as_bytes());
                }
            });
        }
    }

    fn gossip(&mut self, gossip: &Gossip) {
        let [main_port, other_port, bus_port] = gossip.ports;
        self.put(gossip.id.as_bytes());
        self.put(gossip.ping_sent_secs.to_be_bytes());
        self.put(gossip.pong_received_secs.to_be_bytes());
        self.ip(gossip.ip);
        for field in [main_port, bus_port, gossip.flags.bits(), other_port, 0] {
            self.put(field.to_be_bytes());
        }
    }

    fn status(&mut self, status: &Status) {
        self.put(status.incarnation.to_be_bytes());
        self.put(status.sequence.to_be_bytes());
        self.put(status.condition.bits().to_be_bytes());
        for id in status.history.0 {
            self.put(id.unwrap_or([0; NAME_LEN]));
        }
        self.optional_node(status.successor);
    }

    /// Pads the extension to a multiple of 8 bytes, and counts it in the header.
    fn extension(&mut self, kind: u16, content: impl FnOnce(&mut Writer)) {
        let start = self.0.len();
        self.put([0; EXTENSION_HEADER_LEN]);
        content(self);
        let len = (self.0.len() - start).next_multiple_of(8);
        self.0.resize(start + len, 0);
        self.patch(start, (len as u32).to_be_bytes());
        self.patch(start + 4, kind.to_be_bytes());
        let count = u16::from_be_bytes([self.0[EXTENSION_COUNT_AT], self.0[EXTENSION_COUNT_AT + 1]]);
        self.patch(EXTENSION_COUNT_AT, (count + 1).to_be_bytes());
    }
}
