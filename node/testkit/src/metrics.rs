//! Fetches pages over HTTP, and has Prometheus's own tool judge them.

use std::io::{Read, Seek, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::process::Command;

use crate::{PATIENCE, prometheus_tool};

/// The status and the body.
#[track_caller]
pub fn http_get(address: impl ToSocketAddrs, path: &str) -> (u16, String) {
    let mut socket = TcpStream::connect(address).expect("the HTTP port is open");
    socket.set_read_timeout(Some(PATIENCE)).expect("a timeout can be set");
    // HTTP 1.0 has no chunks, and ends the body by closing.
    socket.write_all(format!("GET {path} HTTP/1.0\r\nHost: test\r\n\r\n").as_bytes()).expect("the request is sent");
    let mut response = String::new();
    socket.read_to_string(&mut response).expect("an HTTP response");
    let (head, body) = response.split_once("\r\n\r\n").expect("the response has a head");
    (head.split(' ').nth(1).and_then(|status| status.parse().ok()).expect("a status"), body.to_owned())
}

/// Fails unless promtool can read the page, and has no objection to its names and types.
#[track_caller]
pub fn promtool_passes(page: &str) {
    let mut input = tempfile::tempfile().expect("a temporary file");
    input.write_all(page.as_bytes()).and_then(|()| input.rewind()).expect("the page is written");
    let verdict = Command::new(prometheus_tool("promtool")).args(["check", "metrics"]).stdin(input).output();
    let verdict = verdict.expect("promtool runs");
    assert!(verdict.status.success(), "promtool objects:\n{}", String::from_utf8_lossy(&verdict.stderr));
}
