//! Reads the configuration from real files, and does what it asks of the process before the server starts.

use std::error::Error;
use std::ffi::OsString;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::{fs, io};

use slotwise_config::{CommandLine, Loaded};
use slotwise_server::disk::LARGEST_SMALL_FILE_BYTES;

use crate::system;

struct RealFiles;

impl slotwise_config::Files for RealFiles {
    fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        read_whole(fs::File::open(path)?)
    }

    fn list(&mut self, directory: &Path) -> io::Result<Vec<OsString>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect()
    }

    fn read_stdin(&mut self) -> io::Result<Vec<u8>> {
        read_whole(io::stdin())
    }
}

/// Grows a step at a time: by doubling, an endless file would cost several times the limit before it is refused.
fn read_whole(mut source: impl Read) -> io::Result<Vec<u8>> {
    const STEP_BYTES: usize = 1 << 20;
    let mut steps = Vec::new();
    while steps.len() * STEP_BYTES < LARGEST_SMALL_FILE_BYTES as usize {
        let mut step = Vec::new();
        let is_last = source.by_ref().take(STEP_BYTES as u64).read_to_end(&mut step)? < STEP_BYTES;
        step.shrink_to_fit();
        steps.push(step);
        if is_last {
            return Ok(steps.concat());
        }
    }
    Err(io::ErrorKind::FileTooLarge.into())
}

/// The configuration and the absolute path of its file. The process has entered `dir` afterwards.
pub fn load(command_line: &CommandLine) -> Result<(Loaded, Option<PathBuf>), Box<dyn Error>> {
    let mut loaded = slotwise_config::load(command_line, &mut RealFiles)?;
    let file = command_line.file.as_deref().map(std::path::absolute).transpose()?;
    let config = &mut loaded.config;
    config.dir = enter_directory(&config.dir).map_err(|error| {
        let place = loaded.dir_place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
        format!("{place}dir {}: {error}", config.dir.display())
    })?;
    let possible = system::reserve_descriptors(config)?;
    if possible == 0 {
        return Err("the limit on open files (ulimit -n) leaves none for clients: raise it".into());
    }
    if possible < config.maxclients {
        _ = writeln!(
            io::stderr(),
            "maxclients is lowered to {possible}, because of the limit on open files (ulimit -n)"
        );
        config.maxclients = possible;
    }
    Ok((loaded, file))
}

pub fn enter_directory(path: &Path) -> io::Result<PathBuf> {
    std::env::set_current_dir(path)?;
    std::env::current_dir()
}

/// Removed when it is dropped.
pub struct PidFile(PathBuf);

impl PidFile {
    /// A failure does not stop the start, as stock config files name places that only root can write to.
    pub fn write(path: &Path) -> PidFile {
        if let Err(error) = fs::write(path, format!("{}\n", std::process::id())) {
            tracing::warn!("Failed to write PID file {}: {error}", path.display());
        }
        PidFile(std::path::absolute(path).unwrap_or_default())
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        _ = fs::remove_file(&self.0);
    }
}
