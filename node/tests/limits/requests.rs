//! The size of requests, and the cost of their patterns.

use std::io::{Read, Write};
use std::net::TcpListener;

use slotwise_testkit::{Client, command, until};

use crate::{assert_serves, capped, last_words, sending};

#[test]
fn a_request_that_is_too_big_or_nested_is_refused_by_its_header() {
    let node = capped("").start();
    let mut bystander = node.client();
    for (request, cause) in [
        (format!("*1\r\n${}\r\n", (512 << 20) + 1), "invalid bulk length"),
        (format!("*{}\r\n", 1u64 << 31), "invalid multibulk length"),
        ("a".repeat((64 << 10) + 1), "too big inline request"),
        (format!("*{}", "1".repeat(64 << 10)), "too big mbulk count string"),
        (format!("*1\r\n${}", "1".repeat(64 << 10)), "too big bulk count string"),
        ("*1\r\n".repeat(1000), "expected '$', got '*'"),
    ] {
        assert_eq!(last_words(node.address(), request), format!("-ERR Protocol error: {cause}\r\n"));
    }
    let largest = format!("*{}\r\n${}\r\nx", i32::MAX, 512 << 20);
    let _announcers = [(); 20].map(|()| sending(node.address(), &largest));
    until("the headers", || bystander.text("CLIENT LIST").matches(&format!(" qbuf={} ", largest.len())).count() == 20);
}

#[test]
fn endless_arguments_and_an_endless_transaction_end_at_the_query_buffer_limit() {
    let node = capped("--client-query-buffer-limit 4mb").start();
    let mut bystander = node.client();
    for request in [
        format!("*2000000000\r\n{}", "$0\r\n\r\n".repeat(1 << 20)),
        format!("MULTI\r\n{}", format!("SET k {}\r\n", "v".repeat(1000)).repeat(6000)),
    ] {
        last_words(node.address(), request);
    }
    assert_eq!(bystander.info().int("client_query_buffer_limit_disconnections"), 2);
    assert!(node.log().contains("reached max query buffer length"));
}

#[test]
fn a_short_command_cannot_ask_for_more_than_a_bulk() {
    let node = capped("--proto-max-bulk-len 1mb").start();
    let mut client = node.client();
    client.run_all(["SADD set member", "SETRANGE text 100000 x"]);
    for (request, cause) in [
        ("SETRANGE k 1048576 x", "proto-max-bulk-len"),
        ("SETBIT k 8388608 1", "out of range"),
        ("BITFIELD k SET u8 8388608 1", "out of range"),
        ("LCS text text", "proto-max-bulk-len"),
        ("SRANDMEMBER set -1000000000000", "proto-max-bulk-len"),
    ] {
        let error = client.error(request);
        assert!(error.contains(cause), "{request}: {error}");
    }
}

#[test]
fn before_its_login_a_client_can_make_the_node_hold_little() {
    let node = capped("").password("secret").start();
    assert_eq!(last_words(node.address(), "*11\r\n"), "-ERR Protocol error: unauthenticated multibulk length\r\n");
    assert_eq!(last_words(node.address(), "*1\r\n$16385\r\n"), "-ERR Protocol error: unauthenticated bulk length\r\n");
    let _never_reads = sending(node.address(), "GET k\r\n".repeat(1 << 20));
    until("its end", || node.info().int("client_output_buffer_limit_disconnections") == 1);
}

#[test]
fn a_pattern_that_could_take_long_is_refused_by_every_command_that_takes_one() {
    let node = capped("").start();
    let mut client = node.client();
    let name = "a".repeat(1 << 20);
    client.run_all([command!["SET", &name, 1], command!["HSET", "h", &name, 1]]);
    let costly = format!("*{}b", "a".repeat(1 << 19));
    for start in [
        "KEYS",
        "SCAN 0 MATCH",
        "HSCAN h 0 MATCH",
        "PSUBSCRIBE harmless",
        "PUBSUB CHANNELS",
        "CONFIG GET",
        "COMMAND LIST FILTERBY PATTERN",
        "FUNCTION LIST LIBRARYNAME",
    ] {
        let error = client.error(start.split(' ').chain([costly.as_str()]).collect::<Vec<_>>());
        assert!(error.starts_with("ERR pattern too complex"), "{start}: {error}");
    }
    assert_eq!(client.array(command!["KEYS", format!("{}b", "a*".repeat(50_000))]), []);
    assert_eq!(client.texts(command!["KEYS", format!("{}*", &name[1..])]), [name]);
}

/// With the longest stretch that is allowed after its star, and this many bytes more.
fn stretched(excess: usize) -> String {
    format!("*{}", "a".repeat(1023 + excess))
}

#[test]
fn a_pattern_that_could_take_long_is_refused_in_an_acl_rule_and_leaves_the_user_as_it_was() {
    let node = capped("").start();
    let mut client = node.client();
    client.ok(command!["ACL", "SETUSER", "app", "+@all", format!("~{}", stretched(0)), format!("&{}", stretched(0))]);
    let before = client.texts("ACL LIST");
    for rule in ["~_", "%R~_", "%W~_", "&_", "(+get ~_)", "(&_)"] {
        let error = client.error(command!["ACL", "SETUSER", "app", "on", rule.replace('_', &stretched(1))]);
        assert!(error.contains("pattern too complex"), "{rule}: {error}");
    }
    assert_eq!(client.texts("ACL LIST"), before);
    client.ok(command!["ACL", "DRYRUN", "app", "GET", "a".repeat(2000)]);
    client.ok(command!["ACL", "DRYRUN", "app", "PUBLISH", "a".repeat(2000), "news"]);
}

#[test]
fn a_pattern_that_could_take_long_is_refused_in_a_file() {
    let costly = stretched(1);
    let user = format!("user app on ~{costly}\n");
    let with_acl_file = |text: &str| capped("--aclfile users.acl").file("users.acl", text);
    for setup in [capped("").config(&user), with_acl_file(&user), capped("").config(&format!("include {costly}\n"))] {
        let output = setup.refused();
        assert!(output.contains("pattern too complex"), "{output}");
    }

    let node = with_acl_file("user old on\n").start();
    std::fs::write(node.dir().join("users.acl"), user).unwrap();
    let error = node.client().error("ACL LOAD");
    assert!(error.contains("users.acl:1") && error.contains("pattern too complex"), "{error}");
    assert_eq!(node.client().texts("ACL USERS"), ["default", "old"]);
}

#[test]
fn a_pattern_that_could_take_long_is_refused_by_a_sentinel() {
    let sentinel = capped("--sentinel").config("").start();
    let mut client = sentinel.client();
    for start in ["SENTINEL RESET", "SENTINEL CONFIG GET", "SENTINEL CONFIG GET loglevel"] {
        let error = client.error(start.split(' ').chain([stretched(1).as_str()]).collect::<Vec<_>>());
        assert!(error.starts_with("ERR pattern too complex"), "{start}: {error}");
    }
    assert_eq!(client.int(command!["SENTINEL", "RESET", stretched(0)]), 0);
}

#[test]
fn a_reply_from_a_peer_that_nests_without_end_closes_its_link() {
    let peer = TcpListener::bind("127.0.0.1:0").unwrap();
    let config = format!("sentinel monitor main 127.0.0.1 {} 1\n", peer.local_addr().unwrap().port());
    let sentinel = capped("--sentinel --loglevel verbose").config(&config).start();
    let mut link = peer.accept().unwrap().0;
    assert!(link.read(&mut [0; 1024]).unwrap() > 0);
    _ = link.write_all("*1\r\n".repeat(100_000).as_bytes());
    Client::from(link).read_until_closed();
    until("the cause in the log", || sentinel.log().contains("malformed reply"));
    assert_serves(&mut sentinel.client());
}

#[test]
fn names_and_config_files_are_bounded() {
    let node = capped("").start();
    let error = node.client().error(command!["CONFIG", "SET", "cluster-announce-hostname", "h".repeat(256)]);
    assert!(error.contains("less than 256 characters"), "{error}");
    assert!(capped("").config("include /dev/zero\n").refused().contains("file too large"));
    assert!(capped("").config("include redis.conf\n").refused().contains("nest more than 16 deep"));
}
