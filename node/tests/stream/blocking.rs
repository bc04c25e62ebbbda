//! Readers that wait for entries.

use slotwise_testkit::*;

use crate::NODE;

fn blocked(server: &Server, command: &str) -> Client {
    let before = server.info().int("blocked_clients");
    let mut client = server.client();
    client.send(command);
    until("the reader to block", || server.info().int("blocked_clients") > before);
    client
}

#[test]
fn reader_at_the_end_gets_only_what_comes_later() {
    let server = Server::start(NODE, "");
    let mut writer = server.client();
    writer.run("XADD s 1-1 old 1");
    let mut reader = blocked(&server, "XREAD BLOCK 0 STREAMS other s $ $");
    writer.run("XADD s 2-1 new 1");
    assert_eq!(reader.read(), writer.call("XREAD STREAMS s 1-1"));
}

#[test]
fn each_entry_wakes_one_consumer_of_a_group() {
    let server = Server::start(NODE, "");
    let mut writer = server.client();
    writer.ok("XGROUP CREATE s g $ MKSTREAM");
    let readers = ["a", "b"].map(|name| blocked(&server, &format!("XREADGROUP GROUP g {name} BLOCK 0 STREAMS s >")));
    for (before, mut reader) in readers.into_iter().enumerate() {
        writer.run(command!["XADD", "s", before + 1, "f", "v"]);
        assert_eq!(reader.read(), writer.call(command!["XREAD", "STREAMS", "s", before]));
    }
}

#[test]
fn consumer_is_told_when_its_group_or_stream_goes() {
    let server = Server::start(NODE, "");
    for (change, code) in [("XGROUP DESTROY s g", "NOGROUP"), ("DEL s", "NOGROUP"), ("SET s text", "WRONGTYPE")] {
        server.client().run_all(["DEL s", "XGROUP CREATE s g $ MKSTREAM"]);
        let mut reader = blocked(&server, "XREADGROUP GROUP g a BLOCK 0 STREAMS s >");
        server.client().run(change);
        assert!(matches!(reader.read(), Value::Error(text) if text.starts_with(code)), "{change}");
    }
}

#[test]
fn read_inside_a_transaction_does_not_wait() {
    let server = Server::start(NODE, "");
    let replies = server.client().run_all(["MULTI", "XREAD BLOCK 0 STREAMS s $", "EXEC"]);
    assert_eq!(replies[2], Value::Array(vec![Value::NullArray]));
}
