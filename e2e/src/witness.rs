//! Holds a cluster's `Ready` against what its nodes say, several times a second.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, SocketAddr};
use std::process::Stdio;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::{Duration, Instant};

use slotwise_testkit::{Client, Info, NodeLine, Process};

use crate::Kubectl;

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A node that has said nothing for this long is taken for down, since its last answer.
const SILENCE: Duration = Duration::from_secs(2);

pub struct Witness {
    record: Arc<Mutex<Record>>,
    _watches: [Process; 2],
}

struct Record {
    ready: bool,
    addresses: BTreeMap<String, IpAddr>,
    words: BTreeMap<String, Word>,
    sound: bool,
    sound_at: Instant,
    truthful_at: Instant,
    recent_lie: Duration,
    longest_lie: Duration,
    outages: u64,
}

/// What a node last said of itself.
struct Word {
    at: Instant,
    line: NodeLine,
    serving: bool,
    linked: bool,
}

impl Witness {
    /// The cluster must be whole now, and its nodes within this machine's reach.
    pub fn start(kubectl: &Kubectl, cluster: &str, password: &str, replicas_per_shard: usize) -> Witness {
        let now = Instant::now();
        let record = Arc::new(Mutex::new(Record {
            ready: false,
            addresses: BTreeMap::new(),
            words: BTreeMap::new(),
            sound: true,
            sound_at: now,
            truthful_at: now,
            recent_lie: Duration::ZERO,
            longest_lie: Duration::ZERO,
            outages: 0,
        }));

        let weak = Arc::downgrade(&record);
        let ready = r#"{.status.conditions[?(@.type=="Ready")].status}"#;
        let resource = watch(kubectl, &format!("rdc/{cluster}"), ready, move |line| {
            with(&weak, |record| record.ready = line == "True");
        });

        let (weak, password) = (Arc::downgrade(&record), password.to_owned());
        let selected = format!("pods --selector slotwise.dev/cluster={cluster}");
        let pods = watch(kubectl, &selected, "{.metadata.name},{.status.podIP}", move |line| {
            let Some((pod, Ok(ip))) = line.split_once(',').map(|(pod, ip)| (pod.to_owned(), ip.parse())) else {
                return;
            };
            if with(&weak, |record| record.addresses.insert(pod.clone(), ip)) == Some(None) {
                let (weak, password) = (weak.clone(), password.clone());
                thread::spawn(move || keep_asking(&weak, &pod, &password));
            }
        });

        let weak = Arc::downgrade(&record);
        thread::spawn(move || {
            while with(&weak, |record| record.judge(replicas_per_shard)).is_some() {
                thread::sleep(LOOK_EVERY);
            }
        });
        Witness { record, _watches: [resource, pods] }
    }

    /// Whether every slot is served and every replica linked.
    pub fn is_sound(&self) -> bool {
        lock(&self.record).sound
    }

    pub fn last_sound(&self) -> Instant {
        lock(&self.record).sound_at
    }

    /// The longest that `Ready` has stayed true on an unsound cluster, since the last call.
    pub fn take_longest_lie(&self) -> Duration {
        std::mem::take(&mut lock(&self.record).recent_lie)
    }

    #[track_caller]
    pub fn report(&self) {
        let Record { outages, longest_lie, .. } = *lock(&self.record);
        assert!(outages > 0, "the witness saw none of the faults");
        println!("    unsound {outages} times; Ready was at most {:.1} s behind", longest_lie.as_secs_f64());
    }
}

impl Record {
    fn judge(&mut self, replicas_per_shard: usize) {
        let words = || self.words.values().filter(|word| word.at.elapsed() < SILENCE);
        let owners =
            || words().filter(|word| word.serving && word.line.primary.is_none() && !word.line.slots.is_empty());
        let replicas = |id| words().filter(|word| word.linked && word.line.primary.as_ref() == Some(id)).count();
        let sound = owners().map(|owner| owner.line.slots.len()).sum::<usize>() >= 16384
            && owners().all(|owner| replicas(&owner.line.id) >= replicas_per_shard);
        // The oldest of the words that it rests on.
        let known_at = words().map(|word| word.at).min().unwrap_or(self.sound_at);

        self.outages += u64::from(self.sound && !sound);
        self.sound = sound;
        if sound {
            self.sound_at = known_at;
            self.truthful_at = known_at;
        } else if self.ready {
            self.recent_lie = self.recent_lie.max(self.truthful_at.elapsed());
            self.longest_lie = self.longest_lie.max(self.recent_lie);
        } else {
            self.truthful_at = Instant::now();
        }
    }
}

fn keep_asking(record: &Weak<Mutex<Record>>, pod: &str, password: &str) {
    let mut link = None;
    while let Some(ip) = with(record, |record| record.addresses[pod]) {
        let word = ask(&mut link, SocketAddr::new(ip, 6379), password);
        with(record, |record| match word {
            Some(word) => record.words.insert(pod.into(), word),
            None => record.words.remove(pod),
        });
        thread::sleep(LOOK_EVERY);
    }
}

fn ask(link: &mut Option<Client>, address: SocketAddr, password: &str) -> Option<Word> {
    let mut client = link.take().or_else(|| Client::try_connect(address, Some(password)).ok())?;
    client.set_timeout(SILENCE);
    let mut text = |command| client.try_call(command).ok()?.as_str().map(String::from);
    let (nodes, state, replication) = (text("CLUSTER NODES")?, text("CLUSTER INFO")?, text("INFO replication")?);
    *link = Some(client);
    Some(Word {
        at: Instant::now(),
        line: NodeLine::parse_all(&nodes).into_iter().find(|line| line.has_flag("myself"))?,
        serving: Info::parse(&state).get("cluster_state") == Some("ok"),
        linked: Info::parse(&replication).get("master_link_status") == Some("up"),
    })
}

/// Calls `seen` with the fields of each state of the objects.
fn watch(kubectl: &Kubectl, objects: &str, fields: &str, mut seen: impl FnMut(&str) + Send + 'static) -> Process {
    let mut command = kubectl.command(&format!(r#"get {objects} --watch --output jsonpath={fields}{{"\n"}}"#));
    command.stdout(Stdio::piped());
    let mut process = Process::spawn(command);
    let lines = BufReader::new(process.child().stdout.take().expect("a pipe was asked for")).lines();
    thread::spawn(move || lines.map_while(Result::ok).for_each(|line| seen(&line)));
    process
}

/// `None` once the witness is dropped, which ends its threads.
fn with<T>(record: &Weak<Mutex<Record>>, change: impl FnOnce(&mut Record) -> T) -> Option<T> {
    record.upgrade().map(|record| change(&mut lock(&record)))
}

fn lock(record: &Mutex<Record>) -> MutexGuard<'_, Record> {
    record.lock().unwrap_or_else(PoisonError::into_inner)
}
