//! The same requests to a node and to Redis 7.2.

use slotwise_testkit::{Peer, Request, Server, command};

use crate::NODE;

fn check_same_replies<R: Request + Clone + std::fmt::Debug>(requests: &[R]) {
    let servers = [Server::start(NODE, ""), Server::start(Peer::Redis72, "")];
    let mut differences = Vec::new();
    for mut clients in
        [servers.each_ref().map(Server::client), servers.each_ref().map(|server| server.client().resp3())]
    {
        for request in requests {
            let [ours, theirs] =
                clients.each_mut().map(|client| client.call_raw(request.clone()).escape_ascii().to_string());
            if ours != theirs {
                differences.push(format!("{request:?}\n   ours: {ours}\n  Redis: {theirs}"));
            }
        }
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

#[test]
fn scripts_give_the_replies_and_errors_of_redis() {
    let scripts = include_str!("scripts.txt").lines().filter(|line| !line.starts_with("--"));
    check_same_replies(&scripts.map(|script| ["EVAL", script, "0"]).collect::<Vec<_>>());
}

#[test]
fn the_cache_and_first_lines_behave_as_in_redis() {
    check_same_replies(&[
        "SCRIPT FLUSH",
        "EVALSHA e0e1f9fabfc9d4800c877a703b823ac0578ff8db 0",
        "SCRIPT LOAD 'return 1'",
        "EVALSHA E0E1F9FABFC9D4800C877A703B823AC0578FF8DB 0",
        "SCRIPT EXISTS e0e1f9fabfc9d4800c877a703b823ac0578ff8db short",
        "EVAL 'return {KEYS, ARGV}' 1 a b c",
        "EVAL 'return 1' 2 a",
        "EVAL 'return 1' -1",
        "EVAL 'return 1' x",
        "EVAL_RO \"return redis.call('del', 'k')\" 0",
        "EVAL_RO \"return redis.call('publish', 'c', 'm')\" 0",
        "EVAL_RO \"#!lua\\nreturn 1\" 0",
        "EVAL \"#!lua flags=no-writes\\nreturn redis.call('del', 'k')\" 0",
        "EVAL \"#!lua flags=odd\\n\" 0",
        "EVAL \"#!lua odd\\n\" 0",
        "EVAL \"#!js\\n\" 0",
        "EVAL '#!lua' 0",
        "EVAL \"redis.call('select', 1) redis.call('set', 'elsewhere', 1)\" 0",
        "EXISTS elsewhere",
        "SCRIPT KILL",
        "SCRIPT FLUSH later",
    ]);
}

#[test]
fn libraries_load_and_fail_as_in_redis() {
    let load = |code: &str| command!["FUNCTION", "LOAD", code];
    let words = |line: &'static str| line.split(' ').map(Vec::from).collect::<Vec<_>>();
    check_same_replies(&[
        words("FUNCTION FLUSH"),
        load("return 1"),
        load("#!lua\n"),
        load("#!lua name=a-b\n"),
        load("#!js name=a\n"),
        load("#!lua name=a\n("),
        load("#!lua name=a\nreturn 1"),
        load("#!lua name=a\nredis.call('ping')"),
        load("#!lua name=a\nredis.register_function{function_name='f', callback=1}"),
        load(
            "#!lua name=a\nlocal n = 0\nredis.register_function{function_name='f', description='d', flags={'no-writes'},\n\
             callback=function(keys, args) n = n + 1 if args[1] == 'fail' then error('why') end return {n, keys, args} end}",
        ),
        load("#!lua name=a\nredis.register_function('g', function() end)"),
        load("#!lua name=b\nredis.register_function('F', function() end)"),
        words("FCALL f 1 k v"),
        words("FCALL_RO F 0"),
        words("FCALL f 0 fail"),
        words("FCALL f x"),
        words("FCALL g 0"),
        words("FUNCTION LIST WITHCODE"),
        words("FUNCTION LIST LIBRARYNAME z*"),
        words("FUNCTION STATS"),
        words("FUNCTION RESTORE junk"),
        words("FUNCTION DELETE a"),
        words("FUNCTION DELETE a"),
    ]);
}
