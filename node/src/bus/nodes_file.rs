//! nodes.conf on disk: one process's alone, and replaced whole or not at all.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use slotwise_cluster::Save;

pub struct NodesFile {
    path: PathBuf,
    /// A file of its own, because a lock on nodes.conf would be lost with each replacement.
    _lock: File,
    /// Two threads save, and the older state must not land last.
    written_version: Mutex<u64>,
}

impl NodesFile {
    pub fn lock(path: PathBuf) -> io::Result<NodesFile> {
        let lock = File::create(path.with_added_extension("lock"))?;
        match lock.try_lock() {
            Ok(()) => Ok(NodesFile { path, _lock: lock, written_version: Mutex::new(0) }),
            Err(TryLockError::WouldBlock) => {
                Err(io::Error::other("another node is using it; give each node its own dir or cluster-config-file"))
            }
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn read(&self) -> io::Result<Vec<u8>> {
        fs::read(&self.path)
            .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) })
    }

    pub fn replace(&self, save: &Save) -> io::Result<()> {
        let mut written_version = self.written_version.lock().unwrap_or_else(PoisonError::into_inner);
        if save.version < *written_version {
            return Ok(());
        }
        let draft = self.path.with_added_extension("tmp");
        let mut file = File::create(&draft)?;
        file.write_all(save.text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, &self.path)?;
        self.path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())?;
        *written_version = save.version;
        Ok(())
    }
}
