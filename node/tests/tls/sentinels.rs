//! A quorum of ours and Redis's, with TLS and a password on every connection.

use slotwise_testkit::{Peer, Program, until};

use crate::{NODE, Pki};

const WATCHER: &str = "--tls-replication yes \
    --user watcher on >watch &__sentinel__:hello +ping +info +subscribe +publish +multi +exec +slaveof +client +config";

#[test]
fn a_mixed_quorum_fails_over_with_tls_users_and_passwords() {
    let pki = Pki::new();
    let start_node = |more: &str| {
        let (setup, port) = pki.setup(NODE, &format!("{more} {WATCHER}"));
        (setup.password("nodes").start(), port)
    };
    let (mut primary, port) = start_node("");
    let (replica, replica_port) = start_node(&format!("--replicaof 127.0.0.1 {}", port.number()));
    replica.wait_in_sync_with(&primary);

    let config = format!(
        "sentinel monitor main 127.0.0.1 {} 2\nsentinel auth-user main watcher\nsentinel auth-pass main watch\n\
         sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 3000\n",
        port.number()
    );
    let mut sentinels = [Program::from(NODE), Peer::Redis72.into()].map(|program| {
        let (setup, port) = pki.setup(program, "--tls-replication yes");
        (setup.config(&config).password("sentinels").directives("--sentinel").spawn(), port)
    });
    for (sentinel, _) in &mut sentinels {
        ["+slave slave", "+sentinel sentinel"].into_iter().for_each(|event| sentinel.wait_for_log(event));
    }

    primary.kill();
    for (_, port) in &sentinels {
        let ask = || pki.cli(port, Some(&pki), "--no-auth-warning -a sentinels SENTINEL GET-MASTER-ADDR-BY-NAME main");
        until("the failover", || ask() == format!("127.0.0.1\n{}", replica_port.number()));
        assert!(pki.cli(port, Some(&pki), "SENTINEL MASTERS").starts_with("NOAUTH"));
    }
    assert_eq!(replica.info().text("role"), "master");
}
