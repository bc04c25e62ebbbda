//! `REPLCONF PROBE`, which travels behind the stream without being part of it. Its echo says that a replica has applied
//! all that came before, and still followed this node after the probe left.

use slotwise_cluster::{Member, Witness};
use slotwise_commands::args;
use slotwise_resp::encode_command;

use super::{Replica, Stage};
use crate::Server;
use crate::client::ClientFlags;
use crate::gate::WritePosition;
use crate::replication::Replication;
use crate::time::Moment;

#[derive(Default)]
pub struct Probing {
    /// Only a replica that has named itself is sent a probe.
    witness: Option<Witness>,
    sent: Option<(WritePosition, Moment)>,
    echoed: Option<WritePosition>,
}

#[derive(Clone, Copy)]
pub struct Echo {
    pub member: Member,
    pub position: WritePosition,
    /// When the last probe left, if it has been answered.
    pub answered_probe_of: Option<Moment>,
    /// It has confirmed all that there is to confirm.
    pub owes_nothing: bool,
}

impl Probing {
    /// Reads what follows the offset in `REPLCONF ACK`.
    pub fn handle_ack(&mut self, pairs: &[[&[u8]; 2]]) {
        let value = |name| str::from_utf8(pairs.iter().find(|[word, _]| args::is(word, name))?[1]).ok();
        let number = |name| value(name)?.parse::<u64>().ok();
        self.witness =
            value("MEMBER").and_then(Member::parse).zip(number("TERM")).map(|(member, term)| Witness { member, term });
        let echoed = number("PROBE").map(WritePosition::from_wire);
        self.echoed = self.echoed.max(echoed.min(self.sent.map(|(position, _)| position)));
    }

    fn member_in(&self, term: u64) -> Option<Member> {
        self.witness.filter(|witness| witness.term == term).map(|witness| witness.member)
    }

    fn answered_probe_of(&self) -> Option<Moment> {
        self.sent.filter(|(position, _)| Some(*position) == self.echoed).map(|(_, at)| at)
    }
}

impl Replication {
    /// Of the linked replicas that know of `term`. `latest` is the gate's position.
    pub fn echoes(&self, term: u64, latest: WritePosition) -> impl Iterator<Item = Echo> + Clone {
        self.replicas.attached.iter().filter_map(move |Replica { probing, .. }| {
            Some(Echo {
                member: probing.member_in(term)?,
                position: probing.echoed.unwrap_or_default(),
                answered_probe_of: probing.answered_probe_of(),
                owes_nothing: probing.echoed == Some(latest),
            })
        })
    }
}

/// Probes each replica that has been sent the whole stream. One that is not `awaited` gets one probe at a time.
pub fn probe(server: &mut Server, term: u64, awaited: &[Member]) {
    let Server { replication, clients, gate, time, .. } = server;
    let (end, position) = (replication.stream.offset(), gate.position());
    for Replica { client, probing, stage, progress, .. } in &mut replication.replicas.attached {
        let Some(member) = probing.member_in(term) else { continue };
        let is_due = probing.sent.is_none_or(|(sent, _)| {
            sent < position && (awaited.contains(&member) || probing.answered_probe_of().is_some())
        });
        let has_room = !clients[*client].is(ClientFlags::SOCKET_FULL);
        if is_due && matches!(stage, Stage::Streaming) && progress.sent() == end && has_room {
            probing.sent = Some((position, time.now));
            clients.send(*client, |out| encode_command(out.buffer(), &["REPLCONF", "PROBE", &position.to_string()]));
        }
    }
}
