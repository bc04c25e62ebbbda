//! What `CLUSTER` answers, beside what Redis answers.

use slotwise_testkit::{Cluster, Peer, Program, Server, Value};

use crate::NODE;

/// A reply's strings and numbers, in order.
pub fn words(value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(words).collect::<Vec<_>>().join(" "),
        Value::Bulk(bytes) => String::from_utf8_lossy(bytes).into_owned(),
        Value::Integer(number) => number.to_string(),
        other => format!("{other:?}"),
    }
}

/// The raw replies to a script, with what differs between runs replaced by names. `$0` in it is the id of node 0.
fn transcript(cluster: &Cluster, script: &[(usize, &str)], resp3: bool) -> Vec<String> {
    let ids: Vec<_> = (0..cluster.nodes.len()).map(|index| cluster.id(index)).collect();
    let mut clients: Vec<_> =
        cluster.nodes.iter().map(|node| if resp3 { node.client().resp3() } else { node.client() }).collect();
    let mut exchange = |&(on, line): &(usize, &str)| {
        let request =
            ids.iter().enumerate().fold(line.to_owned(), |text, (at, id)| text.replace(&format!("${at}"), id));
        let mut reply = String::from_utf8_lossy(&clients[on].call_raw(request.as_str())).into_owned();
        for (at, id) in ids.iter().enumerate() {
            reply =
                reply.replace(id, &format!("ID{at}")).replace(&cluster[at].port().to_string(), &format!("PORT{at}"));
        }
        format!("{line} -> {reply:?}")
    };
    script.iter().map(&mut exchange).collect()
}

#[test]
fn subcommands_and_redirects_answer_as_in_redis() {
    const SCRIPT: &[(usize, &str)] = &[
        (0, "CLUSTER MYID"),
        (0, "GET foo"),
        (0, "MGET b foo"),
        (0, "MSET {b}1 x {b}2 y"),
        (2, "GET {b}1"),
        (2, "SET {b}1 x"),
        (0, "SPUBLISH foo x"),
        (0, "MULTI"),
        (0, "GET {b}1"),
        (0, "GET hello"),
        (0, "EXEC"),
        (0, "MULTI"),
        (0, "GET foo"),
        (0, "EXEC"),
        (0, "SELECT 1"),
        (0, "CLUSTER COUNTKEYSINSLOT 3300"),
        (0, "CLUSTER COUNTKEYSINSLOT 16384"),
        (0, "CLUSTER COUNTKEYSINSLOT x"),
        (0, "CLUSTER GETKEYSINSLOT 3300 0"),
        (0, "CLUSTER GETKEYSINSLOT 3300 -1"),
        (0, "CLUSTER ADDSLOTS 5"),
        (0, "CLUSTER ADDSLOTS -1"),
        (0, "CLUSTER ADDSLOTSRANGE 1 2 3"),
        (0, "CLUSTER DELSLOTSRANGE 9 1"),
        (0, "CLUSTER DELSLOTS 1 2 1"),
        (0, "CLUSTER FLUSHSLOTS"),
        (0, "CLUSTER MEET nowhere 1"),
        (0, "CLUSTER MEET 127.0.0.1 x"),
        (0, "CLUSTER MEET 127.0.0.1 1 x"),
        (0, "CLUSTER MEET 127.0.0.1 60000"),
        (0, "CLUSTER MEET 127.0.0.1 1 2 3"),
        (0, "CLUSTER FORGET $0"),
        (0, "CLUSTER FORGET nobody"),
        (2, "CLUSTER FORGET $0"),
        (0, "CLUSTER REPLICATE $0"),
        (0, "CLUSTER REPLICATE $1"),
        (0, "CLUSTER REPLICATE $3"),
        (0, "CLUSTER REPLICAS $2"),
        (0, "CLUSTER REPLICAS nobody"),
        (0, "CLUSTER COUNT-FAILURE-REPORTS $1"),
        (0, "CLUSTER FAILOVER"),
        (2, "CLUSTER FAILOVER SOON"),
        (2, "CLUSTER FAILOVER FORCE NOW"),
        (0, "CLUSTER SET-CONFIG-EPOCH -1"),
        (0, "CLUSTER SET-CONFIG-EPOCH 9"),
        (0, "CLUSTER RESET"),
        (0, "CLUSTER RESET FIRM"),
        (0, "CLUSTER SAVECONFIG"),
        (0, "CLUSTER BUMPEPOCH"),
        (0, "CLUSTER BUMPEPOCH"),
        (2, "CLUSTER SETSLOT 3300 STABLE"),
        (0, "CLUSTER SETSLOT 3300 AWAY"),
        (0, "CLUSTER SETSLOT 3300 IMPORTING $1"),
        (1, "CLUSTER SETSLOT 3300 MIGRATING $0"),
        (0, "CLUSTER SETSLOT 3300 MIGRATING $3"),
        (0, "CLUSTER SETSLOT 3300 MIGRATING nobody"),
        (0, "CLUSTER SETSLOT 3300 NODE nobody"),
        (0, "CLUSTER SETSLOT 3300 NODE $1"),
        (1, "CLUSTER SETSLOT 3300 IMPORTING $0"),
        (0, "CLUSTER SETSLOT 3300 MIGRATING $1"),
        (0, "MGET {b}1 {b}2"),
        (0, "MGET {b}1 {b}3"),
        (0, "MGET {b}3 {b}4"),
        (1, "ASKING"),
        (1, "MGET {b}3 {b}4"),
        (1, "ASKING"),
        (1, "SET {b}3 z"),
        (1, "GET {b}3"),
        (0, "CONFIG SET cluster-preferred-endpoint-type hostname"),
        (0, "GET foo"),
        (0, "CONFIG SET cluster-preferred-endpoint-type unknown-endpoint"),
        (0, "GET foo"),
    ];
    let [ours, redis] = [Program::from(NODE), Peer::Redis72.into()]
        .map(|program| transcript(&Cluster::start(program, 2, 1, ""), SCRIPT, false));
    let differences: Vec<_> = ours.iter().zip(&redis).filter(|(ours, redis)| ours != redis).collect();
    assert!(differences.is_empty(), "{differences:#?}");
}

#[test]
fn slots_and_shards_have_the_shape_of_redis_in_both_protocols() {
    const SCRIPT: &[(usize, &str)] = &[
        (0, "CONFIG SET cluster-announce-hostname \"\" cluster-preferred-endpoint-type ip"),
        (0, "CLUSTER SLOTS"),
        (0, "CLUSTER SHARDS"),
        (0, "CONFIG SET cluster-announce-hostname a.example"),
        (0, "CLUSTER SLOTS"),
        (0, "CLUSTER SHARDS"),
        (0, "CONFIG SET cluster-preferred-endpoint-type hostname"),
        (0, "CLUSTER SLOTS"),
        (0, "CONFIG SET cluster-preferred-endpoint-type unknown-endpoint"),
        (0, "CLUSTER SLOTS"),
    ];
    let [ours, redis] = [Program::from(NODE), Peer::Redis72.into()].map(|program| {
        let cluster = Cluster::start(program, 1, 0, "--cluster-announce-ip 127.0.0.1");
        [false, true].map(|resp3| transcript(&cluster, SCRIPT, resp3))
    });
    assert_eq!(ours, redis);
}

#[test]
fn lone_node_names_an_address_that_the_client_can_reach() {
    let cluster = Cluster::start(NODE, 1, 0, "");
    let (port, id) = (cluster[0].port(), cluster.id(0));
    assert_eq!(words(&cluster[0].client().call("CLUSTER SLOTS")), format!("0 16383 127.0.0.1 {port} {id} "));
}

#[test]
fn lines_of_cluster_nodes_end_in_a_bare_newline_and_have_no_comma_without_a_hostname() {
    let cluster = Cluster::start(NODE, 2, 0, "");
    let text = cluster[0].client().text("CLUSTER NODES");
    assert!(text.ends_with('\n') && !text.contains('\r'), "{text:?}");
    assert!(
        cluster.nodes.iter().all(|node| text.contains(&format!(" {}@{} ", node.address(), node.bus_port()))),
        "{text}"
    );
}

#[test]
fn outside_cluster_mode_the_commands_say_so() {
    let server = Server::start(NODE, "");
    for request in ["CLUSTER NODES", "CLUSTER KEYSLOT a", "CLUSTER ADDSLOTS x", "ASKING", "READONLY"] {
        assert_eq!(server.client().error(request), "ERR This instance has cluster support disabled");
    }
}
