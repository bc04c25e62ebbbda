//! A real S3 server that the pods of a namespace can reach, and backups into it.

use serde_json::{Value, json};
use slotwise_testkit::{Dataset, S3Server, Server, until_within};

use crate::{Kubectl, LONGEST_CHANGE};

pub struct Bucket {
    pub server: S3Server,
    kubectl: Kubectl,
}

impl Bucket {
    /// The server runs on this machine, at its address towards the workers. Its keys are in the Secret `s3`.
    #[track_caller]
    pub fn start(kubectl: &Kubectl) -> Bucket {
        let bucket = Bucket { server: S3Server::start_on(kubectl.own_address(), None), kubectl: kubectl.clone() };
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

    /// Saves a server's data here as a plain RDB file, and gives the `spec.restore` that loads it.
    #[track_caller]
    pub fn take_dump_of(&self, source: &Server) -> Value {
        source.client().ok("SAVE");
        self.server.put("redis/dump.rdb", &std::fs::read(source.dir().join("dump.rdb")).expect("it was just saved"));
        json!({"s3": self.place("redis"), "files": ["dump.rdb"]})
    }
}
