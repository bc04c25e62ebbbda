//! This process, as the server sees it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{io, thread};

use mio::Waker;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use slotwise_config::{Config, LogLevel};
use slotwise_server::{AllocatorUsage, Census, Child, CpuUsage, Identity, Milestone, Process, Signal};
use tikv_jemalloc_ctl::{epoch, stats, version};

use crate::http::Http;
use crate::log::LevelSwitch;
use crate::supervisor::Supervisor;
use crate::{child, settings, system};

type Work = Box<dyn FnOnce() + Send>;

pub struct ThisProcess {
    identity: Identity,
    signals: mpsc::Receiver<Signal>,
    background: mpsc::Sender<Work>,
    log_level: LevelSwitch,
    http: Http,
    supervisor: Option<Supervisor>,
}

impl ThisProcess {
    pub fn new(
        config_file: Option<PathBuf>,
        waker: &Arc<Waker>,
        log_level: LevelSwitch,
        supervisor: Option<Supervisor>,
    ) -> io::Result<ThisProcess> {
        let allocator = version::read().unwrap_or_default().split('-').next().unwrap_or_default();
        let identity = Identity {
            pid: std::process::id(),
            executable: std::env::current_exe().unwrap_or_default(),
            config_file,
            os: system::os_name(),
            allocator: format!("jemalloc-{allocator}"),
            system_memory_bytes: system::bytes_in("/proc/meminfo", "MemTotal:"),
            is_supervised: supervisor.is_some(),
        };
        let (background, queue) = mpsc::channel();
        thread::Builder::new().name("memory".into()).spawn(move || tend_memory(&queue))?;
        Ok(ThisProcess {
            identity,
            signals: forward_signals(Arc::clone(waker))?,
            background,
            log_level,
            http: Http::default(),
            supervisor,
        })
    }
}

fn tend_memory(queue: &mpsc::Receiver<Work>) {
    loop {
        match queue.recv_timeout(Duration::from_secs(1)) {
            Ok(work) => work(),
            Err(mpsc::RecvTimeoutError::Timeout) => system::decay_allocator(),
            Err(mpsc::RecvTimeoutError::Disconnected) => return,
        }
    }
}

fn forward_signals(waker: Arc<Waker>) -> io::Result<mpsc::Receiver<Signal>> {
    // The last two would end the process by default: a closed terminal, and a file that may not grow.
    let mut signals = signal_hook::iterator::Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("signals".into()).spawn(move || {
        for signal in signals.forever().filter(|signal| [SIGINT, SIGTERM].contains(signal)) {
            _ = sender.send(if signal == SIGINT { Signal::Interrupt } else { Signal::Terminate });
            _ = waker.wake();
        }
    })?;
    Ok(receiver)
}

impl Process for ThisProcess {
    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn fill_random(&mut self, bytes: &mut [u8]) {
        getrandom::fill(bytes).expect("the kernel gives random bytes");
    }

    fn take_signal(&mut self) -> Option<Signal> {
        self.signals.try_recv().ok()
    }

    fn set_readiness(&mut self, readiness: Result<(), &'static str>) {
        self.http.set_readiness(readiness);
    }

    fn tell_supervisor(&mut self, milestone: Milestone) {
        if let Some(supervisor) = &self.supervisor {
            supervisor.tell(milestone);
        }
    }

    fn awaits_census(&self) -> bool {
        self.http.scrapes.are_waiting()
    }

    fn deliver_census(&mut self, census: Census) {
        self.http.scrapes.answer(census);
    }

    fn serve_http(&mut self, config: &Config) -> io::Result<()> {
        self.http.serve(config)
    }

    fn set_log_level(&mut self, level: LogLevel) {
        self.log_level.set(level);
    }

    fn enter_directory(&mut self, path: &Path) -> io::Result<PathBuf> {
        settings::enter_directory(path)
    }

    fn allow_clients(&mut self, config: &Config) -> io::Result<()> {
        match system::reserve_descriptors(config)? {
            possible if possible < config.maxclients => Err(io::Error::other(format!(
                "The operating system is not able to handle the specified number of clients, try with {possible}"
            ))),
            _ => Ok(()),
        }
    }

    fn in_background(&mut self, work: Work) {
        _ = self.background.send(work);
    }

    fn cpu_usage(&self) -> CpuUsage {
        system::cpu_usage()
    }

    fn allocator_usage(&self) -> AllocatorUsage {
        system::flush_allocator_cache();
        _ = epoch::advance();
        let [allocated_bytes, active_bytes, resident_bytes] =
            [stats::allocated::read(), stats::active::read(), stats::resident::read()].map(|it| it.unwrap_or(0) as u64);
        AllocatorUsage { allocated_bytes, active_bytes, resident_bytes }
    }

    fn release_free_memory(&mut self) {
        system::purge_allocator();
    }

    fn resident_bytes(&self) -> u64 {
        system::bytes_in("/proc/self/status", "VmRSS:")
    }

    fn is_executable(&self, path: &str) -> bool {
        child::is_executable(path)
    }

    fn spawn(&mut self, program: &str, arguments: &[String]) -> io::Result<Box<dyn Child>> {
        Ok(Box::new(child::Program::start(program, arguments)?))
    }
}
