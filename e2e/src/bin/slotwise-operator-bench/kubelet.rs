//! Runs each pod's node as a plain process on a loopback address of its own. Hundreds of containers would cost far
//! more than the operator that is being measured.

use std::collections::BTreeMap;
use std::fs;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};
use slotwise_e2e::{Kubectl, or_fail, try_run};
use slotwise_testkit::Process;
use tempfile::TempDir;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(127, 1, 0, 1);

pub struct Kubelet<'a> {
    kubectl: &'a Kubectl,
    program: PathBuf,
    running: BTreeMap<String, Process>,
    home: TempDir,
}

impl<'a> Kubelet<'a> {
    pub fn new(kubectl: &'a Kubectl, program: &Path) -> Kubelet<'a> {
        Kubelet { kubectl, program: program.into(), running: BTreeMap::new(), home: TempDir::new().expect("a folder") }
    }

    pub fn start_new_pods(&mut self) {
        let pods = self.kubectl.get("pods --field-selector status.phase=Pending");
        if items(&pods["items"]).is_empty() {
            return;
        }
        let sources = self.kubectl.get("configmaps,secrets --selector slotwise.dev/cluster");
        let reports: Vec<Value> = items(&pods["items"]).iter().map(|pod| self.start(pod, &sources)).collect();
        let mut report =
            self.kubectl.command("apply --server-side --force-conflicts --subresource status --filename -");
        or_fail(try_run(&mut report, &json!({"apiVersion": "v1", "kind": "List", "items": reports}).to_string()));
    }

    /// Gives the pod's new status.
    fn start(&mut self, pod: &Value, sources: &Value) -> Value {
        let (name, container) = (text(&pod["metadata"]["name"]), &pod["spec"]["containers"][0]);
        let ip = Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + self.running.len() as u32).to_string();
        let root = self.home.path().join(name).display().to_string();
        let mounts = items(&container["volumeMounts"]);
        let localise = |words: &str| {
            let words = words.replace("$(POD_IP)", &ip).replace("$(POD_NAME)", name);
            let paths = mounts.iter().map(|mount| text(&mount["mountPath"]));
            paths.fold(words, |words, path| words.replace(path, &format!("{root}{path}")))
        };
        for mount in mounts {
            let folder = PathBuf::from(localise(text(&mount["mountPath"])));
            fs::create_dir_all(&folder).expect("room for a volume");
            let volume = items(&pod["spec"]["volumes"]).iter().find(|volume| volume["name"] == mount["name"]);
            for (file, content) in files(volume.expect("a mount has a volume"), sources) {
                fs::write(folder.join(file), localise(&content)).expect("room for a file");
            }
        }
        let mut command = Command::new(&self.program);
        command.args(items(&container["args"]).iter().map(|arg| localise(text(arg))));
        command.args(["--bind", &ip, "--bind-source-addr", &ip]).stdout(Stdio::null());
        self.running.insert(name.into(), Process::spawn(command));

        let container = json!({
            "name": container["name"], "image": container["image"], "imageID": "",
            "ready": true, "restartCount": 0, "state": {"running": {}},
        });
        let conditions = json!([{"type": "Ready", "status": "True"}]);
        let status =
            json!({"phase": "Running", "podIP": ip, "conditions": conditions, "containerStatuses": [container]});
        json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": name}, "status": status})
    }
}

/// Every key of the ConfigMaps and Secrets that a volume projects.
fn files<'a>(volume: &Value, sources: &'a Value) -> Vec<(&'a String, String)> {
    let mut files = Vec::new();
    for source in items(&sources["items"]) {
        let is_secret = source["kind"] == "Secret";
        let names_it =
            |it: &Value| it[if is_secret { "secret" } else { "configMap" }]["name"] == source["metadata"]["name"];
        if items(&volume["projected"]["sources"]).iter().any(names_it) {
            let decode = |value| String::from_utf8_lossy(&BASE64_STANDARD.decode(value).expect("base64")).into_owned();
            let entries = source["data"].as_object().into_iter().flatten().map(|(key, value)| (key, text(value)));
            files.extend(entries.map(|(key, value)| (key, if is_secret { decode(value) } else { value.to_owned() })));
        }
    }
    files
}

fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
