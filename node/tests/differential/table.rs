//! Our command table against the real one.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_testkit::{Client, Peer, Server, Value};

use crate::{NODE, forms};

const DATA_GROUPS: [&str; 10] =
    ["generic", "string", "bitmap", "hyperloglog", "list", "hash", "set", "sorted-set", "geo", "stream"];

/// The operator asks these of a node that is loading, where Redis would refuse them.
const ALSO_WHILE_LOADING: [&str; 5] =
    ["cluster|info", "cluster|links", "cluster|myid", "cluster|myshardid", "cluster|nodes"];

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

/// What COMMAND says of each command and subcommand, but for the notes on its keys, which are prose.
fn rows(client: &mut Client) -> BTreeMap<String, Vec<String>> {
    let items = |value: &Value| value.as_slice().expect("an array").to_vec();
    let commands = client.array("COMMAND");
    let subcommands: Vec<_> = commands.iter().flat_map(|command| items(&items(command)[9])).collect();
    let describe = |row: &Value| {
        let mut row = items(row);
        if ALSO_WHILE_LOADING.contains(&row[0].as_str().expect("a name")) {
            row[2] = Value::Set(items(&row[2]).into_iter().filter(|flag| flag.as_str() != Some("loading")).collect());
        }
        let key_specs = items(&row[8]);
        let key_specs = key_specs.iter().flat_map(pairs).filter(|(name, _)| name.as_str() != Some("notes"));
        let facts = row[1..8].iter().chain(key_specs.map(|(_, fact)| fact)).map(|fact| format!("{fact:?}"));
        (row[0].as_str().expect("a name").to_owned(), facts.collect())
    };
    commands.iter().chain(&subcommands).map(describe).collect()
}

#[test]
fn every_command_of_redis_has_its_arity_flags_keys_and_categories() {
    let (ours, redis) = (Server::start(NODE, ""), Server::start(Peer::Redis72, ""));
    let (ours, redis) = (rows(&mut ours.client().resp3()), rows(&mut redis.client().resp3()));
    let difference = |(name, expected): (&String, &Vec<String>)| {
        let Some(found) = ours.get(name) else { return Some(format!("{name} is missing")) };
        let at = (0..found.len().max(expected.len())).find(|&at| found.get(at) != expected.get(at))?;
        Some(format!("{name}: ours {:?}, Redis {:?}", found.get(at), expected.get(at)).replace(['"', '\\'], ""))
    };
    let differences: Vec<_> = redis.iter().filter_map(difference).collect();
    assert!(differences.is_empty(), "\n{}", differences.join("\n"));
}
