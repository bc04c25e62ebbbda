//! Users in the ACL file and in the config file.

use slotwise_testkit::{Client, Server, Setup};

use crate::NODE;

fn with_acl_file(text: &str) -> Setup {
    Setup::new(NODE).file("users.acl", text).directives("--aclfile users.acl")
}

/// Users that are easily written out wrongly.
fn add_awkward_users(node: &Server) -> Vec<String> {
    let mut client = node.client();
    client.ok(r#"ACL SETUSER plain on >pw "~it's" "&\"" +@read -get +select|1 "(+get ~a)""#);
    client.ok(r#"ACL SETUSER "'quoted" %RW~* ~more"#);
    client.ok(r#"ACL SETUSER brackets "(~f(x) +get)""#);
    client.texts("ACL LIST")
}

#[test]
fn an_acl_file_means_the_same_however_it_was_saved() {
    let clean = with_acl_file("user a on >pw ~k +get (+set ~x)\nuser b off\n").start().client().texts("ACL LIST");
    let text = "\u{feff}# the team\r\nUSER\ta  ON \">pw\" ~k +GET \"(+set ~x)\"\r\n\r\n  user b\toff";
    assert_eq!(with_acl_file(text).start().client().texts("ACL LIST"), clean);
}

#[test]
fn a_bad_line_stops_the_start_and_is_named_without_its_password() {
    let log = with_acl_file("user a on\nuser b +gte\n").refused();
    assert!(log.contains(r#"users.acl:2: user 'b', rule "+gte": Unknown command"#), "{log}");
    let log = Setup::new(NODE).config("user a on <hunter2\n").refused();
    assert!(log.contains("line 1: user 'a'") && !log.contains("hunter2"), "{log}");
}

#[test]
fn a_failed_load_changes_no_user() {
    let node = with_acl_file("user a on\n").start();
    let mut client = node.client();
    std::fs::write(node.dir().join("users.acl"), "user b on\nuser b off\n").unwrap();
    assert!(client.error("ACL LOAD").contains("users.acl:2: Duplicate user 'b'"));
    assert_eq!(client.texts("ACL USERS"), ["a", "default"]);
}

#[test]
fn requirepass_holds_when_the_acl_file_has_no_default_user() {
    let node = with_acl_file("user a on\n").password("pw").start();
    assert!(Client::connect(node.address()).error("PING").starts_with("NOAUTH"));
}

#[test]
fn saved_users_come_back_the_same() {
    for (setup, save) in [(with_acl_file(""), "ACL SAVE"), (Setup::new(NODE).config("hz 10\n"), "CONFIG REWRITE")] {
        let mut node = setup.start();
        let users = add_awkward_users(&node);
        node.client().ok(save);
        node.restart();
        assert_eq!(node.client().texts("ACL LIST"), users, "{save}");
    }
}
