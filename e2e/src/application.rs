//! The handle on `application.py`, which writes through redis-py and checks every acknowledged write.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout, Stdio};
use std::time::Instant;

use data_encoding::HEXLOWER;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use slotwise_testkit::Process;

use crate::Access;

/// What the application saw while it wrote.
#[derive(Debug, Deserialize)]
pub struct Traffic {
    pub acknowledged: u64,
    pub longest_gap_seconds: f64,
    /// Those that got past the client's retries, with how often.
    pub errors: BTreeMap<String, u64>,
}

impl Traffic {
    #[track_caller]
    pub fn assert_undisturbed(&self) {
        assert!(self.acknowledged > 0 && self.errors.is_empty(), "the client was disturbed: {self:?}");
    }
}

/// What was found on reading everything back.
#[derive(Debug, Deserialize)]
pub struct Audit {
    pub keys: u64,
    /// Keys that primaries hold and that no read reaches.
    pub strays: i64,
    pub lost: u64,
    pub examples: Vec<String>,
    /// Acknowledged in the last second before a crash and lost with it, as asynchronous replication allows.
    pub lost_in_crash: u64,
}

pub struct Application {
    orders: ChildStdin,
    answers: BufReader<ChildStdout>,
    _process: Process,
}

impl Application {
    pub fn connect(access: &Access) -> Application {
        let mut command = access.python();
        command.args(["-c", include_str!("../application.py"), &access.host, &access.port.to_string()]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = Process::spawn(command);
        let orders = process.child().stdin.take().expect("a pipe was asked for");
        let answers = BufReader::new(process.child().stdout.take().expect("a pipe was asked for"));
        let mut application = Application { orders, answers, _process: process };
        access.authority.iter().for_each(|authority| application.trust(authority));
        application
    }

    /// From now on it connects with TLS, and checks each node's certificate and name.
    #[track_caller]
    pub fn trust(&mut self, authority: &str) {
        self.order(&format!("trust {}", HEXLOWER.encode(authority.as_bytes())))
    }

    #[track_caller]
    pub fn use_password(&mut self, password: &str) {
        self.order(&format!("use_password {password}"))
    }

    #[track_caller]
    pub fn load(&mut self, keys: u64) {
        self.order(&format!("load {keys}"))
    }

    /// Fills all slots alike, with keys that must be dropped before an audit.
    #[track_caller]
    pub fn add_ballast(&mut self, megabytes: u64) {
        self.order(&format!("add_ballast {megabytes}"))
    }

    #[track_caller]
    pub fn drop_ballast(&mut self) {
        assert_eq!(self.order::<u64>("drop_ballast"), 0, "so many keys of the ballast were lost");
    }

    #[track_caller]
    pub fn pace(&mut self, writes_per_second: u64) {
        self.order(&format!("pace {writes_per_second}"))
    }

    #[track_caller]
    pub fn start_writing(&mut self) {
        self.order("start")
    }

    #[track_caller]
    pub fn stop_writing(&mut self) -> Traffic {
        self.order("stop")
    }

    /// Runs `crash`, and from then on excuses the loss of writes acknowledged during it or in the second before.
    #[track_caller]
    pub fn allow_for(&mut self, crash: impl FnOnce()) {
        let start = Instant::now();
        crash();
        self.excuse_since(start);
    }

    /// Excuses the loss of writes acknowledged from the second before `start` until now.
    #[track_caller]
    pub fn excuse_since(&mut self, start: Instant) {
        self.order(&format!("crashed {}", start.elapsed().as_secs_f64()))
    }

    /// Excuses the loss of all that was written so far to a range of slots, such as `0-5460`.
    #[track_caller]
    pub fn give_up(&mut self, slots: &str) {
        self.order(&format!("give_up {}", slots.replace('-', " ")))
    }

    /// Reads every key back. Writing must have stopped.
    #[track_caller]
    pub fn audit(&mut self) -> Audit {
        self.order("verify")
    }

    #[track_caller]
    fn order<T: DeserializeOwned>(&mut self, order: &str) -> T {
        let mut line = String::new();
        let exchanged = writeln!(self.orders, "{order}").and_then(|()| self.answers.read_line(&mut line));
        assert!(matches!(exchanged, Ok(1..)), "application.py failed at \"{order}\"; its traceback is above");
        serde_json::from_str(&line).expect("application.py answers in the agreed form")
    }
}
