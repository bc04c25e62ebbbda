//! Power cuts, failing syncs and a stalled disk. Each run follows from its seed.

mod disk;
mod node;

use disk::{Image, SimulatedDisk};
use fastrand::Rng;
use node::Node;
use slotwise_resp::Value;

const ALWAYS: &str = "appendonly yes\nappendfsync always\nsave \"\"\n";
const EVERYSEC: &str = "appendonly yes\nsave \"\"\n";

/// The length of the list of numbers, after checking that it has no gap and that no transaction is torn.
#[track_caller]
fn numbers(node: &mut Node, seed: u64) -> usize {
    let list = node.call("LRANGE numbers 0 -1");
    let list = list.as_slice().unwrap();
    assert!(
        list.iter().cloned().eq((0..list.len()).map(|number| Value::bulk(number.to_string()))),
        "seed {seed}: {list:?}"
    );
    assert_eq!(node.call("SCARD members"), Value::Integer(list.len() as i64), "seed {seed}");
    list.len()
}

/// Writes and rewrites until the power fails, in life after life. Gives the most acknowledged writes that one cut lost.
fn writes_lost_to_power_cuts(config: &str, seed: u64) -> usize {
    let rng = &mut Rng::with_seed(seed);
    let (mut image, mut acknowledged, mut most_lost) = (Image::new(), 0_usize, 0);
    for _ in 0..5 {
        let disk = SimulatedDisk::new(image, rng.u64(..));
        disk.state().operations_left = Some(rng.u32(..120));
        let mut node = Node::start(config, disk);
        let mut next = numbers(&mut node, seed);
        most_lost = most_lost.max(acknowledged.saturating_sub(next));
        acknowledged = next;
        while node.has_power() {
            acknowledged +=
                std::iter::from_fn(|| node.take_reply(1)).filter(|reply| matches!(reply, Value::Array(_))).count();
            if rng.bool() {
                let (push, add) = (format!("RPUSH numbers {next}"), format!("SADD members {next}"));
                ["MULTI", &push, &add, "EXEC"].into_iter().for_each(|line| node.send(1, line));
                next += 1;
            }
            match rng.u8(..30) {
                0..3 => node.send(0, "BGREWRITEAOF"),
                3 => node.send(0, "BGSAVE"),
                4 => node.send(
                    0,
                    ["CONFIG SET aof-use-rdb-preamble no", "CONFIG SET aof-use-rdb-preamble yes"][rng.usize(..2)],
                ),
                _ => {}
            }
            node.turn();
        }
        image = node.cut_power();
    }
    most_lost
}

#[test]
fn appendfsync_always_loses_no_acknowledged_write_to_a_power_cut() {
    for seed in 0..60 {
        assert_eq!(writes_lost_to_power_cuts(ALWAYS, seed), 0, "seed {seed}");
    }
}

/// That something is lost also shows that the simulated disk can lose it.
#[test]
fn appendfsync_everysec_loses_only_the_latest_writes_to_a_power_cut() {
    assert!((0..30).map(|seed| writes_lost_to_power_cuts(EVERYSEC, seed)).max() > Some(0));
    let mut node = Node::start(EVERYSEC, SimulatedDisk::new(Image::new(), 0));
    node.call("SET key value");
    (0..100).for_each(|_| node.turn());
    assert_eq!(Node::start(EVERYSEC, SimulatedDisk::new(node.cut_power(), 0)).call("GET key"), Value::bulk("value"));
}

#[test]
fn a_power_cut_during_a_save_leaves_the_old_file_or_the_new() {
    for (operations, seed) in (0..8).flat_map(|operations| (0..4).map(move |seed| (operations, seed))) {
        let mut node = Node::start("", SimulatedDisk::new(Image::new(), seed));
        ["SET key old", "SAVE", "SET key new"].into_iter().for_each(|line| _ = node.call(line));
        node.disk.state().operations_left = Some(operations);
        node.call("SAVE");
        let was_acknowledged = node.has_power();
        let value = Node::start("", SimulatedDisk::new(node.cut_power(), 0)).call("GET key");
        assert!(
            value == Value::bulk("new") || (value == Value::bulk("old") && !was_acknowledged),
            "{operations} {seed}"
        );
    }
}

#[test]
fn a_power_cut_during_the_upgrade_from_a_single_file_loses_nothing() {
    for (operations, seed) in (0..20).flat_map(|operations| (0..2).map(move |seed| (operations, seed))) {
        let old = Image::from([("appendonly.aof".into(), Some(b"*2\r\n$4\r\nINCR\r\n$1\r\na\r\n".to_vec()))]);
        let disk = SimulatedDisk::new(old, seed);
        disk.state().operations_left = Some(operations);
        let image = Node::start(ALWAYS, disk).cut_power();
        assert_eq!(
            Node::start(ALWAYS, SimulatedDisk::new(image, 0)).call("GET a"),
            Value::bulk("1"),
            "{operations} {seed}"
        );
    }
}

#[test]
fn after_a_failed_sync_writes_are_refused_until_the_aof_is_rewritten() {
    for config in [ALWAYS, EVERYSEC] {
        let mut node = Node::start(config, SimulatedDisk::new(Image::new(), 1));
        node.disk.state().fails_syncs = true;
        node.send(1, "SET doubtful 1");
        node.until_info("aof_last_write_status:err");
        assert_eq!(
            node.call("SET refused 1"),
            Value::Error("MISCONF Errors writing to the AOF file: Input/output error".into())
        );
        assert_eq!(node.call("GET doubtful"), Value::bulk("1"));
        assert_eq!(node.take_reply(1).is_some(), config == EVERYSEC);

        node.disk.state().fails_syncs = false;
        node.until_info("aof_last_write_status:ok");
        node.call("SET later 1");
        (0..100).for_each(|_| node.turn());
        assert_eq!(Node::start(config, SimulatedDisk::new(node.cut_power(), 0)).call("DBSIZE"), Value::Integer(2));
    }
}

#[test]
fn a_stalled_disk_holds_only_the_replies_to_writes() {
    let mut node = Node::start(ALWAYS, SimulatedDisk::new(Image::new(), 1));
    node.disk.state().is_stalled = true;
    node.send(1, "SET key value");
    node.call("BGSAVE");
    for _ in 0..200 {
        assert_eq!((node.call("GET other"), node.take_reply(1)), (Value::Null, None));
    }
    node.disk.state().is_stalled = false;
    node.until_info("rdb_bgsave_in_progress:0");
    node.call("SET other value");
    assert_eq!(node.take_reply(1), Some(Value::Status("OK".into())));
}

#[test]
fn writers_wait_for_a_stalled_snapshot_instead_of_filling_memory() {
    let mut node = Node::start("", SimulatedDisk::new(Image::new(), 1));
    node.call("CONFIG SET rdbcompression no");
    (0..160).for_each(|key| _ = node.call(&format!("SETRANGE {key} 200000 x")));
    node.disk.state().is_stalled = true;
    node.call("BGSAVE");
    let mut answered = 0;
    for key in 0..160 {
        node.send(1, &format!("SET {key} new"));
        node.turn();
        answered += usize::from(node.take_reply(1).is_some());
    }
    assert!((40..120).contains(&answered), "{answered}");
    assert_eq!(node.call("DBSIZE"), Value::Integer(160));

    node.disk.state().is_stalled = false;
    node.until_info("rdb_bgsave_in_progress:0");
    assert_eq!(node.call("GET 159"), Value::bulk("new"));
    assert_eq!(Node::start("", SimulatedDisk::new(node.cut_power(), 0)).call("STRLEN 159"), Value::Integer(200_001));
}
