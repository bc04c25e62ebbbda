//! FAILOVER: a primary pauses its writers, waits until a replica has everything, and swaps roles with it.

use slotwise_commands::{Error, Outcome, args};

use super::primary::Replica;
use super::{Target, ask_for_acks, follow, promote};
use crate::Server;
use crate::dispatch::Request;
use crate::pause::{Purpose, Scope};
use crate::time::Moment;

pub enum Failover {
    AwaitingReplica(Plan),
    /// This node follows its successor already, and tells it to take over with its PSYNC.
    HandingOver,
}

#[derive(Default)]
pub struct Plan {
    /// Otherwise the first replica to catch up.
    successor: Option<Target>,
    deadline: Option<Moment>,
    /// At the deadline, hand over even though writes will be lost.
    force: bool,
}

/// As `INFO` shows it.
pub fn state(server: &Server) -> &'static str {
    match server.replication.failover {
        None => "no-failover",
        Some(Failover::AwaitingReplica(_)) => "waiting-for-sync",
        Some(Failover::HandingOver) => "failover-in-progress",
    }
}

pub fn failover(server: &mut Server, request: &mut Request) -> Outcome {
    if server.cluster.is_some() {
        return Err(Error::other("FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead."));
    }
    let replication = &server.replication;
    if matches!(request.args_from(1), [word] if args::is(word, "ABORT")) {
        if replication.failover.is_none() {
            return Err(Error::other("No failover in progress."));
        }
        abort(server, "Failover manually aborted");
        return request.ok();
    }
    let plan = Plan::parse(server, request)?;
    let successor = plan.successor.as_ref().map(|to| replication.replicas.iter().find(|it| target_of(it) == *to));
    let refusal = match successor {
        _ if replication.failover.is_some() => "already in progress",
        _ if replication.is_replica() => "is not valid when server is a replica",
        _ if replication.replicas.is_empty() => "requires connected replicas",
        _ if plan.force && (plan.deadline.is_none() || successor.is_none()) => {
            "with force option requires both a timeout and target HOST and IP"
        }
        Some(None) => "target HOST and PORT is not a replica",
        Some(Some(replica)) if !replica.is_online() => "target replica is not online",
        _ => {
            tracing::info!("FAILOVER requested: writes are paused until a replica has caught up");
            begin(server, plan);
            return request.ok();
        }
    };
    Err(Error::other(format_args!("FAILOVER {refusal}.")))
}

fn begin(server: &mut Server, plan: Plan) {
    server.replication.failover = Some(Failover::AwaitingReplica(plan));
    server.pause.start(Purpose::Failover, Scope::Writes, None);
    ask_for_acks(server);
}

/// To the first replica that has everything, unless a FAILOVER is running already.
pub fn hand_over(server: &mut Server) {
    if server.replication.failover.is_none() {
        begin(server, Plan::default());
    }
}

impl Plan {
    fn parse(server: &Server, request: &Request) -> Result<Plan, Error> {
        let (mut plan, mut options) = (Plan::default(), request.options(1));
        while let Some(word) = options.keyword() {
            match word.as_bytes() {
                b"TIMEOUT" if plan.deadline.is_none() => {
                    let ms = u64::try_from(options.integer()?).ok().filter(|&ms| ms > 0);
                    let ms = ms.ok_or(Error::fixed("ERR FAILOVER timeout must be greater than 0"))?;
                    plan.deadline = server.deadline_after(args::Timeout::AfterMs(ms));
                }
                b"TO" if plan.successor.is_none() => {
                    let host = String::from_utf8_lossy(options.value()?).to_lowercase();
                    let port = options.integer()?.try_into().unwrap_or(0);
                    plan.successor = Some(Target { host, port, node_id: None });
                }
                b"FORCE" if !plan.force => plan.force = true,
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(plan)
    }
}

fn target_of(replica: &Replica) -> Target {
    let (host, port) = replica.address();
    Target { host: host.to_lowercase(), port, node_id: None }
}

pub fn poll(server: &mut Server) {
    let replication = &server.replication;
    let Some(Failover::AwaitingReplica(plan)) = &replication.failover else { return };
    let ready = (replication.replicas.iter().filter(|replica| replica.has_applied(replication.offset())))
        .map(target_of)
        .find(|target| target.port != 0 && plan.successor.as_ref().is_none_or(|to| to == target));
    let successor = match (ready, plan.deadline, &plan.successor) {
        (Some(successor), ..) => successor,
        (None, None, _) => return,
        (None, Some(deadline), _) if server.time.now < deadline => return server.wake_at(deadline),
        (None, _, Some(successor)) if plan.force => {
            tracing::info!("FAILOVER to {}:{} time out exceeded, failing over.", successor.host, successor.port);
            successor.clone()
        }
        _ => return abort(server, "Replica never caught up before timeout"),
    };
    server.replication.failover = Some(Failover::HandingOver);
    // The successor knows the current id, which following must not take back.
    server.replication.stream.share();
    follow(server, successor);
}

/// The successor has accepted. The paused writers go on, and find a replica.
pub fn finish(server: &mut Server) {
    if server.replication.failover.take().is_some() {
        server.end_pause(Purpose::Failover);
    }
}

pub fn abort(server: &mut Server, cause: &str) {
    if server.replication.failover.is_some() {
        tracing::warn!("FAILOVER aborted: {cause}");
        promote(server);
        finish(server);
    }
}
