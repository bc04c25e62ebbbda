//! A real S3 server that the pods of a namespace can reach, and backups into it.

use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::process::Stdio;

use serde_json::{Value, json};
use slotwise_testkit::{Client, Dataset, Process, S3Server, until_within};

use crate::{Deployment, Kubectl, LONGEST_CHANGE};

pub struct Bucket {
    pub server: S3Server,
    kubectl: Kubectl,
}

impl Bucket {
    /// The server runs on this machine, at its address towards the workers. Its keys are in the Secret `s3`.
    #[track_caller]
    pub fn start(kubectl: &Kubectl) -> Bucket {
        let worker: IpAddr =
            kubectl.run("get nodes --output jsonpath={.items[0].status.addresses[0].address}").parse().expect("an IP");
        // Nothing is sent: connecting only makes the kernel choose a route.
        let route = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).and_then(|socket| {
            socket.connect((worker, 1))?;
            socket.local_addr()
        });
        let bucket =
            Bucket { server: S3Server::start_on(route.expect("a route").ip(), None), kubectl: kubectl.clone() };
        bucket.set_secret("s3", S3Server::SECRET_KEY);
        bucket
    }

    #[track_caller]
    pub fn set_secret(&self, name: &str, secret_key: &str) {
        let keys = json!({"AWS_ACCESS_KEY_ID": S3Server::ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": secret_key});
        self.kubectl
            .apply(&json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "stringData": keys}));
    }

    /// For a field `s3`.
    pub fn place(&self, prefix: &str) -> Value {
        json!({"bucket": S3Server::BUCKET, "prefix": prefix, "endpoint": self.server.endpoint(), "credentialsSecret": "s3"})
    }

    #[track_caller]
    pub fn request_backup(&self, name: &str, spec: Value) {
        let metadata = json!({"name": name});
        self.kubectl.apply(
            &json!({"apiVersion": "slotwise.dev/v1", "kind": "RedisBackup", "metadata": metadata, "spec": spec}),
        );
    }

    /// Waits until a backup is in this phase, and gives its status.
    #[track_caller]
    pub fn wait_for_backup(&self, name: &str, phase: &str) -> Value {
        until_within(LONGEST_CHANGE, &format!("backup {name} to be {phase}"), || {
            let status = self.kubectl.get(&format!("redisbackup/{name}"))["status"].take();
            assert!(status["phase"] == phase || status["endTime"].is_null(), "backup {name} is not {phase}: {status}");
            if status["phase"] == phase { Ok(status) } else { Err(status.to_string()) }
        })
    }

    /// The files of the backup that has this status, as real Redis loads them.
    #[track_caller]
    pub fn dataset(&self, backup: &Value) -> Dataset {
        self.server.dataset(backup["s3"]["prefix"].as_str().expect("the backup has a folder"))
    }

    /// What the primaries of a cluster hold, to compare it with a backup.
    #[track_caller]
    pub fn dataset_of(&self, cluster: &dyn Deployment) -> Dataset {
        let (status, password, mut all) = (cluster.status(), cluster.access().password, Dataset::default());
        for shard in 0..status.0["topology"].as_array().map_or(0, Vec::len) {
            let mut command = self.kubectl.command(&format!("port-forward pod/{} :6379", status.primary_of(shard)));
            command.stdout(Stdio::piped());
            let mut forward = Process::spawn(command);
            let mut lines = BufReader::new(forward.child().stdout.take().expect("a pipe was asked for")).lines();
            let line = lines.next().and_then(Result::ok).unwrap_or_default();
            let address = line.split(' ').find_map(|word| word.parse().ok()).expect("kubectl names its port");
            all.merge(Dataset::read(&mut Client::try_connect(address, Some(&password)).expect("the primary answers")));
        }
        all
    }
}
