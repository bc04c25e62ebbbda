//! kubectl, in one namespace.

use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::process::Command;

use serde_json::Value;

use crate::shell::{or_fail, try_run};

#[derive(Clone, Debug)]
pub struct Kubectl {
    pub namespace: String,
}

impl Kubectl {
    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new("kubectl");
        command.args(["--namespace", &self.namespace]).args(line.split_whitespace());
        command
    }

    pub fn try_run(&self, line: &str) -> Result<String, String> {
        try_run(&mut self.command(line), "")
    }

    #[track_caller]
    pub fn run(&self, line: &str) -> String {
        or_fail(self.try_run(line))
    }

    pub fn try_get(&self, what: &str) -> Result<Value, String> {
        serde_json::from_str(&self.try_run(&format!("get {what} --output json"))?).map_err(|error| error.to_string())
    }

    #[track_caller]
    pub fn get(&self, what: &str) -> Value {
        or_fail(self.try_get(what))
    }

    /// Such as `pod/demo-0-0`, in order.
    #[track_caller]
    pub fn names(&self, what: &str) -> Vec<String> {
        self.run(&format!("get {what} --output name")).lines().map(String::from).collect()
    }

    /// `None` if the Secret lacks this key.
    #[track_caller]
    pub fn secret(&self, name: &str, key: &str) -> Option<String> {
        let template = format!("go-template={{{{with index .data {key:?}}}}}{{{{base64decode .}}}}{{{{end}}}}");
        let text = or_fail(try_run(self.command(&format!("get secret/{name} --output")).arg(template), ""));
        Some(text).filter(|text| !text.is_empty())
    }

    /// This machine's address towards the workers, at which pods can reach a server that runs here.
    #[track_caller]
    pub fn own_address(&self) -> IpAddr {
        let worker: IpAddr =
            self.run("get nodes --output jsonpath={.items[0].status.addresses[0].address}").parse().expect("an IP");
        // Nothing is sent: connecting only makes the kernel choose a route.
        let route = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).and_then(|socket| {
            socket.connect((worker, 1))?;
            socket.local_addr()
        });
        route.expect("a route").ip()
    }

    pub fn try_apply(&self, manifest: &Value) -> Result<String, String> {
        try_run(&mut self.command("apply --filename -"), &manifest.to_string())
    }

    #[track_caller]
    pub fn apply(&self, manifest: &Value) {
        or_fail(self.try_apply(manifest));
    }
}
