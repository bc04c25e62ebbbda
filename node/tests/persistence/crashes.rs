//! `kill -9` under load, with rewrites running: no acknowledged write may be lost.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use slotwise_testkit::*;

use crate::NODE;

const WRITERS: usize = 3;

#[test]
fn acknowledged_writes_survive_kills() {
    kill_under_load(0..5);
}

#[test]
#[ignore = "a soak test"]
fn soak_acknowledged_writes_survive_a_hundred_kills() {
    kill_under_load(0..100);
}

/// Each writer counts, in a list and in a string that one transaction changes together.
fn kill_under_load(seeds: Range<u64>) {
    let mut server = Server::start(NODE, "--appendonly yes --appendfsync always");
    server.client().run_all((0..5000).map(|key| command!["SET", key, "ballast, so that a rewrite takes a while"]));
    let acknowledged = [const { AtomicU64::new(0) }; WRITERS];
    let total = || acknowledged.iter().map(|count| count.load(SeqCst)).sum::<u64>();
    for seed in seeds {
        let rng = &mut Rng::with_seed(seed);
        thread::scope(|scope| {
            for (writer, count) in acknowledged.iter().enumerate() {
                let mut client = server.client();
                scope.spawn(move || while write_next(&mut client, writer, count).is_some() {});
            }
            let mut client = server.client();
            for _ in 0..rng.u8(1..4) {
                // It is refused while the last one runs.
                client.call("BGREWRITEAOF");
                let goal = total() + rng.u64(1..40);
                until("more writes", || total() >= goal);
            }
            server.kill();
        });
        server.restart();
        let mut client = server.client();
        for (writer, count) in acknowledged.iter().enumerate() {
            let list = client.texts(command!["LRANGE", format!("list:{writer}"), 0, -1]);
            assert!(list.len() as u64 >= count.load(SeqCst), "seed {seed}: an acknowledged write is lost");
            assert!(list.iter().cloned().eq((0..list.len()).map(|number| number.to_string())), "seed {seed}: {list:?}");
            assert_eq!(client.int(command!["INCRBY", format!("count:{writer}"), 0]), list.len() as i64, "seed {seed}");
            count.store(list.len() as u64, SeqCst);
        }
    }
}

fn write_next(client: &mut Client, writer: usize, count: &AtomicU64) -> Option<()> {
    client.try_call("MULTI").ok()?;
    client.try_call(command!["RPUSH", format!("list:{writer}"), count.load(SeqCst)]).ok()?;
    client.try_call(command!["INCR", format!("count:{writer}")]).ok()?;
    assert!(matches!(client.try_call("EXEC").ok()?, Value::Array(_)));
    count.fetch_add(1, SeqCst);
    Some(())
}
