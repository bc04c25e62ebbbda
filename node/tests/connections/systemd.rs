//! `supervised`, with the test's own socket in systemd's place.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use slotwise_testkit::{Server, Setup, until};

use crate::NODE;

/// A node with `NOTIFY_SOCKET` set, and the socket that it names.
fn supervised(directives: &str) -> (Server, UnixDatagram) {
    let setup = Setup::new(NODE).directives(directives);
    let path = setup.dir().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    (setup.variable("NOTIFY_SOCKET", path.to_str().unwrap()).start(), socket)
}

fn take_message(socket: &UnixDatagram) -> Option<String> {
    let mut buffer = [0; 64];
    socket.set_nonblocking(true).unwrap();
    let len = socket.recv(&mut buffer).ok()?;
    Some(String::from_utf8_lossy(&buffer[..len]).into_owned())
}

fn says_it_is_supervised_by(node: &Server, name: &str) -> bool {
    node.client().text("INFO server").contains(&format!("process_supervised:{name}\r\n"))
}

#[test]
fn systemd_hears_of_the_start_and_the_end_even_from_a_node_that_waits_for_others() {
    for directives in ["--supervised systemd", "--supervised auto --cluster-enabled yes"] {
        let (mut node, socket) = supervised(directives);
        assert_eq!(until("a message", || take_message(&socket)), "READY=1");
        assert!(says_it_is_supervised_by(&node, "systemd"));
        assert_eq!(take_message(&socket), None);
        node.client().send("SHUTDOWN");
        assert!(node.wait_for_exit().success());
        assert_eq!(take_message(&socket).as_deref(), Some("STOPPING=1"));
    }
}

#[test]
fn a_shutdown_that_fails_is_not_announced() {
    let (node, socket) = supervised("--supervised systemd");
    assert_eq!(until("a message", || take_message(&socket)), "READY=1");
    std::fs::create_dir_all(node.dir().join("dump.rdb/in-the-way")).unwrap();
    assert!(node.client().error("SHUTDOWN SAVE").contains("Errors trying to SHUTDOWN"));
    assert_eq!(take_message(&socket), None);
}

#[test]
fn the_socket_may_have_an_abstract_name() {
    let setup = Setup::new(NODE).directives("--supervised systemd");
    let name = format!("slotwise-{}-{}", std::process::id(), setup.port());
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    let _node = setup.variable("NOTIFY_SOCKET", &format!("@{name}")).start();
    assert_eq!(until("a message", || take_message(&socket)), "READY=1");
}

#[test]
fn nobody_is_notified_unless_the_directive_asks() {
    let (node, socket) = supervised("");
    assert!(says_it_is_supervised_by(&node, "no"));
    assert_eq!(take_message(&socket), None);
}

#[test]
fn a_node_that_cannot_notify_says_why_and_serves() {
    for (mode, socket, reason) in [
        ("systemd", "", "NOTIFY_SOCKET is not set"),
        ("systemd", "missing", "can't reach NOTIFY_SOCKET"),
        ("upstart", "", "only systemd"),
    ] {
        let node =
            Setup::new(NODE).directives(&format!("--supervised {mode}")).variable("NOTIFY_SOCKET", socket).start();
        assert!(node.log().contains(&format!("supervised has no effect: {reason}")), "{}", node.log());
        assert!(says_it_is_supervised_by(&node, "no"));
    }
}
