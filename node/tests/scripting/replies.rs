//! Replies that libraries in the field depend on to the byte.

use slotwise_testkit::{Server, Value, command, until};

use crate::NODE;

#[test]
fn a_returned_number_is_cut_to_an_integer_in_both_protocols() {
    let node = Server::start(NODE, "");
    for mut client in [node.client(), node.client().resp3()] {
        assert_eq!(client.call_raw("EVAL 'return 42.9' 0"), b":42\r\n");
        assert_eq!(client.call_raw("EVAL 'return -3.9' 0"), b":-3\r\n");
    }
}

#[test]
fn a_decoded_integer_joins_a_string_without_a_fraction() {
    let node = Server::start(NODE, "");
    assert_eq!(
        node.client().text(command!["EVAL", "return 'k'..cjson.decode(ARGV[1]).id", 0, r#"{"id":101}"#]),
        "k101"
    );
}

#[test]
fn numbers_reach_commands_as_plain_digits() {
    let node = Server::start(NODE, "");
    let mut client = node.client();
    let script = "redis.call('SET', 'a', 300000000) redis.call('SET', 'b', 1e15) return tostring(1e15)";
    assert_eq!(client.text(command!["EVAL", script, 0]), "1e+15");
    assert_eq!(client.texts("MGET a b"), ["300000000", "1000000000000000"]);
}

#[test]
fn messagepack_picks_the_types_that_queues_expect() {
    let node = Server::start(NODE, "");
    for (value, tag) in [("2^63", 0xca), ("1700000000000", 0xcf), ("1.5", 0xca), ("{}", 0x90)] {
        assert_eq!(
            node.client().bytes(command!["EVAL", format!("return cmsgpack.pack({value})"), 0])[0],
            tag,
            "{value}"
        );
    }
}

#[test]
fn a_script_can_log_and_fail_with_one_word() {
    let mut node = Server::start(NODE, "");
    let script = "server.log(redis.LOG_WARNING, 'from\\na script', 7) return redis.error_reply('Failure')";
    assert_eq!(node.client().call_raw(command!["EVAL", script, 0]), b"-ERR Failure\r\n");
    node.wait_for_log("from a script 7");
}

#[test]
fn a_script_that_runs_out_of_memory_fails_alone() {
    let node = Server::start(NODE, "--script-memory-limit 4mb");
    let mut client = node.client();
    assert_eq!(client.info().int("used_memory_vm_total"), 0);
    assert!(
        client.error("EVAL 'local t = {} while true do t[#t + 1] = {} end' 0").starts_with("ERR not enough memory")
    );
    assert_eq!(client.call("EVAL 'return 1' 0"), Value::Integer(1));
}

#[test]
fn the_garbage_of_the_last_script_is_collected() {
    let node = Server::start(NODE, "");
    node.client().run(command!["EVAL", "local big = ('x'):rep(2 ^ 23)", 0]);
    until("the VM is small again", || node.info().int("used_memory_lua") < 1 << 20);
}

#[test]
fn a_call_with_too_many_arguments_does_not_run() {
    let node = Server::start(NODE, "");
    let mut client = node.client();
    let script = "local t = {} for i = 1, ARGV[1] do t[i] = i end redis.call('rpush', 'k', unpack(t))";
    assert!(client.error(command!["EVAL", script, 0, 7949]).contains("at most 7950 arguments"));
    (7985..8005).for_each(|count| _ = client.error(command!["EVAL", script, 0, count]));
    assert_eq!(client.int("EXISTS k"), 0);
}

#[test]
fn over_maxmemory_a_script_fails_before_its_first_write_or_not_at_all() {
    let node = Server::start(NODE, "--maxmemory 1");
    let mut client = node.client();
    assert!(client.error(command!["EVAL", "redis.call('set', 'k', 1)", 0]).starts_with("OOM"));
    assert!(client.error(command!["EVAL", "#!lua\nreturn 1", 0]).starts_with("OOM"));
    client.run(command!["EVAL", "redis.call('del', 'k') redis.call('set', 'k', 1)", 0]);
    client.run(command!["EVAL", "#!lua flags=allow-oom\nredis.call('incr', 'k')", 0]);
    assert_eq!(client.text("GET k"), "2");
}

#[test]
fn the_debugger_is_refused_by_name() {
    let node = Server::start(NODE, "");
    assert_eq!(node.client().error("SCRIPT DEBUG YES"), "ERR the Lua debugger is not supported");
}
