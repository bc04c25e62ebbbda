//! A cluster of plain processes on this machine, run by the operator's local platform.

use std::cell::RefCell;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use slotwise_testkit::{PATIENCE, Process, Signal};
use tempfile::TempDir;

use crate::deployment::manifest;
use crate::shell::{or_fail, try_run};
use crate::{Access, Deployment, Status};

const NAME: &str = "demo";
const POLL_INTERVAL: Duration = Duration::from_millis(200);

pub struct LocalProcesses {
    binaries: PathBuf,
    resource: RefCell<Value>,
    operator: RefCell<Option<Process>>,
    home: TempDir,
}

impl LocalProcesses {
    /// `binaries` is the folder that holds the node and the operator.
    pub fn new(binaries: &Path) -> LocalProcesses {
        let home = TempDir::with_prefix("slotwise-").expect("a temporary folder");
        LocalProcesses { binaries: binaries.into(), resource: RefCell::default(), operator: RefCell::default(), home }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    fn read(&self, name: &str) -> Option<String> {
        Some(fs::read_to_string(self.path(name)).ok()?.trim().into())
    }

    fn generation(&self) -> u64 {
        self.resource.borrow()["metadata"]["generation"].as_u64().unwrap_or(0)
    }

    fn start_operator(&self) -> Process {
        let log = File::create(self.path("operator.log")).expect("a log file");
        let mut command = Command::new(self.binaries.join("slotwise-operator"));
        command.arg("local").arg(self.path("cluster.yaml")).arg("--dir").arg(self.home.path());
        command.arg("--node-binary").arg(self.binaries.join("slotwise-node"));
        command.stdout(log.try_clone().expect("a second handle")).stderr(log);
        Process::spawn(command)
    }
}

impl Deployment for LocalProcesses {
    fn apply(&self, spec: &Value) {
        let mut resource = manifest(NAME, spec);
        resource["metadata"]["generation"] = json!(self.generation() + 1);
        // Renamed into place, so that the operator never reads half of it.
        let draft = self.path("cluster.draft");
        fs::write(&draft, resource.to_string())
            .and_then(|()| fs::rename(draft, self.path("cluster.yaml")))
            .expect("a new spec");
        self.resource.replace(resource);
        self.operator.borrow_mut().get_or_insert_with(|| self.start_operator());
    }

    fn scale(&self, shards: usize) {
        let mut spec = self.resource.borrow()["spec"].clone();
        spec["shards"] = json!(shards);
        self.apply(&spec);
    }

    fn status(&self) -> Status {
        Status(self.read("status.json").and_then(|text| serde_json::from_str(&text).ok()).unwrap_or_default())
    }

    fn becomes_ready(&self) -> bool {
        thread::sleep(POLL_INTERVAL);
        let ended = self.operator.borrow_mut().as_mut().and_then(Process::exit_status);
        assert_eq!(ended, None, "the operator has ended");
        let status = self.status();
        status.is("Ready") && status.0["observedGeneration"] == self.generation()
    }

    fn kill(&self, member: &str) {
        let pid = self.incarnation(member).expect("the member runs");
        or_fail(try_run(Command::new("sh").args(["-c", "kill -KILL \"$0\"", &pid]), ""));
    }

    fn incarnation(&self, member: &str) -> Option<String> {
        self.read(&format!("{member}/pid"))
    }

    fn access(&self) -> Access {
        let address = self.read(&format!("{NAME}-0-0/address")).and_then(|text| text.parse().ok());
        let password = self.read("password").expect("the cluster has a password");
        Access::direct(address.expect("the first member has an address"), &password)
    }
}

impl Drop for LocalProcesses {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("---- the operator's log ----\n{}", self.read("operator.log").unwrap_or_default());
        }
        // Asked, not killed, so that it ends its nodes.
        let Some(operator) = self.operator.get_mut() else { return };
        operator.signal(Signal::Term);
        let start = Instant::now();
        while operator.exit_status().is_none() && start.elapsed() < PATIENCE {
            thread::sleep(POLL_INTERVAL);
        }
    }
}
