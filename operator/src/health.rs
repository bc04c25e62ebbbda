//! The operator's own `/livez`, `/readyz` and `/metrics`.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use slotwise_telemetry::CONTENT_TYPE;
use tokio::net::TcpListener;
use warp::Filter;
use warp::reply::with_header;

/// Answers on the thread that does the work, so a stuck operator fails its probe. A standby is ready too: otherwise a
/// rollout would wait for a new replica that waits for the old one's lease.
pub async fn serve(port: u16) -> anyhow::Result<()> {
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await.with_context(|| format!("port {port}"))?,
    };
    let probes = warp::path!("livez").or(warp::path!("readyz")).map(|_| "ok\n");
    let metrics = warp::path!("metrics").map(|| with_header(crate::metrics::page(), "content-type", CONTENT_TYPE));
    tokio::spawn(warp::serve(probes.or(metrics)).incoming(listener).run());
    Ok(())
}
