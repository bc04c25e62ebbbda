//! An export's way from its start to its end.

use std::time::Duration;

use slotwise_cluster::{Cluster, Tenure};
use slotwise_resp::Value;

use super::Export;
use super::chase::{Chase, Writers};
use super::line::{Asked, Line};
use crate::Server;
use crate::gate::WritePosition;
use crate::migrate::changes::Changes;
use crate::migrate::import::{DECLINED, LEASE, TAKEN, record};
use crate::migrate::jobs::End;
use crate::migrate::may_decide;
use crate::migrate::sender::CHUNK_BYTES;
use crate::migrate::settling::Settling;
use crate::persistence::{self, SnapshotRead, SnapshotReader};
use crate::time::Moment;

/// While writers wait, the target and the replicas get this long to answer.
const LONGEST_SEALING: Duration = Duration::from_secs(5);
const KEEPALIVE_PERIOD: Duration = Duration::from_secs(1);
const ASKING_PERIOD: Duration = Duration::from_millis(200);

pub(super) enum Phase {
    New,
    Opening,
    /// Another snapshot is running.
    Queued,
    Snapshot(SnapshotReader),
    /// The target's replicas and disk catch up now, so that they need not while writers wait.
    Settling,
    Chasing(Chase),
    Sealing {
        /// The gate's position before the hold.
        began: WritePosition,
        hold: Settling,
        seal: Seal,
        since: Moment,
    },
    /// The target may have taken the slots.
    Deciding {
        /// The last moment at which it was told to, or said that it had.
        offered_at: Moment,
        ask_at: Moment,
    },
    Ending {
        end: End,
        is_held: bool,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Seal {
    Unsent,
    Sent,
    Confirmed,
}

impl Phase {
    pub fn deciding(now: Moment) -> Phase {
        Phase::Deciding { offered_at: now, ask_at: now }
    }

    /// In Valkey's words.
    fn name(&self) -> &'static str {
        match self {
            Phase::New => "connecting",
            Phase::Opening => "reading-establish-response",
            Phase::Queued => "waiting-to-snapshot",
            Phase::Snapshot(_) => "snapshotting",
            Phase::Settling => "replicating",
            Phase::Chasing(_) => "waiting-to-pause",
            Phase::Sealing { .. } => "failover-paused",
            Phase::Deciding { .. } => "failover-granted",
            Phase::Ending { .. } => "cleaning-up",
        }
    }
}

impl Export {
    pub(super) fn advance(&mut self, server: &mut Server) {
        let end = match self.phase {
            _ if server.replication.is_replica() => self.step_down(server),
            Phase::Ending { .. } => None,
            Phase::Deciding { .. } => self.decide(server),
            _ => self.send(server).err().map(End::Failed),
        };
        if let Some(end) = end {
            self.end(server, end);
        }
        let (now, is_replica) = (server.time.unix_seconds(), server.replication.is_replica());
        self.job.enter(if is_replica { "occurring-on-primary" } else { self.phase.name() }, now);
        if let Some(line) = &self.line {
            self.job.heard_at = now - server.time.now.since(line.active_at).as_secs() as i64;
            self.job.backlog_bytes = self.unsent_bytes();
        }
    }

    /// A hold is now the new primary's to end.
    fn step_down(&mut self, server: &mut Server) -> Option<End> {
        let view = server.cluster_view().ok()?;
        let follows_target = view.shard == self.target_shard && self.slots.difference(view.shard_slots()).is_empty();
        if self.is_held() && follows_target {
            // It gave its last slots away, and the stream that it wrote the hold to is no more.
            self.phase = Phase::New;
            server.retry_postponed();
            return Some(End::Success);
        }
        if !self.is_held() {
            let is_running = !matches!(self.phase, Phase::Ending { .. });
            return is_running.then(|| End::Failed("This node has become a replica".to_owned()));
        }
        if let Some(line) = self.line.take() {
            line.hang_up(server);
            server.retry_postponed();
        }
        (self.phase, self.changes) = (Phase::deciding(server.time.now), None);
        None
    }

    /// Every phase before TAKE. An error is the cause of the failure.
    fn send(&mut self, server: &mut Server) -> Result<(), String> {
        let view = server.cluster_view().map_err(|error| error.text().to_owned())?;
        if !self.slots.difference(view.shard_slots()).is_empty() {
            return Err("Slots are no longer owned by myself".to_owned());
        }
        let myself = view.myself;
        let mut line = match self.line.take() {
            Some(line) => line,
            None => {
                let mut line = Line::open(server, self.target_shard).ok_or("The target's address is not known")?;
                let args: [&[u8]; _] = [myself.as_bytes(), self.job.target.as_bytes(), &self.slots.to_bytes()];
                line.ask(server, &self.sender, Asked::Open, "SLOTS", &args);
                self.phase = Phase::Opening;
                line
            }
        };
        let outcome = self.take_replies(server, &mut line).and_then(|()| self.work(server, &mut line));
        self.line = Some(line);
        outcome
    }

    fn take_replies(&mut self, server: &Server, line: &mut Line) -> Result<(), String> {
        while let Some(answer) = line.next_reply().map_err(|cause| format!("Connection lost to target: {cause}"))? {
            match (answer, &mut self.phase) {
                ((Asked::Auth, Value::Error(error)), _) => {
                    return Err(format!("Failed to AUTH to target node: {error}"));
                }
                ((_, Value::Error(error)), _) => return Err(format!("The target refused: {error}")),
                ((Asked::Open, _), phase) => *phase = Phase::Queued,
                ((Asked::Settle, _), phase) => *phase = Phase::Chasing(Chase::new(server.time.now)),
                ((Asked::Seal, _), Phase::Sealing { seal, .. }) => *seal = Seal::Confirmed,
                _ => {}
            }
        }
        if !line.is_idle() && server.time.now.since(line.active_at) > server.config.repl_timeout {
            return Err("The target did not answer within repl-timeout".to_owned());
        }
        Ok(())
    }

    fn work(&mut self, server: &mut Server, line: &mut Line) -> Result<(), String> {
        let now = server.time.now;
        if matches!(self.phase, Phase::Queued) && server.persistence.can_snapshot() {
            self.phase = Phase::Snapshot(persistence::start_export(server, &self.slots));
            self.changes = Some(Changes::new());
        }
        if matches!(self.phase, Phase::Snapshot(_)) {
            self.send_snapshot(server, line)?;
        }
        if matches!(self.phase, Phase::Chasing(_) | Phase::Sealing { .. }) {
            self.send_changes(server, line);
        }
        let backlog_bytes = self.unsent_bytes() + line.unconfirmed_bytes;
        if let Phase::Chasing(chase) = &mut self.phase {
            let were_waiting = chase.writers == Writers::Wait;
            chase.follow(backlog_bytes as u64, self.sender.sent_bytes - line.unconfirmed_bytes as u64, now);
            if were_waiting && chase.writers != Writers::Wait {
                server.retry_postponed();
            }
            if chase.writers == Writers::Hold && may_decide(server) {
                self.hold(server)?;
            }
        }
        if line.is_idle() && now.since(line.active_at) > KEEPALIVE_PERIOD && !self.is_held() {
            line.ask(server, &self.sender, Asked::KeepAlive, "SETTLE", &[]);
        }
        self.seal(server, line)
    }

    fn send_snapshot(&mut self, server: &mut Server, line: &mut Line) -> Result<(), String> {
        let mut chunk = Vec::with_capacity(CHUNK_BYTES);
        while let Phase::Snapshot(reader) = &mut self.phase
            && line.takes_chunks()
        {
            chunk.clear();
            match reader.read(&mut chunk, CHUNK_BYTES) {
                SnapshotRead::Bytes(_) => line.send_chunk(server, &mut self.sender, "DATA", &chunk),
                SnapshotRead::Pending => break,
                SnapshotRead::Failed => return Err("The snapshot of the slots was cut short".to_owned()),
                SnapshotRead::End => {
                    line.ask(server, &self.sender, Asked::Settle, "SETTLE", &[]);
                    self.phase = Phase::Settling;
                }
            }
        }
        Ok(())
    }

    fn send_changes(&mut self, server: &mut Server, line: &mut Line) {
        let mut chunk = Vec::new();
        while let Some(changes) = self.changes.as_mut().filter(|changes| changes.len() > 0)
            && line.takes_chunks()
        {
            chunk.clear();
            changes.take(&mut chunk);
            line.send_chunk(server, &mut self.sender, "CHANGES", &chunk);
        }
    }

    fn hold(&mut self, server: &mut Server) -> Result<(), String> {
        let shard = server.inspect_cluster(|cluster| cluster.shard_of(self.job.target)).ok().flatten();
        self.target_shard = shard.ok_or("The target has not been heard on the cluster bus")?;
        let began = server.gate.position();
        self.state_hold(|command| record(server, None, command));
        self.phase =
            Phase::Sealing { began, hold: Settling::begin(server), seal: Seal::Unsent, since: server.time.now };
        Ok(())
    }

    fn seal(&mut self, server: &mut Server, line: &mut Line) -> Result<(), String> {
        let Phase::Sealing { began, hold, seal, since } = &mut self.phase else { return Ok(()) };
        // The gate has stopped waiting for the hold, and a successor that lacks it would serve the slots.
        if server.gate.is_void_after(*began) {
            return Err("This node lost the lead of its shard before the hold was confirmed".to_owned());
        }
        if *seal == Seal::Unsent {
            *since = line.active_at.max(*since);
            if self.changes.as_ref().is_none_or(|changes| changes.len() == 0) {
                line.ask(server, &self.sender, Asked::Seal, "SEAL", &[self.sender.sent_bytes.to_string().as_bytes()]);
                *seal = Seal::Sent;
            }
        }
        let is_up = server.cluster_view().is_ok_and(|view| view.is_up);
        if hold.is_over(server) && *seal == Seal::Confirmed && is_up {
            self.changes = None;
            self.offer(server, line);
        } else if server.time.now.since(*since) > LONGEST_SEALING {
            let late = if *seal == Seal::Confirmed { "This node's" } else { "The target or its" };
            return Err(format!("{late} replicas or disk did not confirm the handover in time"));
        }
        Ok(())
    }

    fn offer(&mut self, server: &mut Server, line: &mut Line) {
        let Ok((myself, epoch)) = server.inspect_cluster(|cluster| (cluster.me().id, cluster.current_epoch())) else {
            return;
        };
        server.offer_slots(&self.slots, self.target_shard);
        line.ask(server, &self.sender, Asked::Take, "TAKE", &[myself.as_bytes(), epoch.to_string().as_bytes()]);
        self.phase = Phase::Deciding { offered_at: server.time.now, ask_at: server.time.now + ASKING_PERIOD };
    }

    /// The bus tells of success, since a claim travels there only once it is on the target's disk.
    fn decide(&mut self, server: &mut Server) -> Option<End> {
        // Until it has read its shard's record, a new primary knows who has the slots only by hearsay.
        let is_sure = server.cluster_view().is_ok_and(|view| view.tenure != Tenure::Waiting);
        if is_sure && self.slots_gone(server) == self.slots {
            return Some(End::Success);
        }
        let now = server.time.now;
        let can_act = may_decide(server) && server.cluster_view().is_ok_and(|view| view.is_up);
        server.wake_in(ASKING_PERIOD / 10);
        if !can_act {
            // A node that is cut off itself learns nothing from the target's silence.
            self.phase = Phase::deciding(now);
            return None;
        }
        // By then a target that took the slots unheard has stopped serving them, and no longer defends its claim.
        let patience = LEASE + 2 * server.config.cluster_node_timeout;
        // That rests on clocks, and would lose what the target had acknowledged.
        let may_give_up = !server.gate.is_guarded()
            || server.inspect_cluster(|it| !it.knows_shard(self.target_shard)).unwrap_or(true);
        let cause = match (self.ask_target(server), &self.phase) {
            (Err(cause), _) => cause,
            (_, &Phase::Deciding { offered_at, .. }) if may_give_up && now.since(offered_at) > patience => {
                "The target has not answered since it was offered the slots"
            }
            _ => return None,
        };
        // Whatever was answered, a shard that has the slots in its record may have acknowledged writes to them.
        let has_rival = |cluster: &Cluster| self.slots.iter().any(|slot| cluster.rival_for(slot).is_some());
        if server.gate.is_guarded() && server.inspect_cluster(has_rival).unwrap_or(false) {
            return None;
        }
        server.keep_offered_slots();
        Some(End::Failed(cause.to_owned()))
    }

    /// Fails once the target's shard has said that it will not take the slots.
    fn ask_target(&mut self, server: &mut Server) -> Result<(), &'static str> {
        let now = server.time.now;
        if let Some(mut line) = self.line.take() {
            let is_usable = loop {
                match line.next_reply() {
                    Ok(None) => break now.since(line.active_at) <= LEASE,
                    Ok(Some((Asked::Resume, Value::Error(error)))) if error.starts_with(DECLINED) => {
                        line.hang_up(server);
                        return Err("The target no longer has the import");
                    }
                    Ok(Some((_, Value::Error(_)))) | Err(_) => break false,
                    Ok(Some((_, reply))) if reply.as_str() == Some(TAKEN) => {
                        self.phase = Phase::Deciding { offered_at: now, ask_at: now + ASKING_PERIOD };
                    }
                    Ok(Some((Asked::Resume, _))) if self.slots_gone(server).is_empty() => self.offer(server, &mut line),
                    // Some of the slots were taken by force, so the rest stay.
                    Ok(Some((Asked::Resume, _))) => line.ask(server, &self.sender, Asked::Close, "CLOSE", &[]),
                    Ok(Some(_)) => {}
                }
            };
            if is_usable { self.line = Some(line) } else { server.clients.close(line.link, "the target is not ready") }
        }
        if let Phase::Deciding { ask_at, .. } = &mut self.phase
            && now >= *ask_at
            && self.line.as_ref().is_none_or(Line::is_idle)
        {
            *ask_at = now + ASKING_PERIOD;
            self.line = self.line.take().or_else(|| Line::open(server, self.target_shard));
            if let Some(line) = &mut self.line {
                let peer = line.peer;
                line.ask(server, &self.sender, Asked::Resume, "RESUME", &[peer.as_bytes(), &self.slots.to_bytes()]);
            }
        }
        Ok(())
    }
}
