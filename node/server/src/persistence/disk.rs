//! The disk as the server sees it: single file operations, and lanes that run sequences of them in the background.
//!
//! No operation promises more than its system call does. A write lasts through a power cut once its file is synced,
//! and a name once its directory is. So a simulated disk that drops the rest tests the real order of operations.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};

/// For those that are read whole, such as config files.
pub const LARGEST_SMALL_FILE_BYTES: u64 = 64 << 20;

/// Blocking operations on names. Paths are relative to the server's working directory.
pub trait Files {
    /// Opens for reading and writing, as an empty file.
    fn create(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    /// The same for a file that will replace `old`: it lets in those whom that one does, as it may hold passwords.
    fn create_like(&self, path: &Path, _old: &Path) -> io::Result<Arc<dyn File>> {
        self.create(path)
    }
    /// Where `path` leads if it is a symbolic link.
    fn follow(&self, path: &Path) -> PathBuf {
        path.to_owned()
    }
    fn open(&self, path: &Path, access: Access) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// An open file lives on without its name.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// The names in a directory, in any order.
    fn list(&self, path: &Path) -> io::Result<Vec<String>>;
    /// Succeeds if it exists.
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    ReadWrite,
}

/// Blocking operations on an open file.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// On an error, any first part of `bytes` may have been written.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    /// Sets room aside for later writes, without changing the size. Does nothing where that is not possible.
    fn reserve(&self, offset: u64, len: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// The jobs of one lane run one after another, in order. Lanes don't wait for each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Appending to the AOF, and changing its manifest.
    Log,
    /// The AOF's once-a-second sync, which must not hold up appending.
    LogSync,
    /// Whole files: writing snapshots, and reading what is being loaded.
    Bulk,
    /// Snapshot output that waits for a slow replica.
    Spill,
    /// Deleting and closing big files, which can take seconds.
    Cleanup,
}

impl Lane {
    pub const ALL: [Lane; 5] = [Lane::Log, Lane::LogSync, Lane::Bulk, Lane::Spill, Lane::Cleanup];
}

pub type Job = Box<dyn FnOnce(&dyn Files) + Send>;

pub trait Disk {
    /// For work that is meant to block, such as opening the files at start.
    fn files(&self) -> &dyn Files;
    /// Queues a job. Its end wakes the loop.
    fn spawn(&mut self, lane: Lane, job: Job);
    /// Blocks until the lane has run all its jobs.
    fn drain(&mut self, lane: Lane);
}

/// The result of a background job, once it has one.
pub(crate) struct Task<T>(mpsc::Receiver<T>);

impl<T: Send + 'static> Task<T> {
    pub fn spawn(disk: &mut dyn Disk, lane: Lane, work: impl FnOnce(&dyn Files) -> T + Send + 'static) -> Self {
        let (sender, receiver) = mpsc::sync_channel(1);
        // Whoever dropped the task has no use for its result.
        disk.spawn(lane, Box::new(move |files| _ = sender.send(work(files))));
        Self(receiver)
    }

    /// Gives the result once.
    pub fn poll(&self) -> Option<T> {
        self.0.try_recv().ok()
    }
}

/// The result of the task in `slot`, which is emptied, if it has finished.
pub(crate) fn take_finished<T: Send + 'static>(slot: &mut Option<Task<T>>) -> Option<T> {
    let result = slot.as_ref()?.poll()?;
    *slot = None;
    Some(result)
}

/// Gives a synced file its final name, for good.
pub(crate) fn install(files: &dyn Files, temporary: &Path, path: &Path) -> io::Result<()> {
    files.rename(temporary, path)?;
    files.sync_directory(directory_of(path))
}

/// Replaces a small file, so that a crash at any moment leaves either the old content or the new.
pub fn replace_file(files: &dyn Files, path: &Path, content: &[u8]) -> io::Result<()> {
    let path = &files.follow(path);
    let mut name = std::ffi::OsString::from("temp-");
    name.push(path.file_name().unwrap_or_default());
    let temporary = path.with_file_name(name);
    let replace = || {
        let file = files.create_like(&temporary, path)?;
        file.write_all_at(content, 0)?;
        file.sync()?;
        install(files, &temporary, path)
    };
    replace().inspect_err(|_| _ = files.remove(&temporary))
}

/// The content of a small file, or `None` if there is no such file.
pub fn read_file(files: &dyn Files, path: &Path) -> io::Result<Option<Vec<u8>>> {
    let Some(file) = open_if_present(files, path)? else { return Ok(None) };
    let size = file.size()?;
    if size > LARGEST_SMALL_FILE_BYTES {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    let mut content = vec![0; size as usize];
    file.read_exact_at(&mut content, 0)?;
    Ok(Some(content))
}

pub(crate) fn open_if_present(files: &dyn Files, path: &Path) -> io::Result<Option<Arc<dyn File>>> {
    match files.open(path, Access::Read) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// An error as the C library words it, which is what Redis's replies and logs contain.
pub(crate) fn cause(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or_default().to_owned()
}
