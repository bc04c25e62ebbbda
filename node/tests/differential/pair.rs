//! Our server and a real Redis, side by side.

use slotwise_resp::{Protocol, encode_command};
use slotwise_testkit::{Client, Dataset, Peer, Program, Server, Value, command};

use crate::{NODE, Words};

/// A bound on strings keeps a stray offset from allocating half a gigabyte, and SORT must compare bytes.
const DIRECTIVES: &str =
    "--notify-keyspace-events EAn --proto-max-bulk-len 1mb --hll-sparse-max-bytes 600 --locale-collate C";
const END_OF_EVENTS: &str = "__end__";

pub struct Side {
    pub server: Server,
    pub client: Client,
    subscriber: Client,
}

/// What a command caused.
pub struct Outcome {
    pub bytes: Vec<u8>,
    pub value: Value,
    pub events: Vec<String>,
}

impl Side {
    fn start(program: impl Into<Program>, directives: &str) -> Side {
        let server = Server::start(program, &format!("{DIRECTIVES} {directives}"));
        let (client, mut subscriber) = (server.client(), server.client());
        subscriber.run("PSUBSCRIBE __*");
        Side { server, client, subscriber }
    }

    pub fn run(&mut self, command: &Words) -> Outcome {
        self.send(command);
        self.receive(command)
    }

    fn send(&mut self, command: &Words) {
        let mut bytes = Vec::new();
        if may_block(command) {
            [&command!["MULTI"], command, &command!["EXEC"]].into_iter().for_each(|it| encode_command(&mut bytes, it));
        } else {
            encode_command(&mut bytes, command);
        }
        encode_command(&mut bytes, &["PUBLISH", END_OF_EVENTS, ""]);
        self.client.write_raw(bytes);
    }

    fn receive(&mut self, command: &Words) -> Outcome {
        let replies = if may_block(command) { 3 } else { 1 };
        let bytes: Vec<u8> = (0..replies).flat_map(|_| self.client.read_frame()).collect();
        let value = Value::parse(&bytes).expect("a reply").expect("a whole reply").0;
        self.client.read();
        Outcome { bytes, value, events: self.read_events() }
    }

    /// The keyspace events that no command of [`Side::run`] has claimed.
    pub fn events(&mut self) -> Vec<String> {
        self.run(&command!["PING"]).events
    }

    fn read_events(&mut self) -> Vec<String> {
        let next = || match self.subscriber.read().as_slice() {
            Some([_, _, channel, key]) => {
                let channel = channel.as_str().filter(|&channel| channel != END_OF_EVENTS)?;
                Some(format!("{} {}", channel.trim_start_matches("__keyevent"), key.as_bytes()?.escape_ascii()))
            }
            other => panic!("the subscriber got {other:?}"),
        };
        let mut events: Vec<_> = std::iter::from_fn(next).collect();
        // Redis announces the new key of a rename or move before the old one's departure, and we after it.
        events.sort_by_key(|event| !event.contains(":new "));
        events
    }
}

/// Such a command is sent in a transaction, where it answers at once.
fn may_block(command: &Words) -> bool {
    ["bl", "br", "bz", "xread"].iter().any(|start| command[0].to_ascii_lowercase().starts_with(start.as_bytes()))
}

pub struct Pair {
    pub ours: Side,
    pub redis: Side,
    /// A real Redis that follows ours, and so shows that what we propagate has the effect that the commands had.
    replica: Server,
}

impl Pair {
    pub fn start(directives: &str) -> Pair {
        let (ours, redis) = (Side::start(NODE, directives), Side::start(Peer::Redis72, directives));
        let follow = format!("{DIRECTIVES} {directives} --replicaof 127.0.0.1 {}", ours.server.port());
        let replica = Server::start(Peer::Redis72, &follow);
        replica.wait_in_sync_with(&ours.server);
        Pair { ours, redis, replica }
    }

    pub fn sides(&mut self) -> [&mut Side; 2] {
        [&mut self.ours, &mut self.redis]
    }

    pub fn run(&mut self, command: &Words) -> (Outcome, Outcome) {
        self.sides().into_iter().for_each(|side| side.send(command));
        self.sides().map(|side| side.receive(command)).into()
    }

    pub fn set_protocol(&mut self, protocol: Protocol) {
        for side in self.sides() {
            side.client.run(command!["HELLO", protocol as i64]);
        }
    }

    pub fn flush(&mut self) {
        for side in self.sides() {
            side.client.ok("FLUSHALL");
            side.events();
        }
    }

    /// For reads only.
    pub fn ask_redis(&mut self, command: Words) -> Value {
        self.redis.client.call(command)
    }

    pub fn assert_same_data(&mut self) {
        self.replica.wait_in_sync_with(&self.ours.server);
        let ours = Dataset::of(&self.ours.server);
        ours.clone().without_delivery_counts().assert_same(&Dataset::of(&self.replica).without_delivery_counts());
        ours.without_expiry_times().assert_same(&Dataset::of(&self.redis.server).without_expiry_times());
    }
}
