//! Certificates that change under a running node, and files that are no good.

use slotwise_testkit::{Server, Setup, command, until};
use slotwise_tls::Policy;
use slotwise_tls::issue::Pair;

use crate::clients::{connect, ping};
use crate::{NODE, Pki, hours};

fn is_in_force(server: &Server, pair: &Pair) -> bool {
    server.info().get("tls_cert_sha256") == Some(&pair.identity().unwrap().chain().digest())
}

#[test]
fn renewed_files_are_picked_up_and_bad_ones_are_not() {
    let pki = Pki::new();
    let (mut server, port) = pki.start(NODE, "");
    let mut early = connect(&pki, &port, &Policy::default());
    ping(&mut early).unwrap();

    let validity = hours(-1, 5);
    let renewed = pki.issue(validity);
    pki.install(&renewed);
    until("the renewed certificate", || is_in_force(&server, &renewed));
    assert_eq!(server.info().int("tls_cert_expire_time"), validity.until);
    let mut late = connect(&pki, &port, &Policy::default());
    ping(&mut late).unwrap();
    assert_ne!(early.conn.peer_certificates(), late.conn.peer_certificates());

    for (bad, cause) in [
        (Pair { key: pki.issue(validity).key, ..renewed.clone() }, "the key does not belong to the certificate"),
        (Pair { certificate: String::new(), ..renewed.clone() }, "it holds no certificate"),
        (pki.issue(hours(-2, -1)), "the certificate expired at"),
    ] {
        pki.install(&bad);
        server.wait_for_log(cause);
        assert_eq!(server.info().get("tls_last_reload_status"), Some("err"));
        assert!(is_in_force(&server, &renewed));
        ping(&mut connect(&pki, &port, &Policy::default())).unwrap();
    }
    pki.install(&renewed);
    until("the complaint to end", || server.info().get("tls_last_reload_status") == Some("ok"));
    ping(&mut early).unwrap();
}

#[test]
fn config_set_turns_tls_on_reloads_it_and_is_undone_as_a_whole() {
    let (pki, other) = (Pki::new(), Pki::new());
    let (server, port) = pki.start(NODE, "--tls-port 0");
    let mut client = server.client();
    assert_eq!(server.info().get("tls_cert_sha256"), None);
    client.ok(command!["CONFIG", "SET", "tls-port", port.number()]);
    assert!(pki.pings(&port));

    let renewed = pki.issue(hours(-1, 2));
    pki.install(&renewed);
    client.ok(command!["CONFIG", "SET", "tls-cert-file", pki.path("tls.crt").to_str().unwrap()]);
    assert!(is_in_force(&server, &renewed));

    let switch = format!("CONFIG SET {}", other.directives().replace("--", ""));
    assert!(client.error(format!("{switch} tls-port {}", server.port()).as_str()).contains("Unable to listen"));
    assert!(client.error("CONFIG SET tls-key-file missing").contains("missing: No such file"));
    assert!(is_in_force(&server, &renewed) && pki.pings(&port));
    client.ok(switch.as_str());
    assert!(other.pings(&port) && !pki.pings(&port));
}

#[test]
fn a_directory_of_authorities_is_trusted() {
    let (pki, other) = (Pki::new(), Pki::new());
    let (_server, port) = pki.start(NODE, &format!("--tls-ca-cert-dir {}", other.folder.path().display()));
    assert!(pki.pings(&port));
    assert_eq!(pki.cli(&port, Some(&other), "PING"), "PONG");
}

#[test]
fn a_start_with_unusable_files_is_refused_with_the_cause() {
    let pki = Pki::new();
    let key = pki.issue(hours(-1, 1)).key;
    pki.write("other.key", &key);
    pki.write("locked.key", &key.replace("PRIVATE KEY", "ENCRYPTED PRIVATE KEY"));
    pki.write("cut.crt", &pki.authority.certificate[..200]);
    for (directive, file, cause) in [
        ("tls-key-file", "other.key", "does not belong"),
        ("tls-key-file", "locked.key", "is encrypted"),
        ("tls-key-file", "tls.crt", "no key"),
        ("tls-cert-file", "other.key", "no certificate"),
        ("tls-cert-file", "missing", "No such file"),
        ("tls-cert-file", ".", "not a regular file"),
        ("tls-ca-cert-file", "cut.crt", "not valid PEM"),
    ] {
        let log = pki.setup(NODE, &format!("--{directive} {}", pki.path(file).display())).0.refused();
        assert!(log.contains(directive) && log.contains(cause) && !log.contains(key.lines().nth(1).unwrap()), "{log}");
    }
    assert!(pki.setup(NODE, "--tls-ca-cert-file ''").0.refused().contains("need tls-ca-cert-file"));
    assert!(Setup::new(NODE).directives("--tls-replication yes").refused().contains("TLS needs tls-cert-file"));
}
