//! The same random commands, good and bad, go to us and to Redis, and must get the same replies.

use fastrand::Rng;
use slotwise_testkit::*;

use crate::NODE;

/// `{…}` is replaced by a random argument of that kind.
const TEMPLATES: &[(usize, &str)] = &[
    (30, "XADD {key} {next} {fields}"),
    (4, "XADD {key} {trim} {next} {fields}"),
    (1, "XADD {key} NOMKSTREAM {id} {fields}"),
    (2, "XTRIM {key} {trim}"),
    (4, "XDEL {key} {id} {id}"),
    (1, "XSETID {key} {id}"),
    (1, "XSETID {key} {id} ENTRIESADDED {number} MAXDELETEDID {id}"),
    (1, "XLEN {key}"),
    (3, "XRANGE {key} {bound} {bound}"),
    (3, "XREVRANGE {key} {bound} {bound} COUNT {number}"),
    (3, "XREAD COUNT {number} STREAMS {key} {key} {id} {id}"),
    (3, "XGROUP CREATE {key} {group} {id}"),
    (1, "XGROUP CREATE {key} {group} 0 MKSTREAM ENTRIESREAD {number}"),
    (1, "XGROUP SETID {key} {group} {id}"),
    (1, "XGROUP SETID {key} {group} {id} ENTRIESREAD {number}"),
    (1, "XGROUP DESTROY {key} {group}"),
    (1, "XGROUP CREATECONSUMER {key} {group} {consumer}"),
    (1, "XGROUP DELCONSUMER {key} {group} {consumer}"),
    (9, "XREADGROUP GROUP {group} {consumer} COUNT {number} STREAMS {key} >"),
    (2, "XREADGROUP GROUP {group} {consumer} COUNT 1 NOACK STREAMS {key} {key} > >"),
    (3, "XREADGROUP GROUP {group} {consumer} COUNT {number} STREAMS {key} {id}"),
    (3, "XACK {key} {group} {id} {id}"),
    (2, "XPENDING {key} {group}"),
    (2, "XPENDING {key} {group} {bound} {bound} {number}"),
    (2, "XPENDING {key} {group} IDLE 0 - + 9 {consumer}"),
    (4, "XCLAIM {key} {group} {consumer} {idle} {id} {id} {claim}"),
    (3, "XAUTOCLAIM {key} {group} {consumer} {idle} {bound} COUNT {number}"),
    (1, "XAUTOCLAIM {key} {group} {consumer} 0 - JUSTID"),
    (2, "XINFO STREAM {key}"),
    (2, "XINFO STREAM {key} FULL COUNT {number}"),
    (9, "XINFO GROUPS {key}"),
    (2, "XINFO CONSUMERS {key} {group}"),
];

struct Script {
    rng: Rng,
    /// Ids gather around this, so that they often name entries.
    ms: u64,
}

impl Script {
    fn pick(&mut self, choices: &[&str]) -> String {
        self.expand(choices[self.rng.clone().usize(..choices.len())])
    }

    fn expand(&mut self, template: &str) -> String {
        self.rng.u64(..);
        template.split(' ').map(|word| self.word(word)).collect::<Vec<_>>().join(" ")
    }

    fn word(&mut self, word: &str) -> String {
        match word {
            "{key}" if self.rng.u8(..50) == 0 => self.pick(&["text", "missing"]),
            "{key}" => self.pick(&["a", "a", "b"]),
            "{group}" => self.pick(&["g", "h"]),
            "{consumer}" => self.pick(&["x", "y", "streams"]),
            "{fields}" => self.pick(&["f 1", "f 1", "f {number} g text", "'' ''"]),
            "{number}" => self.rng.i8(-1..7).to_string(),
            "{idle}" => self.pick(&["0", "0", "0", "3600000"]),
            "{next}" => {
                self.ms += self.rng.u64(..2);
                format!("{}-*", self.ms)
            }
            "{id}" if self.rng.u8(..20) == 0 => self.pick(&["0", "$", "-", "+", "1-x"]),
            "{id}" => format!("{}-{}", self.ms.saturating_sub(self.rng.u64(..7)), self.rng.u8(..2)),
            "{bound}" if self.rng.u8(..4) == 0 => format!("({}", self.word("{id}")),
            "{bound}" if self.rng.u8(..4) == 0 => self.ms.saturating_sub(2).to_string(),
            "{bound}" => self.pick(&["-", "+", "{id}"]),
            "{trim}" => self.pick(&["MAXLEN {number}", "MAXLEN ~ 5", "MINID {id}", "MINID ~ {id} LIMIT {number}"]),
            "{claim}" => self.pick(&["JUSTID", "FORCE", "FORCE RETRYCOUNT {number}", "IDLE 5", "LASTID {id}"]),
            _ => word.to_owned(),
        }
    }

    fn command(&mut self) -> String {
        let weighted = TEMPLATES.iter().flat_map(|&(weight, template)| std::iter::repeat_n(template, weight));
        let mut words: Vec<_> = self.pick(&weighted.collect::<Vec<_>>()).split(' ').map(str::to_owned).collect();
        let place = self.rng.usize(1..words.len());
        match self.rng.u8(..40) {
            0 => _ = words.remove(place),
            1 => words.insert(place, "junk".into()),
            _ => {}
        }
        words.join(" ")
    }
}

/// Blanks what depends on the clock, and the shape of a tree that we don't have.
fn comparable(command: &str, value: Value) -> Value {
    let varies = |name: &Value| matches!(name, Value::Bulk(name) if [&b"idle"[..], b"inactive", b"radix-tree-keys", b"radix-tree-nodes"].contains(&&name[..]));
    let pair = |(name, value): (Value, Value)| {
        let value = if varies(&name) && value != Value::Integer(-1) { Value::Null } else { comparable(command, value) };
        (name, value)
    };
    match value {
        Value::Integer(1_000_000_000..) => Value::Null,
        Value::Map(pairs) => Value::Map(pairs.into_iter().map(pair).collect()),
        Value::Array(mut items) => {
            if let ([_, _, idle @ Value::Integer(_), _], true) = (&mut items[..], command.starts_with("XPENDING")) {
                *idle = Value::Null;
            }
            let names = std::iter::once(Value::Null).chain(items.clone());
            Value::Array(names.zip(items).map(|named| pair(named).1).collect())
        }
        value => value,
    }
}

fn shown(value: &Value) -> String {
    match value {
        Value::Bulk(bytes) => format!("'{}'", bytes.escape_ascii()),
        Value::Array(items) => format!("[{}]", items.iter().map(shown).collect::<Vec<_>>().join(" ")),
        Value::Map(pairs) => pairs.iter().map(|(name, value)| format!("{}: {}, ", shown(name), shown(value))).collect(),
        value => format!("{value:?}"),
    }
}

fn script(seed: u64, len: usize) -> Vec<String> {
    let mut script = Script { rng: Rng::with_seed(seed), ms: 1 };
    ["FLUSHALL".into(), "SET text 1".into()].into_iter().chain((0..len).map(|_| script.command())).collect()
}

#[test]
fn random_commands_get_the_replies_of_redis() {
    let servers =
        [Program::from(NODE), Peer::Redis72.into()].map(|it| Server::start(it, "--stream-node-max-entries 4"));
    for seed in 0..40 {
        let commands = script(seed, 500);
        let [ours, theirs] = servers.each_ref().map(|server| {
            let client = server.client();
            (if seed % 2 == 0 { client } else { client.resp3() }).pipeline(&commands)
        });
        for (step, (command, (ours, theirs))) in commands.iter().zip(ours.into_iter().zip(theirs)).enumerate() {
            let [ours, theirs] = [ours, theirs].map(|reply| shown(&comparable(command, reply)));
            assert_eq!(ours, theirs, "seed {seed}, after {:#?}", &commands[step.saturating_sub(12)..=step]);
        }
    }
}

#[test]
fn replicas_with_other_chunk_sizes_end_with_the_same_streams() {
    let primary = Server::start(NODE, "--stream-node-max-entries 4");
    let follow = format!("--stream-node-max-entries 7 --replicaof 127.0.0.1 {}", primary.port());
    let replicas = [Server::start(NODE, &follow), Server::start(Peer::Redis72, &follow)];
    replicas.iter().for_each(|replica| replica.wait_in_sync_with(&primary));
    for seed in 100..110 {
        primary.client().pipeline(script(seed, 500));
        for replica in &replicas {
            replica.wait_in_sync_with(&primary);
            assert_same_data(&primary, replica);
        }
    }
}

#[test]
fn empty_field_name_reads_back_as_an_empty_string() {
    let server = Server::start(NODE, "");
    let mut client = server.client();
    client.run("XADD s 1-1 '' v");
    assert_eq!(client.call_raw("XRANGE s - +"), b"*1\r\n*2\r\n$3\r\n1-1\r\n*2\r\n$0\r\n\r\n$1\r\nv\r\n");
}
