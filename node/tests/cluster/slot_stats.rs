//! `CLUSTER SLOT-STATS`.

use std::collections::BTreeMap;

use slotwise_testkit::{Client, Cluster, Peer, Value, command, until};

use crate::NODE;

/// The slot of the keys `b` and `{b}…`, which the first of two shards has.
const SLOT: i64 = 3300;

fn rows(reply: &[Value]) -> Vec<(i64, BTreeMap<String, i64>)> {
    let row = |row: &Value| {
        let [slot, figures] = row.as_slice().unwrap() else { panic!("{row:?}") };
        let pair = |pair: &[Value]| (pair[0].as_str().unwrap().to_owned(), pair[1].as_integer().unwrap());
        (slot.as_integer().unwrap(), figures.as_slice().unwrap().chunks(2).map(pair).collect())
    };
    reply.iter().map(row).collect()
}

fn figures(client: &mut Client) -> BTreeMap<String, i64> {
    rows(&client.array(format!("CLUSTER SLOT-STATS SLOTSRANGE {SLOT} {SLOT}"))).remove(0).1
}

#[test]
fn slot_stats_answer_as_valkey_s_do() {
    let transcript = |cluster: Cluster| {
        let mut client = cluster[0].client();
        let mut replies = vec![format!("{:?}", client.call("CLUSTER SLOT-STATS ORDERBY cpu-usec"))];
        client.ok("CONFIG SET cluster-slot-stats-enabled yes");
        client.run_all(["SET b 1", "GET b", "MSET {b}1 one {b}2 two", "SET c 12345", "PING"]);
        let requests = "SLOTSRANGE 3299 3301,SLOTSRANGE 8191 9000,ORDERBY key-count LIMIT 3,ORDERBY KEY-COUNT ASC LIMIT 2,\
            ORDERBY network-bytes-in LIMIT 2 DESC,x,x y,SLOTSRANGE 1,SLOTSRANGE 2 1,SLOTSRANGE 1 20000,SLOTSRANGE 1 2 3,\
            ORDERBY x,ORDERBY key-count LIMIT,ORDERBY key-count LIMIT 0,ORDERBY key-count ASC DESC,ORDERBY key-count x";
        for request in requests.split(',') {
            replies.push(match client.call(format!("CLUSTER SLOT-STATS {request}")) {
                Value::Array(reply) => {
                    let shared = ["key-count", "network-bytes-in", "network-bytes-out"];
                    let rows = rows(&reply).into_iter().map(|(slot, figures)| (slot, shared.map(|name| figures[name])));
                    format!("{:?}", rows.collect::<Vec<_>>())
                }
                refusal => format!("{refusal:?}"),
            });
        }
        replies
    };
    assert_eq!(transcript(Cluster::start(NODE, 2, 0, "")), transcript(Cluster::start(Peer::Valkey9, 2, 0, "")));
}

#[test]
fn each_command_counts_once_until_its_slot_leaves_or_the_statistics_are_reset() {
    let cluster = Cluster::start(NODE, 2, 0, "--cluster-slot-stats-enabled yes");
    let (mut client, mut waiter) = (cluster[0].client(), cluster[0].client());
    waiter.send("BLPOP {b}list 0");
    until("the wait", || cluster[0].info().int("blocked_clients") == 1);
    client.ok(command!["SET", "b", "v".repeat(100_000)]);
    client.run_all(["MULTI", "RPUSH {b}list 1", "STRLEN b", "EXEC"]);
    client.run(["EVAL", "redis.call('STRLEN', KEYS[1]) for i = 1, 1e5 do end", "1", "b"]);
    client.run_all((0..200).map(|_| "EXISTS b"));
    let counted = figures(&mut client);
    assert_eq!((counted["command-count"], counted["key-count"]), (205, 1));
    assert!((100_000..140_000).contains(&counted["memory-bytes"]) && counted["cpu-usec"] > 0, "{counted:?}");

    let csv = client.text(format!("CLUSTER SLOT-STATS SLOTSRANGE {SLOT} {SLOT} CSV"));
    let [heading, row] = csv.lines().collect::<Vec<_>>()[..] else { panic!("{csv}") };
    let cells = heading.split(',').zip(row.split(',')).map(|(name, cell)| (name.to_owned(), cell.parse().unwrap()));
    assert_eq!(cells.collect::<BTreeMap<_, i64>>(), counted.into_iter().chain([("slot".to_owned(), SLOT)]).collect());

    client.run_all(["CONFIG RESETSTAT", "EXISTS b"]);
    assert_eq!(figures(&mut client)["command-count"], 1);
    for (from, to) in [(0, 1), (1, 0)] {
        cluster[from].client().ok(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {SLOT} {SLOT} NODE {}", cluster.id(to)));
        until("the move", || cluster[from].info().int("slot_exports_in_progress") == 0);
    }
    let back = figures(&mut client);
    assert_eq!((back["command-count"], back["key-count"]), (0, 1));
}
