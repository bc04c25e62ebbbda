//! Clients that work on lists, and keep what they asked and were told about each key, for a checker to judge.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use fastrand::Rng;
use slotwise_resp::Value;

use super::Fleet;
use super::chaos::MOVABLE_SLOTS;
use crate::{ClusterClient, World};

const OPEN_KEYS: usize = 24;
/// A checker's work grows exponentially with both.
const MOST_CALLS_A_KEY: usize = 12;
const MOST_UNANSWERED_A_KEY: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Push(u32),
    Pop,
    Read,
    Clear,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// A list's length, or how many keys were deleted.
    Count(usize),
    Items(Vec<u32>),
}

#[derive(Clone, Debug)]
pub struct Call {
    pub operation: Operation,
    /// Moments are counted, so that no two are the same.
    pub began: u64,
    /// `None` if it may have taken effect, or may yet, or never.
    pub ended: Option<(u64, Answer)>,
}

pub type Histories = BTreeMap<String, Vec<Call>>;

#[derive(Default)]
struct State {
    histories: Histories,
    open: Vec<String>,
    moment: u64,
}

#[derive(Clone, Default)]
pub struct Recorder(Rc<RefCell<State>>);

impl Recorder {
    fn moment(&self) -> u64 {
        let mut state = self.0.borrow_mut();
        state.moment += 1;
        state.moment
    }

    /// Most keys are in the slots that move.
    fn choose_key(&self, random: &mut Rng) -> String {
        let State { histories, open, .. } = &mut *self.0.borrow_mut();
        let unanswered = |calls: &[Call]| calls.iter().filter(|call| call.ended.is_none()).count();
        open.retain(|key| {
            histories[key].len() < MOST_CALLS_A_KEY && unanswered(&histories[key]) < MOST_UNANSWERED_A_KEY
        });
        while open.len() < OPEN_KEYS {
            let key = format!("{{{}}}list{}", random.usize(..MOVABLE_SLOTS + 4), histories.len());
            histories.insert(key.clone(), Vec::new());
            open.push(key);
        }
        open[random.usize(..OPEN_KEYS)].clone()
    }

    fn note(&self, key: &str, call: Call) {
        self.0.borrow_mut().histories.entry(key.to_owned()).or_default().push(call);
    }

    /// One client, until `is_over`.
    pub async fn work(self, fleet: Fleet, is_over: impl Fn() -> bool) {
        let (world, mut random) = (&fleet.world, fleet.world.random());
        let mut client = ClusterClient::new(world, World::OUTSIDE);
        while !is_over() {
            let (key, began) = (self.choose_key(&mut random), self.moment());
            let (operation, lines) = choose_command(&mut random, &key, began as u32);
            let seed = fleet.machines[random.usize(..fleet.machines.len())].address();
            match client.call_about(seed, &key, &lines).await {
                // The list goes when its time comes, unless it has gone before.
                Ok(_) if lines[0].starts_with("PEXPIRE") => self.note(&key, Call { operation, began, ended: None }),
                Ok(reply) => {
                    self.note(&key, Call { operation, began, ended: Some((self.moment(), answer(operation, &reply))) })
                }
                Err(error) if operation != Operation::Read && may_have_run(&error) => {
                    self.note(&key, Call { operation, began, ended: None });
                }
                Err(_) => {}
            }
            world.sleep(world.random_span(0..80)).await;
        }
    }

    /// Reads every key once more, in a cluster that has healed.
    pub async fn finish(self, fleet: &Fleet, seed: std::net::SocketAddr) -> Histories {
        let mut client = ClusterClient::new(&fleet.world, World::OUTSIDE);
        let keys: Vec<String> = self.0.borrow().histories.keys().cloned().collect();
        for key in keys {
            let (began, line) = (self.moment(), format!("LRANGE {key} 0 -1"));
            let reply = fleet.world.until(&line, crate::secs(10), async || client.call(seed, &line).await).await;
            let ended = Some((self.moment(), answer(Operation::Read, &reply)));
            self.note(&key, Call { operation: Operation::Read, began, ended });
        }
        self.0.take().histories
    }
}

fn choose_command(random: &mut Rng, key: &str, item: u32) -> (Operation, Vec<String>) {
    let push = format!("RPUSH {key} {item}");
    match random.u8(..100) {
        0..28 => (Operation::Push(item), vec![push]),
        28..34 => (Operation::Push(item), vec!["MULTI".into(), push, format!("LLEN {key}"), "EXEC".into()]),
        34..38 => {
            let script = "return redis.call('RPUSH', KEYS[1], ARGV[1])";
            (Operation::Push(item), vec![format!("EVAL \"{script}\" 1 {key} {item}")])
        }
        38..48 => (Operation::Pop, vec![format!("LPOP {key}")]),
        48..53 => (Operation::Pop, vec![format!("BLPOP {key} 0.2")]),
        53..58 => (Operation::Clear, vec![format!("DEL {key}")]),
        58 => (Operation::Clear, vec![format!("PEXPIRE {key} {}", random.u16(1..500))]),
        _ => (Operation::Read, vec![format!("LRANGE {key} 0 -1")]),
    }
}

/// An error reply, or a connection that never opened, says that the command did not run.
fn may_have_run(error: &str) -> bool {
    error == "no reply in time" || (error.starts_with("the connection ended") && !error.contains("ConnectionRefused"))
}

fn answer(operation: Operation, reply: &Value) -> Answer {
    let items = reply.as_slice().unwrap_or(std::slice::from_ref(reply));
    match operation {
        Operation::Push(_) | Operation::Clear => {
            Answer::Count(items.last().and_then(Value::as_integer).expect("a count") as usize)
        }
        // BLPOP names the key too.
        Operation::Pop | Operation::Read => {
            Answer::Items(items.iter().filter_map(|item| item.as_str()?.parse().ok()).collect())
        }
    }
}
