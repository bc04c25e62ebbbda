//! The first half of a full sync: one snapshot, sent to all the replicas that were waiting for it.

use std::time::Duration;

use slotwise_config::Config;
use slotwise_replication::{Follower, ReplId};

use super::{Replica, Stage, for_each_replica};
use crate::persistence::{self, SnapshotRead, SnapshotReader};
use crate::replication::now_ms;
use crate::{ClientId, Server};

const PIECE_BYTES: usize = 256 * 1024;

pub struct Snapshot {
    outlet: Outlet,
    framing: Framing,
}

enum Framing {
    /// The length goes first, so the whole snapshot must be made before any of it is sent.
    LengthAwaited,
    LengthSent,
    /// It is sent as it is made, and ends with this mark.
    Marked(ReplId),
    MarkSent,
}

impl Snapshot {
    pub fn is_made(&self) -> bool {
        matches!(self.framing, Framing::LengthSent)
    }
}

/// Carries a reader's bytes to a socket, and holds on to those that the socket did not take.
pub struct Outlet {
    reader: SnapshotReader,
    piece: Vec<u8>,
    piece_sent: usize,
}

/// Why [`Outlet::pour`] stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flow {
    /// For the socket, or for more to read.
    Waits,
    Ended,
    Failed,
}

impl Outlet {
    pub fn new(reader: SnapshotReader) -> Self {
        Self { reader, piece: Vec::new(), piece_sent: 0 }
    }

    /// Also gives the bytes sent.
    pub fn pour(&mut self, server: &mut Server, client: ClientId) -> (usize, Flow) {
        let mut sent = 0;
        let flow = loop {
            let written = server.write_to(client, &self.piece[self.piece_sent..]);
            (sent, self.piece_sent) = (sent + written, self.piece_sent + written);
            if self.piece_sent < self.piece.len() {
                break Flow::Waits;
            }
            self.piece.clear();
            self.piece_sent = 0;
            match self.reader.read(&mut self.piece, PIECE_BYTES) {
                SnapshotRead::Bytes(_) => {}
                SnapshotRead::Pending => break Flow::Waits,
                SnapshotRead::End => break Flow::Ended,
                SnapshotRead::Failed => break Flow::Failed,
            }
        };
        if sent > 0 {
            // Whatever fills the reader has room again.
            server.wake_in(Duration::ZERO);
        }
        (sent, flow)
    }
}

/// Whether the replica has been sent nothing of its snapshot, and so needs other signs of life.
pub fn is_awaited(replica: &Replica) -> bool {
    matches!(replica.stage, Stage::Queued { .. } | Stage::Snapshot(Snapshot { framing: Framing::LengthAwaited, .. }))
}

fn is_diskless(replica: &Replica, config: &Config) -> bool {
    config.repl_diskless_sync && replica.introduction.takes_end_mark
}

/// Starts a snapshot for the replica that has waited longest, and for all that want the same.
pub fn start_due(server: &mut Server) {
    let (replication, config) = (&server.replication, &server.config);
    let mut queued = replication.replicas.iter().filter(|replica| matches!(replica.stage, Stage::Queued { .. }));
    let Some(first @ Replica { stage: Stage::Queued { since }, .. }) = queued.next() else { return };
    if !server.can_snapshot_for_stream() || (replication.is_replica() && !replication.link_is_up()) {
        return;
    }
    let content = first.introduction.content;
    let count = 1 + queued.filter(|replica| replica.introduction.content == content).count();
    // Nobody can join a snapshot that has started, so it waits a moment for others.
    let due = *since + config.repl_diskless_sync_delay;
    let has_everyone = (1..=count).contains(&config.repl_diskless_sync_max_replicas);
    if is_diskless(first, config) && !has_everyone && server.time.now < due {
        return server.wake_at(due);
    }

    let position = server.replication.stream.mark_snapshot();
    tracing::info!("Starting a snapshot for {count} replica(s) at {position}");
    let mut readers = persistence::start_sync(server, count, content);
    for_each_replica(server, |server, replica| {
        let is_chosen = matches!(replica.stage, Stage::Queued { .. }) && replica.introduction.content == content;
        let Some(reader) = readers.pop_if(|_| is_chosen) else { return };
        replica.progress = Follower::new(position.offset, now_ms(server));
        if replica.acknowledges {
            let reply = format!("FULLRESYNC {} {}", position.id, position.offset);
            server.clients.send(replica.client, |out| out.status(reply));
        } else {
            // It would never say how far it has come, so there is no helping it to catch up.
            replica.progress.end_grace();
        }
        let mut snapshot = Snapshot { outlet: Outlet::new(reader), framing: Framing::LengthAwaited };
        if is_diskless(replica, &server.config) {
            let mark = ReplId::random(&mut server.random);
            snapshot.outlet.piece = format!("$EOF:{mark}\r\n").into();
            snapshot.framing = Framing::Marked(mark);
        }
        replica.stage = Stage::Snapshot(snapshot);
    });
}

pub fn send(server: &mut Server, replica: &mut Replica) {
    let Stage::Snapshot(Snapshot { outlet, framing }) = &mut replica.stage else { return };
    if matches!(framing, Framing::LengthAwaited) && !outlet.reader.has_failed() {
        let Some(length) = outlet.reader.total_bytes() else { return };
        (outlet.piece, *framing) = (format!("${length}\r\n").into(), Framing::LengthSent);
    }
    match (outlet.pour(server, replica.client).1, &*framing) {
        (Flow::Waits, _) => {}
        (Flow::Failed, _) => server.clients.close(replica.client, "its snapshot was cancelled"),
        (Flow::Ended, Framing::Marked(mark)) => {
            (outlet.piece, *framing) = (mark.as_bytes().to_vec(), Framing::MarkSent);
            send(server, replica);
        }
        (Flow::Ended, framing) => {
            let is_marked = matches!(framing, Framing::MarkSent);
            replica.stage = if is_marked { Stage::Loading } else { Stage::Streaming };
            replica.progress.handle_sign_of_life(now_ms(server));
            tracing::info!("The snapshot has been sent to replica {}", replica.name());
            if replica.introduction.wants_snapshot_only {
                replica.stage = Stage::Loading;
                server.clients.close_after_reply(replica.client);
            }
        }
    }
}
