//! The scripts that a sentinel runs.

use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{self, Command, Stdio};
use std::{fs, io};

use slotwise_server::{Child, Exit};

pub struct Program(process::Child);

pub fn is_executable(path: &str) -> bool {
    fs::metadata(path).is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}

impl Program {
    pub fn start(program: &str, arguments: &[String]) -> io::Result<Program> {
        // A bare name is the file that was checked, and not one on the PATH.
        Command::new(Path::new(".").join(program)).args(arguments).stdin(Stdio::null()).spawn().map(Program)
    }
}

impl Child for Program {
    fn pid(&self) -> u32 {
        self.0.id()
    }

    fn exit(&mut self) -> Option<Exit> {
        let status = self.0.try_wait().ok()??;
        status.code().map(Exit::Code).or(status.signal().map(Exit::Signal))
    }

    fn kill(&mut self) {
        _ = self.0.kill();
    }
}
