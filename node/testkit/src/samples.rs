//! Data to save: every type, in each of the encodings that Redis has for it.

use fastrand::Rng;

use crate::{Client, command};

pub const LIBRARY: &str = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";
const FAR_FUTURE_MS: i64 = 4_000_000_000_000;

fn text(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..4) {
        0 => (rng.i64(..) >> rng.u8(..64)).to_string().into_bytes(),
        1 => vec![rng.u8(..); rng.usize(..40)],
        _ => (0..rng.usize(..40)).map(|_| rng.u8(..)).collect(),
    }
}

/// Uses only commands that Redis 6.2 has.
pub fn fill(client: &mut Client, seed: u64) {
    let rng = &mut Rng::with_seed(seed);
    let noise: Vec<u8> = (0..1_200_000).map(|_| rng.u8(..)).collect();
    let mut commands =
        vec![command!["SET", "", ""], command!["SET", "noise", noise], command!["SETRANGE", "zeros", 400_000, "x"]];
    commands.extend((0..200).map(|index| command!["SET", format!("string:{index}"), text(rng)]));
    for (size, len) in [("one", 1), ("small", 30), ("big", 1500)] {
        let key = |kind: &str| format!("{kind}:{size}");
        for index in 1..=len {
            let score =
                [rng.f64().to_string(), rng.i32(..).to_string(), "inf".into(), "-inf".into()][index % 4].clone();
            commands.extend([
                command!["RPUSH", key("list"), text(rng)],
                command!["SADD", key("set"), text(rng)],
                command!["SADD", key("integers"), rng.i64(..) >> rng.u8(..64)],
                command!["HSET", key("hash"), text(rng), text(rng)],
                command!["ZADD", key("zset"), score, text(rng)],
                command!["XADD", key("stream"), format!("{index}-{}", rng.u64(..)), "a", text(rng), rng.u32(..2), "x"],
            ]);
        }
        commands.extend([
            command!["XGROUP", "CREATE", key("stream"), "readers", 0],
            command!["XGROUP", "CREATE", key("stream"), "late", "$"],
            command!["XGROUP", "CREATECONSUMER", key("stream"), "late", "idle"],
            command!["XGROUP", "CREATECONSUMER", key("stream"), "readers", "bob"],
            command!["XREADGROUP", "GROUP", "readers", "ann", "COUNT", 7, "STREAMS", key("stream"), ">"],
            command!["XREADGROUP", "GROUP", "readers", "bob", "COUNT", 300, "STREAMS", key("stream"), ">"],
            command!["PEXPIREAT", key("hash"), FAR_FUTURE_MS + len as i64],
        ]);
    }
    commands.extend([
        command!["RPUSH", "list:long", "a", &noise[..20_000], vec![b'z'; 70_000], "b"],
        command!["XGROUP", "CREATE", "stream:never-written", "readers", "$", "MKSTREAM"],
        command!["XADD", "stream:emptied", "MAXLEN", 0, "5-5", "a", "b"],
        command!["XADD", "stream:gap", "1-1", "a", "b"],
        command!["XADD", "stream:gap", "1-2", "a", "c"],
        command!["XADD", "stream:gap", "1-3", "a", "d"],
        command!["XDEL", "stream:gap", "1-2"],
        command!["SELECT", 11],
        command!["SET", "elsewhere", 11],
        command!["SELECT", 0],
    ]);
    client.run_all(commands);
}

/// A write to one of the keys of [`fill`], or to a new one. It succeeds whatever came before.
pub fn random_write(rng: &mut Rng) -> Vec<Vec<u8>> {
    let (size, string) = (["one", "small", "big"][rng.usize(..3)], format!("string:{}", rng.u32(..2000)));
    let key = |kind: &str| format!("{kind}:{size}");
    match rng.u8(..12) {
        0 => command!["LPUSH", key("list"), text(rng)],
        1 => command!["RPOP", key("list")],
        2 => command!["SPOP", key("set")],
        3 => command!["HSET", key("hash"), text(rng), text(rng)],
        4 => command!["ZPOPMIN", key("zset")],
        5 => command!["XADD", key("stream"), "*", "a", text(rng)],
        6 => command!["DEL", string],
        7 => command!["APPEND", string, text(rng)],
        8 => command!["EXPIRE", string, 100_000],
        9 => command!["SETRANGE", "zeros", rng.u16(..), "y"],
        _ => command!["SET", string, text(rng)],
    }
}
