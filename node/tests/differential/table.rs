//! Our command table against the real one.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_testkit::{Client, Peer, Server, Value};

use crate::forms;

const DATA_GROUPS: [&str; 10] =
    ["generic", "string", "bitmap", "hyperloglog", "list", "hash", "set", "sorted-set", "geo", "stream"];

fn field<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    pairs(map).iter().find(|(key, _)| key.as_str() == Some(name)).map(|(_, value)| value)
}

fn pairs(map: &Value) -> &[(Value, Value)] {
    if let Value::Map(pairs) = map { pairs } else { panic!("expected a map, got {map:?}") }
}

/// The group of each command and subcommand that can be run.
fn groups(client: &mut Client) -> BTreeMap<String, String> {
    let docs = client.run("COMMAND DOCS");
    let runnable =
        pairs(&docs).iter().flat_map(|row| field(&row.1, "subcommands").map_or(std::slice::from_ref(row), pairs));
    let text = |value: Option<&Value>| value.and_then(Value::as_str).expect("text").to_owned();
    runnable.map(|(name, doc)| (text(Some(name)), text(field(doc, "group")))).collect()
}

#[test]
fn every_data_command_of_redis_has_a_form() {
    let redis = Server::start(Peer::Redis72, "");
    let mut covered: BTreeSet<_> = forms::ALL.iter().copied().flatten().map(forms::Form::name).collect();
    covered.extend(forms::LEFT_OUT.iter().map(|(name, _)| name.to_string()));
    let mut groups = groups(&mut redis.client().resp3());
    groups.retain(|_, group| DATA_GROUPS.contains(&group.as_str()));
    assert!(groups.len() > 180);
    assert_eq!(groups.keys().filter(|name| !covered.contains(*name)).collect::<Vec<_>>(), [""; 0]);
}
