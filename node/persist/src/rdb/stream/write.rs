//! Writes a stream in RDB form, in slices.

use slotwise_store::stream::{Group, Stream, StreamId};

use super::node;
use crate::rdb::output::{Strings, put_length};

/// How far the writing of one unchanging stream has come.
#[derive(Default)]
pub struct StreamWriter {
    next: Next,
    groups_done: usize,
    consumers_done: usize,
}

#[derive(Clone, Copy, Default)]
enum Next {
    #[default]
    NodeCount,
    Node(usize),
    Group,
    Pending(StreamId),
    Consumer,
    ConsumerPending(StreamId),
}

impl StreamWriter {
    /// Writes on until `out` is `goal` bytes long. True if the stream is complete.
    pub fn write(&mut self, stream: &Stream, strings: &mut Strings, out: &mut Vec<u8>, goal: usize) -> bool {
        if let Next::NodeCount = self.next {
            put_length(out, stream.log().chunk_count() as u64);
            self.next = Next::Node(0);
        }
        while let Next::Node(index) = self.next {
            let Some(entries) = stream.log().chunk(index) else {
                put_counters(stream, out);
                self.next = Next::Group;
                break;
            };
            if out.len() >= goal {
                return false;
            }
            let (id, mut packed) = node::pack(entries);
            Strings::new(false).put(out, &id.to_be_bytes());
            strings.put(out, packed.finish());
            self.next = Next::Node(index + 1);
        }
        for (name, group) in stream.groups().skip(self.groups_done) {
            if out.len() >= goal || !self.write_group(name, group, strings, out, goal) {
                return false;
            }
            *self = Self { next: Next::Group, groups_done: self.groups_done + 1, consumers_done: 0 };
        }
        true
    }

    fn write_group(
        &mut self,
        name: &[u8],
        group: &Group,
        strings: &mut Strings,
        out: &mut Vec<u8>,
        goal: usize,
    ) -> bool {
        if let Next::Group = self.next {
            strings.put(out, name);
            put_id(out, group.cursor.last_id);
            put_length(out, group.cursor.entries_read.unwrap_or(u64::MAX));
            put_length(out, group.pending_len() as u64);
            self.next = Next::Pending(StreamId::MIN);
        }
        if let Next::Pending(from) = self.next {
            for (id, pending) in group.pending_from(from) {
                if out.len() >= goal {
                    self.next = Next::Pending(id);
                    return false;
                }
                out.extend_from_slice(&id.to_be_bytes());
                out.extend_from_slice(&pending.delivery.at_ms.to_le_bytes());
                put_length(out, pending.delivery.count);
            }
            put_length(out, group.consumers().len() as u64);
            self.next = Next::Consumer;
        }
        for consumer in group.consumers().skip(self.consumers_done) {
            let from = match self.next {
                Next::ConsumerPending(from) => from,
                _ if out.len() >= goal => return false,
                _ => {
                    strings.put(out, consumer.name());
                    out.extend_from_slice(&consumer.activity.seen_ms.to_le_bytes());
                    out.extend_from_slice(&consumer.activity.active_ms.unwrap_or(-1).to_le_bytes());
                    put_length(out, consumer.pending_len() as u64);
                    StreamId::MIN
                }
            };
            for id in consumer.pending_from(from) {
                if out.len() >= goal {
                    self.next = Next::ConsumerPending(id);
                    return false;
                }
                out.extend_from_slice(&id.to_be_bytes());
            }
            self.next = Next::Consumer;
            self.consumers_done += 1;
        }
        true
    }
}

fn put_counters(stream: &Stream, out: &mut Vec<u8>) {
    let (log, counters) = (stream.log(), stream.log().counters());
    put_length(out, log.len());
    for id in [counters.last_id, log.first_id(), counters.max_deleted_id] {
        put_id(out, id);
    }
    put_length(out, counters.entries_added);
    put_length(out, stream.groups().len() as u64);
}

fn put_id(out: &mut Vec<u8>, id: StreamId) {
    put_length(out, id.ms);
    put_length(out, id.seq);
}
