//! The same rules given to a node and to Redis 7.2.

use slotwise_testkit::{Client, Peer, Server};

use crate::NODE;

const RULES: &[&str] = &[
    "on",
    "off",
    "nopass",
    "resetpass",
    ">one",
    ">two",
    "<one",
    "#abc",
    "reset",
    "skip-sanitize-payload",
    "allkeys",
    "resetkeys",
    "~a*",
    "%R~b*",
    "%W~b*",
    "%W~c",
    "%X~c",
    "allchannels",
    "resetchannels",
    "&news.*",
    "&sport",
    "+@all",
    "+@all",
    "-@all",
    "+@read",
    "+@WRITE",
    "-@write",
    "+@pubsub",
    "-@dangerous",
    "+@nope",
    "+get",
    "-get",
    "+set",
    "+copy",
    "+config",
    "-config|set",
    "+config|get",
    "+config|get|x",
    "+select|1",
    "-select",
    "+nope",
    "'(+@all ~b*)'",
    "(+publish &* )",
    "'(on)'",
    "clearselectors",
    "nonsense",
];

const COMMANDS: &[&str] = &[
    "GET a1",
    "GET b1",
    "GET c",
    "SET b1 v",
    "SET c v",
    "SET c v GET",
    "EXISTS c",
    "MGET a1 b1 d",
    "COPY b1 c",
    "EVAL x 1 a1",
    "CONFIG GET hz",
    "CONFIG SET hz 1",
    "SELECT 1",
    "SELECT 2",
    "PUBLISH news.1 m",
    "SUBSCRIBE sport other",
    "SSUBSCRIBE sport",
    "PSUBSCRIBE news.*",
    "PSUBSCRIBE news.1*",
    "AUTH x",
    "GET",
    "NOPE",
];

#[track_caller]
fn check_same(clients: &mut [Client; 2], request: &str) {
    let [ours, theirs] = clients.each_mut().map(|client| client.call_raw(request).escape_ascii().to_string());
    assert_eq!(ours, theirs, "{request}");
}

#[test]
fn random_rules_give_the_users_and_verdicts_of_redis() {
    let servers = [Server::start(NODE, ""), Server::start(Peer::Redis72, "")];
    let mut clients = servers.each_ref().map(|server| server.client().resp3());
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..400 {
        let rules: Vec<_> = (0..3).map(|_| RULES[random.usize(..RULES.len())]).collect();
        check_same(&mut clients, &format!("ACL SETUSER u {}", rules.join(" ")));
        check_same(&mut clients, "ACL GETUSER u");
        check_same(&mut clients, "ACL LIST");
        COMMANDS.iter().for_each(|command| check_same(&mut clients, &format!("ACL DRYRUN u {command}")));
    }
}

#[test]
fn logins_and_refusals_are_worded_as_in_redis() {
    let servers = [Server::start(NODE, ""), Server::start(Peer::Redis72, "")];
    let mut clients = servers.each_ref().map(Server::client);
    for request in [
        "AUTH x",
        "AUTH a b c",
        "ACL CAT",
        "ACL CAT nope",
        "ACL GENPASS 0",
        "ACL DELUSER default",
        "ACL SETUSER 'a b'",
        "ACL SETUSER u (+get",
        "ACL SETUSER u on >pw ~k &c +@all -incr",
        "AUTH u wrong",
        "AUTH u pw",
        "ACL WHOAMI",
        "INCR k",
        "GET other",
        "PUBLISH other m",
        "SORT k BY w*",
        "EVAL \"return redis.call('get', 'other')\" 0",
        "EVAL \"return {redis.acl_check_cmd('get', 'k'), redis.acl_check_cmd('incr', 'k')}\" 0",
        "MULTI",
        "ACL SETUSER u -get",
        "GET k",
        "EXEC",
        "RESET",
        "ACL WHOAMI",
    ] {
        check_same(&mut clients, request);
    }
    let [ours, theirs] = clients.each_mut().map(|client| {
        let entries = client.array("ACL LOG");
        entries.iter().map(|entry| entry.as_slice().unwrap()[..10].to_vec()).collect::<Vec<_>>()
    });
    assert_eq!(ours, theirs);
}
