//! FAILOVER: a primary hands over to a replica, and loses no write.

use crate::writes::meanwhile;
use crate::*;

#[test]
fn roles_swap_and_swap_back_with_every_acknowledged_write() {
    for other in [Program::from(NODE), Peer::Redis72.into()] {
        let ours = Server::start(NODE, "");
        let other = follower(other, ours.port(), "");
        let mut acknowledged = 0;
        for (old, new) in [(&ours, &other), (&other, &ours)] {
            until("the replica to be online", || old.info().get("slave0").is_some_and(|it| it.contains("online")));
            let mut writer = old.client();
            meanwhile(
                |_| acknowledged += i64::from(matches!(writer.call("INCR n"), Value::Integer(_))),
                || {
                    old.client().run("INCRBY n 0");
                    old.client().ok(command!["FAILOVER", "TO", "127.0.0.1", new.port()]);
                    wait_for(old, "master_link_status", "up");
                },
            );
            assert_eq!(new.client().int("INCRBY n 0"), acknowledged);
            assert_converges(new, old);
        }
        assert_eq!((syncs(&ours), syncs(&other)), ((1, 1), (0, 1)));
    }
}

#[test]
fn failover_to_a_frozen_replica_times_out_or_is_aborted() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "");
    let mut client = primary.client();
    replica.signal(Signal::Stop);
    client.run_all(["SET a 1", "FAILOVER TIMEOUT 50", "SET a 2", "FAILOVER"]);
    assert_eq!(primary.info().text("master_failover_state"), "waiting-for-sync");
    client.run_all(["FAILOVER ABORT", "SET a 3"]);
    replica.signal(Signal::Cont);
    assert_converges(&primary, &replica);
}

#[test]
fn primary_takes_writes_again_when_the_target_refuses() {
    let primary = Server::start(NODE, "");
    let replica = replica_of(&primary, "");
    replica.client().ok("ACL SETUSER default -psync");
    primary.client().run_all(["SET a 1", "WAIT 1 0", "FAILOVER", "SET a 2"]);
    assert_converges(&primary, &replica);
}
