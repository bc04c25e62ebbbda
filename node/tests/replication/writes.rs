//! Seeded random writes of every type, those that depend on the clock or on chance among them.

use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;
use slotwise_testkit::*;

/// `#` stands for any digit, and `@` for one that stays the same throughout the line.
const TEMPLATES: &[&str] = &[
    "SET string# #",
    "SET string# text# EX 9000",
    "APPEND string# #",
    "INCR string#",
    "INCRBYFLOAT string# 0.#",
    "SETBIT string# ## 1",
    "GETEX string# PERSIST",
    "GETDEL string#",
    "MSET string# a string# b",
    "PFADD estimate# ##",
    "RPUSH list# # item# ##",
    "LPOP list#",
    "LMOVE list# list# LEFT RIGHT",
    "RPUSH list@ last; BLPOP nothing list@ 0",
    "LREM list# 1 #",
    "SORT list# ALPHA LIMIT 0 9 STORE list#",
    "HSET hash# field# # field## value",
    "HINCRBYFLOAT hash# field# 1.5",
    "HDEL hash# field#",
    "SADD set# # ## member#",
    "SPOP set#",
    "SPOP set# 2",
    "SUNIONSTORE set# set# set#",
    "ZADD zset# #.5 member# -# member##",
    "ZINCRBY zset# 0.1 member#",
    "ZPOPMIN zset#",
    "GEOADD places 1#.5 4#.1 place#",
    "XADD stream# * field #",
    "XADD stream# MAXLEN ~ 9 * field # other #",
    "XGROUP CREATE stream# group 0",
    // Redis does not replicate a consumer that a fruitless read has made.
    "XGROUP CREATECONSUMER stream@ group a; XREADGROUP GROUP group a COUNT 1 STREAMS stream@ >",
    "XGROUP CREATECONSUMER stream@ group b; XAUTOCLAIM stream@ group b 0 - COUNT 1",
    "EXPIRE hash# 9000",
    "PEXPIRE set# -1",
    "RENAME zset# zset#",
    "COPY hash# hash# REPLACE",
    "MOVE list# 2",
    "DEL string# list#",
    "SELECT 0",
    "SELECT 1",
];

/// Sends about `count` writes. Some fail, as on a key that is missing, which is part of the test.
pub fn write(server: &Server, seed: u64, count: usize) {
    let mut rng = Rng::with_seed(seed);
    let mut commands = Vec::new();
    while commands.len() < count {
        let is_transaction = rng.u8(..8) == 0;
        commands.extend(is_transaction.then(|| "MULTI".to_owned()));
        for _ in 0..3 {
            let template = TEMPLATES[rng.usize(..TEMPLATES.len())].replace('@', &rng.u8(..10).to_string());
            let line: String =
                template.chars().map(|letter| if letter == '#' { rng.digit(10) } else { letter }).collect();
            commands.extend(line.split("; ").map(str::to_owned));
        }
        commands.extend(is_transaction.then(|| "EXEC".to_owned()));
    }
    server.client().pipeline(commands);
}

/// Repeats `round` on another thread for as long as `body` runs.
pub fn meanwhile<T>(mut round: impl FnMut(u64) + Send, body: impl FnOnce() -> T) -> T {
    /// Also when the body panics, or the scope would wait for ever.
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| (0..).take_while(|_| !stop.load(Ordering::Relaxed)).for_each(&mut round));
        let _stop = StopOnDrop(&stop);
        body()
    })
}

/// Writes `megabytes` of data that does not compress, to a few keys.
pub fn overwrite(client: &mut Client, seed: u64, megabytes: usize) {
    let (mut rng, mut value) = (Rng::with_seed(seed), vec![0; 64 * 1024]);
    rng.fill(&mut value);
    client.run_all((0..megabytes * 16).map(|index| command!["SET", format!("big{}", index % 16), value]));
}
