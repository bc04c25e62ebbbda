//! One server process, with its own port, folder and log.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::{io, thread};

use tempfile::TempDir;

use crate::request::words;
use crate::{Client, Info, Limit, Peer, Port, Process, Program, Signal, until};

const READY: &str = "Ready to accept connections";
const LOG_LINES_SHOWN: usize = 60;

/// A server that has not started yet: for when its folder needs files first, or its start is meant to fail.
#[derive(Debug)]
pub struct Setup {
    program: Program,
    config_file: Option<PathBuf>,
    arguments: Vec<String>,
    variables: Vec<(String, String)>,
    password: Option<String>,
    limits: Vec<Limit>,
    port: Port,
    dir: PathBuf,
    /// Holds `dir`, and beside it the log, so that tests can list `dir` and see only the server's files.
    home: TempDir,
}

impl Setup {
    #[track_caller]
    pub fn new(program: impl Into<Program>) -> Setup {
        let home = TempDir::with_prefix("slotwise-").expect("a temporary folder");
        let dir = home.path().join("data");
        fs::create_dir(&dir).expect("a data folder");
        let (program, port) = (program.into(), Port::reserve());
        Setup {
            program,
            config_file: None,
            arguments: Vec::new(),
            variables: Vec::new(),
            password: None,
            limits: Vec::new(),
            port,
            dir,
            home,
        }
    }

    /// Adds to the command line, as in `--appendonly yes --save 60 1`.
    #[track_caller]
    pub fn directives(mut self, line: &str) -> Setup {
        self.add_directives(line);
        self
    }

    #[track_caller]
    fn add_directives(&mut self, line: &str) {
        self.arguments.extend(words(line).iter().map(|word| String::from_utf8_lossy(word).into_owned()));
    }

    /// Starts from `redis.conf` with this text. Only the port, address and folder then come from the command line.
    pub fn config(mut self, text: &str) -> Setup {
        self.config_file = Some(self.dir.join("redis.conf"));
        self.file("redis.conf", text)
    }

    /// Requires this password, uses it towards a primary, and gives it to every [`Server::client`].
    pub fn password(mut self, password: &str) -> Setup {
        self.arguments.extend(["--requirepass", password, "--masterauth", password].map(String::from));
        self.password = Some(password.into());
        self
    }

    /// Sets a variable of its environment.
    pub fn variable(mut self, name: &str, value: &str) -> Setup {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// From its start on, and for good.
    pub fn limit(mut self, limit: Limit) -> Setup {
        self.limits.push(limit);
        self
    }

    /// Puts a file in the server's folder.
    pub fn file(self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Setup {
        let path = self.dir.join(name);
        fs::create_dir_all(path.parent().expect("a file has a folder")).expect("a folder for the file");
        fs::write(path, content).expect("a file in the server's folder");
        self
    }

    /// Copies in everything under `folder`, such as another server's files.
    pub fn files_from(self, folder: impl AsRef<Path>) -> Setup {
        copy_tree(folder.as_ref(), &self.dir).expect("a copy of the folder");
        self
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// Starts it, and waits until it has loaded its data.
    #[track_caller]
    pub fn start(self) -> Server {
        let mut server = self.spawn();
        server.wait_ready();
        server
    }

    /// Starts it without waiting.
    #[track_caller]
    pub fn spawn(self) -> Server {
        Server { process: self.launch(), setup: self, log_start: 0 }
    }

    /// Expects the start to fail, and gives what the server printed.
    #[track_caller]
    pub fn refused(self) -> String {
        let mut server = self.spawn();
        let status = until("the server to refuse to start", || {
            assert!(!server.log().contains(READY), "the server started");
            server.process.exit_status()
        });
        assert!(status.code().is_some_and(|code| code != 0), "expected a refusal, but the server ended with {status}");
        server.log()
    }

    fn log_path(&self) -> PathBuf {
        self.home.path().join("log")
    }

    #[track_caller]
    fn launch(&self) -> Process {
        let log = File::options().create(true).append(true).open(self.log_path()).expect("a log file");
        let mut command = Command::new(&self.program.path);
        command.args(&self.config_file);
        command.args(["--port", &self.port().to_string(), "--bind", "127.0.0.1", "--dir"]).arg(&self.dir);
        if self.config_file.is_none() {
            command.args(["--save", "", "--repl-diskless-sync-delay", "0"]);
            if self.program.peer != Some(Peer::Redis62) {
                command.args(["--enable-debug-command", "yes"]);
            }
        }
        command.args(&self.arguments).envs(self.variables.iter().cloned()).current_dir(&self.dir);
        command.stdin(Stdio::null()).stdout(log.try_clone().expect("a second handle")).stderr(log);
        for &limit in &self.limits {
            // SAFETY: it makes only bare system calls, so it may run between fork and exec.
            unsafe { command.pre_exec(move || limit.apply(0, true)) };
        }
        Process::spawn(command)
    }
}

fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &target)?;
        } else {
            fs::copy(entry.path(), target)?;
        }
    }
    Ok(())
}

/// A server on loopback. It is killed when dropped, and shows the end of its log if the test is failing.
///
/// Unless told otherwise it has no save points, allows `DEBUG`, and starts full syncs without delay.
#[derive(Debug)]
pub struct Server {
    process: Process,
    setup: Setup,
    /// Where the current run begins in the log.
    log_start: usize,
}

impl Server {
    /// Starts `program` with a command line such as `--appendonly yes`, and waits until it has loaded its data.
    #[track_caller]
    pub fn start(program: impl Into<Program>, directives: &str) -> Server {
        Setup::new(program).directives(directives).start()
    }

    pub fn port(&self) -> u16 {
        self.setup.port()
    }

    pub fn bus_port(&self) -> u16 {
        self.setup.port.bus()
    }

    pub fn address(&self) -> SocketAddr {
        (Ipv4Addr::LOCALHOST, self.port()).into()
    }

    pub fn dir(&self) -> &Path {
        self.setup.dir()
    }

    pub fn pid(&self) -> u32 {
        self.process.id()
    }

    pub(crate) fn password(&self) -> Option<&str> {
        self.setup.password.as_deref()
    }

    /// A new connection.
    #[track_caller]
    pub fn client(&self) -> Client {
        match self.try_client() {
            Ok(client) => client,
            Err(error) => panic!("can't connect to {}: {error}", self.address()),
        }
    }

    pub fn try_client(&self) -> io::Result<Client> {
        Client::try_connect(self.address(), self.password())
    }

    /// `INFO everything`, on a new connection.
    #[track_caller]
    pub fn info(&self) -> Info {
        self.client().info()
    }

    /// What it has printed since it last started.
    pub fn log(&self) -> String {
        let log = fs::read(self.setup.log_path()).unwrap_or_default();
        String::from_utf8_lossy(&log[self.log_start..]).into_owned()
    }

    /// Waits until the current run has logged `text`. Fails at once if it ends without doing so.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str) {
        let ended_without = until(&format!("{text:?} in the log"), || {
            let ended = self.process.exit_status();
            if self.log().contains(text) { Some(None) } else { ended.map(Some) }
        });
        if let Some(status) = ended_without {
            panic!("the server ended with {status} before it logged {text:?}");
        }
    }

    #[track_caller]
    pub fn wait_ready(&mut self) {
        self.wait_for_log(READY);
    }

    /// Waits until this replica has applied all that `primary` had been given when this was called.
    #[track_caller]
    pub fn wait_in_sync_with(&self, primary: &Server) {
        let goal = primary.info().int("master_repl_offset");
        until("the replica to catch up", || {
            let (ours, theirs) = (self.info(), primary.info());
            let seen = ["master_link_status", "master_replid", "master_repl_offset"].map(|field| ours.get(field));
            let follows = seen[0] == Some("up") && seen[1] == theirs.get("master_replid");
            if follows && ours.int("master_repl_offset") >= goal { Ok(()) } else { Err(format!("{seen:?} of {goal}")) }
        });
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Changes a limit behind the running server's back.
    #[track_caller]
    pub fn set_limit(&self, limit: Limit) {
        limit.apply(self.pid(), false).expect("the limit is changed");
    }

    pub fn is_running(&mut self) -> bool {
        self.process.exit_status().is_none()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        until("the server to exit", || self.process.exit_status())
    }

    /// `kill -9`. The port and the files stay, for [`Server::restart`].
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// SIGTERM, and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::Term);
        let status = self.wait_for_exit();
        assert!(status.success(), "after SIGTERM the server ended with {status}");
    }

    /// Kills it if it still runs, starts it again on the same port and files, and waits until it has loaded them.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_ready();
    }

    /// [`Server::restart`], with more directives from now on.
    #[track_caller]
    pub fn restart_with(&mut self, directives: &str) {
        self.setup.add_directives(directives);
        self.restart();
    }

    /// [`Server::restart`], as another program from now on.
    #[track_caller]
    pub fn restart_as(&mut self, program: impl Into<Program>) {
        self.setup.program = program.into();
        self.restart();
    }

    /// [`Server::restart`], on another port from now on.
    #[track_caller]
    pub fn restart_on_new_port(&mut self) {
        self.kill();
        self.setup.port = Port::reserve();
        self.restart();
    }

    /// [`Server::restart`], without waiting.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.kill();
        self.log_start = fs::metadata(self.setup.log_path()).map_or(0, |log| log.len() as usize);
        self.process = self.setup.launch();
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if thread::panicking() {
            let state = self.process.exit_status().map_or("running".into(), |status| status.to_string());
            self.log_start = 0;
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..].join("\n");
            eprintln!("---- {} on port {} ({state}) ----\n{tail}", self.setup.program.name(), self.port());
        }
    }
}
