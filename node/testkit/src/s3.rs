//! A real S3 server, SeaweedFS. Tests reach its files by a side door that needs no signature.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::process::Command;

use tempfile::TempDir;

use crate::program::cached;
use crate::{Dataset, PATIENCE, Peer, Port, Process, Setup, Signal, until};

pub struct S3Server {
    process: Process,
    ip: IpAddr,
    /// Its S3 gateway, the same with TLS, the side door, and two inner parts.
    ports: [Port; 5],
    home: TempDir,
}

impl S3Server {
    pub const BUCKET: &str = "backups";
    pub const ACCESS_KEY: &str = "test-access-key";
    pub const SECRET_KEY: &str = "test-secret-key";

    #[track_caller]
    pub fn start() -> S3Server {
        S3Server::start_on(Ipv4Addr::LOCALHOST.into(), None)
    }

    /// Only the gateway listens on `ip`. With a certificate and its key, in PEM, it has a port for TLS too.
    #[track_caller]
    pub fn start_on(ip: IpAddr, identity: Option<(&str, &str)>) -> S3Server {
        let program = cached("slotwise/seaweedfs/bin/weed").into_iter().find(|path| path.exists());
        let program = program.expect("SeaweedFS is missing: install it with `scripts/install seaweedfs`");
        let home = TempDir::new().expect("a temporary folder");
        let write = |name, text: &str| fs::write(home.path().join(name), text).expect("a temporary file");
        let keys = format!(r#"{{"accessKey": "{}", "secretKey": "{}"}}"#, Self::ACCESS_KEY, Self::SECRET_KEY);
        let rights = r#""actions": ["Read", "Write", "List"]"#;
        write("users.json", &format!(r#"{{"identities": [{{"name": "test", "credentials": [{keys}], {rights}}}]}}"#));

        let ports = std::array::from_fn(|_| Port::reserve());
        let [plain, secure, filer, master, volume] = ports.each_ref().map(Port::number);
        let mut line = format!(
            "server -dir=. -ip=127.0.0.1 -master.telemetry=false -master.peers=none -master.port={master} \
             -master.volumeSizeLimitMB=1024 -volume.port={volume} -volume.max=100 -volume.minFreeSpace=100MiB \
             -filer.port={filer} -s3 -s3.ip.bind={ip} -s3.port={plain} -s3.port.iceberg=0 -s3.config=users.json"
        );
        if let Some((certificate, key)) = identity {
            write("tls.crt", certificate);
            write("tls.key", key);
            line += &format!(" -s3.port.https={secure} -s3.cert.file=tls.crt -s3.key.file=tls.key");
        }
        let mut command = Command::new(program);
        let log = fs::File::create(home.path().join("log")).expect("a temporary file");
        command.args(line.split(' ')).current_dir(home.path()).env_clear().env("HOME", home.path()).stderr(log);

        let server = S3Server { process: Process::spawn(command), ip, ports, home };
        until("SeaweedFS to listen", || TcpStream::connect(server.address()));
        until("SeaweedFS to take a file", || server.request("PUT", "ready", b"yes"));
        server
    }

    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(self.ip, self.ports[0].number())
    }

    pub fn endpoint(&self) -> String {
        format!("http://{}", self.address())
    }

    pub fn secure_endpoint(&self) -> String {
        format!("https://{}", SocketAddr::new(self.ip, self.ports[1].number()))
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Paths start in [`S3Server::BUCKET`].
    #[track_caller]
    pub fn put(&self, path: &str, content: &[u8]) {
        // On a busy machine its parts lose each other for a moment, and it answers 500.
        until("the file to be written", || self.request("PUT", path, content));
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Vec<u8> {
        self.request("GET", path, b"").expect("the file exists")
    }

    /// The names in a folder, in order.
    pub fn list(&self, folder: &str) -> Vec<String> {
        let listing = match self.request("GET", &format!("{folder}/"), b"") {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Vec::new(),
            listing => String::from_utf8_lossy(&listing.expect("the folder is listed")).into_owned(),
        };
        let paths = listing.split("\"FullPath\":\"").skip(1).filter_map(|rest| rest.split('"').next());
        paths.filter_map(|path| path.rsplit('/').next()).map(str::to_owned).collect()
    }

    /// The RDB files in a folder as real Redis loads them. It fails if a key is in two of them.
    #[track_caller]
    pub fn dataset(&self, folder: &str) -> Dataset {
        let mut all = Dataset::default();
        for name in self.list(folder).iter().filter(|name| name.ends_with(".rdb")) {
            let redis = Setup::new(Peer::Redis72).file("dump.rdb", self.get(&format!("{folder}/{name}"))).start();
            all.merge(Dataset::of(&redis));
        }
        all
    }

    fn request(&self, method: &str, path: &str, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, self.ports[2].number()))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let headers = format!("Accept: application/json\r\nContent-Length: {}\r\n", body.len());
        socket.write_all(format!("{method} /buckets/{}/{path} HTTP/1.0\r\n{headers}\r\n", Self::BUCKET).as_bytes())?;
        socket.write_all(body)?;
        let mut response = Vec::new();
        socket.read_to_end(&mut response)?;
        let body = response.windows(4).position(|bytes| bytes == b"\r\n\r\n").map_or(response.len(), |end| end + 4);
        match response.get(9..12) {
            Some([b'2', ..]) => Ok(response.split_off(body)),
            Some(b"404") => Err(io::ErrorKind::NotFound.into()),
            _ => Err(io::Error::other(String::from_utf8_lossy(&response).into_owned())),
        }
    }
}

impl Drop for S3Server {
    fn drop(&mut self) {
        self.process.kill();
        if std::thread::panicking() {
            let log = fs::read_to_string(self.home.path().join("log")).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            eprintln!("---- SeaweedFS ----\n{}", lines[lines.len().saturating_sub(10)..].join("\n"));
        }
        // It has no setting for where these go.
        for (part, port) in [("s3", 0), ("filer", 2), ("master", 3), ("volume", 4)] {
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{part}-{}.sock", self.ports[port].number()));
            let _ = fs::remove_file(format!("/tmp/seaweedfs-{part}-grpc-{}.sock", self.ports[port].bus()));
        }
    }
}
