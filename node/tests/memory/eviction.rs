//! `maxmemory`.

use slotwise_testkit::*;

use crate::{NODE, fill};

/// Sets the limit this far above what is in use, and returns it.
fn limit(client: &mut Client, policy: &str, room_bytes: i64) -> i64 {
    let limit = client.info().int("used_memory") + room_bytes;
    client.ok(command!["CONFIG", "SET", "maxmemory-policy", policy, "maxmemory", limit]);
    limit
}

#[test]
fn without_eviction_a_full_node_refuses_writes_and_serves_the_rest() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    fill(&mut client, "key", 4000);
    for policy in ["noeviction", "volatile-lru"] {
        limit(&mut client, policy, -2_000_000);
        assert!(client.error("SET new 1").starts_with("OOM command not allowed"));
        assert_eq!((client.int("STRLEN key:1"), client.int("DBSIZE")), (1000, 4000));
        client.ok("MULTI");
        assert!(client.error("GET key:1").starts_with("OOM"));
        client.ok("DISCARD");
    }
    client.run_all((0..4000).map(|number| command!["DEL", format!("key:{number}")]));
    client.ok("SET new 1");
}

#[test]
fn every_policy_keeps_a_node_near_its_limit_and_spares_what_it_must() {
    let server = Server::start(NODE, "");
    let (mut client, value) = (server.client(), "x".repeat(1000));
    for scope in ["allkeys", "volatile"] {
        for rank in ["lru", "lfu", "random", "ttl"].into_iter().filter(|&rank| (scope, rank) != ("allkeys", "ttl")) {
            client.run_all(["CONFIG SET maxmemory 0", "FLUSHALL", "CONFIG RESETSTAT"]);
            fill(&mut client, "lasting", 100);
            let limit = limit(&mut client, &format!("{scope}-{rank}"), 2_000_000);
            client.run_all((0..5000).map(|number| command!["SET", number, value.as_str(), "EX", 1000]));

            until("the node to be near its limit", || client.info().int("used_memory") < limit + 200_000);
            let (evicted, keys) = (client.info().int("evicted_keys"), client.int("DBSIZE"));
            assert!(evicted > 2000 && keys > 500, "{scope}-{rank}: {evicted} evicted, {keys} left");
            assert!(scope == "allkeys" || client.texts("KEYS lasting:*").len() == 100);
        }
    }
}

#[test]
fn a_lowered_limit_is_reached_without_any_write_and_announced() {
    let server = Server::start(NODE, "--notify-keyspace-events Ee");
    let (mut client, mut subscriber) = (server.client(), server.client());
    fill(&mut client, "key", 5000);
    subscriber.run("SUBSCRIBE __keyevent@0__:evicted");
    limit(&mut client, "allkeys-lru", -2_000_000);
    subscriber.expect_raw("*3\r\n$7\r\nmessage\r\n$22\r\n__keyevent@0__:evicted\r\n");
    until("eviction", || client.int("DBSIZE") < 3500);
}

#[test]
fn lfu_keeps_the_keys_that_are_read_through_a_flood_of_new_ones() {
    let server = Server::start(NODE, "--maxmemory-policy allkeys-lfu");
    let mut client = server.client();
    fill(&mut client, "hot", 200);
    client.run_all((0..2000).map(|number| command!["STRLEN", format!("hot:{}", number % 200)]));
    assert!(client.int("OBJECT FREQ hot:0") > 5);
    limit(&mut client, "allkeys-lfu", 3_000_000);
    fill(&mut client, "cold", 10_000);
    assert!(client.texts("KEYS hot:*").len() > 190);
}

#[test]
fn a_replica_evicts_only_what_its_primary_evicts() {
    let primary = Server::start(NODE, "");
    let follow = format!("--replicaof 127.0.0.1 {} --maxmemory 1 --maxmemory-policy allkeys-random", primary.port());
    let replica = Server::start(NODE, &follow);
    replica.wait_in_sync_with(&primary);
    let mut client = primary.client();
    limit(&mut client, "allkeys-lru", 3_000_000);
    fill(&mut client, "key", 5000);
    client.ok("CONFIG SET maxmemory 0");
    replica.wait_in_sync_with(&primary);
    assert!(client.info().int("evicted_keys") > 1000);
    assert_eq!(replica.info().int("evicted_keys"), 0);
    assert_same_data(&primary, &replica);
}

#[test]
fn a_pipeline_of_big_replies_costs_its_client_and_not_the_keys() {
    let server = Server::start(NODE, "--maxmemory-clients 1mb");
    let (mut client, mut greedy) = (server.client(), server.client());
    client.run_all((0..10).map(|number| command!["SETRANGE", number, 100_000, "x"]));
    limit(&mut client, "allkeys-lru", 4_000_000);
    greedy.write_raw("GET 1\r\n".repeat(200));
    until("an eviction", || client.info().int("evicted_clients") + client.info().int("evicted_keys") > 0);
    assert_eq!((client.info().int("evicted_clients"), client.int("DBSIZE")), (1, 10));
}

#[test]
fn no_key_is_evicted_for_the_buffer_of_a_client_that_has_been_closed() {
    let server = Server::start(NODE, "--maxmemory-clients 1mb");
    let (mut client, mut greedy) = (server.client(), server.client());
    client.run_all(["CLIENT NO-EVICT on", "SETRANGE big 1000000 x"]);
    limit(&mut client, "allkeys-lru", 4_000_000);
    greedy.write_raw("MGET big big big big big big big big\r\n");
    until("the client's eviction", || client.info().int("evicted_clients") == 1);
    assert_eq!(client.int("DBSIZE"), 1);
}

#[test]
fn telling_trackers_of_evictions_calls_for_no_more_of_them() {
    let server = Server::start(NODE, "--maxmemory-eviction-tenacity 100 --latency-tracking no");
    let mut client = server.client();
    let keys: Vec<_> = (0..300).map(|number| format!("{number:01000}")).collect();
    keys.iter().for_each(|key| client.ok(command!["SET", key, 1]));
    let mut trackers: Vec<_> = (0..10).map(|_| server.client().resp3()).collect();
    for tracker in &mut trackers {
        tracker.ok("CLIENT TRACKING ON");
        keys.iter().for_each(|key| _ = tracker.run(command!["GET", key]));
    }
    limit(&mut client, "allkeys-lru", -40_000);
    let left = [(); 20].map(|()| client.int("DBSIZE"));
    assert!((150..300).contains(&left[19]), "{left:?}");
}

#[test]
fn an_eviction_is_told_before_the_reply_of_the_command_that_caused_it() {
    let server = Server::start(NODE, "");
    let mut client = server.client().resp3();
    client.run_all(["CLIENT TRACKING ON", "SETEX cached 1000 v", "GET cached"]);
    limit(&mut client, "volatile-random", 2_000_000);
    client.write_raw("SETRANGE big 4000000 x\r\nPING\r\n");
    client.expect_raw(":4000001\r\n>2\r\n$10\r\ninvalidate\r\n*1\r\n$6\r\ncached\r\n+PONG\r\n");
}

#[test]
fn dropping_a_replica_that_lags_evicts_nothing() {
    let primary = Server::start(NODE, "");
    let replica = Server::start(NODE, &format!("--replicaof 127.0.0.1 {}", primary.port()));
    replica.wait_in_sync_with(&primary);
    let mut client = primary.client();
    client.ok("SET other v");
    limit(&mut client, "allkeys-random", 5_000_000);
    replica.signal(Signal::Stop);
    (0..400).for_each(|_| client.ok(command!["SET", "key", "v".repeat(100_000)]));
    client.write_raw("CLIENT KILL TYPE replica\r\nINFO memory\r\nDBSIZE\r\n");
    assert_eq!([(); 3].map(|()| client.read())[2].as_integer(), Some(2));
}
