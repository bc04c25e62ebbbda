//! TLS, with real Redis, redis-cli and redis-py on the other end. Each server also has a plain port, for the test.

mod clients;
mod files;
mod peers;
mod sentinels;

use std::fs;
use std::path::PathBuf;
use std::process::Command;
use std::time::SystemTime;

use slotwise_testkit::{Peer, Port, Program, Server, Setup};
use slotwise_tls::Validity;
use slotwise_tls::issue::{self, Pair};
use tempfile::TempDir;

const NODE: &str = env!("CARGO_BIN_EXE_slotwise-node");
const HOUR: i64 = 3600;

/// From now.
fn hours(from: i64, until: i64) -> Validity {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    Validity { from: now + from * HOUR, until: now + until * HOUR }
}

/// An authority, and a folder with `ca.crt`, `tls.crt` and `tls.key`.
struct Pki {
    authority: Pair,
    folder: TempDir,
}

impl Pki {
    fn new() -> Pki {
        let pki = Pki { authority: issue::authority(hours(-9, 9)).unwrap(), folder: TempDir::new().unwrap() };
        pki.write("ca.crt", &pki.authority.certificate);
        pki.install(&pki.issue(hours(-1, 1)));
        pki
    }

    fn issue(&self, validity: Validity) -> Pair {
        // redis-py turns the name into the address.
        issue::certificate(&self.authority, &["localhost".into(), "127.0.0.1".into()], validity).unwrap()
    }

    fn install(&self, pair: &Pair) {
        self.write("tls.crt", &pair.certificate);
        self.write("tls.key", &pair.key);
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn directives(&self) -> String {
        let [ca, certificate, key] = ["ca.crt", "tls.crt", "tls.key"].map(|name| self.path(name).display().to_string());
        format!("--tls-ca-cert-file {ca} --tls-cert-file {certificate} --tls-key-file {key}")
    }

    fn setup(&self, program: impl Into<Program>, directives: &str) -> (Setup, Port) {
        let (setup, port) = (Setup::new(program), Port::reserve());
        // The bus stays where `Cluster::form` looks for it.
        let ports = format!("--tls-port {} --cluster-port {}", port.number(), setup.port() + 10_000);
        (setup.directives(&format!("{ports} {} {directives}", self.directives())), port)
    }

    fn start(&self, program: impl Into<Program>, directives: &str) -> (Server, Port) {
        let (setup, port) = self.setup(program, directives);
        (setup.start(), port)
    }

    /// All that redis-cli prints, when it trusts this authority and shows the certificate of `holder`.
    fn cli(&self, port: &Port, holder: Option<&Pki>, arguments: &str) -> String {
        let mut cli = Command::new(Peer::Redis72.tool("redis-cli"));
        cli.args(["--tls", "-p", &port.number().to_string(), "--cacert"]).arg(self.path("ca.crt"));
        if let Some(holder) = holder {
            cli.arg("--cert").arg(holder.path("tls.crt")).arg("--key").arg(holder.path("tls.key"));
        }
        let output = cli.args(arguments.split(' ')).output().unwrap();
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).trim().to_owned()
    }

    fn pings(&self, port: &Port) -> bool {
        self.cli(port, Some(self), "PING") == "PONG"
    }
}
