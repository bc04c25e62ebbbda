//! Strings, bitmaps and HyperLogLogs beside a real Redis, in what replies to random commands do not show.

use slotwise_testkit::*;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");

fn ours_and_redis(directives: &str) -> [Server; 2] {
    [Server::start(NODE, directives), Server::start(Peer::Redis72, directives)]
}

#[test]
fn hyperloglogs_have_the_bytes_and_estimates_of_redis_at_every_size() {
    let servers = ours_and_redis("");
    let [ours, redis] = servers.each_ref().map(|server| {
        let (mut client, mut states) = (server.client(), Vec::new());
        for (round, elements) in [0, 1, 10, 100, 500, 800, 1000, 10_000].into_iter().enumerate() {
            let added = client.run_all((0..elements).map(|number| command!["PFADD", "a", format!("{round}:{number}")]));
            let rest =
                client.run_all(["PFADD b x", "PFMERGE b a", "GET a", "PFCOUNT a", "GET a", "GET b", "PFCOUNT a b"]);
            states.push((added, rest));
        }
        states
    });
    for (round, (ours, redis)) in ours.iter().zip(&redis).enumerate() {
        assert!(ours == redis, "round {round}");
    }
}

#[test]
fn a_long_float_sum_has_the_digits_of_redis() {
    // Elsewhere Redis counts in another kind of `long double`.
    let count = if cfg!(target_arch = "x86_64") { 2000 } else { 0 };
    let mut rng = fastrand::Rng::with_seed(1);
    let random = (0..count).map(|_| format!("{}e{}", rng.i32(..), rng.i32(-25..12)));
    let steps: Vec<_> = ["0.1".to_owned(), "0.2".to_owned()].into_iter().chain(random).collect();
    let [ours, redis] = ours_and_redis("").each_ref().map(|server| {
        let commands =
            steps.iter().enumerate().map(|(number, step)| command!["INCRBYFLOAT", number / 4, step.as_str()]);
        server.client().run_all(commands)
    });
    ours.iter().zip(&redis).for_each(|(ours, redis)| assert_eq!(ours, redis));
}

#[test]
fn keyspace_events_are_those_of_redis() {
    let [ours, redis] = ours_and_redis("--notify-keyspace-events EAm").each_ref().map(|server| {
        let (mut client, mut subscriber) = (server.client(), server.client());
        subscriber.run("PSUBSCRIBE *");
        let commands = "SET a 1;SET a 2 NX;SET a 2 EX 99;GETEX a PERSIST;GETEX a PX 9999;INCR a;INCRBYFLOAT a 1;\
            APPEND a x;SETRANGE a 1 y;SETRANGE b 1 '';SETBIT a 0 1;SETBIT a 0 1;BITFIELD a SET u8 0 7;BITOP NOT b a;\
            BITOP OR b none;MSET c 1 d 2;MSETNX c 1 e 2;GETSET c 2;GETDEL c;RENAME d e;COPY e f;MOVE f 1;PERSIST e;\
            EXPIRE e 99;EXPIRE e -1;PFADD p x;PFADD p x;PFCOUNT p;UNLINK p;EXISTS none";
        client.run_all(commands.split(';'));
        subscriber.send("QUIT");
        String::from_utf8(subscriber.read_until_closed()).unwrap()
    });
    assert!(ours.contains("rename_to"));
    assert_eq!(ours, redis);
}

#[test]
fn sizes_past_the_limit_are_refused_and_change_nothing() {
    let server = Server::start(NODE, "--proto-max-bulk-len 1mb");
    let mut client = server.client();
    client.run("SETRANGE full 1048575 x");
    for (command, cause) in [
        ("APPEND full x", "exceeds maximum allowed size"),
        ("SETRANGE new 9223372036854775807 x", "exceeds maximum allowed size"),
        ("SETBIT new 8388608 1", "out of range"),
        ("BITFIELD new SET i64 #9223372036854775807 1", "out of range"),
        ("LCS full full", "Insufficient memory"),
        ("SET new x EX 9223372036854775807", "invalid expire time"),
        ("EXPIRE full -9223372036854775808", "invalid expire time"),
    ] {
        assert!(client.error(command).contains(cause), "{command}");
    }
    assert_eq!((client.int("DBSIZE"), client.int("STRLEN full")), (1, 1 << 20));
}
