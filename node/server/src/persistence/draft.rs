//! A big file that is written in the background, under a temporary name until it is whole.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use super::disk::{self, Disk, File, Files, Lane, Task};

/// Syncing along the way spares the disk one long flush at the end, during which the AOF's syncs would wait.
const SYNC_EVERY_BYTES: u64 = 32 << 20;

/// Gives the size of the installed file, or what went wrong.
pub type Installing = Task<Result<u64, String>>;

pub struct Draft {
    shared: Arc<Shared>,
    queued: u64,
    sync_along: bool,
}

struct Shared {
    path: PathBuf,
    file: OnceLock<Arc<dyn File>>,
    /// The first failure. Later writes are skipped.
    failure: OnceLock<String>,
    discarded: AtomicBool,
    handled: AtomicU64,
}

impl Shared {
    fn fail(&self, doing: &str, error: &io::Error) {
        self.failure.get_or_init(|| format!("{doing} {}: {}", self.path.display(), disk::cause(error)));
    }

    fn usable_file(&self) -> Option<&dyn File> {
        self.file.get().filter(|_| self.failure.get().is_none() && !self.discarded.load(SeqCst)).map(Arc::as_ref)
    }
}

impl Draft {
    pub fn create(disk: &mut dyn Disk, path: PathBuf, sync_along: bool) -> Self {
        let (file, failure, discarded, handled) = Default::default();
        let draft =
            Self { shared: Arc::new(Shared { path, file, failure, discarded, handled }), queued: 0, sync_along };
        draft.in_background(disk, |shared, files| match files.create(&shared.path) {
            Ok(file) => _ = shared.file.set(file),
            Err(error) => shared.fail("creating", &error),
        });
        draft
    }

    pub fn append(&mut self, disk: &mut dyn Disk, bytes: Vec<u8>) {
        let start = self.queued;
        self.queued += bytes.len() as u64;
        let sync = self.sync_along && start / SYNC_EVERY_BYTES != self.queued / SYNC_EVERY_BYTES;
        self.in_background(disk, move |shared, _| {
            if let Some(file) = shared.usable_file()
                && let Err(error) =
                    file.write_all_at(&bytes, start).and_then(|()| if sync { file.sync() } else { Ok(()) })
            {
                shared.fail("writing", &error);
            }
            shared.handled.fetch_add(bytes.len() as u64, SeqCst);
        });
    }

    /// The file and its size, once all that was appended is in it.
    pub fn written(&self) -> Option<(Arc<dyn File>, u64)> {
        self.shared.file.get().filter(|_| self.backlog_bytes() == 0).map(|file| (file.clone(), self.queued))
    }

    /// What is still in memory.
    pub fn backlog_bytes(&self) -> usize {
        (self.queued - self.shared.handled.load(SeqCst)) as usize
    }

    pub fn failure(&self) -> Option<&str> {
        self.shared.failure.get().map(String::as_str)
    }

    /// Syncs the file and puts it in the place of `target`. On failure it is removed, and `target` stays as it was.
    pub fn install(self, disk: &mut dyn Disk, target: PathBuf) -> Installing {
        let Self { shared, queued, .. } = self;
        Task::spawn(disk, Lane::Bulk, move |files| {
            if let Some(file) = shared.usable_file() {
                if let Err(error) = file.sync() {
                    shared.fail("syncing", &error);
                } else if let Err(error) = disk::install(files, &shared.path, &target) {
                    shared.fail(&format!("replacing {} with", target.display()), &error);
                }
            }
            let Some(failure) = shared.failure.get() else { return Ok(queued) };
            remove(files, &shared.path);
            Err(failure.clone())
        })
    }

    pub fn discard(self, disk: &mut dyn Disk) {
        self.shared.discarded.store(true, SeqCst);
        self.in_background(disk, |shared, files| remove(files, &shared.path));
    }

    fn in_background(&self, disk: &mut dyn Disk, work: impl FnOnce(&Shared, &dyn Files) + Send + 'static) {
        let shared = self.shared.clone();
        disk.spawn(Lane::Bulk, Box::new(move |files| work(&shared, files)));
    }
}

/// A file that can't be removed only takes room, and the next draft of its name reuses that.
fn remove(files: &dyn Files, path: &Path) {
    let _ = files.remove(path);
}
