//! Replies and files, against a real sentinel's.

use slotwise_testkit::{Peer, Program, Server, Value, until};

use crate::{Deployment, NODE, field};

fn pair() -> Deployment {
    Deployment::start(NODE, &["", ""], &[NODE.into(), Program::from(Peer::Redis72)], 2)
}

#[test]
fn both_give_the_same_replies() {
    let deployment = pair();
    let port = deployment.nodes[0].port();
    let requests = format!(
        "ROLE; GET a; PUBLISH a b; CLIENT NO-TOUCH on; SENTINEL nonsense; SENTINEL MASTER x; SENTINEL REPLICAS x; \
         SENTINEL GET-MASTER-ADDR-BY-NAME main; SENTINEL GET-MASTER-ADDR-BY-NAME x; SENTINEL CKQUORUM main; \
         SENTINEL DEBUG; SENTINEL DEBUG x 1; SENTINEL DEBUG ping-period 0; SENTINEL DEBUG ping-period; \
         SENTINEL CONFIG GET *; SENTINEL CONFIG GET x; SENTINEL CONFIG SET x 1; SENTINEL CONFIG SET loglevel x; \
         SENTINEL CONFIG SET announce-port -1; SENTINEL CONFIG SET announce-port 1 announce-port 2; \
         SENTINEL CONFIG SET announce-port 1 announce-ip; SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 0 *; \
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 1 0 *; SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 x 0 *; \
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 4 aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa; \
         SENTINEL MONITOR main 127.0.0.1 1 1; SENTINEL MONITOR x nowhere 1 1; SENTINEL MONITOR x 127.0.0.1 x 1; \
         SENTINEL MONITOR x 127.0.0.1 1 0; SENTINEL MONITOR x 127.0.0.1 1 x; SENTINEL SET main x 1; \
         SENTINEL SET main quorum 0; SENTINEL SET main quorum 2 x; SENTINEL SET main quorum 3; SENTINEL CKQUORUM main; \
         SENTINEL SIMULATE-FAILURE help; SENTINEL SIMULATE-FAILURE x; SENTINEL PENDING-SCRIPTS; SENTINEL FLUSHCONFIG; \
         SENTINEL INFO-CACHE x; SENTINEL FAILOVER x; SENTINEL RESET x; SENTINEL RESET m*; SENTINEL REMOVE main; \
         SENTINEL MASTERS"
    );
    let [mut ours, mut theirs] = [0, 1].map(|index| deployment.sentinels[index].client());
    for request in requests.split("; ") {
        assert_eq!(ours.call(request), theirs.call(request), "{request}");
    }
}

#[test]
fn both_have_the_same_commands_and_fields() {
    let deployment = pair();
    let shape = |sentinel: &Server| {
        let mut client = sentinel.client();
        let mut commands = client.texts("COMMAND LIST");
        commands.sort();
        let names = |fields: &Value| fields.as_slice().unwrap().iter().step_by(2).cloned().collect::<Vec<_>>();
        let lists = ["MASTERS", "REPLICAS main", "SENTINELS main"];
        let fields = lists.map(|list| names(&client.array(&*format!("SENTINEL {list}"))[0]));
        (commands, fields, client.text("INFO sentinel"))
    };
    until("the same shape", || {
        let [ours, theirs] = [0, 1].map(|index| shape(&deployment.sentinels[index]));
        if ours == theirs { Ok(()) } else { Err(format!("{ours:?} and {theirs:?}")) }
    });
}

#[test]
fn each_starts_from_the_others_file() {
    let mut deployment = pair();
    deployment.nodes.iter_mut().for_each(Server::kill);
    // Redis reads a quoted password, but does not quote one that it writes.
    for (sentinel, password) in deployment.sentinels.iter().zip(["\"a b\"", "ab"]) {
        sentinel.client().ok(&*format!("SENTINEL SET main auth-pass {password} rename-command a b"));
    }
    let state = |sentinel: &Server| {
        let names = ["port", "num-slaves", "num-other-sentinels", "quorum", "down-after-milliseconds"];
        (sentinel.client().text("SENTINEL MYID"), names.map(|name| field(sentinel, name)))
    };
    for (sentinel, other) in deployment.sentinels.iter_mut().zip([Peer::Redis72.into(), Program::from(NODE)]) {
        let before = state(sentinel);
        sentinel.kill();
        let text = std::fs::read_to_string(sentinel.dir().join("redis.conf")).unwrap();
        let mut successor = crate::sentinel_setup(other, &text).spawn();
        successor.wait_for_log("Sentinel ID is");
        assert_eq!(state(&successor), before);
    }
}
