//! Blocking commands that really wait: what wakes them, and what they get at the timeout.

use slotwise_testkit::until;

use crate::pair::Pair;

/// Each command that waits, and one that serves it.
const WAITS: [(&str, &str); 10] = [
    ("BLPOP a b TIMEOUT", "RPUSH b 1 2"),
    ("BRPOP a b TIMEOUT", "RPUSH a 1 2"),
    ("BLMPOP TIMEOUT 2 a b RIGHT COUNT 2", "RPUSH b 1 2 3"),
    ("BLMOVE a b LEFT RIGHT TIMEOUT", "RPUSH a 1"),
    ("BLMOVE a text LEFT RIGHT TIMEOUT", "RPUSH a 1"),
    ("BRPOPLPUSH a a TIMEOUT", "RPUSH a 1 2"),
    ("BLPOP a TIMEOUT", "SORT numbers STORE a"),
    ("BZPOPMIN a b TIMEOUT", "ZADD b 1.5 x 2 y"),
    ("BZPOPMAX a TIMEOUT", "ZUNIONSTORE a 1 numbers"),
    ("BZMPOP TIMEOUT 1 a MAX COUNT 5", "ZADD a 1 x 2 y"),
];

#[test]
fn waiting_clients_are_served_and_timed_out_as_in_redis() {
    let mut pair = Pair::start("");
    for protocol in ["HELLO 2", "HELLO 3"] {
        for (wait, serve) in WAITS {
            pair.flush();
            let [ours, redis] = pair.sides().map(|side| {
                side.client.run_all(["SET text x", "SADD numbers 2 1"]);
                let mut waiter = side.server.client();
                waiter.run(protocol);
                let timed_out = waiter.call(wait.replace("TIMEOUT", "0.001").as_str());
                waiter.send(wait.replace("TIMEOUT", "0").as_str());
                until("the client waits", || side.client.info().int("blocked_clients") == 1);
                (timed_out, side.client.call(serve), waiter.read(), side.events())
            });
            assert_eq!(ours, redis, "{wait} after {protocol}");
            pair.assert_same_data();
        }
    }
}
