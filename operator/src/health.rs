//! The operator's own `/livez` and `/readyz`.

use std::net::{Ipv4Addr, Ipv6Addr};

use anyhow::Context;
use tokio::net::TcpListener;
use warp::Filter;

/// Answers on the thread that does the work, so a stuck operator fails its probe. A standby is ready too: otherwise a
/// rollout would wait for a new replica that waits for the old one's lease.
pub async fn serve(port: u16) -> anyhow::Result<()> {
    let listener = match TcpListener::bind((Ipv6Addr::UNSPECIFIED, port)).await {
        Ok(listener) => listener,
        Err(_) => TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await.with_context(|| format!("port {port}"))?,
    };
    let probes = warp::path!("livez").or(warp::path!("readyz")).map(|_| "ok\n");
    tokio::spawn(warp::serve(probes).incoming(listener).run());
    Ok(())
}
