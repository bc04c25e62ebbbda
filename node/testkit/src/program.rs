//! The servers that can be started: ours, and the real peers.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Redis62,
    /// The oracle.
    Redis72,
    Redis74,
    Redis8,
    Valkey9,
}

impl Peer {
    pub const ALL: [Peer; 5] = [Peer::Redis62, Peer::Redis72, Peer::Redis74, Peer::Redis8, Peer::Valkey9];

    pub fn name(self) -> &'static str {
        match self {
            Peer::Redis62 => "Redis 6.2",
            Peer::Redis72 => "Redis 7.2",
            Peer::Redis74 => "Redis 7.4",
            Peer::Redis8 => "Redis 8",
            Peer::Valkey9 => "Valkey 9",
        }
    }

    fn folder(self) -> &'static str {
        match self {
            Peer::Redis62 => "redis62",
            Peer::Redis72 => "redis72",
            Peer::Redis74 => "redis74",
            Peer::Redis8 => "redis8",
            Peer::Valkey9 => "valkey",
        }
    }

    pub fn is_installed(self) -> bool {
        self.find("redis-server").is_some()
    }

    /// One of its programs, such as `redis-cli` or `redis-check-rdb`.
    #[track_caller]
    pub fn tool(self, name: &str) -> PathBuf {
        let Some(path) = self.find(name) else {
            let (peer, folder) = (self.name(), self.folder());
            panic!("{name} of {peer} is not in {:?}: install it with `scripts/install {folder}`", homes());
        };
        path
    }

    fn find(self, name: &str) -> Option<PathBuf> {
        homes().iter().map(|home| home.join(self.folder()).join("bin").join(name)).find(|path| path.exists())
    }
}

/// The Python that has the client libraries of `e2e/requirements.txt`.
#[track_caller]
pub fn python() -> PathBuf {
    let installed = cached("slotwise/python/bin/python3").into_iter().find(|path| path.exists());
    installed.expect("Python's client libraries are missing: install them with `scripts/install python`")
}

/// Node.js, set up to find the client libraries.
#[track_caller]
pub fn javascript() -> Command {
    let tools = cached("slotwise").into_iter().find(|tools| tools.join("javascript/installed").exists());
    let tools =
        tools.expect("JavaScript's client libraries are missing: install them with `scripts/install javascript`");
    let mut node = Command::new(tools.join("nodejs/bin/node"));
    node.env("NODE_PATH", tools.join("javascript/node_modules"));
    node
}

/// `prometheus` or `promtool`.
#[track_caller]
pub fn prometheus_tool(name: &str) -> PathBuf {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = cached(&format!("slotwise/{name}/bin")).into_iter().chain(env::split_paths(&path));
    let installed = folders.map(|folder| folder.join(name)).find(|path| path.exists());
    installed.expect("Prometheus is missing: install it with `scripts/install prometheus`")
}

fn homes() -> Vec<PathBuf> {
    env::var_os("PEERS").map_or_else(|| cached("peers"), |chosen| vec![chosen.into()])
}

/// Where `scripts/install` puts something: for root, and for anyone else.
pub(crate) fn cached(path: &str) -> Vec<PathBuf> {
    let user_cache = env::var_os("XDG_CACHE_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cache")));
    [Some("/var/cache".into()), user_cache].into_iter().flatten().map(|cache| cache.join(path)).collect()
}

/// A server binary. Made from a [`Peer`], or from the path of ours.
#[derive(Clone, Debug)]
pub struct Program {
    pub(crate) path: PathBuf,
    pub(crate) peer: Option<Peer>,
}

impl Program {
    /// `None` for ours.
    pub fn peer(&self) -> Option<Peer> {
        self.peer
    }

    pub fn name(&self) -> &'static str {
        self.peer.map_or("slotwise", Peer::name)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

impl From<Peer> for Program {
    #[track_caller]
    fn from(peer: Peer) -> Program {
        Program { path: peer.tool("redis-server"), peer: Some(peer) }
    }
}

impl From<&Path> for Program {
    fn from(path: &Path) -> Program {
        // Servers start in their own folder, where a relative path would mean something else.
        Program { path: std::path::absolute(path).expect("a path to a server"), peer: None }
    }
}

impl From<&str> for Program {
    fn from(path: &str) -> Program {
        Path::new(path).into()
    }
}

impl From<&Program> for Program {
    fn from(program: &Program) -> Program {
        program.clone()
    }
}
