//! `kubectl slotwise`, run through kubectl by a user who has the rights that docs/plugin.md lists, and no others.

use std::io::{Seek, Write};
use std::os::unix::fs::symlink;
use std::process::Command;
use std::{env, iter};

use serde_json::{Value, json};
use slotwise_testkit::until;
use tempfile::TempDir;

use crate::Kubectl;
use crate::shell::{or_fail, repository_file, try_run};

pub struct Plugin {
    namespace: String,
    installation: TempDir,
}

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub out: String,
    pub err: String,
}

impl Outcome {
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

impl Plugin {
    pub fn new(kubectl: &Kubectl) -> Plugin {
        let rules = json!([
            {"apiGroups": ["slotwise.dev"], "resources": ["redisclusters"], "verbs": ["get", "list", "patch"]},
            {"apiGroups": ["slotwise.dev"], "resources": ["redisbackups"], "verbs": ["get", "create"]},
            {"apiGroups": [""], "resources": ["pods"], "verbs": ["get", "list", "patch"]},
            {"apiGroups": [""], "resources": ["pods/portforward"], "verbs": ["get", "create"]},
            {"apiGroups": [""], "resources": ["secrets"], "resourceNames": ["demo-access"], "verbs": ["get"]},
        ]);
        let version = "rbac.authorization.k8s.io/v1";
        kubectl.apply(&json!({"apiVersion": version, "kind": "Role", "metadata": {"name": "laptop"}, "rules": rules}));
        kubectl.run("create rolebinding laptop --role laptop --user laptop");
        until("the rights to hold", || kubectl.try_run("auth can-i list pods --as laptop"));

        let target = repository_file(&env::var("CARGO_TARGET_DIR").unwrap_or_else(|_| "target".into()));
        let installation = TempDir::new().expect("a temporary folder");
        for name in ["kubectl-slotwise", "kubectl_complete-slotwise"] {
            symlink(target.join("checked/kubectl-slotwise"), installation.path().join(name)).expect("a link is made");
        }
        Plugin { namespace: kubectl.namespace.clone(), installation }
    }

    fn kubectl(&self) -> Command {
        let (mut command, path) = (Command::new("kubectl"), env::var_os("PATH").unwrap_or_default());
        let folders = iter::once(self.installation.path().to_owned()).chain(env::split_paths(&path));
        command.env("PATH", env::join_paths(folders).expect("a path"));
        command
    }

    /// What a shell is offered for the last word of `line`, which may be empty.
    #[track_caller]
    pub fn complete(&self, line: &str) -> Vec<String> {
        let answer = or_fail(try_run(self.kubectl().args(["__complete", "slotwise"]).args(line.split(' ')), ""));
        let candidates = answer.lines().filter(|line| !line.starts_with(':'));
        candidates.filter_map(|line| line.split('\t').next()).map(String::from).collect()
    }

    /// `line` is split at spaces. Unless it names a user itself, it runs as the one with few rights.
    pub fn run_with(&self, line: &str, input: &str) -> Outcome {
        let mut stdin = tempfile::tempfile().expect("a temporary file");
        stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).expect("the input is written");
        let mut command = self.kubectl();
        command.args(["slotwise", "-n", &self.namespace]).args((!line.contains("--as")).then_some("--as=laptop"));
        let output = command.args(line.split_whitespace()).stdin(stdin).output().expect("kubectl runs");
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        println!("$ kubectl slotwise {line}\n{err}{}", if line.contains("-o json") { "" } else { &out });
        Outcome { code: output.status.code().unwrap_or(-1), out, err }
    }

    #[track_caller]
    pub fn exits(&self, code: i32, line: &str) -> Outcome {
        let outcome = self.run_with(line, "");
        assert_eq!(outcome.code, code, "{line}: {outcome:?}");
        outcome
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Outcome {
        self.exits(0, line)
    }
}
