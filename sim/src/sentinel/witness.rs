//! The rules of elections, checked on the events that each sentinel publishes.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::rc::Rc;

use slotwise_resp::Value;
use slotwise_server::disk::read_file;

use super::{Deployment, STATE_FILE};
use crate::{Connection, Machine, Task, World, millis, secs};

#[derive(Default)]
struct Record {
    leaders: BTreeMap<u64, String>,
    votes: BTreeSet<(u64, String)>,
    /// A sentinel for each `SENTINEL FAILOVER` that it may yet act on, which takes the lead without an election.
    usurpers: Vec<String>,
}

#[derive(Clone)]
pub struct Witness {
    record: Rc<RefCell<Record>>,
    _listeners: Rc<[Task]>,
}

impl Witness {
    pub fn attend(deployment: &Deployment) -> Witness {
        let (world, record) = (&deployment.world, Rc::default());
        let attend = |sentinel: &Machine| world.spawn(listen(world.clone(), sentinel.clone(), Rc::clone(&record)));
        Witness { _listeners: deployment.sentinels.iter().map(attend).collect(), record }
    }

    pub fn elections(&self) -> usize {
        self.record.borrow().leaders.len()
    }

    pub fn excuse(&self, sentinel: &Machine) {
        self.record.borrow_mut().usurpers.push(sentinel.name().to_owned());
    }
}

/// From the sentinel's own machine, so that no partition hides an event.
async fn listen(world: World, sentinel: Machine, record: Rc<RefCell<Record>>) {
    let name = sentinel.name().to_owned();
    loop {
        world.sleep(millis(200)).await;
        let mut connection = Connection::open(&world, sentinel.ip(), sentinel.address());
        connection.timeout = secs(1);
        connection.send(&["SUBSCRIBE", "+vote-for-leader", "+try-failover", "+elected-leader"]);
        let (life, mut voted_in, mut stood_in) = (sentinel.starts(), None, None);
        while sentinel.is_running() && sentinel.starts() == life {
            let event = match connection.receive().await {
                Ok(event) => event,
                Err(silence) if silence == "no reply in time" => continue,
                Err(_) => break,
            };
            let words: Vec<&str> = event.as_slice().unwrap_or_default().iter().filter_map(Value::as_str).collect();
            let mut record = record.borrow_mut();
            match (&words[..], stood_in) {
                (["message", "+vote-for-leader", vote], _) => {
                    let epoch = last_number(vote).expect("a vote ends with its epoch");
                    assert!(record.votes.insert((epoch, name.clone())), "{name} voted twice in epoch {epoch}");
                    assert!(saved_vote(&sentinel) >= Some(epoch), "{name} has not saved its vote of epoch {epoch}");
                    voted_in = Some(epoch);
                }
                (["message", "+try-failover", _], _) => stood_in = voted_in,
                (["message", "+elected-leader", _], Some(epoch)) => {
                    if let Some(excuse) = record.usurpers.iter().position(|usurper| *usurper == name) {
                        record.usurpers.remove(excuse);
                        continue;
                    }
                    let rival = record.leaders.insert(epoch, name.clone());
                    assert!(rival.is_none(), "{name} and {rival:?} both lead epoch {epoch}");
                }
                _ => {}
            }
        }
    }
}

fn saved_vote(sentinel: &Machine) -> Option<u64> {
    let text = read_file(&sentinel.disk(), Path::new(STATE_FILE)).ok()??;
    String::from_utf8_lossy(&text).lines().find(|line| line.starts_with("sentinel leader-epoch")).and_then(last_number)
}

fn last_number(line: &str) -> Option<u64> {
    line.rsplit(' ').next()?.parse().ok()
}
