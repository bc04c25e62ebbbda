//! Waiting for replicas: WAIT, WAITAOF, `min-replicas-to-write` and shutdown.

use crate::*;

#[test]
fn wait_counts_the_replicas_that_have_the_clients_writes() {
    let primary = Server::start(NODE, "");
    let (_running, frozen) = (replica_of(&primary, ""), replica_of(&primary, ""));
    let mut client = primary.client();
    client.ok("SET a 1");
    assert_eq!(client.int("WAIT 2 0"), 2);

    frozen.signal(Signal::Stop);
    client.ok("SET a 2");
    assert_eq!((client.int("WAIT 1 0"), client.int("WAIT 2 20")), (1, 1));
    client.send("WAIT 2 0");
    frozen.signal(Signal::Cont);
    assert_eq!(client.read(), Value::Integer(2));
    assert!(frozen.client().error("WAIT 1 0").contains("replica instances"));
}

#[test]
fn waitaof_counts_synced_copies_with_redis_on_either_side() {
    let counts = |local, replicas| Value::Array(vec![Value::Integer(local), Value::Integer(replicas)]);
    for (primary, replica) in [(Program::from(NODE), Program::from(Peer::Redis72)), (Peer::Redis72.into(), NODE.into())]
    {
        let primary = Server::start(primary, "--appendonly yes");
        let replica = follower(replica, primary.port(), "");
        replica.wait_in_sync_with(&primary);
        let mut client = primary.client();
        client.run_all(["SET a 1", "WAIT 1 0"]);
        assert_eq!(client.call("WAITAOF 1 0 0"), counts(1, 0));
        replica.client().ok("CONFIG SET appendonly yes");
        client.ok("SET a 2");
        assert_eq!(client.call("WAITAOF 1 1 0"), counts(1, 1));
    }
}

#[test]
fn writes_are_refused_without_enough_recent_replicas() {
    let primary = Server::start(NODE, "--min-replicas-to-write 1 --min-replicas-max-lag 1");
    let mut client = primary.client();
    let refusal = Value::Error("NOREPLICAS Not enough good replicas to write.".into());
    assert_eq!(client.call("SET a 1"), refusal);
    let replica = replica_of(&primary, "");
    until("writes to be accepted", || client.call("SET a 1") != refusal);
    replica.signal(Signal::Stop);
    until("writes to be refused", || client.call("SET a 1") == refusal);
    assert_eq!(client.text("GET a"), "1");
}

#[test]
fn primary_lets_a_lagging_replica_catch_up_before_it_exits() {
    let mut primary = Server::start(NODE, "--shutdown-timeout 60");
    let replica = replica_of(&primary, "");
    replica.signal(Signal::Stop);
    writes::overwrite(&mut primary.client(), 1, 20);
    primary.client().ok("SET last 1");
    primary.signal(Signal::Term);
    until("the shutdown to start", || primary.info().get("shutdown_in_milliseconds").is_some());
    replica.signal(Signal::Cont);
    assert!(primary.wait_for_exit().success());
    assert_eq!(replica.client().text("GET last"), "1");
}
