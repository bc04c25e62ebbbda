//! The keys that a script may use in a cluster.

use slotwise_testkit::{Cluster, Value, command};

use crate::NODE;

#[test]
fn a_script_keeps_to_its_node_and_with_flags_to_its_slot() {
    let cluster = Cluster::start(NODE, 2, 0, "");
    let home = cluster.primary_of("a");
    let key_on =
        |is_home| (0..).map(|n| format!("k{n}")).find(|key| (cluster.primary_of(key) == home) == is_home).unwrap();
    let (near, far) = (key_on(true), key_on(false));
    let mut client = cluster.nodes[home].client();
    let mut eval = |first_line: &str, declared: &str, used: &str| match client.call(command![
        "EVAL",
        format!("{first_line}\nreturn redis.call('set', ARGV[1], 1)"),
        1,
        declared,
        used
    ]) {
        Value::Error(error) => error,
        value => value.as_str().unwrap().to_owned(),
    };
    assert!(eval("", &far, &far).starts_with("MOVED"));
    assert!(eval("", "a", &far).starts_with("ERR Script attempted to access a non local key"));
    assert_eq!(eval("", "a", &near), "OK");
    assert_eq!(eval("#!lua", "a", "{a}b"), "OK");
    assert!(
        eval("#!lua", "a", &near).starts_with("ERR Script attempted to access keys that do not hash to the same slot")
    );
    assert_eq!(eval("#!lua flags=allow-cross-slot-keys", "a", &near), "OK");
    assert!(eval("#!lua flags=no-cluster", "a", "a").contains("'no-cluster' flag is set"));
}
