//! Bytes to messages. A message is checked whole before any of it takes effect.

use std::collections::BTreeMap;
use std::net::IpAddr;

use slotwise_resp::{Slot, SlotSet};

use super::{
    Body, Condition, EXTENSION_HEADER_LEN, Gossip, HEADER_LEN, Header, Heartbeat, IP_LEN, MAX_CONTROL_LEN,
    MAX_PUBLISH_LEN, Message, MessageFlags, NodeFlags, RESERVED_LEN, SIGNATURE, Status, VERSION, extension, kind,
};
use crate::id::NAME_LEN;
use crate::node::is_plain_name;
use crate::{Epoch, ExternalAddress, History, Move, NodeId, ShardId};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it does not speak the cluster bus protocol")]
    Signature,
    #[error("it speaks version {0} of the protocol")]
    Version(u16),
    #[error("a message claims an impossible length of {0} bytes")]
    Length(usize),
    #[error("a message's length does not match its content")]
    Mismatch,
    #[error("a message has an invalid {0}")]
    Field(&'static str),
}

/// The length of the message that `bytes` begin, or `None` until enough of it is there to tell.
pub fn frame_len(bytes: &[u8]) -> Result<Option<usize>, WireError> {
    if !bytes.iter().zip(SIGNATURE).all(|(byte, expected)| byte == expected) {
        return Err(WireError::Signature);
    }
    let mut reader = Reader(bytes.get(SIGNATURE.len()..).unwrap_or_default());
    let Ok(len) = reader.u32().map(|len| len as usize) else { return Ok(None) };
    if !(HEADER_LEN..=MAX_PUBLISH_LEN).contains(&len) {
        return Err(WireError::Length(len));
    }
    match (reader.u16(), reader.u16(), reader.u16()) {
        (Ok(version), ..) if version != VERSION => Err(WireError::Version(version)),
        (.., Err(_)) => Ok(None),
        (.., Ok(kind::PUBLISH | kind::PUBLISH_SHARD | kind::MODULE)) => Ok(Some(len)),
        _ if len > MAX_CONTROL_LEN => Err(WireError::Length(len)),
        _ => Ok(Some(len)),
    }
}

impl Message {
    pub fn decode(frame: &[u8]) -> Result<Message, WireError> {
        if frame_len(frame)? != Some(frame.len()) {
            return Err(WireError::Mismatch);
        }
        let mut reader = Reader(frame);
        let (header, Layout { kind, gossip_count, extension_count }) = reader.header()?;
        let body = match kind {
            kind::PING => Body::Ping(reader.heartbeat(gossip_count, extension_count)?),
            kind::PONG => Body::Pong(reader.heartbeat(gossip_count, extension_count)?),
            kind::MEET => Body::Meet(reader.heartbeat(gossip_count, extension_count)?),
            kind::FAIL => Body::Fail(reader.node()?),
            kind::PUBLISH | kind::PUBLISH_SHARD => {
                let (channel_len, message_len) = (reader.u32()? as usize, reader.u32()? as usize);
                let (channel, message) = (reader.bytes(channel_len)?.to_vec(), reader.bytes(message_len)?.to_vec());
                Body::Publish { sharded: kind == kind::PUBLISH_SHARD, channel, message }
            }
            kind::VOTE_REQUEST => Body::VoteRequest,
            kind::VOTE => Body::Vote,
            kind::UPDATE => Body::Update {
                epoch: Epoch(reader.u64()?),
                owner: reader.node()?,
                slots: Box::new(SlotSet::from_bytes(reader.array()?)),
            },
            kind::PAUSE_REQUEST => Body::PauseRequest,
            other => return Ok(Message { header, body: Body::Other(other) }),
        };
        if reader.0.is_empty() { Ok(Message { header, body }) } else { Err(WireError::Mismatch) }
    }
}

impl Header {
    /// The header of a message and the number of its kind, with no look at the body.
    pub fn peek(frame: &[u8]) -> Result<(Header, u16), WireError> {
        frame_len(frame)?;
        Reader(frame).header().map(|(header, layout)| (header, layout.kind))
    }
}

/// What the header says about the body.
struct Layout {
    kind: u16,
    gossip_count: u16,
    extension_count: u16,
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8], WireError> {
        self.0.split_off(..len).ok_or(WireError::Mismatch)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N], WireError> {
        self.bytes(N)?.try_into().map_err(|_| WireError::Mismatch)
    }

    fn u16(&mut self) -> Result<u16, WireError> {
        self.array().copied().map(u16::from_be_bytes)
    }

    fn u32(&mut self) -> Result<u32, WireError> {
        self.array().copied().map(u32::from_be_bytes)
    }

    fn u64(&mut self) -> Result<u64, WireError> {
        self.array().copied().map(u64::from_be_bytes)
    }

    fn optional_name(&mut self) -> Result<Option<[u8; NAME_LEN]>, WireError> {
        Ok(Some(*self.array()?).filter(|name| *name != [0; NAME_LEN]))
    }

    fn optional_node(&mut self) -> Result<Option<NodeId>, WireError> {
        self.optional_name()?.map(|name| NodeId::parse(&name).ok_or(WireError::Field("node id"))).transpose()
    }

    fn node(&mut self) -> Result<NodeId, WireError> {
        self.optional_node()?.ok_or(WireError::Field("node id"))
    }

    /// Text that ends at the first zero of a field.
    fn text(&mut self, len: usize) -> Result<Option<&'a str>, WireError> {
        Ok(self.bytes(len)?.split(|&byte| byte == 0).next().and_then(|text| str::from_utf8(text).ok()))
    }

    /// Redis announces whatever text it is given. What is not an address counts as none.
    fn ip(&mut self) -> Result<Option<IpAddr>, WireError> {
        Ok(self.text(IP_LEN)?.and_then(|text| text.parse().ok()))
    }

    fn name(&mut self) -> Result<String, WireError> {
        let name = self.text(self.0.len())?.filter(|name| is_plain_name(name));
        Ok(name.unwrap_or_default().to_owned())
    }

    fn header(&mut self) -> Result<(Header, Layout), WireError> {
        self.bytes(SIGNATURE.len() + 4 + 2)?;
        let (main_port, kind, gossip_count) = (self.u16()?, self.u16()?, self.u16()?);
        let (current_epoch, config_epoch, offset) = (Epoch(self.u64()?), Epoch(self.u64()?), self.u64()?);
        let (sender, slots) = (self.node()?, SlotSet::from_bytes(self.array()?));
        let (primary, ip, extension_count) = (self.optional_node()?, self.ip()?, self.u16()?);
        self.bytes(RESERVED_LEN)?;
        let ports = [main_port, self.u16()?, self.u16()?];
        let node_flags = NodeFlags::from_bits_truncate(self.u16()?);
        let last = self.u32()?;
        let (cluster_up, flags) = (last >> 24 == 0, MessageFlags::from_bits_truncate(last));
        if primary == Some(sender) {
            return Err(WireError::Field("primary"));
        }
        let extension_count = if flags.contains(MessageFlags::EXTENSIONS) { extension_count } else { 0 };
        let header = Header {
            sender,
            current_epoch,
            config_epoch,
            slots,
            offset,
            primary,
            ip,
            ports,
            node_flags,
            cluster_up,
            flags,
        };
        Ok((header, Layout { kind, gossip_count, extension_count }))
    }

    fn heartbeat(&mut self, gossip_count: u16, extension_count: u16) -> Result<Heartbeat, WireError> {
        let gossip = (0..gossip_count).map(|_| self.gossip()).collect::<Result<_, _>>()?;
        let mut heartbeat = Heartbeat { gossip, ..Heartbeat::default() };
        for _ in 0..extension_count {
            let (len, kind, _unused) = (self.u32()? as usize, self.u16()?, self.u16()?);
            if len < EXTENSION_HEADER_LEN || !len.is_multiple_of(8) {
                return Err(WireError::Field("extension length"));
            }
            let mut content = Reader(self.bytes(len - EXTENSION_HEADER_LEN)?);
            match kind {
                extension::HOSTNAME => heartbeat.hostname = content.name()?,
                extension::HUMAN_NAME => heartbeat.human_name = content.name()?,
                extension::FORGOTTEN => heartbeat.forgotten.push((content.node()?, content.u64()?)),
                extension::SHARD => {
                    heartbeat.shard =
                        Some(ShardId::parse(content.bytes(NAME_LEN)?).ok_or(WireError::Field("shard id"))?);
                }
                extension::STATUS => heartbeat.status = Some(Box::new(content.status()?)),
                extension::EXTERNAL => heartbeat.external = ExternalAddress::parse(&content.name()?),
                extension::MOVES => heartbeat.moves = Some(content.moves()?),
                extension::ROSTER => {
                    heartbeat.roster = content.text(content.0.len())?.ok_or(WireError::Field("roster"))?.to_owned();
                }
                _ => {}
            }
        }
        Ok(heartbeat)
    }

    fn gossip(&mut self) -> Result<Gossip, WireError> {
        let (id, ping_sent_secs, pong_received_secs, ip) = (self.node()?, self.u32()?, self.u32()?, self.ip()?);
        let (main_port, bus_port) = (self.u16()?, self.u16()?);
        let (flags, other_port, _unused) = (NodeFlags::from_bits_truncate(self.u16()?), self.u16()?, self.u16()?);
        Ok(Gossip { id, ping_sent_secs, pong_received_secs, ip, ports: [main_port, other_port, bus_port], flags })
    }

    fn status(&mut self) -> Result<Status, WireError> {
        Ok(Status {
            incarnation: self.u64()?,
            sequence: self.u64()?,
            condition: Condition::from_bits_truncate(self.u32()?),
            history: History([self.optional_name()?, self.optional_name()?]),
            successor: self.optional_node()?,
        })
    }

    fn moves(&mut self) -> Result<BTreeMap<Slot, Move>, WireError> {
        (0..self.u32()?)
            .map(|_| {
                let slot = Slot::new(self.u16()?).ok_or(WireError::Field("slot"))?;
                match (self.array()?, self.node()?) {
                    ([0], peer) => Ok((slot, Move::MigratingTo(peer))),
                    ([1], peer) => Ok((slot, Move::ImportingFrom(peer))),
                    _ => Err(WireError::Field("slot move")),
                }
            })
            .collect()
    }
}
