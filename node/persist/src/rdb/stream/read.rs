//! Builds a stream from its RDB form, a node or a pending entry at a time.

use std::collections::BTreeMap;
use std::mem::take;

use slotwise_store::stream::{Activity, ChunkLimits, Counters, Cursor, Delivery, Group, Stream, StreamId};

use super::node;
use crate::rdb::error::Problem;
use crate::rdb::input::{Input, Parsed, malformed};

pub struct StreamReader {
    revision: u8,
    stream: Stream,
    next: Next,
    groups_left: u64,
    group: OpenGroup,
}

#[derive(Clone, Copy)]
enum Next {
    NodeCount,
    Nodes { left: u64 },
    Group,
    Pending { left: u64 },
    Consumer,
    ConsumerPending { left: u64 },
}

#[derive(Default)]
struct OpenGroup {
    name: Vec<u8>,
    group: Group,
    /// The group lists its pending entries first, and only its consumers say whose they are.
    unowned: BTreeMap<StreamId, Delivery>,
    consumers_left: u64,
    consumer: Vec<u8>,
}

impl StreamReader {
    pub fn new(revision: u8) -> Self {
        Self { revision, stream: Stream::new(), next: Next::NodeCount, groups_left: 0, group: OpenGroup::default() }
    }

    /// Reads one piece, and gives the stream if that was the last. Nothing changes if the input is short.
    pub fn step(&mut self, input: &mut Input, scratch: &mut Vec<u8>, limits: ChunkLimits) -> Parsed<Option<Stream>> {
        self.next = match self.next {
            Next::NodeCount => Next::Nodes { left: input.length()? },
            Next::Nodes { left: 0 } => self.counters(input)?,
            Next::Nodes { left } => {
                let (key, packed) = (input.string()?, input.string()?);
                let Ok(base) = key.decode(scratch)?.try_into().map(StreamId::from_be_bytes) else {
                    return malformed("a stream node's key is not an id");
                };
                node::unpack(base, packed.decode(scratch)?, self.stream.log_mut(), limits)?;
                Next::Nodes { left: left - 1 }
            }
            Next::Group if self.groups_left == 0 => {
                self.producers(input)?;
                return Ok(Some(take(&mut self.stream)));
            }
            Next::Group => self.open_group(input)?,
            Next::Pending { left: 0 } => {
                self.group.consumers_left = input.length()?;
                Next::Consumer
            }
            Next::Pending { left } => {
                let (id, delivery) = (raw_id(input)?, Delivery { at_ms: input.millis()?, count: input.length()? });
                if self.group.unowned.insert(id, delivery).is_some() {
                    return malformed("a stream entry is pending twice");
                }
                Next::Pending { left: left - 1 }
            }
            Next::Consumer if self.group.consumers_left == 0 => self.close_group(input)?,
            Next::Consumer => self.consumer(input)?,
            Next::ConsumerPending { left: 0 } => Next::Consumer,
            Next::ConsumerPending { left } => {
                let id = raw_id(input)?;
                let Some(delivery) = self.group.unowned.remove(&id) else {
                    return malformed("a consumer's pending entry is not its group's");
                };
                self.group.group.assign(id, &self.group.consumer, delivery);
                Next::ConsumerPending { left: left - 1 }
            }
        };
        Ok(None)
    }

    fn counters(&mut self, input: &mut Input) -> Parsed<Next> {
        let (len, last_id) = (input.length()?, id(input)?);
        let mut counters = Counters { last_id, max_deleted_id: StreamId::MIN, entries_added: len };
        if self.revision >= 2 {
            let _first_id = id(input)?;
            (counters.max_deleted_id, counters.entries_added) = (id(input)?, input.length()?);
        }
        self.groups_left = input.length()?;
        if len != self.stream.log().len() || self.stream.log_mut().set_counters(counters).is_err() {
            return malformed("a stream's length or last id disagrees with its entries");
        }
        Ok(Next::Group)
    }

    fn open_group(&mut self, input: &mut Input) -> Parsed<Next> {
        let (name, last_id) = (input.string()?, id(input)?);
        let entries_read = match self.revision {
            1 => self.stream.log().added_through(last_id),
            _ => Some(input.length()?).filter(|&read| read != u64::MAX),
        };
        let left = input.length()?;
        let group = Group::new(Cursor { last_id, entries_read });
        self.group = OpenGroup { name: name.to_vec()?, group, ..OpenGroup::default() };
        self.groups_left -= 1;
        Ok(Next::Pending { left })
    }

    fn consumer(&mut self, input: &mut Input) -> Parsed<Next> {
        let (name, seen_ms) = (input.string()?, input.millis()?);
        let active_ms = if self.revision >= 3 { input.millis()? } else { seen_ms };
        let left = input.length()?;
        self.group.consumer = name.to_vec()?;
        self.group.consumers_left -= 1;
        let activity = Activity { seen_ms, active_ms: (active_ms != -1).then_some(active_ms) };
        if !self.group.group.add_consumer(&self.group.consumer, activity) {
            return malformed("Duplicate stream consumer detected");
        }
        Ok(Next::ConsumerPending { left })
    }

    fn close_group(&mut self, input: &mut Input) -> Parsed<Next> {
        if self.revision >= 5 && input.length()? != 0 {
            return Err(Problem::Unsupported("stream entries released by XNACK").into());
        }
        let OpenGroup { name, group, unowned, .. } = take(&mut self.group);
        if !unowned.is_empty() {
            return malformed("a pending stream entry has no consumer");
        }
        if !self.stream.add_group(&name, group) {
            return malformed("two groups of a stream have one name");
        }
        Ok(Next::Group)
    }

    /// Redis 8.6 added idempotent producers. Every stream carries their settings, which mean nothing without any.
    fn producers(&self, input: &mut Input) -> Parsed<()> {
        if self.revision >= 4 {
            let (_seconds, _capacity, producers) = (input.length()?, input.length()?, input.length()?);
            if producers != 0 {
                return Err(Problem::Unsupported("a stream's idempotent producers").into());
            }
            let (_added, _duplicates) = (input.length()?, input.length()?);
        }
        Ok(())
    }
}

fn id(input: &mut Input) -> Parsed<StreamId> {
    Ok(StreamId::new(input.length()?, input.length()?))
}

fn raw_id(input: &mut Input) -> Parsed<StreamId> {
    input.array().map(StreamId::from_be_bytes)
}
