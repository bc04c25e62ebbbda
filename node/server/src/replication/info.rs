//! What `INFO` and `ROLE` tell of replication.

use slotwise_commands::Outcome;
use slotwise_replication::ReplId;

use super::replica::{Phase, Upstream};
use super::{failover, managed, now_ms, primary};
use crate::Server;
use crate::client::ClientFlags;
use crate::dispatch::Request;
use crate::info::{Info, Section};

pub fn info(server: &Server, section: Section, info: &mut Info) {
    let replication = &server.replication;
    match section {
        Section::Stats => {
            let counts = &replication.counts;
            info.field("sync_full", counts.full_syncs);
            info.field("sync_partial_ok", counts.partial_syncs);
            info.field("sync_partial_err", counts.refused_partial_syncs);
            info.field("unexpected_error_replies", counts.unexpected_errors);
        }
        Section::Replication => {
            info.field("role", if replication.is_replica() { "slave" } else { "master" });
            if let Some(upstream) = &replication.upstream {
                describe_upstream(server, upstream, info);
            }
            describe_replicas(server, info);
            info.field("master_failover_state", failover::state(server));
            describe_stream(server, info);
            managed::describe(server, info);
        }
        _ => {}
    }
}

fn describe_upstream(server: &Server, upstream: &Upstream, info: &mut Info) {
    let seconds_since = |moment| server.time.now.since(moment).as_secs() as i64;
    let link = upstream.link.and_then(|link| server.clients.get(link));
    let idle_seconds = link.map_or(-1, |link| seconds_since(link.active_at));
    let offset = server.replication.offset();
    let unapplied = link.filter(|_| upstream.is_streaming()).map_or(0, |link| link.input.len() + upstream.open_bytes());

    info.field("master_host", &upstream.target.host);
    info.field("master_port", upstream.target.port);
    info.field("master_link_status", if upstream.is_streaming() { "up" } else { "down" });
    info.field("master_last_io_seconds_ago", if upstream.is_streaming() { idle_seconds } else { -1 });
    info.field("master_sync_in_progress", u8::from(upstream.is_in_full_sync()));
    info.field("slave_read_repl_offset", offset + unapplied);
    info.field("slave_repl_offset", offset);
    if let Phase::Transfer(transfer, _) = &upstream.phase {
        let (total, read) = (transfer.total_bytes().unwrap_or(0), transfer.received_bytes());
        let percent = if total == 0 { 0.0 } else { read as f64 * 100.0 / total as f64 };
        info.field("master_sync_total_bytes", total);
        info.field("master_sync_read_bytes", read);
        info.field("master_sync_left_bytes", total.saturating_sub(read));
        info.field("master_sync_perc", format_args!("{percent:.2}"));
        info.field("master_sync_last_io_seconds_ago", idle_seconds);
    }
    if !upstream.is_streaming() {
        info.field("master_link_down_since_seconds", upstream.down_since().map_or(-1, seconds_since));
    }
    info.flag("slave_has_copy", super::has_complete_copy(server));
    info.field("slave_priority", managed::priority(server));
    info.field("slave_read_only", u8::from(server.config.replica_read_only));
    info.field("replica_announced", u8::from(server.config.replica_announced));
}

fn describe_replicas(server: &Server, info: &mut Info) {
    let replicas =
        || server.replication.replicas.iter().filter(|it| !server.clients[it.client].is(ClientFlags::CLOSED));
    info.field("connected_slaves", replicas().count());
    if let Some(good) = primary::good_replicas(server) {
        info.field("min_slaves_good_slaves", good);
    }
    for (index, replica) in replicas().enumerate() {
        let ((ip, port), state) = (replica.address(), replica.state());
        let offset = replica.progress.acknowledged().unwrap_or_default();
        let lag = if replica.is_online() { replica.progress.silent_ms(now_ms(server)) / 1000 } else { 0 };
        info.field(
            format_args!("slave{index}"),
            format_args!("ip={ip},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
}

fn describe_stream(server: &Server, info: &mut Info) {
    let stream = &server.replication.stream;
    let (history, backlog) = (stream.history(), stream.backlog());
    info.field("master_replid", history.id());
    info.field("master_replid2", history.branch_point().map_or(ReplId::NONE, |point| point.id));
    info.field("master_repl_offset", stream.offset());
    info.field("second_repl_offset", history.branch_point().map_or(-1, |point| i128::from(point.offset.next_byte())));
    info.field("repl_backlog_active", u8::from(stream.has_backlog()));
    info.field("repl_backlog_size", server.config.repl_backlog_size);
    info.field("repl_backlog_first_byte_offset", if stream.has_backlog() { backlog.start().next_byte() } else { 0 });
    info.field("repl_backlog_histlen", backlog.len());
}

pub fn role(server: &mut Server, request: &mut Request) -> Outcome {
    let (replication, reply) = (&server.replication, &mut *request.reply);
    let offset = replication.offset().0.cast_signed();
    let Some(upstream) = &replication.upstream else {
        let online = || replication.replicas.iter().filter(|replica| replica.is_online());
        reply.array(3);
        reply.bulk("master");
        reply.integer(offset);
        reply.array(online().count());
        for replica in online() {
            let (ip, port) = replica.address();
            reply.array(3);
            reply.bulk(ip);
            reply.bulk_integer(port);
            reply.bulk_integer(replica.progress.acknowledged().unwrap_or_default().0);
        }
        return Ok(());
    };
    let is_dialling = upstream.link.is_some_and(|link| server.clients[link].is(ClientFlags::CONNECTING));
    reply.array(5);
    reply.bulk("slave");
    reply.bulk(&upstream.target.host);
    reply.integer(upstream.target.port.into());
    reply.bulk(match upstream.phase {
        Phase::Idle { .. } => "connect",
        Phase::Handshake(_) if is_dialling => "connecting",
        Phase::Handshake(_) => "handshake",
        Phase::Transfer(..) | Phase::Loading(_) => "sync",
        Phase::Streaming => "connected",
    });
    reply.integer(if upstream.is_streaming() { offset } else { -1 });
    Ok(())
}
