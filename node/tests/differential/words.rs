//! Random arguments of each kind. Most come from small pools, so that commands meet each other's data.

use fastrand::Rng;

/// The kinds of key, each with a pool of names. Now and then a command gets a key from another pool.
const KEY_KINDS: &str = "string list hash set zset lex geo found hll stream";

pub struct Vocabulary {
    pub rng: Rng,
    /// The time part of the newest stream id.
    last_id: u64,
}

impl Vocabulary {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), last_id: 20 }
    }

    fn one_of(&mut self, words: &str) -> String {
        let words: Vec<_> = words.split(' ').collect();
        words[self.rng.usize(..words.len())].replace('␣', " ")
    }

    /// An argument that few commands expect. None is a large negative count, which would keep Redis busy for hours.
    pub fn junk(&mut self) -> String {
        self.one_of(
            " 0 1 -1 2 -0 +1 01 1.5 1e3 ␣1 1␣ inf -inf nan 1e400 0x10 2147483648 4294967296 9223372036854775807 \
             -9223372036854775808 9223372036854775808 18446744073709551615 ( [ - + $ > junk COUNT LIMIT NX WITHSCORES",
        )
    }

    pub fn word(&mut self, kind: &str) -> String {
        let roll = self.rng.u8(..100);
        match kind {
            "key" => format!("{}{}", self.one_of(KEY_KINDS), self.rng.u8(..3)),
            _ if KEY_KINDS.split(' ').any(|key_kind| key_kind == kind) => match roll {
                0..2 => self.word("key"),
                2..5 => "missing".into(),
                _ => format!("{kind}{}", self.rng.u8(..3)),
            },
            "item" => match roll {
                0 => "long".repeat(20),
                1..5 => self.one_of(" 007 -0 é\r\n 70000 -5000000000"),
                5..45 => self.rng.i8(-2..7).to_string(),
                _ => self.one_of("a b c d e aa ab ba B"),
            },
            "value" => match roll {
                0..30 => self.word("integer"),
                30..45 => self.word("score"),
                45..70 => (0..self.rng.u8(..50)).map(|_| self.rng.char('a'..='e')).collect(),
                _ => self.word("item"),
            },
            "unique" => self.rng.u32(..).to_string(),
            "integer" if roll < 8 => self.one_of("9223372036854775807 -9223372036854775808 4611686018427387904 65536"),
            "integer" => self.rng.i8(-3..10).to_string(),
            "index" => self.rng.i8(if roll < 85 { -6..7 } else { -40..40 }).to_string(),
            "count" => self.rng.u8(if roll < 85 { 0..5 } else { 0..30 }).to_string(),
            "score" => match roll {
                0..8 => self.one_of("inf -inf +inf 1e17 -2.5e-7 3.0 .5"),
                8..30 => format!("{:.2}", self.rng.f64() * 10.0 - 3.0),
                _ => self.rng.i8(-3..7).to_string(),
            },
            "bound" if roll < 25 => self.one_of("-inf +inf (inf (-inf"),
            "bound" => self.one_of("  (") + &self.word("score"),
            "lex-bound" if roll < 30 => self.one_of("- +"),
            "lex-bound" => self.one_of("[ (") + &self.word("item"),
            "aggregate" => self.one_of("SUM MIN MAX"),
            "glob" => self.one_of("* a* *1 ? [a-c]* [^a]? s*[02] \\a"),
            "type" => self.one_of("string list hash set zset stream ZSET"),
            "db" => self.one_of("0 0 1 2 16"),
            "timeout" => self.one_of("0 0.01 1 100"),
            // Times are long past or hours away, and never equal, so that the clock decides nothing.
            "duration" | "unix-s" | "unix-ms" if roll < 10 => self.one_of("0 -1 9223372036854775807"),
            "duration" => self.rng.u64(10_000_000..1_000_000_000).to_string(),
            "unix-s" => self.rng.u64(4_000_000_000..4_200_000_000).to_string(),
            "unix-ms" => self.rng.u64(4_000_000_000_000..4_200_000_000_000).to_string(),
            "bit-offset" => self.rng.u16(..200).to_string(),
            "field-offset" => self.one_of(" #") + &self.word("count"),
            "width" => self.one_of("i1 u1 i5 u7 i8 u8 i16 u32 i63 u63 i64"),
            "longitude" => {
                format!("{:.5}", if roll < 70 { 12.0 + self.rng.f64() } else { self.rng.f64() * 362.0 - 181.0 })
            }
            "latitude" => {
                format!("{:.5}", if roll < 70 { 48.0 + self.rng.f64() } else { self.rng.f64() * 130.0 - 65.0 })
            }
            "length" => self.one_of("0 10 45.5 80 300 1000 100000"),
            "unit" => self.one_of("km km km KM m mi ft"),
            "new-id" if roll < 10 => self.word("id"),
            "new-id" => {
                self.last_id += self.rng.u64(..2);
                self.last_id.to_string() + &self.one_of("-* -* -* -1 ")
            }
            "id" => format!("{}{}", self.last_id - self.rng.u64(..12), self.one_of("-0 -0 -1 ")),
            "id-bound" if roll < 50 => self.one_of("- +"),
            "id-bound" => self.one_of("  (") + &self.word("id"),
            "group" => self.one_of("red red blue"),
            "consumer" => self.one_of("ann bob eve"),
            "weight" => format!("w:{}", self.word("item")),
            "record" => format!("r:{}", self.word("item")),
            "lookup" => self.one_of("# w:* w:* r:*->F r:*->G r:*-> * nothing"),
            _ => panic!("there is no kind of argument called {kind}"),
        }
    }
}

/// Whether a number, read as a time, might be near the present or equal to an earlier one.
pub fn could_race_the_clock(word: &[u8]) -> bool {
    let safe = [10_000_000..1_000_000_000, 4_000_000_000..4_200_000_000, 4_000_000_000_000..4_200_000_000_000];
    slotwise_resp::number::parse_i64(word)
        .is_some_and(|number| (1..i64::MAX).contains(&number) && !safe.iter().any(|range| range.contains(&number)))
}
