//! The cluster bus on real sockets and files. It has a thread of its own, so that a long command does not look like
//! death; the disk and the resolver have theirs, so that neither can silence it.

mod driver;
mod link;
mod nodes_file;
mod resolver;

use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Instant, SystemTime};

use mio::Waker;
use slotwise_cluster::{Save, Shared, Timestamp};
use slotwise_config::Config;
use slotwise_server::Bus;

use self::driver::Driver;
use self::nodes_file::NodesFile;
use crate::tls::Tls;

pub struct ThreadedBus {
    clock: Clock,
    server_waker: Arc<Waker>,
    file: Option<Arc<NodesFile>>,
    waker: Option<Arc<Waker>>,
    tls: Tls,
}

impl ThreadedBus {
    pub fn new(server_waker: Arc<Waker>, tls: Tls) -> ThreadedBus {
        ThreadedBus { clock: Clock::start(), server_waker, file: None, waker: None, tls }
    }

    fn file(&self) -> io::Result<&Arc<NodesFile>> {
        self.file.as_ref().ok_or_else(|| io::Error::other("nodes.conf is not open"))
    }
}

impl Bus for ThreadedBus {
    fn now(&self) -> Timestamp {
        self.clock.now()
    }

    fn open_nodes_conf(&mut self, config: &Config) -> io::Result<Vec<u8>> {
        self.file.insert(Arc::new(NodesFile::lock(config.dir.join(&config.cluster_config_file))?)).read()
    }

    fn read_roster(&mut self) -> io::Result<Vec<u8>> {
        self.file()?.read_roster()
    }

    fn save(&mut self, save: &Save) -> io::Result<()> {
        self.file()?.replace(save)
    }

    fn start(&mut self, config: &Config, port: u16, shared: Arc<Shared>) -> io::Result<()> {
        let (file, server_waker) = (Arc::clone(self.file()?), Arc::clone(&self.server_waker));
        let driver = Driver::new(config, port, shared, self.clock, file, server_waker, self.tls.clone())?;
        self.waker = Some(driver.waker());
        thread::Builder::new().name("bus".into()).spawn(move || driver.run())?;
        Ok(())
    }

    fn wake(&mut self) {
        // It fails only if the counter behind it is full, and then a wake-up is pending anyway.
        _ = self.waker.as_deref().map(Waker::wake);
    }
}

/// The time of day at the start, carried on by the monotonic clock: a step of the system's clock times nobody out.
#[derive(Clone, Copy)]
struct Clock {
    origin: Timestamp,
    started: Instant,
}

impl Clock {
    fn start() -> Clock {
        Clock { origin: Timestamp(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), started: Instant::now() }
    }

    fn now(self) -> Timestamp {
        self.origin + self.started.elapsed()
    }
}
