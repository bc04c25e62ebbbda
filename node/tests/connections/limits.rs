//! The limits on a client's buffers and idle time, and on the number of clients.

use std::io::Write;

use slotwise_testkit::{Client, Server, command, until};

use crate::{NODE, check, on_both};

#[test]
fn a_subscriber_that_never_reads_is_dropped_at_its_limit() {
    on_both("--client-output-buffer-limit pubsub 1mb 0 0", |server| {
        let (mut listener, mut publisher) = (server.client(), server.client());
        listener.run("SUBSCRIBE ch");
        let heard = (0..2000).take_while(|_| publisher.int(command!["PUBLISH", "ch", "m".repeat(100_000)]) == 1);
        assert!(heard.count() < 2000);
        assert!(server.log().contains("overcoming of output buffer limits"));
    });
}

#[test]
fn a_request_past_the_query_buffer_limit_closes_its_connection() {
    on_both("--client-query-buffer-limit 1mb", |server| {
        let client = server.client();
        _ = client.socket().write_all(format!("*1\r\n$9000000\r\n{}", "x".repeat(3 << 20)).as_bytes());
        until("the limit", || server.log().contains("reached max query buffer length"));
    });
}

#[test]
fn an_announced_size_alone_costs_no_memory() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    let id = client.int("CLIENT ID");
    client.write_raw("*2000000000\r\n$500000000\r\nx");
    let describe = || server.client().text(command!["CLIENT", "LIST", "ID", id]);
    let line = until("the header", || Some(describe()).filter(|line| !line.contains(" qbuf=0 ")));
    let bytes: usize = line.split("tot-mem=").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(bytes < 10_000, "{line}");
}

#[test]
fn the_biggest_client_goes_when_all_together_pass_maxmemory_clients() {
    on_both("--maxmemory-clients 2mb", |server| {
        let (mut small, big) = (server.client(), server.client());
        _ = big.socket().write_all(format!("*1\r\n$9000000\r\n{}", "x".repeat(4 << 20)).as_bytes());
        until("the eviction", || small.info().int("evicted_clients") == 1);
    });
}

#[test]
fn a_client_past_maxclients_is_told_so() {
    on_both("", |server| {
        let mut first = server.client();
        until("to be alone", || first.info().int("connected_clients") == 1);
        first.ok("CONFIG SET maxclients 1");
        assert_eq!(Client::connect(server.address()).read_until_closed(), b"-ERR max number of clients reached\r\n");
        check(&mut first, "PING", "+PONG|");
    });
}

#[test]
fn an_idle_client_times_out_and_a_waiting_one_does_not() {
    on_both("--timeout 1", |server| {
        let mut waiting = server.client();
        waiting.send("BLPOP q 0");
        assert_eq!(server.client().read_until_closed(), b"");
        server.client().run("LPUSH q x");
        check(&mut waiting, "", "*2|$1|q|$1|x|");
    });
}

#[test]
fn a_subscriber_is_dropped_at_its_limit_in_the_middle_of_a_script_or_transaction() {
    let server = Server::start(NODE, "--client-output-buffer-limit pubsub 1mb 0 0");
    let (mut publisher, message) = (server.client(), "m".repeat(100_000));
    let mut listener = server.client();
    listener.run("SUBSCRIBE ch");
    let script = "for i = 1, 50 do redis.call('PUBLISH', 'ch', ARGV[1]) end return redis.call('INFO', 'stats')";
    let stats = publisher.text(command!["EVAL", script, 0, &message]);
    assert!(stats.contains("client_output_buffer_limit_disconnections:1"), "{stats}");

    let mut listener = server.client();
    listener.run("SUBSCRIBE ch");
    publisher.ok("MULTI");
    (0..50).for_each(|_| _ = publisher.run(command!["PUBLISH", "ch", &message]));
    publisher.run("INFO stats");
    let replies = publisher.array("EXEC");
    let stats = replies[50].as_str().unwrap();
    assert!(stats.contains("client_output_buffer_limit_disconnections:2"), "{stats}");
}

#[test]
fn a_transaction_past_the_output_limit_finishes_without_gathering_its_replies() {
    let server = Server::start(NODE, "--client-output-buffer-limit normal 2mb 0 0");
    let mut client = server.client();
    client.run_all(["SETRANGE big 1000000 x", "MULTI"]);
    client.run_all(["GET big"; 300]);
    client.run("SET finished yes");
    client.send("EXEC");
    assert_eq!(client.read_until_closed(), b"");
    check(&mut server.client(), "GET finished", "$3|yes|");

    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak_kb = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()).unwrap();
    assert!(peak_kb.parse::<u64>().unwrap() < 150_000, "{peak_kb} kB");
}
