//! What replicas and the AOF get of a script.

use slotwise_testkit::{Peer, Server, Value, assert_same_data, command};

use crate::NODE;

#[test]
fn a_replica_gets_the_effects_and_not_the_script() {
    let primary = Server::start(NODE, "");
    let replica = Server::start(Peer::Redis72, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    replica.wait_in_sync_with(&primary);
    let script = "redis.call('sadd', 's', 1, 2, 3, 4) redis.call('select', 2) redis.call('set', 'r', math.random())
                  redis.call('select', 0) redis.call('spop', 's') redis.call('nonsense')";
    primary.client().error(command!["EVAL", script, 0]);
    replica.wait_in_sync_with(&primary);
    assert_same_data(&primary, &replica);
    assert_eq!(replica.client().int("SCARD s"), 3);
    assert_eq!(replica.info().int("number_of_cached_scripts"), 0);
}

#[test]
fn set_repl_chooses_the_targets_until_the_script_ends() {
    let mut primary = Server::start(NODE, "--appendonly yes");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    replica.wait_in_sync_with(&primary);
    let script = "for _, to in ipairs{'ALL', 'AOF', 'REPLICA', 'NONE'} do
                    redis.set_repl(redis['REPL_' .. to]) redis.call('sadd', 'reached', to)
                  end";
    primary.client().run(command!["EVAL", script, 0]);
    primary.client().run("SADD reached later");
    replica.wait_in_sync_with(&primary);
    assert_eq!(replica.client().texts("SORT_RO reached ALPHA"), ["ALL", "REPLICA", "later"]);
    primary.stop();
    primary.restart();
    assert_eq!(primary.client().texts("SORT reached ALPHA"), ["ALL", "AOF", "later"]);
}

#[test]
fn a_cut_off_replica_runs_only_what_its_flags_allow() {
    let replica = Server::start(NODE, "--replica-serve-stale-data no --replicaof 127.0.0.1 0");
    let mut client = replica.client();
    let mut eval = |script: &str| match client.call(command!["EVAL", script, 0]) {
        Value::Error(error) => error,
        value => value.as_str().unwrap().to_owned(),
    };
    assert!(eval("return 'x'").starts_with("MASTERDOWN"));
    assert!(eval("#!lua flags=allow-stale\nreturn 'x'").starts_with("READONLY"));
    assert_eq!(eval("#!lua flags=allow-stale,no-writes\nreturn redis.call('echo', 'x')"), "x");
    assert!(eval("#!lua flags=allow-stale,no-writes\nreturn redis.call('get', 'x')").contains("stale replica"));
}
