//! Data to save: every type, in each of the encodings that Redis has for it.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use fastrand::Rng;

use crate::{Client, ClusterClient, Peer, Server, Value, command};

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

/// Any of many writes, on every type, that a cluster takes too. It may get an error, such as for a missing key.
pub fn any_write(rng: &mut Rng) -> Vec<Vec<u8>> {
    // `@` stands for a hash tag, `#` for a number, and `_` for a space.
    const LINES: &str = "SET @s # EX 9#000; SET @brief # PX 1#; SETEX @s 9#000 #; GETEX @s PERSIST; GETDEL @s; \
        INCRBY @n #; INCRBYFLOAT @f #.1; MSET @s # @n #; MSETNX @m1 # @m2 #; UNLINK @m1 @m2; RENAME @n @m1; \
        COPY @h @h2 REPLACE; PEXPIRE @z 9#000000; SETBIT @b # 1; BITFIELD @b INCRBY u8 # #; BITOP XOR @b2 @b @b2; \
        PFADD @p #; PFMERGE @p2 @p; PFCOUNT @p; RPUSH @l # #; LMOVE @l @l2 LEFT RIGHT; BLPOP @l2 0.001; LSET @l 0 #; \
        LMPOP 2 @l @l2 RIGHT COUNT 2; LREM @l 1 #; SORT @l DESC STORE @l3; HSET @h # #; HDEL @h #; \
        HINCRBYFLOAT @h f #.3; SADD @e # # #; SPOP @e 2; SMOVE @e @e2 #; SUNIONSTORE @e3 @e @e2; ZADD @z #.5 #; \
        ZINCRBY @z 0.1 #; BZPOPMIN @z 0.001; ZUNIONSTORE @z2 2 @z @z2 AGGREGATE MAX; ZRANGESTORE @z3 @z 0 3; \
        GEOADD @g 1.# 2.# #; XADD @x MAXLEN ~ 5 LIMIT 500 * a #; XTRIM @x MAXLEN 3; XGROUP CREATE @x g# $ MKSTREAM; \
        XREADGROUP GROUP readers ann COUNT 2 STREAMS stream:big >; XAUTOCLAIM stream:big readers ann 0 0 COUNT # JUSTID; \
        EVAL redis.call('INCR',KEYS[1])_redis.call('LPUSH',KEYS[2],redis.call('TIME')[2]) 2 @n @l; PUBLISH news #";
    let (line, tag) = (rng.choice(LINES.split("; ").collect::<Vec<_>>()).expect("a line"), rng.u8(..12));
    let mut fill = |letter| match letter {
        '@' => format!("{{{tag}}}"),
        '#' => rng.u8(1..40).to_string(),
        '_' => " ".to_owned(),
        other => other.to_string(),
    };
    line.split(' ').map(|word| word.chars().map(&mut fill).collect::<String>().into_bytes()).collect()
}

/// Gives a cluster the keys that [`fill`] makes in database 0.
pub fn fill_cluster(cluster: &mut ClusterClient, seed: u64) {
    let redis = Server::start(Peer::Redis72, "");
    let mut client = redis.client();
    fill(&mut client, seed);
    for key in client.array("KEYS *").iter().filter_map(Value::as_bytes) {
        let (payload, deadline) = (client.bytes(command!["DUMP", key]), client.int(command!["PEXPIRETIME", key]));
        cluster.ok(command!["RESTORE", key, deadline.max(0), payload, "ABSTTL"]);
    }
}

/// Keeps sending writes of both kinds while `work` runs, and gives how many. It outlasts a failover.
pub fn write_during(mut client: ClusterClient, work: impl FnOnce()) -> u64 {
    let (running, stopped) = mpsc::channel::<()>();
    let writer = thread::spawn(move || {
        let (rng, mut writes) = (&mut Rng::with_seed(5), 0);
        while stopped.recv_timeout(Duration::from_millis(4)) == Err(RecvTimeoutError::Timeout) {
            _ = [client.call(random_write(rng)), client.call(any_write(rng)), client.call(any_write(rng))];
            writes += 3;
        }
        writes
    });
    work();
    drop(running);
    writer.join().expect("the writer ends")
}
